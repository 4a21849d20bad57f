"""Marginal likelihoods, DIC, model comparison and residual checks."""
