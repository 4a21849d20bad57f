"""Priors, error laws, a series with its mean, and AR(1) paths."""
