"""Forecasts through the days after a fit, each from the days before it alone."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from svjax.data.panel import spanning_returns
from svjax.data.portfolio import portfolio_returns
from svjax.data.series import Data
from svjax.data.stale import find_stale
from svjax.diagnostics.weights import spaced
from svjax.exceptions import warn
from svjax.forecast.factor_days import Day, portfolio_paths
from svjax.forecast.paths import posterior_cloud
from svjax.forecast.risk import tail_risks
from svjax.likelihood.particles import warn_if_collapsed
from svjax.models.parameters import Values
from svjax.results.factors import FactorPosterior
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64, make_key, padded_length
from svjax.runtime.programs import Runner
from svjax_kernels.prediction.factor_filter import Belief, FactorFilter
from svjax_kernels.prediction.predictive import OneStep, Predictive
from svjax_kernels.pytrees import Method

_DAYS_A_CALL = 50
_LEAST_EFFECTIVE, _RESIDUAL_DRAWS = 15, 20
_FILTERED_PATHS, _FEWEST_FILTERED = 18_000, 200  # the paths of all the draws together, and the draws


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


def scored(totals: pd.Series, expected: OneStep, scoring: Scoring) -> pd.DataFrame:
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
        blocks.append(scored(own.iloc[1:], expected, scoring))
        warn_if_collapsed(expected.ess, rows.y.index[1:], scoring.particles)
    table, lacking = pd.concat(blocks), fit.model.first_step_without_moments
    if lacking is not None and scoring.horizon >= lacking:
        warn(
            f"over {scoring.horizon} steps {fit.model} has no finite variance or expected shortfall, so they are NaN"
        )
        table[["volatility", "variance", "qlike", *table.filter(like="es_")]] = np.nan
    return table


def _beliefs(
    fit: FactorPosterior, params: Values, ends: np.ndarray, y: np.ndarray, seed: int
) -> tuple[Belief, np.ndarray]:
    panel = fit.model.series(Data(pd.DataFrame(y), priors_from=fit.data), padded_length(len(y)))
    with float64():
        arguments: Any = make_key(fit.data.stream(seed)), params, ends, panel
        beliefs = Runner().call(FactorFilter(fit.model.process), *arguments, optimisation="light")
    return jax.tree.map(lambda part: np.asarray(part)[:, : len(y)], beliefs)


def _shares(scores: np.ndarray) -> np.ndarray:
    """Each draw's weight before each day, by Bayes' rule. It is tempered as far as it takes to keep several draws."""
    earlier, shares = np.cumsum(scores, axis=1) - scores, np.full(scores.shape, 1 / len(scores))
    for power in 0.8 ** np.arange(40)[::-1]:
        own = special.softmax(power * earlier, axis=0)
        shares = np.where(np.sum(own**2, axis=0) <= 1 / _LEAST_EFFECTIVE, own, shares)
    return shares


class Filtered(NamedTuple):
    """Some draws of a panel's parameters, and for each draw and day its belief before that day, and its weight."""

    params: Values
    beliefs: Belief
    shares: np.ndarray


def panel_beliefs(fit: FactorPosterior, later: pd.DataFrame, seed: int) -> tuple[Filtered, pd.Series]:
    """With each day's joint log score. `later` follows the fit's last day."""
    (params, ends), past = fit.last_draws(), fit.data.unmasked
    # A crisis soon leaves weight on only the few draws that allowed for it, so a narrow panel takes many.
    count = min(max(_FILTERED_PATHS // ends.shape[1], _FEWEST_FILTERED), len(ends))
    places = spaced(np.ones(len(ends)), count)
    params = {name: values[places] for name, values in params.items()}
    y = np.column_stack([_without_stale(past[name], later[name], fit.zeros_are) for name in past])
    y[spanning_returns(pd.concat([past, later]), fit.data.percent).to_numpy()[len(past) :]] = np.nan
    beliefs, scores = _beliefs(fit, params, ends[places], y, seed)
    filtered = Filtered(params, beliefs, _shares(scores))
    joint = pd.Series(special.logsumexp(scores, axis=0, b=filtered.shares), later.index, name="log_score")
    return filtered, joint.where(~np.isnan(y).all(axis=1))


def portfolio_one_steps(
    filtered: Filtered, weights: np.ndarray, totals: np.ndarray, scoring: Scoring
) -> OneStep:
    (params, beliefs, shares), levels = filtered, (np.arange(scoring.particles) + 0.5) / scoring.particles
    generator, days, count = np.random.default_rng(scoring.seed), [], sum(params["loadings"].shape[1:])
    for day, total in enumerate(np.nan_to_num(totals)):
        origins = np.searchsorted(np.cumsum(shares[:, day]), levels)
        belief = Belief(*(part[origins, day] for part in beliefs))
        h = np.asarray(belief.at(np.sqrt(belief.variance) * generator.standard_normal(belief.mean.shape)))
        first = Day(params, origins, h[:, :count], h[:, count], h[:, 0]).with_mixing(generator)
        y, means, variances, mixing = portfolio_paths(first, weights, scoring.horizon, generator)
        # Only under leverage does a day's return bear on later variances, so that the sum is not normal given them.
        centre, spread = (
            (y[:, :-1].sum(axis=1) + means[:, -1], variances[:, -1])
            if "rho" in params
            else (means.sum(axis=1), variances.sum(axis=1))
        )
        score = special.logsumexp(
            -0.5 * ((total - centre) ** 2 / spread + np.log(2 * np.pi * spread))
        ) - np.log(len(y))
        mean, variance = means.sum(axis=1), np.sum(variances / mixing, axis=1)
        days.append(
            (
                y.sum(axis=1),
                mean.mean(),
                variance.mean() + mean.var(),
                np.sqrt(variance).mean(),
                score,
                np.nan,
            )
        )
    expected: Any = map(np.array, zip(*days, strict=True))
    return OneStep(*expected)


def filter_portfolio_through(
    weights: np.ndarray, fit: FactorPosterior, data: Data, totals: pd.Series, scoring: Scoring
) -> pd.DataFrame:
    """As `filter_through`, with the whole panel's one-day log score besides."""
    filtered, joint_scores = panel_beliefs(fit, data.y.iloc[1:], scoring.seed)
    expected = portfolio_one_steps(
        filtered, weights, totals.to_numpy()[1:], scoring._replace(seed=fit.data.stream(scoring.seed))
    )
    return scored(totals.iloc[1:], expected, scoring).assign(joint_log_score=joint_scores)


def portfolio_uniforms(fit: FactorPosterior, weights: np.ndarray, seed: int) -> pd.Series:
    """Each fitted day's return, placed in its distribution given the days before it and the posterior's parameters."""
    (params, paths), data = fit.path_draws(), fit.data
    places = np.linspace(0, len(paths) - 1, _RESIDUAL_DRAWS).astype(int)
    params, starts = (
        {name: values[places] for name, values in params.items()},
        paths[places, :, 0].astype(float),
    )
    beliefs, scores = _beliefs(
        fit, params, np.pad(starts, ((0, 0), (0, int("rho" in params)))), data.y.to_numpy(), seed
    )
    filtered = Filtered(params, beliefs, np.full(scores.shape, 1 / len(scores)))  # they have seen these days
    returns, scoring = portfolio_returns(data.y, weights), Scoring((), 1, 1, 4000, data.stream(seed))
    return scored(returns, portfolio_one_steps(filtered, weights, returns.to_numpy(), scoring), scoring)[
        "uniform"
    ]
