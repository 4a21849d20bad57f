"""(1 - φL)(1 - L)^d x = σ η, with pre-sample values of zero. A gradient costs O(T log T)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.densities.dynamics.base import Factors, LevelSummary
from svjax_kernels.densities.dynamics.filtered import Filtered
from svjax_kernels.densities.series import Series
from svjax_kernels.linalg.recurrences import lag, linear_recurrence
from svjax_kernels.linalg.toeplitz import CausalFilter, causal_filter
from svjax_kernels.pytrees import Params

# The weights of (1 - L)^-d are a mixture of exponentials. The filters take it at these rates of decay,
# which gives every weight to a relative 1e-4 up to 100,000 lags.
_LOG_STEP = 0.8
_RATES = np.exp(np.arange(-17.6, 2.5, _LOG_STEP))
_DECAYS = np.r_[1.0, np.exp(-_RATES), 0.0]


def fractional_weights(d: Array, days: int) -> Array:
    """Of (1 - L)^d."""
    lags = jnp.arange(days, dtype=float)
    return linear_recurrence((lags - 1 - d) / jnp.maximum(lags, 1), (lags == 0).astype(float))


def exponential_shares(d: Array) -> Array:
    """Weight j of (1 - L)^-d is the sum of share × decay^j. The first share gathers all slower rates."""
    factor = _LOG_STEP * jnp.sin(jnp.pi * d) / jnp.pi
    shares = factor * _RATES * jnp.expm1(_RATES) ** -d
    slower = factor * _RATES[0] ** (1 - d) / jnp.expm1((1 - d) * _LOG_STEP)
    return jnp.concatenate([slower[None], shares, (1 - slower - jnp.sum(shares))[None]])


class LongMemory(Filtered):
    @property
    def parameters(self) -> tuple[str, ...]:
        return ("mu", "phi", "d", "sigma") + ("rho",) * self.leverage

    def whitening(self, params: Params, days: int, lags: int | None = None) -> CausalFilter:
        weights = fractional_weights(params["d"], lags or days)
        return causal_filter((weights - params["phi"] * lag(weights)) * (1 / params["sigma"]), days)

    def lag_polynomial(self, params: Params, z: float) -> Array:
        return (1 - z * params["phi"]) * (1 - z) ** params["d"]

    def squared_gain(self, params: Params, angles: np.ndarray) -> Array:
        cosines = np.cos(angles)
        phi = params["phi"]
        return (1 + phi**2 - 2 * phi * cosines) * jnp.asarray(2 - 2 * cosines + 1e-6) ** params["d"]

    def first_variance(self, params: Params) -> Array:
        return params["sigma"] ** 2

    def build(self, params: Params, series: Series, starts: Array, shocks: Factors) -> Factors:
        summed = causal_filter(fractional_weights(-params["d"], len(series.y)), len(series.y)).apply(
            lag(shocks[0], starts[0])
        )
        return (linear_recurrence(params["phi"], params["sigma"] * summed),)

    def level(self, params: Params, series: Series, summary: LevelSummary) -> tuple[Array, Array]:
        weights = fractional_weights(params["d"] - 1, len(series.y))
        of_constant = series.live * (weights - params["phi"] * lag(weights)) / params["sigma"]
        # The first days' shocks would pin μ, but the returns measure those days only roughly.
        precision = jnp.sum(of_constant**2 / (1 + 2 * of_constant**2))
        share = jnp.clip(params["d"], 0, 1) ** 2
        return summary.mean + share * (summary.first - summary.mean), 1 / precision + 2 / summary.days

    def first_memory(self, params: Params, starts: Factors) -> Factors:
        return params["sigma"] * starts[0], jnp.broadcast_to(
            starts[0][:, None], (len(starts[0]), len(_DECAYS))
        )

    def next_memory(self, params: Params, tomorrow: Series, memory: Factors, shocks: Factors) -> Factors:
        sums = _DECAYS * memory[1] + shocks[0][:, None]
        return params["phi"] * memory[0] + params["sigma"] * (sums @ exponential_shares(params["d"])), sums

    def last_memory(self, params: Params, series: Series, factors: Factors) -> Factors:
        arriving = series.live * self.whitening(params, len(series.y)).apply(factors[0])
        age = jnp.maximum(series.last_day - jnp.arange(len(arriving)), 0)
        rates = np.r_[0, _RATES, 800.0][:, None]
        return factors[0][series.last_day], jnp.sum(jnp.exp(-rates * age) * arriving, axis=1)
