"""Climbing to the modes of a density."""
