"""Stochastic volatility, with its jumps and the papers' samplers."""
