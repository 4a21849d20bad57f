"""Forecasts, updates and backtests."""
