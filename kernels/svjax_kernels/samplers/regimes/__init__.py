"""Samplers that draw a path of regimes."""
