"""Simulating the days after a fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from svjax.data.appending import future_rows
from svjax.data.extras import same_columns, to_regressors
from svjax.data.labels import TableLike, as_table
from svjax.data.series import Data
from svjax.diagnostics.summaries import is_tame
from svjax.exceptions import InputError, check_count, warn_all
from svjax.results.posterior import Posterior
from svjax.runtime.devices import check_fits
from svjax.runtime.precision import float64, host_device, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.capabilities import Ahead, CanForecast
from svjax_kernels.densities.series import Series
from svjax_kernels.filters.daily import Daily
from svjax_kernels.filters.predictive import Particles, Predictive
from svjax_kernels.platforms import T
from svjax_kernels.pytrees import Method, Params

CANDIDATES = 48  # first returns drawn for each that is kept
_PATHS_A_CALL = 5000
_NUMBERS_A_CALL = 10_000_000
LONGEST_MEMORY = 64  # of the past values that a forecast of levels may read


def posterior_cloud(fit: Posterior, size: int) -> tuple[Particles, Params]:
    """And the parameters that do not vary."""
    if fit.last_state is None and isinstance(fit.model.process, Daily):
        raise InputError(
            f"the log variance that {fit.sampler.name!r} drew is not the whole state of {fit.model}, so there is "
            "nothing to forecast from. Fit it with the default sampler"
        )
    kept = slice(fit.thin - 1, None, fit.thin)
    places = fit.spaced_places(size, kept)
    free: Any = fit.picked(places, kept)
    ends: Any = None if fit.last_state is None else np.concatenate(list(fit.last_state))[places]
    return Particles(free, ends), fit.model.space(fit.data, flat=True).fixed


def future_regressors(
    fit: Posterior, horizon: int, **given: TableLike | None
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """A row for each step, and any doubts about their dates."""
    blank = pd.Series(np.ones(horizon))
    ahead = {}
    doubts = list[str]()
    for name, values in given.items():
        past = getattr(fit.data, name)
        if past is None and values is not None:
            raise InputError(f"the forecast would ignore {name}: the fit had none")
        if past is not None and values is None:
            raise InputError(
                f"the fit had regressors {name}, so the forecast needs {name}= with a row for each of its steps"
            )
        if past is not None:
            rows, row_doubts = future_rows(fit.data.y.index, as_table(values), horizon, name)
            if np.ndim(rows) and len(rows) != horizon:
                raise InputError(f"{name} has {len(rows)} rows, but the horizon is {horizon}")
            ahead[name] = same_columns(to_regressors(rows, blank, name), past, rows, name)
            doubts = doubts + row_doubts
    if ahead:
        fit.model.check_data(Data(blank, **ahead))
    warn_all(doubts)
    return ahead, doubts


def future_series(fit: Posterior, horizon: int, regressors: dict[str, pd.DataFrame]) -> Series:
    """The last day seen, then the days to simulate."""
    past = fit.model.series(fit.data, fit.data.days)._replace(measured=None, has_measured=None)
    ahead = fit.model.series(Data(pd.Series(np.ones(horizon)), priors_from=fit.data, **regressors), horizon)
    return jax.tree.map(lambda old, new: np.concatenate([old[-1:], new]), past, ahead)


def in_blocks(program: Callable[..., T], rows: tuple, *shared: object, numbers: int = 1) -> Iterator[T]:
    """Blocks of one size share a program, and bound the memory where each row's result has many `numbers`."""
    count = len(jax.tree.leaves(rows)[0])
    width = _PATHS_A_CALL * (1 if host_device().platform == "cpu" else 10)
    width = max(min(width, _NUMBERS_A_CALL // numbers), 1)
    for first in range(0, count, width):
        block = np.arange(first, first + width).clip(max=count - 1)
        with float64():
            found = Runner().call(program, *jax.tree.map(lambda leaf, b=block: leaf[b], rows), *shared)
        yield jax.tree.map(lambda leaf, rest=count - first: np.asarray(leaf)[:rest], found)


def concatenated(blocks: Iterable[T]) -> T:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def by_block(program: Callable[..., T], rows: tuple, *shared: object) -> T:
    return concatenated(in_blocks(program, rows, *shared))


def evenly_spaced(candidates: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The places, in order, of one candidate from each run of neighbours in size."""
    count = len(candidates) // CANDIDATES
    return np.sort(
        np.argsort(candidates)[CANDIDATES * np.arange(count) + generator.integers(CANDIDATES, size=count)]
    )


def check_size(horizon: int, draws: int, series: int = 1) -> tuple[int, int]:
    horizon = check_count("horizon", horizon)
    draws = check_count("draws", draws, 100)
    check_fits(8 * 8 * (horizon * series + CANDIDATES) * draws, f"{draws:,} paths of {horizon:,} steps")
    return horizon, draws


def simulate_paths(
    fit: Posterior, horizon: int, draws: int, seed: int, regressors: dict[str, TableLike | None]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns and volatilities as (path, step), and the larger sample of first returns.

    The paths set out from evenly spaced quantiles of that sample, which gives a one-day figure its precision.
    """
    series = future_series(fit, horizon, regressors)
    stream = fit.data.stream(seed)
    cloud, held = posterior_cloud(fit, draws)
    predictive = Predictive(fit.model.process)
    with float64():
        key = make_key(stream)
        two_days = jax.tree.map(lambda column: column[:2], series)
        shared = key, held, two_days, np.zeros(CANDIDATES)
        candidates = by_block(Method(predictive, "first_returns"), (np.arange(draws), cloud), *shared).ravel()
        kept = evenly_spaced(candidates, np.random.default_rng(stream))
        origins = kept // CANDIDATES
        rows = kept, origins, jax.tree.map(lambda leaf: leaf[origins], cloud), candidates[kept]
        days = by_block(Method(predictive, "simulate"), rows, key, held, series)
    return days.y[..., 0], np.exp(days.h[..., 0] / 2), candidates


@dataclass(frozen=True)
class _Ahead:
    process: CanForecast
    horizon: int

    def __call__(self, key: Array, params: Params, ends: Array | None, past: Array) -> Ahead:
        return self.process.ahead(key, params, ends, past, self.horizon)


class Levels(NamedTuple):
    """Futures of a series that is no return, each as (path, step)."""

    values: np.ndarray
    trend: np.ndarray | None
    means: np.ndarray  # whose average is the series' mean
    counts: np.ndarray  # false where an explosive draw has run away


def simulate_levels(
    fit: Posterior, pasts: Iterable[np.ndarray], horizon: int, draws: int, seed: int
) -> Iterator[Levels]:
    """After each of the `pasts` in turn."""
    cloud, held = posterior_cloud(fit, draws)
    params = {
        name: np.broadcast_to(value, (draws, *np.shape(value))) for name, value in held.items()
    } | cloud.free
    for number, past in enumerate(pasts):
        latest = np.pad(past, (LONGEST_MEMORY, 0), "edge")[-LONGEST_MEMORY:]
        with float64():
            key = jax.random.fold_in(make_key(fit.data.stream(seed)), number)
            ahead = jax.device_get(
                Runner().call(_Ahead(fit.model.process, horizon), key, params, cloud.ends, latest)
            )
        means = ahead.y if ahead.mean is None else ahead.mean
        counts = (
            np.ones(means.shape, bool) if ahead.is_explosive is None else is_tame(means, ahead.is_explosive)
        )
        yield Levels(ahead.y, ahead.trend, means, counts)


# Conditioning simulated futures on some of their values.
# Given its volatilities a future is normal, so the conditions move it by the usual update. They also say which draws
# of the parameters and the volatilities are plausible, so those are weighted by the conditions' density, and drawn
# again.


def _weights(log_weights: np.ndarray) -> np.ndarray:
    log_weights = np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf)
    if not np.isfinite(log_weights.max()):
        raise InputError("these conditions cannot be met: no simulated future gives them any density")
    return special.softmax(log_weights)


def resampled(log_weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """The places of `count` paths, in order."""
    levels = (np.arange(count) + generator.random()) / count
    return np.searchsorted(_weights(log_weights).cumsum(), levels).clip(max=len(log_weights) - 1)


def effective_origins(log_weights: np.ndarray, origins: np.ndarray) -> float:
    """Many paths from one posterior draw, their origin, are no more than one draw of the parameters."""
    return 1 / np.sum(np.bincount(origins, _weights(log_weights)) ** 2)
