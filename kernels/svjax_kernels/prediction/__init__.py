"""Filters that take a law of returns one day at a time: on a grid, and from a posterior."""
