"""One-day forecasts through the days after a fit, each from the days before it alone."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from svjax.data.panel import portfolio_returns
from svjax.data.series import Data
from svjax.data.stale import find_stale
from svjax.forecast.joint import exposures, pooled_draws
from svjax.forecast.paths import posterior_cloud
from svjax.forecast.risk import tail_risks
from svjax.likelihood.particles import warn_if_collapsed
from svjax.results.factors import FactorPosterior
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64, make_key, padded_length
from svjax.runtime.programs import Clock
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


def _scored(y: pd.Series, expected: OneStep, levels: tuple[float, ...]) -> pd.DataFrame:
    table = pd.DataFrame(
        {"realized": y, **{name: getattr(expected, name) for name in ("volatility", "mean", "variance")}}
    )
    draws = np.asarray(expected.draws)
    for level in levels:
        table[f"var_{level:g}"], table[f"es_{level:g}"] = tail_risks(draws, level)
    below = np.sum(draws < y.to_numpy()[:, None], axis=1)
    qlike = np.log(table["variance"]) + (y - table["mean"]) ** 2 / table["variance"]
    scores = {
        "log_score": expected.log_score,
        "qlike": qlike,
        "uniform": (below + 0.5) / (draws.shape[1] + 1),
    }
    return table.assign(**{name: np.where(y.notna(), values, np.nan) for name, values in scores.items()})


def filter_through(
    fit: Posterior, data: Data, levels: tuple[float, ...], particles: int, seed: int
) -> pd.DataFrame:
    """`data` begins on the fit's last day."""
    y = _without_stale(fit.data.unmasked, data.y, fit.zeros_are).copy()
    y.iloc[0] = fit.data.y.iloc[-1]
    (cloud, held), data, blocks = posterior_cloud(fit, particles), replace(data, y=y), []
    for first in range(0, data.days - 1, _DAYS_A_CALL):
        rows = data.rows(slice(first, first + _DAYS_A_CALL + 1))
        # The model would read a zero by the scale of these rows, which include later days.
        plain: Any = np.pad(np.nan_to_num(rows.y), (0, _DAYS_A_CALL + 1 - rows.days))
        series = fit.model.series(rows, _DAYS_A_CALL + 1)._replace(y=plain)
        with float64():
            key, function = (
                jax.random.fold_in(make_key(fit.data.stream(seed)), first),
                Method(Predictive(fit.model.law), "filter"),
            )
            cloud, expected = Clock().call(function, key, cloud, held, series, np.int64(rows.days - 1))
        expected = jax.tree.map(lambda part, days=rows.days - 1: np.asarray(part)[:days], expected)
        blocks.append(_scored(rows.y.iloc[1:], expected, levels))
        warn_if_collapsed(expected.ess, rows.y.index[1:], particles)
    return pd.concat(blocks)


def panel_beliefs(
    fit: FactorPosterior, later: pd.DataFrame, seed: int
) -> tuple[dict[str, np.ndarray], Beliefs, pd.Series]:
    """For some draws of the parameters; and each day's joint log score. `later` follows the fit's last day."""
    (params, ends), past = pooled_draws(fit), fit.data.unmasked
    places = ((np.arange(_FILTERED_DRAWS) + 0.5) * len(ends) / _FILTERED_DRAWS).astype(int)
    params = {name: values[places] for name, values in params.items()}
    y = np.column_stack([_without_stale(past[name], later[name], fit.zeros_are) for name in past])
    panel = fit.model.panel(y, params["scales"][0], padded_length(len(y)))  # type: ignore[attr-defined]
    with float64():
        arguments: Any = make_key(fit.data.stream(seed)), params, {}, ends[places], panel
        beliefs = Clock().call(FactorFilter(fit.model.law), *arguments, polish="light")
    beliefs = jax.tree.map(lambda part: np.asarray(part)[:, : len(y)], beliefs)
    scores = special.logsumexp(beliefs.log_score, axis=0) - np.log(_FILTERED_DRAWS)
    return params, beliefs, pd.Series(scores, later.index, name="log_score").where(~np.isnan(y).all(axis=1))


def filter_portfolio_through(
    weights: np.ndarray,
    fit: FactorPosterior,
    data: Data,
    levels: tuple[float, ...],
    particles: int,
    seed: int,
) -> pd.DataFrame:
    """As `filter_through`, with the whole panel's log score besides."""
    later, generator = data.y.iloc[1:], np.random.default_rng(fit.data.stream(seed))
    params, beliefs, joint_scores = panel_beliefs(fit, later, seed)
    y, loads, days = portfolio_returns(later, weights), exposures(params["loadings"], weights), []
    means = (params["const"] @ weights if "const" in params else np.zeros(len(loads)))[:, None]
    for day, value in enumerate(y):
        shocks = generator.standard_normal((len(loads), -(-particles // len(loads)), loads.shape[1]))
        h = np.asarray(beliefs.mean[:, day, None] + np.sqrt(beliefs.variance[:, day, None]) * shocks)
        variances = np.einsum("dpk,dk->dp", np.exp(h), loads)
        draws, sds = (
            means + np.sqrt(variances) * generator.standard_normal(variances.shape),
            np.sqrt(variances),
        )
        densities = -0.5 * ((np.nan_to_num(value) - means) ** 2 / variances + np.log(2 * np.pi * variances))
        score = special.logsumexp(densities) - np.log(densities.size)
        days.append((draws.ravel(), means.mean(), variances.mean() + means.var(), sds.mean(), score, np.nan))
    expected: Any = map(np.array, zip(*days, strict=True))
    return _scored(y, OneStep(*expected), levels).assign(joint_log_score=joint_scores)
