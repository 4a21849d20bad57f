"""A factor model's forecasts of each day from the days before it: its residuals, log scores and backtests."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from svjax.data.panel import portfolio_returns, spanning_returns
from svjax.data.series import Data
from svjax.diagnostics.summaries import spaced
from svjax.families.factor.beliefs import FactorBelief, FactorFilter
from svjax.families.factor.days import DayProcess, FilteredDays
from svjax.families.factor.market_filter import MarketBelief, MarketFilter
from svjax.families.factor.process import FactorProcess, Panel
from svjax.forecast.one_step import Scoring, scored, without_stale
from svjax.forecast.paths import by_block
from svjax.models.parameters import Values
from svjax.runtime.precision import float64, host_device, make_key, padded_length
from svjax.runtime.programs import Runner
from svjax_kernels.filters.predictive import OneStep
from svjax_kernels.pytrees import Method, Params

if TYPE_CHECKING:
    from svjax.families.factor.fit import FactorFit

_LEAST_EFFECTIVE = 15
# of the parameters, and of each day's variances under each
_RESIDUAL_DRAWS = 20
_RESIDUAL_ROUNDS = 50
# the paths of all the draws together, and the draws
_FILTERED_PATHS = 18_000
_FEWEST_FILTERED = 200


@dataclass(frozen=True)
class _Filter:
    process: DayProcess
    from_the_start: bool

    def __call__(
        self, key: Array, params: Params, ends: Array, panel: Panel
    ) -> tuple[FactorBelief | MarketBelief, Array]:
        ends = jax.vmap(self.process.first_end)(params, ends) if self.from_the_start else ends
        run = FactorFilter(self.process) if isinstance(self.process, FactorProcess) else MarketFilter()
        return run(key, params, ends, panel)


class FilteredPanel(NamedTuple):
    """Some draws of a panel's parameters, and for each draw and day its belief before that day, and its log score."""

    params: Params
    beliefs: FactorBelief | MarketBelief
    scores: np.ndarray


def _filtered(
    fit: FactorFit, params: Values, ends: np.ndarray, y: np.ndarray, seed: int, from_the_start: bool
) -> FilteredPanel:
    panel = fit.model.series(Data(pd.DataFrame(y), priors_from=fit.data), padded_length(len(y)))
    with float64():
        there: Any = jax.device_put(params, host_device())
        arguments = make_key(fit.data.stream(seed)), there, ends, panel
        beliefs, scores = Runner().call(
            _Filter(fit.model.process, from_the_start), *arguments, optimisation="light"
        )
    return FilteredPanel(there, beliefs, np.asarray(scores)[:, : len(y)])


def _shares(scores: np.ndarray) -> np.ndarray:
    """Each draw's weight before each day, by Bayes' rule. It is tempered as far as it takes to keep several draws."""
    earlier = np.cumsum(scores, axis=1) - scores
    shares = np.full(scores.shape, 1 / len(scores))
    for power in 0.8 ** np.arange(40)[::-1]:
        tempered = special.softmax(power * earlier, axis=0)
        shares = np.where(np.sum(tempered**2, axis=0) <= 1 / _LEAST_EFFECTIVE, tempered, shares)
    return shares


def panel_beliefs(
    fit: FactorFit, later: pd.DataFrame, seed: int
) -> tuple[FilteredPanel, np.ndarray, pd.Series]:
    """With each draw's weight before each day, and each day's joint log score. `later` follows the fit's last day."""
    params, ends = fit.last_draws()
    past = fit.data.unmasked
    # A crisis soon leaves weight on only the few draws that allowed for it, so a narrow panel takes many.
    count = min(max(_FILTERED_PATHS // ends.shape[1], _FEWEST_FILTERED), len(ends))
    places = spaced(np.ones(len(ends)), count)
    params = {name: values[places] for name, values in params.items()}
    y = np.column_stack([without_stale(past[name], later[name], fit.zeros_are) for name in past])
    y[spanning_returns(pd.concat([past, later]), fit.data.percent).to_numpy()[len(past) :]] = np.nan
    filtered = _filtered(fit, params, ends[places], y, seed, False)
    shares = _shares(filtered.scores)
    joint = pd.Series(special.logsumexp(filtered.scores, axis=0, b=shares), later.index, name="log_score")
    return filtered, shares, joint.where(~np.isnan(y).all(axis=1))


def fitted_beliefs(fit: FactorFit, seed: int) -> FilteredPanel:
    """Before each of the fit's own days."""
    params, paths = fit.path_draws()
    places = np.linspace(0, len(paths) - 1, _RESIDUAL_DRAWS).astype(int)
    params = {name: values[places] for name, values in params.items()}
    return _filtered(fit, params, paths[places, :, 0].astype(float), fit.data.y.to_numpy(), seed, True)


def portfolio_uniforms(fit: FactorFit, fitted: FilteredPanel, weights: np.ndarray, seed: int) -> pd.Series:
    """Each fitted day's return, placed in its distribution given the days before it and the posterior's parameters."""
    returns = portfolio_returns(fit.data.y, weights)
    days = padded_length(len(returns))
    padded = np.pad(returns.fillna(0), (0, days - len(returns)))
    with float64():
        shared = make_key(fit.data.stream(seed)), fitted.params, fitted.beliefs, weights, padded
    numbers = np.arange(days * _RESIDUAL_DRAWS * _RESIDUAL_ROUNDS)
    chances = by_block(Method(FilteredDays(fit.model.process), "chances_below"), (numbers,), *shared)
    uniform = chances.reshape(-1, days).mean(axis=0)[: len(returns)].clip(0, 1)
    return pd.Series(uniform, returns.index, name="uniform").where(returns.notna())


def filter_portfolio_through(fit: FactorFit, data: Data, totals: pd.Series, scoring: Scoring) -> pd.DataFrame:
    """As `filter_through`, with the whole panel's one-day log score besides."""
    weights = scoring.weights
    assert weights is not None
    later = data.y.iloc[1:]
    filtered, shares, joint_scores = panel_beliefs(fit, later, scoring.seed)
    program = Method(FilteredDays(fit.model.process, scoring.horizon, scoring.held is not None), "particles")
    with float64():
        shared = make_key(fit.data.stream(scoring.seed)), filtered.params, filtered.beliefs, weights
    seen = np.column_stack([portfolio_returns(later, weights), totals.iloc[1:]])

    def of_day(day: int) -> tuple[OneStep, np.ndarray | None]:
        origins = spaced(shares[:, day], scoring.particles)
        with float64():
            found = jax.device_get(
                Runner().call(program, origins, *shared, np.int64(day), np.nan_to_num(seen[day]))
            )
        expected: list[Any] = [
            found.y,
            found.mean.mean(),
            found.variance.mean() + found.mean.var(),
            np.sqrt(found.variance).mean(),
            special.logsumexp(found.log_density) - np.log(scoring.particles),
            found.chance_below.mean().clip(0, 1) + 0 * seen[day, 0],
        ]
        return OneStep(*expected), scoring.held and scoring.held.gain(found.returns) @ weights

    expected, gains = jax.tree.map(lambda *rows: np.array(rows), *map(of_day, range(len(later))))
    earlier = None
    if scoring.calibrated:
        earlier = portfolio_uniforms(fit, fitted_beliefs(fit, scoring.seed), weights, scoring.seed).to_numpy()
    return scored(totals.iloc[1:], expected, scoring, earlier, gains).assign(joint_log_score=joint_scores)
