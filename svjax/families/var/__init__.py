"""Vector autoregressions with stochastic volatility."""
