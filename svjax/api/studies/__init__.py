"""Simulation studies, and comparisons of samplers."""
