"""Recurrences and the banded algebra built on them."""
