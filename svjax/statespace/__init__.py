"""State-space filters and smoothers, and ready models for `svjax.mle` and `svjax.fit`.

Called on plain arrays, the functions check their input, run in float64 and return NumPy or pandas. Inside
`jit`, `grad` or `vmap` they check shapes only, run in the caller's precision and return JAX arrays.
"""

from svjax.families.structural.markov import MarkovAR, MarkovRegression
from svjax.families.structural.model import (
    ARMA,
    CycleSeasonal,
    LocalLevel,
    PreliminaryFinal,
    TimeVaryingRegression,
)
from svjax.statespace.kalman import (
    LinearGaussian,
    kalman_filter,
    kalman_forecast,
    kalman_log_likelihood,
    kalman_smoother,
    simulation_smoother,
)
from svjax.statespace.particles import particle_filter, particle_smoother, self_organising_filter
from svjax.statespace.regimes import grid_filter, grid_smoother, hamilton_filter, kim_smoother, sample_regimes
from svjax_kernels.filters.particle import Nonlinear, Proposal

__all__ = [
    "ARMA",
    "CycleSeasonal",
    "LinearGaussian",
    "LocalLevel",
    "MarkovAR",
    "MarkovRegression",
    "Nonlinear",
    "PreliminaryFinal",
    "Proposal",
    "TimeVaryingRegression",
    "grid_filter",
    "grid_smoother",
    "hamilton_filter",
    "kalman_filter",
    "kalman_forecast",
    "kalman_log_likelihood",
    "kalman_smoother",
    "kim_smoother",
    "particle_filter",
    "particle_smoother",
    "sample_regimes",
    "self_organising_filter",
    "simulation_smoother",
]
