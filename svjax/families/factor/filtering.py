"""Carrying a factor model through later days: its simulated days, its one-step forecasts and its update."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from svjax.api.results import pooled
from svjax.data.panel import portfolio_returns, spanning_returns
from svjax.data.series import Data
from svjax.diagnostics.summaries import effective_share, normalised, spaced
from svjax.engine.batch import take
from svjax.families.factor.beliefs import FactorBelief, FactorFilter
from svjax.families.factor.process import Panel, path_params
from svjax.forecast.one_step import Scoring, scored, without_stale
from svjax.forecast.paths import gram, solved
from svjax.models.parameters import Values
from svjax.results.doubts import MIN_ESS
from svjax.results.posterior import Posterior
from svjax.runtime.devices import Device, working_on
from svjax.runtime.precision import float64, make_key, padded_length
from svjax.runtime.programs import Runner
from svjax_kernels.densities.errors import t_mixing_variance
from svjax_kernels.filters.predictive import OneStep
from svjax_kernels.pytrees import Method

if TYPE_CHECKING:
    from svjax.families.factor.fit import FactorFit

# Factor SV a day at a time, for many paths at once. A day's shocks are the series' own, and then the factors.


@dataclass(frozen=True)
class FactorDay:
    """Each array has a row for each path. Given these the day's returns are normal."""

    posterior: Values
    origins: np.ndarray  # each path's row in the posterior
    h: np.ndarray  # without the common level
    level: np.ndarray
    mixing: np.ndarray  # what multiplies every variance under t errors
    known: np.ndarray | None = (
        None  # the places, among the series and then the factors, whose values are given
    )
    values: np.ndarray | None = None

    def _per_path(self, name: str, otherwise: float = 0.0) -> Any:
        return self.posterior[name][self.origins] if name in self.posterior else otherwise

    @cached_property
    def loadings(self) -> np.ndarray:
        return self._per_path("loadings")

    @cached_property
    def variances(self) -> np.ndarray:
        return np.exp(self.h + self.level[:, None]) * self.mixing[:, None]

    def rows(self, which: Any) -> Self:
        return replace(
            self,
            origins=self.origins[which],
            h=self.h[which],
            level=self.level[which],
            mixing=self.mixing[which],
        )

    def exposures(self, weights: np.ndarray) -> np.ndarray:
        """A portfolio's, to each shock."""
        return np.column_stack([np.broadcast_to(weights, self.loadings.shape[:2]), weights @ self.loadings])

    def returns(self, shocks: np.ndarray) -> np.ndarray:
        count = self.loadings.shape[1]
        return shocks[:, :count] + np.einsum("psf,pf->ps", self.loadings, shocks[:, count:])

    @cached_property
    def conditions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their loads on the shocks, their covariance, and their gaps from their means."""
        assert self.known is not None and self.values is not None
        count = self.loadings.shape[1]
        is_series = self.known < self.loadings.shape[1]
        loads = np.tile(np.eye(self.h.shape[1])[self.known], (len(self.h), 1, 1))
        loads[:, is_series, count:] = self.loadings[:, self.known[is_series]]
        gaps = np.tile(self.values, (len(self.h), 1))
        if "const" in self.posterior:
            gaps[:, is_series] -= self._per_path("const")[:, self.known[is_series]]
        return loads, gram(loads, self.variances), gaps

    def _pulled(self, gaps: np.ndarray) -> np.ndarray:
        loads, covariances, _ = self.conditions
        return self.variances * np.einsum("pck,pc->pk", loads, solved(covariances, gaps))

    def _without_conditions(self, shocks: np.ndarray) -> np.ndarray:
        return (
            shocks
            if self.known is None
            else shocks - self._pulled(np.einsum("pck,pk->pc", self.conditions[0], shocks))
        )

    @cached_property
    def mean_shocks(self) -> np.ndarray:
        return 0 * self.h if self.known is None else self._pulled(self.conditions[2])

    @property
    def mean_returns(self) -> np.ndarray:
        return self.series_returns(self.mean_shocks)

    def covariance_with(self, exposures: np.ndarray) -> np.ndarray:
        """Of each shock with a portfolio."""
        return self._without_conditions(self.variances * exposures)

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A portfolio's mean and variance."""
        exposures = self.exposures(weights)
        mean = np.sum(exposures * self.mean_shocks, axis=1) + (
            self._per_path("const") @ weights if "const" in self.posterior else 0
        )
        return mean, np.maximum(np.sum(exposures * self.covariance_with(exposures), axis=1), 0)

    def draw_shocks(self, generator: np.random.Generator) -> np.ndarray:
        return self.mean_shocks + self._without_conditions(
            np.sqrt(self.variances) * generator.standard_normal(self.h.shape)
        )

    def shocks_given(
        self, generator: np.random.Generator, weights: np.ndarray, surprise: np.ndarray
    ) -> np.ndarray:
        """A draw, given how far a portfolio's return came out from its mean."""
        shocks = self.draw_shocks(generator)
        exposures = self.exposures(weights)
        covariance = self.covariance_with(exposures)
        gap = surprise - np.sum(exposures * (shocks - self.mean_shocks), axis=1)
        return (
            shocks + covariance * (gap / np.maximum(np.sum(exposures * covariance, axis=1), 1e-100))[:, None]
        )

    def series_returns(self, shocks: np.ndarray) -> np.ndarray:
        return self.returns(shocks) + self._per_path("const")

    def market_in(self, shocks: np.ndarray) -> np.ndarray:
        market = self.exposures(1 / self.posterior["scales"][0])
        return np.sum(market * shocks, axis=1) / np.sqrt(np.sum(market**2 * self.variances, axis=1))

    def with_mixing(self, generator: np.random.Generator) -> Self:
        """Drawn afresh, given any conditions."""
        plain = replace(self, mixing=np.ones(len(self.h)))
        if "nu" not in self.posterior:
            return plain
        nu = self._per_path("nu")
        count, form = (0, 0) if self.known is None else (len(self.known), plain.form())
        return replace(self, mixing=t_mixing_variance(nu, generator.gamma((nu + count) / 2), form))

    def form(self) -> np.ndarray:
        _, covariances, gaps = self.conditions
        return np.sum(gaps * solved(covariances, gaps), axis=1)

    def next(self, generator: np.random.Generator, market: np.ndarray | None) -> Self:
        paths = take(path_params(self.posterior, 0 * self.posterior["factor_phi"]), self.origins)
        h = paths.step(self.h, generator.standard_normal(self.h.shape))
        step = generator.standard_normal(len(h))
        if market is not None:
            step = self._per_path("rho") * market + np.sqrt(1 - self._per_path("rho") ** 2) * step
        level = self.level + self._per_path("sigma_common") * step
        return replace(self, h=h, level=level, known=None, values=None).with_mixing(generator)


def last_day(
    params: Values, ends: np.ndarray, origins: np.ndarray, was_seen: bool
) -> tuple[FactorDay, np.ndarray | None]:
    """From a fit's last states; and under leverage the market's last shock, if any return `was_seen`."""
    count = sum(params["loadings"].shape[1:])
    level = ends[origins, count] if "sigma_common" in params else np.zeros(len(origins))
    market = ends[origins, -1] if "rho" in params and was_seen else None
    return FactorDay(
        params, origins, ends[origins, :count] - level[:, None], level, np.ones(len(origins))
    ), market


class PortfolioStep(NamedTuple):
    """Each has a row for each path."""

    y: np.ndarray  # the weighted sum of the log returns
    mean: np.ndarray
    variance: np.ndarray
    mixing: np.ndarray
    by_series: np.ndarray | None  # each series' own return


def portfolio_steps(
    day: FactorDay,
    weights: np.ndarray,
    horizon: int,
    generator: np.random.Generator,
    first: np.ndarray | None = None,
    by_series: bool = False,
) -> Iterator[PortfolioStep]:
    """The portfolio's return is drawn first, or taken from `first`. The series' follow from it, if they are wanted."""
    # A stream of their own leaves the paths the same whether they are wanted or not.
    (shock_generator,) = generator.spawn(1)
    for step in range(horizon):
        mean, variance = day.moments(weights)
        y = (
            mean + np.sqrt(variance) * generator.standard_normal(len(mean))
            if step or first is None
            else first
        )
        goes_on = step < horizon - 1
        returns = market = None
        if by_series or (goes_on and "rho" in day.posterior):
            shocks = day.shocks_given(shock_generator, weights, y - mean)
            returns = day.series_returns(shocks) if by_series else None
            market = day.market_in(shocks) if "rho" in day.posterior else None
        yield PortfolioStep(y, mean, variance, day.mixing if day.known is None else np.ones(len(y)), returns)
        if goes_on:
            day = day.next(generator, market)


def as_paths(steps: Iterable[PortfolioStep]) -> tuple[np.ndarray, ...]:
    """The returns, their means, their variances and the mixing variables, each as (path, step)."""
    return tuple(map(np.column_stack, zip(*(step[:4] for step in steps), strict=True)))


# A factor model's forecasts of each day from the days before it.

_LEAST_EFFECTIVE = 15
# of the parameters, and of each day's variances under each
_RESIDUAL_DRAWS = 20
_RESIDUAL_ROUNDS = 50
# the paths of all the draws together, and the draws
_FILTERED_PATHS = 18_000
_FEWEST_FILTERED = 200


def _beliefs(
    fit: FactorFit, params: Values, ends: np.ndarray, y: np.ndarray, seed: int
) -> tuple[FactorBelief, np.ndarray]:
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
        tempered = special.softmax(power * earlier, axis=0)
        shares = np.where(np.sum(tempered**2, axis=0) <= 1 / _LEAST_EFFECTIVE, tempered, shares)
    return shares


class FilteredPanel(NamedTuple):
    """Some draws of a panel's parameters, and for each draw and day its belief before that day, and its weight."""

    params: Values
    beliefs: FactorBelief
    shares: np.ndarray

    def drawn(self, generator: np.random.Generator, origins: np.ndarray, days: Any) -> FactorDay:
        """The variances, with a path for each of the draws `origins` on its day."""
        belief = FactorBelief(*(part[origins, days] for part in self.beliefs))
        h = np.asarray(belief.at(np.sqrt(belief.variance) * generator.standard_normal(belief.mean.shape)))
        return FactorDay(self.params, origins, h[:, :-1], h[:, -1], h[:, 0]).with_mixing(generator)


def panel_beliefs(fit: FactorFit, later: pd.DataFrame, seed: int) -> tuple[FilteredPanel, pd.Series]:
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
    filtered = FilteredPanel(params, beliefs, _shares(scores))
    joint = pd.Series(special.logsumexp(scores, axis=0, b=filtered.shares), later.index, name="log_score")
    return filtered, joint.where(~np.isnan(y).all(axis=1))


def fitted_beliefs(fit: FactorFit, seed: int) -> FilteredPanel:
    """Before each of the fit's own days."""
    params, paths = fit.path_draws()
    places = np.linspace(0, len(paths) - 1, _RESIDUAL_DRAWS).astype(int)
    params = {name: values[places] for name, values in params.items()}
    starts = np.pad(paths[places, :, 0].astype(float), ((0, 0), (0, int("rho" in params))))
    beliefs, scores = _beliefs(fit, params, starts, fit.data.y.to_numpy(), seed)
    return FilteredPanel(params, beliefs, np.full(scores.shape, 1 / len(scores)))  # they have seen these days


def _chances_below(returns: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return special.ndtr((returns - mean) / np.sqrt(variance))


def portfolio_uniforms(fit: FactorFit, fitted: FilteredPanel, weights: np.ndarray, seed: int) -> pd.Series:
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
    day: FactorDay,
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


# Carrying a factor SV posterior through later days by importance weights, with no new run.
# Each draw's last state takes a step, and the draw is weighted by the density that it gave the new day. That is
# exact, but each day leaves fewer draws that count, and the more so on a wide panel or after a surprise.


def _with_every_end(fit: Posterior) -> Posterior:
    """Only a draw whose last state was kept can go on."""
    kept = np.s_[:, fit.thin - 1 :: fit.thin]
    return replace(
        fit,
        draws={name: values[kept] for name, values in fit.draws.items()},
        sample_stats={name: values[kept] for name, values in fit.sample_stats.items()},
        thin=1,
        path_thin=fit.path_thin // fit.thin,
    )


def _a_day_on(fit: Posterior, key: Array, day: Panel, runner: Runner) -> Posterior:
    assert fit.last_state is not None and fit.paths is not None
    step = Method(FactorFilter(fit.model.process), "next_ends")
    params = pooled(fit.draws_at(1))
    ends, terms = runner.call(
        step, key, params, np.concatenate(list(fit.last_state)), day, optimisation="light"
    )
    ends = np.reshape(np.asarray(ends), fit.last_state.shape)
    chains, _, paths, _ = fit.paths.shape
    latest = ends[:chains, fit.path_thin - 1 :: fit.path_thin, :paths, None].astype(fit.paths.dtype)
    log_weights = fit.sample_stats.get("log_weight", 0) + np.asarray(terms).reshape(fit.shape)
    return replace(
        fit,
        last_state=ends,
        paths=np.concatenate([fit.paths, latest], axis=-1),
        sample_stats={**fit.sample_stats, "log_weight": log_weights},
    )


def reweighted(fit: Posterior, data: Data, seed: int, device: Device) -> Posterior | None:
    """The posterior of `data`, which goes on from the fit's. None if it would have a doubt that a new run may mend."""
    old = fit.data.days
    runner = Runner()
    if not np.array_equal(data.y[:old], fit.data.y, equal_nan=True):
        return None  # an old day has been filled in, or shown to be stale
    panel = fit.model.series(data, data.days)
    fit = _with_every_end(fit)
    with runner.phase("sampling"), working_on(device, fit.shape[0] * fit.shape[1]), float64():
        for number in range(old, data.days):
            key = jax.random.fold_in(make_key(data.stream(seed)), number)
            fit = _a_day_on(fit, key, jax.tree.map(lambda part, at=number: part[..., [at]], panel), runner)
            weights = normalised(fit.sample_stats["log_weight"])
            if not effective_share(weights) * weights.size >= MIN_ESS:
                return None
    daily = pd.DataFrame({}, data.y.index)
    timings = dict(runner.seconds)
    fit = replace(fit, data=data, seed=seed, daily=daily, timings=timings, resumable=None)
    return fit if set(fit.doubts()) <= {*data.doubts, *fit.run_doubts} else None
