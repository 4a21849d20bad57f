"""Convergence and efficiency diagnostics for any `(chain, draw)` array, and a test for samplers.

The R-hats and effective sample sizes also work under `jit` and `vmap`.
"""

from svjax.diagnostics.convergence import (
    autocorrelation,
    ess_bulk,
    ess_tail,
    gelman_rubin,
    geweke,
    inefficiency_factor,
    mcse,
    nested_r_hat,
    numerical_standard_error,
    r_hat,
    raftery_lewis,
)
from svjax.diagnostics.joint import joint_distribution_test
from svjax.diagnostics.summaries import credible_interval, highest_density_interval

__all__ = [
    "autocorrelation",
    "credible_interval",
    "ess_bulk",
    "ess_tail",
    "gelman_rubin",
    "geweke",
    "highest_density_interval",
    "inefficiency_factor",
    "joint_distribution_test",
    "mcse",
    "nested_r_hat",
    "numerical_standard_error",
    "r_hat",
    "raftery_lewis",
]
