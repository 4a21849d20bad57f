"""Backtests, and rankings of models."""
