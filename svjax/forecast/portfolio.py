"""The forecast of a portfolio, and each holding's part in its risk."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from svjax.data.portfolio import describe_weights, portfolio_returns
from svjax.data.series import Data
from svjax.exceptions import InputError, check_count
from svjax.forecast.ahead import Forecast
from svjax.forecast.factor_days import Day, PortfolioStep, as_paths, portfolio_steps
from svjax.forecast.paths import CANDIDATES, evenly_spaced
from svjax.forecast.position import Position
from svjax.forecast.risk import check_level, tail_of, tail_risks
from svjax.forecast.tails import Tails
from svjax.results.posterior import Posterior

if TYPE_CHECKING:
    from svjax.results.factors import FactorFit


@dataclass(frozen=True, eq=False)
class PortfolioPaths:
    """They are made again when each holding's part is wanted, since those would take much memory to keep."""

    first_day: Day
    weights: np.ndarray
    horizon: int
    stream: int

    @cached_property
    def first_returns(self) -> np.ndarray:
        mean, variance = self.first_day.moments(self.weights)
        white = np.random.default_rng([self.stream, 2]).standard_normal((len(mean), CANDIDATES))
        return (mean[:, None] + np.sqrt(variance)[:, None] * white).ravel()

    @cached_property
    def _kept(self) -> np.ndarray:
        return evenly_spaced(self.first_returns, np.random.default_rng([self.stream, 3]))

    def steps(self, by_series: bool = False) -> Iterator[PortfolioStep]:
        day = self.first_day.rows(self._kept // CANDIDATES)
        generator = np.random.default_rng([self.stream, 4])
        return portfolio_steps(
            day, self.weights, self.horizon, generator, self.first_returns[self._kept], by_series
        )

    def series_returns(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each step: each series' return, and the sum of its returns so far, as (path, series)."""
        sums = np.zeros(())
        for step in self.steps(by_series=True):
            assert step.by_series is not None
            sums = sums + step.by_series
            yield step.by_series, sums


def _mean_losses(gains: np.ndarray, level: float, tails: Tails) -> np.ndarray:
    """From (path, holding) gains: each one's mean loss on the paths near the value at risk, and beyond it."""
    totals = gains.sum(axis=1)
    places, weights = tail_of(totals, level, tails)
    near = np.argsort(totals)[len(weights) // 2 : 3 * len(weights) // 2 + 1]
    return -np.stack([gains[near].mean(axis=0), weights @ gains[places[:-1]]])


def _normal_mean_losses(day: Day, weights: np.ndarray, loss: float) -> np.ndarray:
    """As `_mean_losses` for one day's weighted returns, which are normal given the variances, with no paths."""
    parts = weights * day.returns(day.covariance_with(day.exposures(weights)))
    means = weights * day.mean_returns
    sd = np.sqrt(np.abs(parts.sum(axis=1, keepdims=True)))
    if sd.max() < 1e-6 * np.abs(means).max():  # a scenario gives every holding's return
        return -np.tile(means.mean(axis=0), (2, 1))
    z = (-loss - means.sum(axis=1, keepdims=True)) / sd
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    below = special.ndtr(z)
    at_the_loss = np.sum(density / sd * (means + parts / sd * z), axis=0) / np.sum(density / sd)
    return np.stack([-at_the_loss, np.sum(parts / sd * density - means * below, axis=0) / below.sum()])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PortfolioForecast(Forecast):
    """Its returns are the weighted sum of the log returns. In money, each holding is revalued by its own."""

    panel: FactorFit
    paths: PortfolioPaths

    def doubts(self) -> list[str]:
        # Its own record is of the portfolio alone, and could not find the panel's doubts.
        return [*self.panel.doubts(), *self.input_doubts, *self.moment_doubts()]

    @property
    def holdings(self) -> pd.Series:
        """The weights by name."""
        return pd.Series(self.paths.weights, self.panel.data.y.columns, name="weight")

    @property
    def has_short_holding(self) -> bool:
        return self.held is not None and bool((self.held.value * self.paths.weights < 0).any())

    @property
    def _holdings_data(self) -> Data:
        return Data(self.panel.data.y.loc[:, self.paths.weights != 0], percent=self.fit.data.percent)

    def _gains(self, held: Position) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        steps = [
            [held.gain(part) @ self.paths.weights for part in step] for step in self.paths.series_returns()
        ]
        daily, cumulated = np.transpose(steps, (1, 2, 0))
        return daily, cumulated, None

    def contributions(self, level: float = 0.01, *, step: int = 1) -> pd.DataFrame:
        """Each holding's part of the value at risk and expected shortfall up to `step`. They add up to those."""
        if check_count("step", step) > self.paths.horizon:
            raise InputError(f"step must be at most the horizon, {self.paths.horizon}")
        level = check_level(level)
        tails = self.tails.over(step)
        _, sums = next(islice(self.paths.series_returns(), step - 1, None))
        gains = self.paths.weights * (sums if self.held is None else self.held.gain(sums))
        parts = _mean_losses(gains, level, tails)
        if step == 1:
            # The same paths' error in a figure that is known without them serves as a control variate.
            exposures = self.worth * self.paths.weights
            plain = tails.model_chance(level), Tails()
            loss, _ = tail_risks(sums @ exposures, *plain)
            parts += _normal_mean_losses(self.paths.first_day, exposures, loss) - _mean_losses(
                exposures * sums, *plain
            )
        table = self.holdings.to_frame()
        for name, part, whole in zip(("var", "es"), parts, self._risks(level, True), strict=True):
            # What is left is shared out by size, since the parts of a hedged portfolio may sum to nearly nothing.
            shares = np.abs(part) / (np.abs(part).sum() or 1)
            table[f"{name}_{level:g}"] = part + (whole[step - 1] - part.sum()) * shares
        return table

    def describe(self, levels: tuple[float, ...]) -> str:
        return f"A portfolio of {describe_weights(self.holdings)}\n{super().describe(levels)}"


def _as_one_series(fit: FactorFit, weights: np.ndarray) -> Posterior:
    """The portfolio's past, for the plots and the words of a single series' forecast."""
    data = Data(portfolio_returns(fit.data.y, weights), percent=fit.data.percent)
    plain = Posterior(**{field.name: getattr(fit, field.name) for field in fields(Posterior)})
    return replace(plain, data=data, daily=fit.portfolio_volatility(weights))


def forecast_portfolio(
    fit: FactorFit, paths: PortfolioPaths, tails: Tails, doubts: list[str]
) -> PortfolioForecast:
    returns, _, variances, mixing = as_paths(paths.steps())
    return PortfolioForecast(
        _as_one_series(fit, paths.weights),
        returns,
        np.sqrt(variances / mixing),
        paths.first_returns,
        tails=tails,
        input_doubts=tuple(doubts),
        panel=fit,
        paths=paths,
    )
