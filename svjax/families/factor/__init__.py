"""Factor stochastic volatility, and portfolios."""
