"""The joint law of returns and log variances, composed of an error law and a law of motion."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.densities.dynamics import Dynamics, Factors
from svjax_kernels.densities.dynamics.ar1 import has_next_day
from svjax_kernels.densities.errors import ErrorLaw
from svjax_kernels.pytrees import Params


class Series(NamedTuple):
    y: Array  # zero on a missing day
    observed: Array  # 1 or 0


def leverage_coupling(shock: Array, expected: Array, explained: Array) -> Array:
    """log p(η | z) - log p(η), for a return's shock z and the volatility shocks η of the same day.

    `expected` is ρ'η and `explained` is ρ'ρ. Any dynamics gain leverage by adding this term.
    """
    misfit = (shock - expected) ** 2 * (1 / (1 - explained)) - shock * shock
    return -0.5 * (jnp.log1p(-explained) + misfit)


@dataclass(frozen=True)
class SVLaw:
    errors: ErrorLaw
    dynamics: Dynamics

    def log_variance(self, params: Params, factors: Factors) -> Array:
        return sum(factors, params["mu"])

    def return_log_density(self, params: Params, residual: Array, h: Array) -> Array:
        """Of each day's return given that day's log variance alone."""
        return self.errors.log_density(params, residual * residual * jnp.exp(-h)) - 0.5 * h

    def moves(self, series: Series) -> Array:
        return jnp.where(has_next_day(len(series.y)), series.observed, 0)

    def log_joint(self, params: Params, series: Series, factors: Factors) -> Array:
        """log p(y, h | θ)."""
        log_path, shocks = self.dynamics.innovations(params, factors)
        h = self.log_variance(params, factors)
        error = series.y * jnp.exp(-0.5 * h)
        days = series.observed * (self.errors.log_density(params, error * error) - 0.5 * h)
        if self.dynamics.leverage:
            rhos = self.dynamics.correlations(params)
            expected = sum(rho * shock for rho, shock in zip(rhos, shocks, strict=True))
            explained = sum(rho * rho for rho in rhos)
            days += self.moves(series) * leverage_coupling(error, expected, explained)
        return log_path + jnp.sum(days)

    def simulate(self, key: Array, params: Params, days: int) -> tuple[Array, Factors]:
        error_key, start_key, shock_key = jax.random.split(key, 3)
        error, shock = self.errors.sample(error_key, params, (days,))
        (rho,) = self.dynamics.correlations(params)
        shocks = (rho * shock + jnp.sqrt(1 - rho**2) * random.normal(shock_key, (days,)),)
        factors = self.dynamics.build(params, random.normal(start_key, (self.dynamics.factors,)), shocks)
        return jnp.exp(0.5 * self.log_variance(params, factors)) * error, factors
