"""A VAR's forecasts, with conditions or without."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

from svjax.api.plan import Plan, RunOptions
from svjax.api.sampling import draw_posterior
from svjax.data.calendar import future_dates
from svjax.data.labels import Name, TableLike, as_dates, as_pandas, label
from svjax.data.series import Data, to_floats
from svjax.diagnostics.summaries import tame_mean
from svjax.exceptions import InputError, check_choice, check_count, listed, warn_all
from svjax.families.var.futures import Futures, Outset, Scenario
from svjax.families.var.process import MOST_GAPS, largest_roots
from svjax.forecast.ahead import Forecast
from svjax.forecast.paths import (
    check_size,
    concatenated,
    effective_origins,
    future_regressors,
    in_blocks,
    resampled,
)
from svjax.runtime.precision import float64, host_device, make_key
from svjax_kernels.pytrees import Method

if TYPE_CHECKING:
    from svjax.families.var.fit import VARFit

_ENOUGH_EFFECTIVE = 800  # posterior draws, under the conditions' weights
_WARMUP = 150  # of a run given the conditions
_DRAWS = 1000
_MOST_ERROR = 0.2  # of a median, in sds
_ROUGHNESS = 0.02  # in sds of a shock


def _checked_conditions(fit: VARFit, conditions: TableLike, horizon: int) -> np.ndarray:
    """As (step, series), with NaN where free. Rows are dates, steps from 1, or in order."""
    try:
        frame = pd.DataFrame(as_pandas(conditions))
    except ValueError:
        raise InputError(
            "conditions must be a DataFrame with a column for each series that is given, and NaN where it is free"
        ) from None
    if isinstance(conditions, np.ndarray) and frame.shape[1] == len(fit.data.names):
        frame.columns = fit.data.y.columns
    given = as_dates(frame.index)
    dates = future_dates(fit.data, horizon)
    if pd.api.types.is_integer_dtype(frame.index):
        rows = frame.index.to_numpy() - (0 not in frame.index)
    elif given is not None and dates is not None:
        unit = {"monthly": "M", "quarterly": "Q", "yearly": "Y"}.get(fit.period, "D")
        ours, theirs = (
            pd.DatetimeIndex(index).tz_localize(None).to_period(unit) for index in (as_dates(dates), given)
        )
        rows = ours.get_indexer(theirs)
    else:
        raise InputError(
            "the rows of conditions must be steps, or the dates of a monthly, quarterly or yearly series"
        )
    values = to_floats(frame, "conditions")
    table = np.full((horizon, len(fit.data.names)), np.nan)
    is_used = ~np.isnan(values).all(axis=1)
    places = [fit.place_of(name) for name in frame.columns]
    for row in np.flatnonzero(is_used & ((rows < 0) | (rows >= horizon))).tolist():
        raise InputError(
            f"conditions gives {label(frame.index, row)}, which is outside the horizon of {horizon} steps after "
            f"{label(fit.data.y.index, -1)}"
        )
    if np.isinf(values).any() or len(set(rows[is_used])) < is_used.sum():
        raise InputError("conditions must be finite, with one row for each step")
    table[np.ix_(rows[is_used], places)] = values[is_used]
    return table


def _moving_shocks(fit: VARFit, shocks: Sequence[Name] | None) -> np.ndarray:
    names = fit.model.shock_names(fit.data)
    chosen = names if shocks is None else list(map(str, [shocks] if isinstance(shocks, str) else shocks))
    for name in chosen:
        check_choice("shock", name, names)
    return 1.0 * np.isin(names, chosen)


def _outsets(fit: VARFit, values: np.ndarray) -> Outset:
    params, ends = fit.last_draws()
    count = len(fit.data.names)
    y = ends[:, count:].reshape(len(ends), -1, count)
    parts: list[Any] = [params, ends[:, :count, None], y, np.tile(values, (len(ends), 1))]
    return Outset(*parts)


def _outsets_given(fit: VARFit, wanted: np.ndarray, x: np.ndarray, seed: int) -> tuple[Outset, list[str]]:
    """From a run with the conditions as further rows, under the fit's own priors. Also any doubt about that run."""
    steps, columns = np.nonzero(~np.isnan(wanted))
    past = fit.data
    # Some coefficients fit a straight path with no error at all, and a chain that finds them stays there while its
    # volatility falls without end. So the path is roughened by a trifle, in the same way under every seed.
    roughness = _ROUGHNESS * fit.model.scales(past) * np.random.default_rng(0).normal(size=wanted.shape)
    rough = wanted + roughness * (wanted > fit.model.floors(past))
    y = np.vstack([past.y, rough[: steps.max() + 1]])
    check_count("the number of free cells up to the last condition", np.isnan(y).sum(), 0, MOST_GAPS)
    regressors = (
        None if past.x is None else pd.DataFrame(np.vstack([past.x, x])[: len(y)], columns=past.x.columns)
    )
    data = Data(pd.DataFrame(y, columns=past.y.columns), x=regressors)
    model = replace(fit.model, floor=None) if fit.model.floor == "auto" else fit.model
    options = RunOptions(
        warmup=_WARMUP, draws=_DRAWS, seed=seed, progress=False, device=host_device().platform
    )
    target = replace(model.target(data, data.days), space=model.space(past))
    plan = replace(Plan.checked(model, data, options, fit.typical_values()), target=target)
    run = type(fit).of(draw_posterior(model, data, plan))
    params, paths = run.path_draws()
    count = len(past.names)
    completed = run.completed(past.days - fit.lags)
    parts: list[Any] = [
        params,
        paths[:, :count, past.days - 1 :].astype(float),
        completed,
        completed[:, fit.lags + steps, columns],
    ]
    future = completed[:, fit.lags :]
    medians = np.median(future.reshape(run.shape[0], -1, *future.shape[1:]), axis=1)
    errors = stats.sem(medians)[free := np.isnan(y[past.days :])] / future.std(axis=0)[free]
    doubt = "given the conditions the chains disagree, so the forecast is imprecise; try milder or fewer ones"
    return Outset(*parts), [doubt] * bool((errors > _MOST_ERROR).any())


def forecast_vector(
    fit: VARFit,
    horizon: int,
    x: TableLike,
    conditions: TableLike,
    draws: int,
    seed: int,
    shocks: Sequence[Name] | None = None,
) -> Forecast:
    count = len(fit.data.names)
    horizon, draws = check_size(horizon, draws, count)
    regressors, doubts = future_regressors(fit, horizon, x=x)
    wanted = (
        np.full((horizon, count), np.nan)
        if conditions is None
        else _checked_conditions(fit, conditions, horizon)
    )
    steps, columns = np.nonzero(~np.isnan(wanted))
    if shocks is not None and not len(steps):
        raise InputError("the forecast would ignore shocks: it has no conditions for them to meet")
    ahead = regressors["x"].to_numpy() if regressors else np.zeros((horizon, 0))
    parts: list[Any] = [ahead, steps, columns, _moving_shocks(fit, shocks)]
    scenario = Scenario(*parts)
    floors = fit.model.floors(fit.data)
    outsets = _outsets(fit, values := wanted[steps, columns])
    stream = fit.data.stream(seed)

    def run(method: str, *rows: np.ndarray) -> np.ndarray:
        with float64():
            shared = jax.device_put((make_key(stream), outsets, scenario), host_device())
        size = count * (horizon * (len(steps) + 4) + count * fit.lags)
        return concatenated(
            in_blocks(Method(Futures(fit.model.process), method), rows, *shared, numbers=size)
        )

    numbers = np.arange(draws)
    origins = numbers * len(outsets.h) // draws
    # Named shocks are a policy, which says nothing of the parameters or the volatilities.
    if len(steps) and shocks is None:
        is_censored = (values <= floors[columns]).any()
        log_weights = np.zeros(draws) if is_censored else run("log_weights", numbers, origins)
        enough = min(_ENOUGH_EFFECTIVE, len(np.unique(origins)) / 5)
        if not is_censored and effective_origins(log_weights, origins) >= enough:
            numbers = resampled(log_weights, draws, np.random.default_rng(stream))
        else:
            outsets, of_run = _outsets_given(fit, wanted, ahead, seed)
            warn_all(of_run)
            doubts += of_run
    origins = numbers * len(outsets.h) // draws
    paths = run("paths", np.arange(draws), numbers, origins)
    misses = np.abs(paths[:, steps, columns] - outsets.wanted[origins]) / fit.model.scales(fit.data)[columns]
    if not np.mean(misses.max(axis=1, initial=0) < 1e-4) > 0.99 or np.isnan(paths).any():
        names = np.compress(scenario.may_move, fit.model.shock_names(fit.data)).tolist()
        raise InputError(
            f"the shocks of {listed(names)} alone cannot meet these conditions; name more shocks, or drop a condition"
        )
    paths = np.where(np.isnan(wanted), np.maximum(paths, floors), wanted)

    @cache
    def mean_paths() -> np.ndarray:
        return tame_mean(
            paths, largest_roots(np.asarray(outsets.params["coefficients"]), fit.lags)[origins] > 1
        )

    return Forecast(fit, paths, means=mean_paths, input_doubts=tuple(doubts))
