"""Filters over finitely many states: Hamilton's for regimes, and a grid for the log variance of SV."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from svjax.data.labels import Frame, TableLike
from svjax.exceptions import InputError, check_count
from svjax.families.sv.model import SV
from svjax.likelihood.calling import as_array, dated, index_of, is_known, is_traced, run, traced_problem
from svjax.likelihood.evaluate import TRACED_POINTS, grid_refusal, volatility_on_grid
from svjax.models.preparation import check_model, data_to_evaluate
from svjax.runtime.precision import as_the_kernels_assume
from svjax_kernels.filters import hamilton

# The Hamilton filter, the Kim smoother and backward sampling, on the user's own densities.


class HamiltonFilter(NamedTuple):
    log_likelihood: Any
    log_likelihood_terms: Any
    predicted: Any  # (day, regime)
    filtered: Any


def _check_probabilities(name: str, array: np.ndarray, shapes: list[tuple[int, ...]]) -> None:
    if array.shape not in shapes:
        raise InputError(
            f"{name} has shape {array.shape}, but log_densities needs {' or '.join(map(str, shapes))}"
        )
    if is_known(array) and not np.all(array >= 0):
        raise InputError(f"{name} must hold probabilities, but it has {array.min():g}")
    if is_known(array) and np.abs(errors := array.sum(axis=-1) - 1).max() > 1e-6:
        whole = f"each row of {name}" if array.ndim > 1 else name
        raise InputError(f"{whole} must sum to one, not {1 + errors.flat[np.abs(errors).argmax()]:g}")


def _arguments(
    log_densities: ArrayLike, transition: ArrayLike, initial: ArrayLike | None
) -> tuple[Any, Any, Any]:
    densities = as_array(log_densities, "log_densities")
    transition = as_array(transition, "transition")
    if densities.ndim != 2 or not densities.size:
        raise InputError(f"log_densities must be (day, regime), but its shape is {densities.shape}")
    days, regimes = densities.shape
    if is_known(densities):
        faulty = (np.isnan(densities).any(axis=1) & ~np.isnan(densities).all(axis=1)) | np.isposinf(
            densities
        ).any(axis=1)
        if (faulty := faulty | np.isneginf(densities).all(axis=1)).any():
            raise InputError(
                f"row {faulty.argmax()} of log_densities is partly NaN, infinite, or impossible in every regime"
            )
    _check_probabilities("transition", transition, [(regimes, regimes), (days, regimes, regimes)])
    if initial is not None:
        initial = as_array(initial, "initial")
        _check_probabilities("initial", initial, [(regimes,)])
    elif (
        is_known(transition)
        and np.linalg.matrix_rank(np.eye(regimes) - transition.reshape(-1, regimes, regimes)[0] + 1) < regimes
    ):
        raise InputError("transition has no single stationary law to start from; give initial")
    return densities, transition, initial


def _run(densities: Array, transition: Array, initial: Array) -> hamilton.RegimeFilter:
    first = (
        hamilton.stationary_law(transition[0] if transition.ndim == 3 else transition)
        if initial is None
        else initial
    )
    missing = jnp.all(jnp.isnan(densities), axis=1, keepdims=True)
    return hamilton.run_filter(jnp.where(missing, 0, densities), transition, first)


@jax.jit
def _filter(*arguments: Array) -> HamiltonFilter:
    predicted, filtered, terms = _run(*arguments)
    return HamiltonFilter(jnp.sum(terms), terms, jnp.exp(predicted), jnp.exp(filtered))


def hamilton_filter(
    log_densities: ArrayLike, transition: ArrayLike, initial: ArrayLike | None = None
) -> HamiltonFilter:
    """Each regime's probability, before and after each day's observation.

    Args:
        log_densities: (day, regime), of each day's observation. A row of NaN is a missing day.
        transition: [i, j] is the chance of moving from i to j. With a leading axis for time, entry t leads
            into day t.
        initial: the first day's probabilities. By default, the stationary ones.
    """
    return dated(run(_filter, *_arguments(log_densities, transition, initial)), index_of(log_densities))


@jax.jit
def _smooth(*arguments: Array) -> Array:
    return hamilton.smooth(_run(*arguments).log_filtered, arguments[1])


def kim_smoother(
    log_densities: ArrayLike, transition: ArrayLike, initial: ArrayLike | None = None
) -> Array | np.ndarray | Frame:
    """Each regime's probability given every day. The arguments are those of `hamilton_filter`."""
    return dated(run(_smooth, *_arguments(log_densities, transition, initial)), index_of(log_densities))


@partial(jax.jit, static_argnums=2)
def _sample(key: Array, arguments: tuple[Array, ...], draws: int) -> Array:
    log_filtered = _run(*arguments).log_filtered
    return jax.vmap(lambda key: hamilton.draw_regimes(key, log_filtered, arguments[1]))(
        jax.random.split(key, draws)
    )


def sample_regimes(
    log_densities: ArrayLike,
    transition: ArrayLike,
    initial: ArrayLike | None = None,
    *,
    draws: int = 1,
    seed: int | Array = 0,
) -> Array | np.ndarray | Frame:
    """Paths of the regime given every day, as (draw, day). `seed` may be a JAX key."""
    return run(
        _sample, _arguments(log_densities, transition, initial), check_count("draws", draws), seed=seed
    )


# Exact filtering and smoothing of one-factor SV at given parameters.


class GridResult(NamedTuple):
    """What the grid filter and smoother give under `jit`, `grad` or `vmap`. It is NaN if the points are too few."""

    log_likelihood: Array
    log_likelihood_terms: Array
    mean: Array  # of each day's volatility
    probabilities: Array  # (day, regime, point)
    h: Array  # (regime, point)


def _on_grid(
    kind: str,
    model: SV,
    params: Mapping[str, ArrayLike],
    y: TableLike,
    points: int,
    **extras: TableLike | None,
) -> Any:
    points = check_count("points", points, 16)
    if not is_traced():
        data = data_to_evaluate(model, y, **extras)  # type: ignore[arg-type]
        return volatility_on_grid(model, data, model.complete(params, data), kind)
    if refusal := grid_refusal(check_model(model)):
        raise InputError(f"the grid filter cannot take {refusal}")
    with as_the_kernels_assume():
        values, series, valid = traced_problem(model, params, y, "auto", **extras)
        grid = model.process.grid(points)
        values = grid.placed(values, series)
        filtered = grid.filter(values, series)
        valid *= jnp.where(grid.spills(filtered, series).any(), jnp.nan, 1)
        terms, probabilities, h, _ = filtered if kind == "filtered" else grid.smooth(values, series)
        mean = jnp.sum(probabilities * jnp.exp(h / 2), axis=(1, 2))
        return GridResult(valid * terms.sum(), valid * terms, valid * mean, valid * probabilities, h)


def grid_filter(
    model: SV,
    params: Mapping[str, ArrayLike],
    y: TableLike,
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
    points: int = TRACED_POINTS,
) -> pd.DataFrame | GridResult:
    """Each day's volatility given the days up to it, with the columns of `Fit.volatility`.

    Under `jit`, `grad` or `vmap` it gives a `GridResult`, from a grid of so many `points`. Otherwise the grid takes as
    many as it needs.
    """
    return _on_grid("filtered", model, params, y, points, x=x, w=w, measured=measured)


def grid_smoother(
    model: SV,
    params: Mapping[str, ArrayLike],
    y: TableLike,
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
    points: int = TRACED_POINTS,
) -> pd.DataFrame | GridResult:
    """Each day's volatility given every day. The arguments are those of `grid_filter`."""
    return _on_grid("smoothed", model, params, y, points, x=x, w=w, measured=measured)
