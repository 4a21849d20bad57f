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
from svjax.likelihood.evaluate import volatility_on_grid
from svjax.models.preparation import data_to_evaluate
from svjax.statespace.calling import as_array, dated, index_of, is_known, run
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


def grid_filter(
    model: SV,
    params: Mapping[str, ArrayLike],
    y: TableLike,
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
) -> pd.DataFrame:
    """Each day's volatility given the days up to it, with the columns of `Fit.volatility`."""
    data = data_to_evaluate(model, y, x=x, w=w, measured=measured)
    return volatility_on_grid(model, data, model.complete(params, data), "filtered")


def grid_smoother(
    model: SV,
    params: Mapping[str, ArrayLike],
    y: TableLike,
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
) -> pd.DataFrame:
    """Each day's volatility given every day."""
    data = data_to_evaluate(model, y, x=x, w=w, measured=measured)
    return volatility_on_grid(model, data, model.complete(params, data), "smoothed")
