"""A factor model's forecasts of each day from the days before it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from svjax.data.panel import spanning_returns
from svjax.data.portfolio import portfolio_returns
from svjax.data.series import Data
from svjax.diagnostics.weights import spaced
from svjax.forecast.factor_days import Day, as_paths, portfolio_steps
from svjax.forecast.one_step import Scoring, scored, without_stale
from svjax.models.parameters import Values
from svjax.runtime.precision import float64, make_key, padded_length
from svjax.runtime.programs import Runner
from svjax_kernels.prediction.factor_filter import Belief, FactorFilter
from svjax_kernels.prediction.predictive import OneStep

if TYPE_CHECKING:
    from svjax.results.factors import FactorFit


_LEAST_EFFECTIVE = 15
# of the parameters, and of each day's variances under each
_RESIDUAL_DRAWS = 20
_RESIDUAL_ROUNDS = 50
# the paths of all the draws together, and the draws
_FILTERED_PATHS = 18_000
_FEWEST_FILTERED = 200


def _beliefs(
    fit: FactorFit, params: Values, ends: np.ndarray, y: np.ndarray, seed: int
) -> tuple[Belief, np.ndarray]:
    panel = fit.model.series(Data(pd.DataFrame(y), priors_from=fit.data), padded_length(len(y)))
    with float64():
        arguments: Any = make_key(fit.data.stream(seed)), params, ends, panel
        beliefs = Runner().call(FactorFilter(fit.model.process), *arguments, optimisation="light")
    return jax.tree.map(lambda part: np.asarray(part)[:, : len(y)], beliefs)


def _shares(scores: np.ndarray) -> np.ndarray:
    """Each draw's weight before each day, by Bayes' rule. It is tempered as far as it takes to keep several draws."""
    earlier = np.cumsum(scores, axis=1) - scores
    shares = np.full(scores.shape, 1 / len(scores))
    for power in 0.8 ** np.arange(40)[::-1]:
        own = special.softmax(power * earlier, axis=0)
        shares = np.where(np.sum(own**2, axis=0) <= 1 / _LEAST_EFFECTIVE, own, shares)
    return shares


class Filtered(NamedTuple):
    """Some draws of a panel's parameters, and for each draw and day its belief before that day, and its weight."""

    params: Values
    beliefs: Belief
    shares: np.ndarray

    def drawn(self, generator: np.random.Generator, origins: np.ndarray, days: Any) -> Day:
        """The variances, with a path for each of the draws `origins` on its day."""
        belief = Belief(*(part[origins, days] for part in self.beliefs))
        h = np.asarray(belief.at(np.sqrt(belief.variance) * generator.standard_normal(belief.mean.shape)))
        return Day(self.params, origins, h[:, :-1], h[:, -1], h[:, 0]).with_mixing(generator)


def panel_beliefs(fit: FactorFit, later: pd.DataFrame, seed: int) -> tuple[Filtered, pd.Series]:
    """With each day's joint log score. `later` follows the fit's last day."""
    params, ends = fit.last_draws()
    past = fit.data.unmasked
    # A crisis soon leaves weight on only the few draws that allowed for it, so a narrow panel takes many.
    count = min(max(_FILTERED_PATHS // ends.shape[1], _FEWEST_FILTERED), len(ends))
    places = spaced(np.ones(len(ends)), count)
    params = {name: values[places] for name, values in params.items()}
    y = np.column_stack([without_stale(past[name], later[name], fit.zeros_are) for name in past])
    y[spanning_returns(pd.concat([past, later]), fit.data.percent).to_numpy()[len(past) :]] = np.nan
    beliefs, scores = _beliefs(fit, params, ends[places], y, seed)
    filtered = Filtered(params, beliefs, _shares(scores))
    joint = pd.Series(special.logsumexp(scores, axis=0, b=filtered.shares), later.index, name="log_score")
    return filtered, joint.where(~np.isnan(y).all(axis=1))


def fitted_beliefs(fit: FactorFit, seed: int) -> Filtered:
    """Before each of the fit's own days."""
    params, paths = fit.path_draws()
    places = np.linspace(0, len(paths) - 1, _RESIDUAL_DRAWS).astype(int)
    params = {name: values[places] for name, values in params.items()}
    starts = np.pad(paths[places, :, 0].astype(float), ((0, 0), (0, int("rho" in params))))
    beliefs, scores = _beliefs(fit, params, starts, fit.data.y.to_numpy(), seed)
    return Filtered(params, beliefs, np.full(scores.shape, 1 / len(scores)))  # they have seen these days


def _chances_below(returns: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return special.ndtr((returns - mean) / np.sqrt(variance))


def portfolio_uniforms(fit: FactorFit, fitted: Filtered, weights: np.ndarray, seed: int) -> pd.Series:
    """Each fitted day's return, placed in its distribution given the days before it and the posterior's parameters."""
    returns = portfolio_returns(fit.data.y, weights)
    generator = np.random.default_rng(fit.data.stream(seed))
    days = np.tile(np.arange(len(returns)), _RESIDUAL_ROUNDS)
    chances = np.zeros(len(returns))
    for draw in range(_RESIDUAL_DRAWS):
        moments = fitted.drawn(generator, np.full(len(days), draw), days).moments(weights)
        chances += np.bincount(days, _chances_below(returns.to_numpy()[days], *moments))
    return pd.Series(chances / (_RESIDUAL_DRAWS * _RESIDUAL_ROUNDS), returns.index, name="uniform")


def _portfolio_one_step(
    day: Day,
    weights: np.ndarray,
    first: float,
    total: float,
    scoring: Scoring,
    generator: np.random.Generator,
) -> tuple[OneStep, np.ndarray | None]:
    """Where the returns came to `first` on the first day and `total` over the horizon. And the gains in money."""
    steps = list(
        portfolio_steps(day, weights, scoring.horizon, generator, by_series=scoring.held is not None)
    )
    y, means, variances, mixing = as_paths(steps)
    # Only under leverage does a day's return bear on later variances, so that the sum is not normal given them.
    if "rho" in day.posterior:
        centre = y[:, :-1].sum(axis=1) + means[:, -1]
        spread = variances[:, -1]
    else:
        centre = means.sum(axis=1)
        spread = variances.sum(axis=1)
    densities = -0.5 * ((np.nan_to_num(total) - centre) ** 2 / spread + np.log(2 * np.pi * spread))
    mean = means.sum(axis=1)
    variance = np.sum(variances / mixing, axis=1)
    expected: list[Any] = [
        y.sum(axis=1),
        mean.mean(),
        variance.mean() + mean.var(),
        np.sqrt(variance).mean(),
        special.logsumexp(densities) - np.log(len(y)),
        _chances_below(np.asarray(first), means[:, 0], variances[:, 0]).mean(),
    ]
    if scoring.held is None:
        return OneStep(*expected), None
    return OneStep(*expected), scoring.held.gain(
        np.array([step.by_series for step in steps]).sum(axis=0)
    ) @ weights


def filter_portfolio_through(fit: FactorFit, data: Data, totals: pd.Series, scoring: Scoring) -> pd.DataFrame:
    """As `filter_through`, with the whole panel's one-day log score besides."""
    weights = scoring.weights
    assert weights is not None
    later = data.y.iloc[1:]
    filtered, joint_scores = panel_beliefs(fit, later, scoring.seed)
    generator = np.random.default_rng(fit.data.stream(scoring.seed))
    levels = (np.arange(scoring.particles) + 0.5) / scoring.particles
    days = []
    for row, returns in enumerate(zip(portfolio_returns(later, weights), totals.iloc[1:], strict=True)):
        day = filtered.drawn(generator, np.searchsorted(np.cumsum(filtered.shares[:, row]), levels), row)
        days.append(_portfolio_one_step(day, weights, *returns, scoring, generator))
    expected, gains = jax.tree.map(lambda *rows: np.array(rows), *days)
    earlier = None
    if scoring.calibrated:
        earlier = portfolio_uniforms(fit, fitted_beliefs(fit, scoring.seed), weights, scoring.seed).to_numpy()
    return scored(totals.iloc[1:], expected, scoring, earlier, gains).assign(joint_log_score=joint_scores)
