"""Convergence and efficiency diagnostics for any `(chain, draw)` array, and a test for samplers."""

from svjax.diagnostics.intervals import credible_interval, highest_density_interval
from svjax.diagnostics.joint import joint_distribution_test
from svjax.diagnostics.ranks import ess_bulk, ess_tail, gelman_rubin, mcse, nested_r_hat, r_hat
from svjax.diagnostics.run_length import raftery_lewis
from svjax.diagnostics.spectral import autocorrelation, geweke, inefficiency_factor, numerical_standard_error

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
