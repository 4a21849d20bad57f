"""Forecasts through the days after a fit, each from the days before it alone."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.data.suspects import find_stale
from svjax.diagnostics.summaries import daily_columns, discrete_quantiles
from svjax.evidence.residuals import residuals
from svjax.exceptions import warn
from svjax.forecast.paths import LONGEST_MEMORY, posterior_cloud, simulate_levels
from svjax.forecast.risk import Holding, Tails, tail_risks
from svjax.likelihood.evaluate import GridTooFine, grid_refusal, run_grid, run_particles
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64, in_parallel, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.filters.predictive import OneStep, Predictive
from svjax_kernels.mcmc.summaries import summarise_paths
from svjax_kernels.pytrees import Method

_DAYS_A_CALL = 50
_COLLAPSED_ESS = 50


def without_stale(past: pd.Series, later: pd.Series, zeros: str) -> pd.Series:
    """Later repeats of a value that was stale throughout the fit's days are missing too."""
    if zeros == "keep":
        return later
    return later.mask(later.isin([*find_stale(past).pervasive, *([0.0] if zeros == "missing" else [])]))


class Scoring(NamedTuple):
    """What is forecast, and how."""

    levels: tuple[float, ...]
    horizon: int
    sign: int  # -1 for a short position
    particles: int
    seed: int
    calibrated: bool = False
    held: Holding | None = None  # for figures in money
    weights: np.ndarray | None = None  # of a panel's portfolio
    padded: int = 0  # the longest window, so that one program serves them all
    stride: int = 0  # the days between refits


def summed_ahead(y: pd.Series, horizon: int) -> pd.Series:
    """Over each day and those after it. A sum with a missing day is missing."""
    padded = np.r_[y.to_numpy(), np.full(horizon - 1, np.nan)]
    return pd.Series(np.lib.stride_tricks.sliding_window_view(padded, horizon).sum(axis=1), y.index)


def _daily_tails(expected: OneStep, scoring: Scoring, earlier: np.ndarray | None) -> list[Tails]:
    """Each day's, from the residuals of the days before it alone."""
    days = range(len(expected.mean))
    if earlier is None:
        return [Tails() for _ in days]
    found = (Tails.from_residuals(np.r_[earlier, np.asarray(expected.uniform)[:day]]) for day in days)
    return [(tails if scoring.sign > 0 else tails.mirrored()).over(scoring.horizon) for tails in found]


def _risk_columns(draws: np.ndarray, levels: tuple[float, ...], tails: list[Tails]) -> dict[str, np.ndarray]:
    columns = {}
    for level in levels:
        risks = [tail_risks(day, level, its_tails) for day, its_tails in zip(draws, tails, strict=True)]
        columns[f"var_{level:g}"], columns[f"es_{level:g}"] = np.transpose(risks)
    return columns


def scored(
    totals: pd.Series,
    expected: OneStep,
    scoring: Scoring,
    earlier: np.ndarray | None = None,
    gains: np.ndarray | None = None,
) -> pd.DataFrame:
    """`earlier` has the fit's residuals, to calibrate the tails by. `gains` has a portfolio's draws in money."""
    y = scoring.sign * totals
    draws = scoring.sign * np.asarray(expected.draws)
    tails = _daily_tails(expected, scoring, earlier)
    table = pd.DataFrame(
        {
            "realized": y,
            "volatility": expected.volatility,
            "mean": scoring.sign * expected.mean,
            "variance": expected.variance,
            **_risk_columns(draws, scoring.levels, tails),
        }
    )
    ranks = (np.sum(draws < y.to_numpy()[:, None], axis=1) + 0.5) / (draws.shape[1] + 1)
    scores = {
        "log_score": expected.log_score,
        "qlike": np.log(table["variance"]) + (y - table["mean"]) ** 2 / table["variance"],
        "uniform": [its_tails.chance(rank) for rank, its_tails in zip(ranks, tails, strict=True)],
    }
    table = table.assign(**{name: np.where(y.notna(), values, np.nan) for name, values in scores.items()})
    if scoring.held is None:
        return table
    gains = scoring.held.gain(np.asarray(expected.draws)) if gains is None else gains
    return table.join(pd.DataFrame(_risk_columns(gains, scoring.levels, tails), y.index).add_suffix("_money"))


def filter_through(fit: Posterior, data: Data, totals: pd.Series, scoring: Scoring) -> pd.DataFrame:
    """`data` begins on the fit's last day, and so do the `totals` of the returns over the horizon.

    The table stops after a day that leaves few particles with any weight, as a crash does. A new fit must go on from
    there.
    """
    y = without_stale(
        fit.data.unmasked,
        data.y,
        fit.zeros_are if fit.model.inputs.are_returns or fit.zeros_are == "missing" else "keep",
    ).copy()
    y.iloc[0] = fit.data.y.iloc[-1]
    totals = y if scoring.horizon == 1 else totals
    cloud, held = posterior_cloud(fit, scoring.particles)
    data = replace(data, y=y)
    blocks = []
    earlier = residuals(fit, padded=scoring.padded).uniform.to_numpy() if scoring.calibrated else None
    function = Method(Predictive(fit.model.process, scoring.horizon), "filter")
    for first in range(0, data.days - 1, _DAYS_A_CALL):
        rows = data.rows(days := slice(first, first + _DAYS_A_CALL + 1))
        day_totals = totals.iloc[days]
        # The model would read a zero by the scale of these rows, which include later days.
        plain: Any = np.pad(np.nan_to_num([rows.y, day_totals]), ((0, 0), (0, _DAYS_A_CALL + 1 - rows.days)))
        series = fit.model.series(replace(rows, priors_from=fit.data), _DAYS_A_CALL + 1)._replace(y=plain[0])
        with float64():
            key = jax.random.fold_in(make_key(fit.data.stream(scoring.seed)), first)
            cloud, expected = Runner().call(
                function, key, cloud, held, series, plain[1], np.int64(rows.days - 1)
            )
        collapsed = np.flatnonzero(
            ~(np.asarray(expected.ess)[: rows.days - 1] >= min(_COLLAPSED_ESS, scoring.particles / 20))
        )
        days_done = collapsed[0] + 1 if collapsed.size else rows.days - 1
        expected = jax.tree.map(lambda part, days=days_done: np.asarray(part)[:days], expected)
        blocks.append(scored(day_totals.iloc[1 : days_done + 1], expected, scoring, earlier))
        if collapsed.size:
            break
        earlier = None if earlier is None else np.r_[earlier, expected.uniform]
    table = pd.concat(blocks)
    lacking = fit.model.first_step_without_moments
    if lacking is not None and scoring.horizon >= lacking:
        warn(
            f"over {scoring.horizon} steps {fit.model} has no finite variance or expected shortfall, so they are NaN"
        )
        table[["volatility", "variance", "qlike", *table.filter(like="es_")]] = np.nan
    return table


def variances_through(fit: Posterior, data: Data, scoring: Scoring) -> pd.DataFrame:
    """The expected sum of a realised variance over the horizon, from each day of `data` after its first."""
    later = data.y.iloc[1:]
    pasts = (
        np.r_[fit.data.observed[-LONGEST_MEMORY:], later.iloc[:day].dropna()] for day in range(len(later))
    )
    rows = []
    for ahead in simulate_levels(fit, pasts, scoring.horizon, scoring.particles, scoring.seed):
        sums = ahead.values[ahead.counts.all(axis=1)].sum(axis=1)
        rows.append((np.sqrt(sums).mean(), sums.mean()))
    return pd.DataFrame(rows, later.index, ["volatility", "variance"])


# Each day's volatility given the days up to it, averaged over a posterior.

_FILTERED_DRAWS = 16
_PICKS = 64


def _picks_on_grid(model: Model, data: Data, draws: list[Values]) -> np.ndarray:
    """Evenly spaced quantiles, staggered between the draws so that together they are even too."""
    points = run_grid(model, data, draws[0]).grid.points

    def quantiles(place: int) -> np.ndarray:
        result = run_grid(model, data, draws[place], points).result
        levels = (np.arange(_PICKS) + (place + 0.5) / len(draws)) / _PICKS
        return discrete_quantiles(np.asarray(result.h), np.asarray(result.probabilities)[: data.days], levels)

    return np.stack(in_parallel(quantiles, range(len(draws))))


def filtered_volatility(fit: Posterior) -> pd.DataFrame:
    model = fit.model
    data = fit.data
    picks = None
    free = fit.picked(fit.spaced_places(_FILTERED_DRAWS))
    held = model.space(data, flat=True).fixed
    draws: list[Any] = [
        {**held, **{name: v[row] for name, v in free.items()}} for row in range(_FILTERED_DRAWS)
    ]
    if fit.has_known_volatility:  # the past alone sets its volatility
        return fit.smoothed_volatility()
    if grid_refusal(model) is None:
        with suppress(GridTooFine):
            picks = _picks_on_grid(model, data, draws)
    if picks is None:
        picks = run_particles(
            model, data, draws, 2000, fit.seed, guide="braced", picks=_PICKS, quiet=True
        ).stored
    return pd.DataFrame(
        daily_columns(summarise_paths({"h": np.concatenate(list(picks), axis=1)})), data.y.index
    )
