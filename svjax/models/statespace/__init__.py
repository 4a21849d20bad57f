"""The ready state-space models."""
