"""Immutable model specifications."""
