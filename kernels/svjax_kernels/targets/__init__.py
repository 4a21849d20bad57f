"""Posteriors in the coordinates that the samplers move in."""
