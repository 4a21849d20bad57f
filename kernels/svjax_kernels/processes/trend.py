"""Linear state-space models whose shocks have stochastic volatility. The Kalman filter sums their states out."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.capabilities import Ahead, Drawn
from svjax_kernels.densities.motion import (
    Motion,
    PathsProcess,
    draw_paths,
    stationary,
    variance_derivatives,
    volatility_columns,
)
from svjax_kernels.densities.series import Series
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.filters import scalar_kalman
from svjax_kernels.linalg.recurrences import lead, linear_recurrence
from svjax_kernels.linalg.tridiagonal import condition_autoregression
from svjax_kernels.processes.structural import TimeVaryingProcess
from svjax_kernels.pytrees import Params


@dataclass(frozen=True)
class TrendProcess(PathsProcess):
    """Stock and Watson (2007). The paths are the log variances of the noise and of the step into each day."""

    # A spell can be put down to either shock, and only a long trajectory gets from the one account to the other.
    quarter_turns = 4.5
    suits_float32 = True

    def paths(self, series: Series) -> int:
        return 2

    def motion(self, params: Params) -> Motion:
        sigma = jnp.stack([params["sigma_noise"], params["sigma_trend"]])
        return Motion(
            jnp.full(2, params["walk_start"]), jnp.ones(2), sigma, params["walk_variance"] + sigma**2
        )

    def _filter(self, params: Params, series: Series, h: Array) -> tuple[scalar_kalman.Gains, Array]:
        """And each day's error of prediction."""
        noise, step = jnp.exp(h)
        y = series.y - params["trend_start"]
        precision = series.observed / noise
        gains = scalar_kalman.gains(params["trend_variance"] + step[0], jnp.ones(()), lead(step), precision)
        return gains, y - scalar_kalman.predict(gains, 0.0, jnp.zeros(()), precision * y)

    def terms_given(self, params: Params, series: Series, h: Array) -> Array:
        gains, errors = self._filter(params, series, h)
        return series.observed * normal_log_density(errors, 0.0, gains.variance + jnp.exp(h[0]))

    def slope_and_curvature(self, params: Params, series: Series, h: Array) -> tuple[Array, Array]:
        """By the disturbance smoother, in Durbin and Koopman's notation."""
        gains, errors = self._filter(params, series, h)
        weight = gains.precision * gains.shrink
        r = linear_recurrence(gains.carry, weight * errors, reverse=True)
        n = linear_recurrence(gains.carry**2, weight, reverse=True)
        gain = weight * gains.variance
        scores = jnp.stack([weight * errors - gain * lead(r), r])
        information = jnp.stack([weight + gain**2 * lead(n), n])
        return variance_derivatives(jnp.exp(h) * information, jnp.exp(h) * scores**2)

    def _draw_trend(self, key: Array, params: Params, series: Series, h: Array) -> Array:
        precision = series.observed * jnp.exp(-h[0])
        first = params["trend_variance"] + jnp.exp(h[1, 0])
        pull = precision * (series.y - params["trend_start"])
        path = condition_autoregression(
            1 / first, jnp.ones(()), jnp.zeros(()), lead(jnp.exp(-h[1])), precision, pull
        )
        return params["trend_start"] + path.transport(random.normal(key, series.y.shape))

    def describe(self, key: Array, params: Params, series: Series, h: Array) -> dict[str, Array]:
        trend = self._draw_trend(key, params, series, h)
        return {**volatility_columns(h), "state 0": trend, "end": jnp.append(trend[-1], h[:, -1])}

    def replicate_given(self, key: Array, params: Params, series: Series, h: Array) -> Array:
        trend_key, noise_key = jax.random.split(key)
        noise = jnp.exp(h[0] / 2) * random.normal(noise_key, series.y.shape)
        return self._draw_trend(trend_key, params, series, h) + noise

    def _run(self, key: Array, motion: Motion, start: Array, days: int) -> tuple[Array, Array, Array]:
        """The series, the trend and the log variances, from a trend that stood at `start` on the day before."""
        path_key, shock_key = jax.random.split(key)
        h = draw_paths(path_key, motion, days)
        noise, steps = jnp.exp(h / 2) * random.normal(shock_key, h.shape)
        trend = start + jnp.cumsum(steps)
        return trend + noise, trend, h

    def simulate(self, key: Array, params: Params, series: Series) -> tuple[Array, Array]:
        """The states are the trend and the two log variances."""
        start_key, key = jax.random.split(key)
        start = params["trend_start"] + jnp.sqrt(params["trend_variance"]) * random.normal(start_key, (1,))
        y, trend, h = self._run(key, self.motion(params), start, len(series.y))
        return y, jnp.column_stack([trend, *h])

    def ahead(self, key: Array, params: Params, ends: Array | None, past: Array, horizon: int) -> Ahead:
        def one_draw(key: Array, params: Params, end: Array) -> Ahead:
            motion = self.motion(params)
            motion = motion._replace(mu=end[1:], first_variance=motion.sigma**2)
            y, trend, _ = self._run(key, motion, end[0], horizon)
            return Ahead(y, trend, mean=jnp.full(horizon, end[0]))

        assert ends is not None
        return jax.vmap(one_draw)(jax.random.split(key, len(ends)), params, ends)

    def draw_series(self, key: Array, params: Params, series: Series) -> Drawn:
        y, states = self.simulate(key, params, series)
        return Drawn(y, states[:, 1:])


@dataclass(frozen=True)
class SVRegressionProcess(PathsProcess):
    """A time-varying regression whose noise has an AR(1) log variance."""

    linear: TimeVaryingProcess

    def paths(self, series: Series) -> int:
        return 1

    def motion(self, params: Params) -> Motion:
        return stationary(*(params[name][None] for name in ("mu", "phi", "sigma")))

    def _given(self, params: Params, h: Array) -> Params:
        return {**params, "var_obs": jnp.exp(h[0])}

    def terms_given(self, params: Params, series: Series, h: Array) -> Array:
        return self.linear.log_likelihood_terms(self._given(params, h), series)

    def describe(self, key: Array, params: Params, series: Series, h: Array) -> dict[str, Array]:
        return {"h": h[0], **self.linear.describe(key, self._given(params, h), series)}

    def replicate_given(self, key: Array, params: Params, series: Series, h: Array) -> Array:
        return self.linear.replicate(key, self._given(params, h), series)

    def simulate(self, key: Array, params: Params, series: Series) -> tuple[Array, Array]:
        """The states are the coefficients, and then the log variance."""
        path_key, key = jax.random.split(key)
        h = draw_paths(path_key, self.motion(params), len(series.y))
        y, states = self.linear.simulate(key, self._given(params, h), series)
        return y, jnp.column_stack([states, h[0]])

    def draw_series(self, key: Array, params: Params, series: Series) -> Drawn:
        y, states = self.simulate(key, params, series)
        return Drawn(y, states[:, -1])
