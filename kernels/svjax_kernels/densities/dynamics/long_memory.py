"""(1 - φL)(1 - L)^d x = σ η, with pre-sample values of zero. A gradient costs O(T log T)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.densities.dynamics.base import Dynamics, Factors, LevelSummary, Sites
from svjax_kernels.densities.series import Series
from svjax_kernels.elementary import LOG_2PI
from svjax_kernels.linalg.conjugate_gradient import conjugate_gradient
from svjax_kernels.linalg.recurrences import carried_recurrence, lag, lead, linear_recurrence
from svjax_kernels.linalg.toeplitz import CausalFilter, causal_filter, inverse_root_weights
from svjax_kernels.linalg.tridiagonal import GaussianPath, condition_autoregression
from svjax_kernels.pytrees import Params

# The weights of (1 - L)^-d are a mixture of exponentials. The filters take it at these rates of decay,
# which gives every weight to a relative 1e-4 up to 100,000 lags.
_LOG_STEP = 0.8
_RATES = np.exp(np.arange(-17.6, 2.5, _LOG_STEP))
_DECAYS = np.r_[1.0, np.exp(-_RATES), 0.0]


_DISCOUNT = 0.8  # about how fast the returns overrule an old shock
_MAP_LAGS = 256  # the map's filters stop here; the target's do not


class _Root(NamedTuple):
    """A root of the surrogate's covariance. An AR(1) follows each day's site, and a filter corrects its spectrum."""

    local: GaussianPath
    correction: CausalFilter
    log_determinants: Array

    def apply(self, white: Array) -> Array:
        return linear_recurrence(
            self.local.link, jnp.sqrt(self.local.variance) * self.correction.apply(white), reverse=True
        )

    def apply_transpose(self, x: Array) -> Array:
        return self.correction.apply_transpose(
            jnp.sqrt(self.local.variance) * carried_recurrence(self.local.link, x)
        )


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


class LongMemory(Dynamics):
    """No live day depends on the days that pad a series, so those are left out of the density."""

    has_close_map = False

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("mu", "phi", "d", "sigma") + ("rho",) * self.leverage

    def _whitening(self, params: Params, days: int, lags: int | None = None) -> CausalFilter:
        weights = fractional_weights(params["d"], lags or days)
        return causal_filter((weights - params["phi"] * lag(weights)) * (1 / params["sigma"]), days)

    def innovations(self, params: Params, series: Series, factors: Factors) -> tuple[Array, Factors]:
        arriving = series.live * self._whitening(params, len(series.y)).apply(factors[0])
        constant = series.live * (jnp.log(params["sigma"]) + 0.5 * LOG_2PI)
        return -0.5 * arriving * arriving - constant, (lead(arriving),)

    def build(self, params: Params, series: Series, starts: Array, shocks: Factors) -> Factors:
        summed = causal_filter(fractional_weights(-params["d"], len(series.y)), len(series.y)).apply(
            lag(shocks[0], starts[0])
        )
        return (linear_recurrence(params["phi"], params["sigma"] * summed),)

    def _gradient(self, params: Params, series: Series, sites: Sites, x: Array) -> Array:
        """Of the surrogate's log density."""
        whitening, (rho,) = self._whitening(params, len(x), _MAP_LAGS), self.correlations(params)
        stiffness = series.live * (1 + lag(series.moves) * (rho**2 / (1 - rho**2)))
        misfit = stiffness * (whitening.apply(x) - rho * lag(sites.shock_intercept + sites.shock_slope * x))
        own = sites.pull - sites.precision * x + rho * sites.shock_slope * lead(misfit)
        return series.live * (own - whitening.apply_transpose(misfit))

    def _root(self, params: Params, series: Series, sites: Sites) -> _Root:
        sigma, (rho,), days = params["sigma"], self.correlations(params), len(series.y)
        # The AR(1) whose discounted response to a shock is this law's.
        phi = (1 - (1 - _DISCOUNT * params["phi"]) * (1 - _DISCOUNT) ** params["d"]) / _DISCOUNT
        stiffness = lead(series.live) + series.moves * (rho**2 / (1 - rho**2))
        slope, precision = phi + sigma * rho * sites.shock_slope, sites.precision + 1 - series.live
        local = condition_autoregression(
            1 / sigma**2, slope, 0 * slope, stiffness / sigma**2, precision, 0 * slope
        )
        usual = jnp.sum(sites.precision) / jnp.sum(stiffness)
        # Made afresh, since JAX remembers the precision in which it first met a NumPy array.
        cosines = np.cos(np.linspace(0, np.pi, _MAP_LAGS + 1))
        short, long = ((1 + a**2 - 2 * a * cosines) / sigma**2 for a in (phi, params["phi"]))
        long *= jnp.asarray(2 - 2 * cosines + 1e-6) ** params["d"]
        weights = inverse_root_weights((long + usual) / (short + usual))
        return _Root(
            local,
            causal_filter(weights, days),
            local.log_determinants() + series.live * jnp.log(weights[0]),
        )

    def transport(
        self, params: Params, series: Series, sites: Sites, white: Factors
    ) -> tuple[Factors, Array]:
        # One Newton step from the reference path stands in for the surrogate's mean.
        root, gradient = (
            self._root(params, series, sites),
            self._gradient(params, series, sites, sites.reference),
        )
        x = sites.reference + root.apply(root.apply_transpose(gradient) + white[0])
        idle = -0.5 * (1 - series.live) * (white[0] ** 2 + LOG_2PI)
        return (x,), root.log_determinants + idle

    def moments(self, params: Params, series: Series, sites: Sites) -> tuple[Array, Array]:
        root, unforced = (
            self._root(params, series, sites),
            sites._replace(pull=0 * sites.pull, shock_intercept=0 * sites.pull),
        )
        move = conjugate_gradient(
            lambda x: -self._gradient(params, series, unforced, x),
            self._gradient(params, series, sites, sites.reference),
            lambda gradient: series.live * root.apply(root.apply_transpose(gradient)),
            steps=3,
        )
        return sites.reference + move, root.local.marginal_variance()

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
        arriving = series.live * self._whitening(params, len(series.y)).apply(factors[0])
        age = jnp.maximum(series.last_day - jnp.arange(len(arriving)), 0)
        rates = np.r_[0, _RATES, 800.0][:, None]
        return factors[0][series.last_day], jnp.sum(jnp.exp(-rates * age) * arriving, axis=1)
