"""The ready linear Gaussian models (Tanizaki, section 2), each as a map from parameters to a system."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.capabilities import Ahead, Drawn
from svjax_kernels.densities.motion import (
    AR1Params,
    PathsProcess,
    draw_paths,
    stationary,
    variance_derivatives,
    volatility_columns,
)
from svjax_kernels.densities.series import Series, regress
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.filters import kalman, kalman_smoothers, scalar_kalman
from svjax_kernels.filters.kalman import Belief, Matrices, System
from svjax_kernels.linalg.recurrences import lead, linear_recurrence
from svjax_kernels.linalg.small import sandwich, stationary_covariance, times
from svjax_kernels.linalg.tridiagonal import condition_autoregression
from svjax_kernels.pytrees import Params


def _diffuse(size: int) -> Belief:
    return Belief(jnp.zeros(size), jnp.zeros((size, size)), jnp.eye(size))


def _daily(value: Array, series: Series) -> Array:
    return jnp.broadcast_to(value, series.y.shape)[:, None]


def _expected_log_normal(mean: Array, variance: Array, noise: Array) -> Array:
    """E log N(x; 0, noise) where x has this mean and variance. Elements without noise add nothing."""
    safe = jnp.where(noise > 0, noise, 1)
    return jnp.where(noise > 0, normal_log_density(mean, 0.0, safe) - 0.5 * variance / safe, 0)


@dataclass(frozen=True)
class LinearProcess(ABC):
    has_noise = True

    def reported(self, series: Series) -> int:
        """How many of the leading states the results show."""
        return 1

    @abstractmethod
    def system(self, params: Params, series: Series) -> System: ...

    def observations(self, series: Series) -> Array:
        return series.with_gaps()[:, None]

    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        return kalman.log_likelihood_terms(self.system(params, series), self.observations(series))

    def beliefs(self, params: Params, series: Series) -> dict[str, Belief]:
        system = self.system(params, series)
        y = self.observations(series)
        return {
            "filtered": kalman.run_filter(system, y).filtered,
            "smoothed": kalman_smoothers.fixed_interval(system, y),
        }

    def describe(self, key: Array, params: Params, series: Series) -> dict[str, Array]:
        path = kalman_smoothers.draw_states(key, self.system(params, series), self.observations(series))
        return {f"state {place}": path[:, place] for place in range(self.reported(series))}

    def simulate(self, key: Array, params: Params, series: Series) -> tuple[Array, Array]:
        states, y = kalman_smoothers.simulate(key, self.system(params, series), len(series.y))
        return y[:, 0], states[:, : self.reported(series)]

    def draw_series(self, key: Array, params: Params, series: Series) -> Drawn:
        return Drawn(self.simulate(key, params, series)[0])

    def replicate(self, key: Array, params: Params, series: Series) -> Array:
        """A new series. A diffuse start has no law of its own, so it is drawn given the data."""
        start_key, key = jax.random.split(key)
        system = self.system(params, series)
        if system.first.diffuse is not None:
            first = kalman_smoothers.draw_states(start_key, system, self.observations(series))[0]
            system = system._replace(first=Belief(first, 0 * system.first.cov))
        return kalman_smoothers.simulate(key, system, len(series.y))[1][:, 0]

    def expectations(self, params: Params, series: Series) -> Belief:
        """EM's first step."""
        return kalman_smoothers.with_yesterday(self.system(params, series), self.observations(series))

    def expected_log_density(self, params: Params, series: Series, pairs: Belief) -> Array:
        """What EM's second step maximises. It needs every covariance of the system to be diagonal."""
        matrices, first = self.system(params, series)
        y = self.observations(series)
        size = len(first.mean)

        def on(day: Array, mean: Array, cov: Array) -> Array:
            m = matrices.on(day)
            error = jnp.nan_to_num(y[day]) - m.observation_intercept - times(m.design, mean[:size])
            spread = jnp.diag(sandwich(m.design, cov[:size, :size]))
            seen = jnp.where(
                jnp.isnan(y[day]), 0, _expected_log_normal(error, spread, jnp.diag(m.observation_cov))
            )
            step = jnp.hstack([jnp.eye(size), -m.transition])
            shock = times(step, mean) - m.state_intercept
            moved = _expected_log_normal(shock, jnp.diag(sandwich(step, cov)), jnp.diag(m.state_cov))
            return jnp.sum(seen) + (day > 0) * series.live[day] * jnp.sum(moved)

        start = pairs.mean[0, :size] - first.mean, jnp.diag(pairs.cov[0])[:size], jnp.diag(first.cov)
        return jnp.sum(jax.vmap(on)(jnp.arange(len(y)), pairs.mean, pairs.cov)) + jnp.sum(
            _expected_log_normal(*start)
        )


class LocalLevelProcess(LinearProcess):
    def system(self, params: Params, series: Series) -> System:
        one = jnp.ones((1, 1))
        zero = jnp.zeros(1)
        return System(
            Matrices(one, zero, params["var_obs"] * one, one, zero, params["var_level"] * one), _diffuse(1)
        )

    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        """By the scalar filter, which sets out from the first observation."""
        days = jnp.arange(len(series.y))
        first = jnp.argmax(series.observed)
        later = days > first
        noise = params["var_obs"]
        y = series.y - series.y[first]
        precision = series.observed * later * (1 / noise)
        step_variance = params["var_level"] + jnp.where(later, 0, noise)
        gains = scalar_kalman.gains(jnp.ones(()), later.astype(float), step_variance, precision)
        error = y - scalar_kalman.predict(gains, 0.0, jnp.zeros(()), precision * y)
        return series.observed * normal_log_density(
            later * error, 0.0, jnp.where(later, gains.variance + noise, 1)
        )


@dataclass(frozen=True)
class TimeVaryingProcess(LinearProcess):
    constant: bool

    def reported(self, series: Series) -> int:
        return self.constant + len(series.x)

    def system(self, params: Params, series: Series) -> System:
        design = jnp.stack((jnp.ones_like(series.y),) * self.constant + series.x, axis=1)[:, None]
        size = design.shape[2]
        noise = params["var_obs"][..., None, None]
        steps = params["var_coef"]
        phi = params.get("phi_coef", jnp.ones(size))
        first = _diffuse(size)
        if "phi_coef" in params:
            first = Belief(jnp.zeros(size), jnp.diag(steps / (1 - phi**2)))
        return System(
            Matrices(design, jnp.zeros(1), noise, jnp.diag(phi), jnp.zeros(size), jnp.diag(steps)), first
        )


class ARMAProcess(LinearProcess):
    has_noise = False

    def system(self, params: Params, series: Series) -> System:
        ar, ma = (params.get(name, jnp.zeros(0)) for name in ("ar", "ma"))
        size = max(len(ar), len(ma) + 1)
        transition = jnp.eye(size, k=1).at[: len(ar), 0].set(ar)
        loading = jnp.eye(size)[0].at[1 : len(ma) + 1].set(ma)
        shocks = params["var_shock"] * jnp.outer(loading, loading)
        mean = _daily(params.get("const", 0.0) + regress(params, "delta", series.x), series)
        matrices = Matrices(jnp.eye(1, size), mean, jnp.zeros((1, 1)), transition, jnp.zeros(size), shocks)
        return System(matrices, Belief(jnp.zeros(size), stationary_covariance(transition, shocks)))


@dataclass(frozen=True)
class CycleSeasonalProcess(LinearProcess):
    period: int

    def reported(self, series: Series) -> int:
        return 2

    def system(self, params: Params, series: Series) -> System:
        size = self.period + 1
        cycle = params["phi_cycle"]
        season = params["phi_season"]
        transition = jnp.eye(size, k=-1).at[1, 0].set(0).at[0, 0].set(cycle).at[1, -1].set(season)
        shocks = jnp.zeros(size).at[0].set(params["var_cycle"]).at[1].set(params["var_season"])
        pushes = _daily(regress(params, "delta", series.x), series) * jnp.eye(1, size)
        design = (jnp.arange(size) < 2).astype(float)[None]
        noise = params["var_obs"].reshape(1, 1)
        variances = jnp.full(size, shocks[1] / (1 - season**2)).at[0].set(shocks[0] / (1 - cycle**2))
        matrices = Matrices(design, params["const"][None], noise, transition, pushes, jnp.diag(shocks))
        first = pushes[0]
        if "x_means" in params:  # the cycle was at its mean on the day before
            first = first.at[0].add(cycle * (params["x_means"] @ params["delta"]) / (1 - cycle))
        return System(matrices, Belief(first, jnp.diag(variances)))


class PreliminaryFinalProcess(LinearProcess):
    """Final figures, where there are any, are a second observation with no error."""

    def observations(self, series: Series) -> Array:
        if series.measured is None or series.has_measured is None:
            return super().observations(series)
        return jnp.stack(
            [series.with_gaps(), jnp.where(series.has_measured > 0, series.measured, jnp.nan)], axis=1
        )

    def system(self, params: Params, series: Series) -> System:
        count = 1 if series.measured is None else 2
        design = jnp.ones((count, 1)).at[0].set(params.get("gamma", 1.0))
        noise = jnp.zeros((count, count)).at[0, 0].set(params["var_obs"])
        pushes = _daily(params["const"] + regress(params, "delta", series.x), series)
        motion = params["phi"].reshape(1, 1), pushes, params["var_final"].reshape(1, 1)
        return System(Matrices(design, jnp.zeros(count), noise, *motion), _diffuse(1))


# Linear state-space models whose shocks have stochastic volatility. The Kalman filter sums their states out.


@dataclass(frozen=True)
class TrendProcess(PathsProcess):
    """Stock and Watson (2007). The paths are the log variances of the noise and of the step into each day."""

    # A spell can be put down to either shock, and only a long trajectory gets from the one account to the other.
    quarter_turns = 4.5
    suits_float32 = True

    def paths(self, series: Series) -> int:
        return 2

    def motion(self, params: Params) -> AR1Params:
        sigma = jnp.stack([params["sigma_noise"], params["sigma_trend"]])
        return AR1Params(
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
        information = precision * (series.y - params["trend_start"])
        path = condition_autoregression(
            1 / first, jnp.ones(()), jnp.zeros(()), lead(jnp.exp(-h[1])), precision, information
        )
        return params["trend_start"] + path.transport(random.normal(key, series.y.shape))

    def describe(self, key: Array, params: Params, series: Series, h: Array) -> dict[str, Array]:
        trend = self._draw_trend(key, params, series, h)
        return {**volatility_columns(h), "state 0": trend, "end": jnp.append(trend[-1], h[:, -1])}

    def replicate_given(self, key: Array, params: Params, series: Series, h: Array) -> Array:
        trend_key, noise_key = jax.random.split(key)
        noise = jnp.exp(h[0] / 2) * random.normal(noise_key, series.y.shape)
        return self._draw_trend(trend_key, params, series, h) + noise

    def _run(self, key: Array, motion: AR1Params, start: Array, days: int) -> tuple[Array, Array, Array]:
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

    def motion(self, params: Params) -> AR1Params:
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
