"""Same-day leverage (Jacquier, Polson and Rossi, 2004): a return is correlated with the shock that made its own h.

The first day has no such shock. The errors must be a mixture of normals.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtr

from svjax.families.sv.dynamics import Factors
from svjax.families.sv.process import Mixing, SVProcess, leverage_coupling
from svjax_kernels import random
from svjax_kernels.densities.errors import t_mixing_variance
from svjax_kernels.densities.series import Series
from svjax_kernels.filters.daily import Today
from svjax_kernels.linalg.recurrences import lag, lead
from svjax_kernels.pytrees import Params


def _mean_scale(params: Params) -> Array | float:
    """Of ε over z."""
    if "nu" not in params:
        return 1.0
    nu = params["nu"]
    return jnp.sqrt((nu - 2) / 2) * jnp.exp(gammaln((nu - 1) / 2) - gammaln(nu / 2))


def _draw_scale(key: Array, params: Params, shape: tuple[int, ...]) -> Array:
    if "nu" not in params:
        return jnp.ones(shape)
    return jnp.sqrt(t_mixing_variance(params["nu"], random.gamma(key, params["nu"] / 2, shape)))


@dataclass(frozen=True)
class SameDayProcess(SVProcess):
    """A day's state also holds the shock that arrived, its correlation with z, and a draw of ε over z."""

    def leveraged_days(self, series: Series) -> Array:
        return series.observed.at[0].set(0)

    def beside_returns(self, shocks: Array) -> Array:
        return lag(shocks)

    def beside_shocks(self, values: Array) -> Array:
        return lead(values)

    def first_day(self, key: Array, params: Params, series: Series, size: int) -> Today:
        key, scale_key = jax.random.split(key)
        extra = {
            "arrived": jnp.zeros(size),
            "rho": jnp.zeros(size),
            "scale": _draw_scale(scale_key, params, (size,)),
        }
        return {**super().first_day(key, params, series, size), **extra}

    def last_day(
        self, params: Params, series: Series, factors: Factors, mixing: Mixing, regimes: Array | None
    ) -> Today:
        """No later day reads the extra parts."""
        extra = dict.fromkeys(("arrived", "rho", "scale"), jnp.zeros(()))
        return {**super().last_day(params, series, factors, mixing, regimes), **extra}

    def today_log_density(self, params: Params, state: Today, day: Series) -> Array:
        shock = self.branches(params, *self.today_error(params, state, day), state["mixing"])[0].shock
        coupling = leverage_coupling(shock, state["rho"] * state["arrived"], state["rho"] ** 2)
        return super().today_log_density(params, state, day) + day.observed * coupling

    def today_cdf(self, params: Params, state: Today, day: Series) -> Array:
        error, h = self.today_error(params, state, day)
        shock = error * jnp.exp(-0.5 * h) / state["scale"]
        return ndtr((shock - state["rho"] * state["arrived"]) / jnp.sqrt(1 - state["rho"] ** 2))

    def today_moments(self, params: Params, state: Today, day: Series) -> tuple[Array, Array]:
        mean, variance = super().today_moments(params, state, day)
        centre = state["rho"] * state["arrived"]
        shift = centre * _mean_scale(params)
        return mean + jnp.sqrt(variance) * shift, variance * (1 - state["rho"] ** 2 + centre**2 - shift**2)

    def foreseen_return(self, params: Params, state: Today, day: Series) -> Array:
        """The shock's mean is not zero (Yu, 2005): E exp(ση/2) η = exp(σ²/8) σ/2."""
        sigma = params["sigma"]
        h = self.today_log_variance(params, state)
        size = jnp.exp((h - sigma * state["arrived"]) / 2 + sigma**2 / 8) * _mean_scale(params)
        return self.mean.prediction(params, day, h, state["arma"]) + size * state["rho"] * sigma / 2

    def draw_error(self, key: Array, params: Params, state: Today, h: Array) -> Array:
        shock_key, scale_key = jax.random.split(key)
        shock = state["rho"] * state["arrived"] + jnp.sqrt(1 - state["rho"] ** 2) * random.normal(
            shock_key, h.shape
        )
        return jnp.exp(0.5 * h) * _draw_scale(scale_key, params, h.shape) * shock

    def _moved(self, params: Params, state: Today, day: Series, tomorrow: Series, arrived: Array) -> Today:
        return {
            **state,
            "memory": self.dynamics.next_memory(params, tomorrow, state["memory"], (arrived,)),
            "arma": self.mean.remember(params, state["arma"], self.today_error(params, state, day)[0]),
            "arrived": arrived,
            "rho": jnp.full_like(arrived, params["rho"]),
        }

    def next_day(self, key: Array, params: Params, state: Today, day: Series, tomorrow: Series) -> Today:
        keys = jax.random.split(key, 3)
        shape = state["arrived"].shape
        moved = self._moved(params, state, day, tomorrow, random.normal(keys[0], shape))
        return {
            **moved,
            "mixing": self.draw_mixing(keys[1], params, shape),
            "scale": _draw_scale(keys[2], params, shape),
        }

    def typical_next_day(self, params: Params, state: Today, series: Series, day: Array) -> Today:
        moved = self._moved(params, state, series.on(day - 1), series.on(day), 0 * state["arrived"])
        return jax.lax.cond(day > 0, lambda: {**moved, "rho": 0 * moved["rho"]}, lambda: state)
