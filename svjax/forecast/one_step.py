"""Forecasts through the days after a fit, each from the days before it alone."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from svjax.data.panel import spanning_returns
from svjax.data.series import Data
from svjax.data.stale import find_stale
from svjax.exceptions import warn
from svjax.forecast.joint import exposures, pooled_draws
from svjax.forecast.paths import posterior_cloud
from svjax.forecast.risk import tail_risks
from svjax.likelihood.particles import warn_if_collapsed
from svjax.results.factors import FactorPosterior
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64, make_key, padded_length
from svjax.runtime.programs import Runner
from svjax_kernels.prediction.factor_filter import Beliefs, FactorFilter
from svjax_kernels.prediction.predictive import OneStep, Predictive
from svjax_kernels.pytrees import Method

_DAYS_A_CALL = 50
_FILTERED_DRAWS = 100


def _without_stale(past: pd.Series, later: pd.Series, zeros: str) -> pd.Series:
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


def summed_ahead(y: pd.Series, horizon: int) -> pd.Series:
    """Over each day and those after it. A sum with a missing day is missing."""
    padded = np.r_[y.to_numpy(), np.full(horizon - 1, np.nan)]
    return pd.Series(np.lib.stride_tricks.sliding_window_view(padded, horizon).sum(axis=1), y.index)


def _scored(totals: pd.Series, expected: OneStep, scoring: Scoring) -> pd.DataFrame:
    y, mean, draws = (
        scoring.sign * totals,
        scoring.sign * expected.mean,
        scoring.sign * np.asarray(expected.draws),
    )
    table = pd.DataFrame(
        {"realized": y, "volatility": expected.volatility, "mean": mean, "variance": expected.variance}
    )
    for level in scoring.levels:
        table[f"var_{level:g}"], table[f"es_{level:g}"] = tail_risks(draws, level)
    below = np.sum(draws < y.to_numpy()[:, None], axis=1)
    qlike = np.log(table["variance"]) + (y - table["mean"]) ** 2 / table["variance"]
    scores = {
        "log_score": expected.log_score,
        "qlike": qlike,
        "uniform": (below + 0.5) / (draws.shape[1] + 1),
    }
    return table.assign(**{name: np.where(y.notna(), values, np.nan) for name, values in scores.items()})


def filter_through(fit: Posterior, data: Data, totals: pd.Series, scoring: Scoring) -> pd.DataFrame:
    """`data` begins on the fit's last day, and so do the `totals` of the returns over the horizon."""
    y = _without_stale(
        fit.data.unmasked,
        data.y,
        fit.zeros_are if fit.model.of_returns or fit.zeros_are == "missing" else "keep",
    ).copy()
    y.iloc[0] = fit.data.y.iloc[-1]
    totals = y if scoring.horizon == 1 else totals
    (cloud, held), data, blocks = posterior_cloud(fit, scoring.particles), replace(data, y=y), []
    function = Method(Predictive(fit.model.process, scoring.horizon), "filter")
    for first in range(0, data.days - 1, _DAYS_A_CALL):
        rows, own = data.rows(days := slice(first, first + _DAYS_A_CALL + 1)), totals.iloc[days]
        # The model would read a zero by the scale of these rows, which include later days.
        plain: Any = np.pad(np.nan_to_num([rows.y, own]), ((0, 0), (0, _DAYS_A_CALL + 1 - rows.days)))
        series = fit.model.series(replace(rows, priors_from=fit.data), _DAYS_A_CALL + 1)._replace(y=plain[0])
        with float64():
            key = jax.random.fold_in(make_key(fit.data.stream(scoring.seed)), first)
            cloud, expected = Runner().call(
                function, key, cloud, held, series, plain[1], np.int64(rows.days - 1)
            )
        expected = jax.tree.map(lambda part, days=rows.days - 1: np.asarray(part)[:days], expected)
        blocks.append(_scored(own.iloc[1:], expected, scoring))
        warn_if_collapsed(expected.ess, rows.y.index[1:], scoring.particles)
    table, lacking = pd.concat(blocks), fit.model.first_step_without_moments
    if lacking is not None and scoring.horizon >= lacking:
        warn(
            f"over {scoring.horizon} steps {fit.model} has no finite variance or expected shortfall, so they are NaN"
        )
        table[["volatility", "variance", "qlike", *table.filter(like="es_")]] = np.nan
    return table


def panel_beliefs(
    fit: FactorPosterior, later: pd.DataFrame, seed: int
) -> tuple[dict[str, np.ndarray], Beliefs, pd.Series]:
    """For some draws of the parameters; and each day's joint log score. `later` follows the fit's last day."""
    (params, ends), past = pooled_draws(fit), fit.data.unmasked
    places = ((np.arange(_FILTERED_DRAWS) + 0.5) * len(ends) / _FILTERED_DRAWS).astype(int)
    params = {name: values[places] for name, values in params.items()}
    y = np.column_stack([_without_stale(past[name], later[name], fit.zeros_are) for name in past])
    y[spanning_returns(pd.concat([past, later]), fit.data.percent).to_numpy()[len(past) :]] = np.nan
    panel = fit.model.panel(y, params["scales"][0], padded_length(len(y)))  # type: ignore[attr-defined]
    with float64():
        arguments: Any = make_key(fit.data.stream(seed)), params, {}, ends[places], panel
        beliefs = Runner().call(FactorFilter(fit.model.process), *arguments, optimisation="light")
    beliefs = jax.tree.map(lambda part: np.asarray(part)[:, : len(y)], beliefs)
    scores = special.logsumexp(beliefs.log_score, axis=0) - np.log(_FILTERED_DRAWS)
    return params, beliefs, pd.Series(scores, later.index, name="log_score").where(~np.isnan(y).all(axis=1))


def filter_portfolio_through(
    weights: np.ndarray, fit: FactorPosterior, data: Data, totals: pd.Series, scoring: Scoring
) -> pd.DataFrame:
    """As `filter_through`, with the whole panel's one-day log score besides."""
    later, generator = data.y.iloc[1:], np.random.default_rng(fit.data.stream(scoring.seed))
    params, beliefs, joint_scores = panel_beliefs(fit, later, scoring.seed)
    loads, days = exposures(params["loadings"], weights), []
    means = (
        scoring.horizon * (params["const"] @ weights if "const" in params else np.zeros(len(loads)))[:, None]
    )
    mu = np.pad(params["mu"], ((0, 0), (0, params["factor_phi"].shape[1])))[:, None]
    phi, sigma = (np.c_[params[name], params[f"factor_{name}"]][:, None] for name in ("phi", "sigma"))
    for day, value in enumerate(totals.iloc[1:]):
        shocks = generator.standard_normal((len(loads), -(-scoring.particles // len(loads)), loads.shape[1]))
        h = np.asarray(beliefs.mean[:, day, None] + np.sqrt(beliefs.variance[:, day, None]) * shocks)
        variances = np.einsum("dpk,dk->dp", np.exp(h), loads)
        for _ in range(scoring.horizon - 1):
            h = mu + phi * (h - mu) + sigma * generator.standard_normal(h.shape)
            variances += np.einsum("dpk,dk->dp", np.exp(h), loads)
        sds = np.sqrt(variances)
        draws = means + sds * generator.standard_normal(sds.shape)
        densities = -0.5 * ((np.nan_to_num(value) - means) ** 2 / variances + np.log(2 * np.pi * variances))
        score = special.logsumexp(densities) - np.log(densities.size)
        days.append((draws.ravel(), means.mean(), variances.mean() + means.var(), sds.mean(), score, np.nan))
    expected: Any = map(np.array, zip(*days, strict=True))
    return _scored(totals.iloc[1:], OneStep(*expected), scoring).assign(joint_log_score=joint_scores)
