"""Laws of motion whose shocks are a causal linear filter of the path."""

from abc import abstractmethod
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.densities.dynamics.base import Dynamics, Factors, Sites
from svjax_kernels.densities.series import Series
from svjax_kernels.elementary import LOG_2PI
from svjax_kernels.linalg.conjugate_gradient import conjugate_gradient
from svjax_kernels.linalg.recurrences import carried_recurrence, lag, lead, linear_recurrence
from svjax_kernels.linalg.toeplitz import CausalFilter, causal_filter, inverse_root_weights
from svjax_kernels.linalg.tridiagonal import GaussianPath, condition_autoregression
from svjax_kernels.pytrees import Params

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


class Whitening(Protocol):
    def apply(self, x: Array, /) -> Array: ...

    def apply_transpose(self, shocks: Array, /) -> Array: ...


class Filtered(Dynamics):
    """No live day depends on the days that pad a series, so those are left out of the density."""

    has_close_map = False

    @abstractmethod
    def whitening(self, params: Params, days: int, lags: int | None = None) -> Whitening:
        """From the path to the shocks that arrive on each day. It may stop after so many lags."""

    @abstractmethod
    def lag_polynomial(self, params: Params, z: float) -> Array: ...

    @abstractmethod
    def squared_gain(self, params: Params, angles: np.ndarray) -> Array:
        """Of the lag polynomial, at these frequencies."""

    @abstractmethod
    def first_variance(self, params: Params) -> Array: ...

    def arrival_sds(self, params: Params, days: int) -> Array:
        """Of each day given those before it."""
        return params["sigma"]

    def innovations(self, params: Params, series: Series, factors: Factors) -> tuple[Array, Factors]:
        arriving = series.live * self.whitening(params, len(series.y)).apply(factors[0])
        constant = series.live * (jnp.log(self.arrival_sds(params, len(series.y))) + 0.5 * LOG_2PI)
        return -0.5 * arriving * arriving - constant, (lead(arriving),)

    def _gradient(self, params: Params, series: Series, sites: Sites, x: Array) -> Array:
        """Of the surrogate's log density."""
        whitening = self.whitening(params, len(x), _MAP_LAGS)
        (rho,) = self.correlations(params)
        stiffness = series.live * (1 + lag(series.moves) * (rho**2 / (1 - rho**2)))
        misfit = stiffness * (whitening.apply(x) - rho * lag(sites.shock_intercept + sites.shock_slope * x))
        own = sites.pull - sites.precision * x + rho * sites.shock_slope * lead(misfit)
        return series.live * (own - whitening.apply_transpose(misfit))

    def _root(self, params: Params, series: Series, sites: Sites) -> _Root:
        sigma = params["sigma"]
        (rho,) = self.correlations(params)
        days = len(series.y)
        # The AR(1) whose discounted response to a shock is this law's.
        phi = (1 - self.lag_polynomial(params, _DISCOUNT)) / _DISCOUNT
        stiffness = lead(series.live) + series.moves * (rho**2 / (1 - rho**2))
        slope = phi + sigma * rho * sites.shock_slope
        precision = sites.precision + 1 - series.live
        local = condition_autoregression(
            1 / self.first_variance(params), slope, 0 * slope, stiffness / sigma**2, precision, 0 * slope
        )
        usual = jnp.sum(sites.precision) / jnp.sum(stiffness)
        # Made afresh, since JAX remembers the precision in which it first met a NumPy array.
        angles = np.linspace(0, np.pi, _MAP_LAGS + 1)
        short = (1 + phi**2 - 2 * phi * np.cos(angles)) / sigma**2
        long = self.squared_gain(params, angles) / sigma**2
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
        root = self._root(params, series, sites)
        gradient = self._gradient(params, series, sites, sites.reference)
        x = sites.reference + root.apply(root.apply_transpose(gradient) + white[0])
        idle = -0.5 * (1 - series.live) * (white[0] ** 2 + LOG_2PI)
        return (x,), root.log_determinants + idle

    def moments(self, params: Params, series: Series, sites: Sites) -> tuple[Array, Array]:
        root = self._root(params, series, sites)
        unforced = sites._replace(pull=0 * sites.pull, shock_intercept=0 * sites.pull)
        move = conjugate_gradient(
            lambda x: -self._gradient(params, series, unforced, x),
            self._gradient(params, series, sites, sites.reference),
            lambda gradient: series.live * root.apply(root.apply_transpose(gradient)),
            steps=3,
        )
        return sites.reference + move, root.local.marginal_variance()
