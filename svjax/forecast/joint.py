"""The joint forecast of a panel."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from svjax.data.panel import unit_doubts
from svjax.data.portfolio import (
    stopped_doubts,
    stopped_series,
    to_weights,
    weight_doubts,
)
from svjax.exceptions import InputError, check_choice, check_count, check_flag, check_number, warn_all
from svjax.forecast.conditioning import chosen
from svjax.forecast.factor_days import Day, last_day, motion
from svjax.forecast.panel_filter import Filtered, fitted_beliefs, portfolio_uniforms
from svjax.forecast.portfolio import PortfolioForecast, PortfolioPaths, forecast_portfolio
from svjax.forecast.tails import Tails
from svjax.forecast.weights import least_variance, limits
from svjax.models.parameters import Values
from svjax.runtime.memory import check_fits

if TYPE_CHECKING:
    from svjax.results.factors import FactorFit


_TRIES = 8  # for each path of a scenario, at most


@dataclass(frozen=True, eq=False, repr=False)
class JointForecast:
    """Simulated futures of every series. Paths are made when they are asked for, and are the same each time."""

    fit: FactorFit
    horizon: int
    draws: int
    seed: int
    calibrated: bool = True
    scenario: tuple[
        tuple[int, float], ...
    ] = ()  # places among the series and then the factors, and their values

    def _generator(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.fit.data.stream(self.seed), purpose])

    @cached_property
    def _posterior(self) -> tuple[Values, np.ndarray]:
        return self.fit.last_draws()

    @cached_property
    def _start(self) -> tuple[Day, list[str]]:
        """The first day ahead, and any doubt about its scenario."""
        params, ends = self._posterior
        generator = self._generator(0)
        was_seen = self.fit.data.y.iloc[-1].notna().any()
        tries = max(_TRIES // len(self.scenario), 1) if self.scenario else 1
        origins = np.arange(self.draws) * len(ends) // self.draws
        today, market = last_day(params, ends, origins, was_seen)
        if not self.scenario:
            return today.next(generator, market), []
        known, values = map(np.array, zip(*self.scenario, strict=True))
        days = []
        logs = []
        for _ in range(tries):
            day = replace(today.next(generator, market), mixing=today.mixing, known=known, values=values)
            form = day.form()
            nu = params["nu"][origins] if "nu" in params else None
            if nu is not None:
                form = (nu + len(known)) * np.log1p(form / (nu - 2)) + len(known) * np.log(nu - 2)
                form -= 2 * (special.gammaln((nu + len(known)) / 2) - special.gammaln(nu / 2))
            logs.append(-0.5 * (form + np.linalg.slogdet(day.conditions[1])[1]))
            days.append((day.h, day.level))
        distinct = np.unique(ends[:, 0], return_inverse=True)[1][origins]  # weights repeat some draws
        places, doubts = chosen(np.column_stack(logs).ravel(), self.draws, generator, distinct.repeat(tries))
        h, level = (
            np.stack(part, axis=1)[places // tries, places % tries] for part in zip(*days, strict=True)
        )
        return Day(params, origins[places // tries], h, level, today.mixing, known, values).with_mixing(
            generator
        ), doubts

    def given(self, moves: Mapping[Any, float]) -> Self:
        """The forecast given the next day's returns of some series, or the values of some factors, by name.

        A large move also says that the volatilities are high, so the other series and the later days widen with it.
        """
        if not hasattr(moves, "items") or not len(moves):
            raise InputError('given takes a dict of next-day returns by name, such as {"AAPL": -10}')
        names = [*self.fit.data.names, *self.fit.loadings().columns]
        known = dict(self.scenario)
        for name, value in moves.items():
            check_choice("series or factor", str(name), names)
            if (
                known.setdefault(names.index(str(name)), number := check_number(f"the move of {name}", value))
                != number
            ):
                raise InputError(f"this forecast is already given another move of {name}")
        scenario = replace(self, scenario=tuple(sorted(known.items())))
        warn_all(scenario._start[1])
        return scenario

    def doubts(self) -> list[str]:
        """The fit's, any series that has stopped trading, and a scenario too unlikely to weigh."""
        return self.fit.doubts() + stopped_doubts(self.fit.data) + self._scenario_doubts

    @property
    def _scenario_doubts(self) -> list[str]:
        return self._start[1] if self.scenario else []

    def _days(self, steps: int) -> Iterator[np.ndarray]:
        """Each step's returns, as (path, series)."""
        day = self._start[0]
        generator = self._generator(1)
        for _ in range(steps):
            shocks = day.draw_shocks(generator)
            yield day.series_returns(shocks)
            day = day.next(generator, day.market_in(shocks) if "rho" in day.posterior else None)

    @cached_property
    def returns(self) -> np.ndarray:
        """As (path, step, series)."""
        check_fits(
            16 * self.draws * self.horizon * self.fit.data.y.shape[1],
            "the joint paths",
            "ask for fewer draws",
        )
        return np.stack(list(self._days(self.horizon)), axis=1)

    def _check_step(self, step: int) -> None:
        if check_count("step", step) > self.horizon:
            raise InputError(f"step must be at most the horizon, {self.horizon}")

    def _expected_variances(self, step: int) -> np.ndarray:
        """Of the shocks, for each posterior draw."""
        params, ends = self._posterior
        was_seen = self.fit.data.y.iloc[-1].notna().any()
        today, market = last_day(params, ends, np.arange(len(ends)), was_seen)
        mu, phi, sigma = motion(params)
        level = today.level + step * params.get("sigma_common", 0) ** 2 / 2
        if market is not None:
            lean = params["sigma_common"] * params["rho"]
            level += lean * (market - lean / 2)
        return np.exp(
            level[:, None]
            + mu
            + phi**step * (today.h - mu)
            + sigma**2 * (1 - phi ** (2 * step)) / (1 - phi**2) / 2
        )

    def covariance(self, step: int = 1, *, cumulative: bool = False) -> pd.DataFrame:
        """The covariance of the returns `step` days ahead, or if `cumulative` of their sums up to then."""
        self._check_step(step)
        columns = self.fit.data.y.columns
        first = 0 if check_flag("cumulative", cumulative) else step - 1
        if self.scenario:
            return pd.DataFrame(
                np.cov(sum(islice(self._days(step), first, None)), rowvar=False), columns, columns
            )
        variances = sum(map(self._expected_variances, range(first + 1, step + 1)))
        loadings = self._posterior[0]["loadings"]
        own, shared = np.split(variances, [len(columns)], axis=1)
        common = np.einsum("dif,df,djf->ij", loadings, shared, loadings, optimize=True)
        return pd.DataFrame(common / len(own) + np.diag(own.mean(axis=0)), columns, columns)

    def minimum_variance_weights(
        self, *, long_only: bool = False, bounds: Any = None, step: int = 1
    ) -> pd.Series:
        """The weights of sum one that give the least variance to the sum of the returns up to `step`.

        A series that has stopped trading gets none.

        Args:
            bounds: a pair (lowest, highest) for every weight, or a dict of such pairs by name. None is no bound.
        """
        data = self.fit.data
        allowed = limits(bounds, data.names, 0 if check_flag("long_only", long_only) else -np.inf)
        if self.scenario and step == 1:
            raise InputError(
                "a series whose return is given has no variance; find the weights before the scenario"
            )
        whole = self.covariance(step, cumulative=True)
        warn_all([] if data.percent else unit_doubts(data.y, if_kindred=False))
        trading = np.setdiff1d(np.arange(len(whole)), list(stopped_series(data)))
        weights = least_variance(covariance := whole.iloc[trading, trading], allowed[trading])
        return pd.Series(weights, covariance.index, name="weight").reindex(whole.index, fill_value=0.0)

    @cached_property
    def past(self) -> Filtered:
        return fitted_beliefs(self.fit, self.seed)

    def portfolio(self, weights: Any = None) -> PortfolioForecast:
        """The forecast of the weighted sum of the returns. Weights align by name, and may be negative.

        They are shares of the portfolio's value, such as 0.6 for 60%. None stands for equal weights.
        """
        held = to_weights(weights, self.fit.data)
        warn_all(doubts := weight_doubts(self.fit.data, held))
        tails = Tails()
        if self.calibrated and not self.scenario:  # the residuals say nothing of returns given a scenario
            tails = Tails.from_residuals(portfolio_uniforms(self.fit, self.past, held, self.seed))
        paths = PortfolioPaths(self._start[0], held, self.horizon, self.fit.data.stream(self.seed))
        return forecast_portfolio(self.fit, paths, tails, doubts + self._scenario_doubts)

    def __repr__(self) -> str:
        sds = {
            f"sd, step {step}": np.sqrt(np.diag(self.covariance(step))) for step in sorted({1, self.horizon})
        }
        means = {"mean, step 1": self._start[0].mean_returns.mean(axis=0)} if self.scenario else {}
        table = pd.DataFrame(means | sds, self.fit.data.y.columns).round(3).to_string()
        return f"Joint forecast of {self.fit.model!r}{', in a scenario' * bool(self.scenario)}\n{table}"
