"""The fits and estimates that the entry points return."""
