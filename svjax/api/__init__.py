"""The entry points, and the objects that they return."""
