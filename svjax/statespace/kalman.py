"""Prediction, filtering and smoothing of a `LinearGaussian` model."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from svjax.exceptions import LIMITS, InputError, check_count
from svjax.statespace.calling import as_observations, dated, index_of, run
from svjax.statespace.linear_gaussian import LinearGaussian, build_system
from svjax_kernels.filters import kalman, kalman_smoothers
from svjax_kernels.filters.kalman import Belief


class Moments(NamedTuple):
    """A row of `mean` and a matrix of `cov` for each day. What is still diffuse has an infinite variance."""

    mean: Any
    cov: Any


class KalmanFilter(NamedTuple):
    log_likelihood: Any
    log_likelihood_terms: Any
    predicted: Moments  # each day's state, given the days before
    filtered: Moments
    forecast: Moments  # each day's observation, given the days before


class KalmanForecast(NamedTuple):
    states: Moments
    observations: Moments


def moments(belief: Belief) -> Moments:
    if belief.diffuse is None:
        return Moments(belief.mean, belief.cov)
    vague = jnp.abs(belief.diffuse) > jnp.finfo(belief.cov.dtype).eps ** 0.5
    return Moments(belief.mean, jnp.where(vague, jnp.copysign(jnp.inf, belief.diffuse), belief.cov))


def _arguments(model: LinearGaussian, y: Any, more_days: int = 0) -> tuple[Any, ...]:
    if not isinstance(model, LinearGaussian):
        raise InputError(f"model must be a LinearGaussian, not {type(model).__name__}")
    rows = as_observations(y)
    if rows.ndim > 2:
        raise InputError(f"y must be (day,) or (day, observation), but its shape is {rows.shape}")
    rows = rows.reshape(len(rows), -1)
    return *model.arguments(len(rows) + more_days, rows.shape[1]), rows


@partial(jax.jit, static_argnums=1)
def _log_likelihood(arrays: Any, first: Any, y: Any) -> Any:
    return jnp.sum(kalman.log_likelihood_terms(build_system(arrays, first), y))


def kalman_log_likelihood(model: LinearGaussian, y: Any) -> Any:
    """It stores nothing for the days. With a diffuse start it is Durbin and Koopman's diffuse likelihood."""
    return run(_log_likelihood, *_arguments(model, y))


@partial(jax.jit, static_argnums=1)
def _filter(arrays: Any, first: Any, y: Any) -> KalmanFilter:
    system = build_system(arrays, first)
    predicted, filtered, updates = kalman.run_filter(system, y)
    forecast = jax.vmap(lambda day, belief: kalman.observation_moments(system.matrices.on(day), belief))
    terms = jnp.sum(updates.log_density, axis=1)
    return KalmanFilter(
        jnp.sum(terms), terms, *map(moments, (predicted, filtered, forecast(jnp.arange(len(y)), predicted)))
    )


def kalman_filter(model: LinearGaussian, y: Any) -> KalmanFilter:
    """`y` is (day,) or (day, observation), with NaN for each missing element."""
    return dated(run(_filter, *_arguments(model, y)), index_of(y))


@partial(jax.jit, static_argnums=(1, 3, 4))
def _smooth(arrays: Any, first: Any, y: Any, lag: int | None, point: int | None) -> Moments:
    system = build_system(arrays, first)
    if point is not None:
        return moments(kalman_smoothers.fixed_point(system, y, point))
    return moments(
        kalman_smoothers.fixed_interval(system, y)
        if lag is None
        else kalman_smoothers.fixed_lag(system, y, lag)
    )


def kalman_smoother(
    model: LinearGaussian, y: Any, *, lag: int | None = None, point: int | None = None
) -> Moments:
    """Each day's state given every day.

    Args:
        lag: use only the days up to this many later.
        point: instead give the state at this position, as known on that day and on each later one.
    """
    arguments = _arguments(model, y)
    index = index_of(y)
    days = len(arguments[-1])
    if lag is not None and point is not None:
        raise InputError("give lag or point, not both")
    if point is not None and check_count("point", point, 0) >= days:
        raise InputError(f"point must be a position below {days}, not {point}")
    lag = None if lag is None else min(check_count("lag", lag, 0), days)
    return dated(run(_smooth, *arguments, lag, point), None if index is None else index[point:])


@partial(jax.jit, static_argnums=(1, 3))
def _forecast(arrays: Any, first: Any, y: Any, steps: int) -> KalmanForecast:
    return KalmanForecast(*map(moments, kalman.forecast(build_system(arrays, first), y, steps)))


def kalman_forecast(model: LinearGaussian, y: Any, steps: int) -> KalmanForecast:
    """The `steps` days after `y`. Matrices that vary with time must cover those days too."""
    steps = check_count("steps", steps, most=LIMITS["horizon"])
    return run(_forecast, *_arguments(model, y, steps), steps)


@partial(jax.jit, static_argnums=(2, 4))
def _draw(key: Any, arrays: Any, first: Any, y: Any, draws: int) -> Any:
    system = build_system(arrays, first)
    return jax.vmap(lambda key: kalman_smoothers.draw_states(key, system, y))(jax.random.split(key, draws))


def simulation_smoother(model: LinearGaussian, y: Any, *, draws: int = 1, seed: Any = 0) -> Any:
    """Paths of the state given every day, as (draw, day, state). `seed` may be a JAX key."""
    return run(_draw, *_arguments(model, y), check_count("draws", draws), seed=seed)
