"""The joint forecast of a panel, and the forecast of a portfolio with each holding's part in its risk."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd

from svjax.data.labels import Name, Weights
from svjax.data.panel import (
    as_shares,
    describe_weights,
    in_percents,
    portfolio_returns,
    stopped_doubts,
    stopped_series,
    to_weights,
    unit_doubts,
    weight_doubts,
)
from svjax.data.series import Data
from svjax.engine.batch import take
from svjax.exceptions import InputError, check_choice, check_count, check_flag, check_number, warn_all
from svjax.families.factor.covariances import Covariances
from svjax.families.factor.days import Conditions, Futures, Outset, Starts
from svjax.families.factor.filtering import FilteredPanel, fitted_beliefs, portfolio_uniforms
from svjax.families.factor.minimum_variance import least_variance, limits
from svjax.forecast.ahead import Forecast
from svjax.forecast.paths import (
    CANDIDATES,
    concatenated,
    effective_origins,
    evenly_spaced,
    in_blocks,
    resampled,
)
from svjax.forecast.risk import Holding, Tails, check_level, tail_of
from svjax.results.posterior import Posterior
from svjax.runtime.devices import check_fits
from svjax.runtime.precision import JaxDevice, chosen_device, float64, make_key
from svjax_kernels.pytrees import Method

if TYPE_CHECKING:
    from svjax.families.factor.fit import FactorFit

_FEWEST_EFFECTIVE = 200
_TRIES = 8  # for each path of a scenario, at most
_COVARIANCE_PATHS = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class JointForecast:
    """Simulated futures of every series. Paths are made when they are asked for, and are the same each time."""

    fit: FactorFit
    horizon: int
    draws: int
    seed: int
    calibrated: bool
    device: JaxDevice
    scenario: tuple[
        tuple[int, float], ...
    ] = ()  # places among the series and then the factors, and their values

    @cached_property
    def _outset(self) -> Outset:
        params, ends = self.fit.last_draws()
        scenario: Any = None
        if self.scenario:
            places, values = map(np.array, zip(*self.scenario, strict=True))
            scenario = np.eye(sum(params["loadings"].shape[1:]))[places], values
        with float64():
            outset = (
                make_key(self.fit.data.stream(self.seed)),
                params,
                ends,
                scenario and Conditions(*scenario),
            )
            return Outset(*jax.device_put(outset, self.device))

    def _blocks(self, method: str, rows: tuple[Any, ...], *shared: object) -> Iterator[Any]:
        steps = self.horizon if method == "steps" else 1
        program = Method(Futures(self.fit.model.process, steps), method)
        numbers = max(3 * steps, len(self.scenario)) * len(self.fit.data.names)
        with chosen_device(self.device):
            yield from in_blocks(program, rows, self._outset, *shared, numbers=numbers)

    def _free_starts(self, count: int) -> Starts:
        numbers = np.arange(count)
        rows: list[Any] = [numbers * len(self._outset.ends) // count, numbers, np.full(count, np.nan)]
        return Starts(*rows)

    @cached_property
    def _start(self) -> tuple[Starts, list[str]]:
        """Each path's, and any doubt about the scenario."""
        if not self.scenario:
            return self._free_starts(self.draws), []
        tries = self._free_starts(self.draws * max(_TRIES // len(self.scenario), 1))
        commons, log_weights = concatenated(self._blocks("weighed", (tries,)))
        # An older fit's weights repeat some draws.
        distinct = np.unique(self.fit.last_draws()[1][:, 0], return_inverse=True)[1][tries.origin]
        generator = np.random.default_rng(self.fit.data.stream(self.seed))
        effective = effective_origins(log_weights, distinct)
        doubt = (
            f"the conditions are so unlikely that their weights have collapsed, to {effective:.0f} effective draws. "
            "The figures rest on those few; try milder or fewer conditions"
        )
        starts = take(tries._replace(common=commons), resampled(log_weights, self.draws, generator))
        return starts, [doubt] * bool(effective < min(_FEWEST_EFFECTIVE, (distinct.max() + 1) / 4))

    def _steps(self, starts: Starts) -> Iterator[Any]:
        """In blocks of paths."""
        count = len(starts.origin)
        return self._blocks(
            "steps", (np.arange(count), starts, np.full(count, np.nan)), np.zeros(len(self.fit.data.names))
        )

    def _portfolio_steps(self, weights: np.ndarray) -> tuple[Callable[[], Iterator[Any]], np.ndarray]:
        """A function that gives the blocks, which set out from evenly spaced quantiles of the first returns; and
        those."""
        paths = np.arange(self.draws)
        starts = self._start[0]
        found = concatenated(self._blocks("candidates", (paths, starts), weights, np.zeros(CANDIDATES)))
        commons, firsts = map(np.ravel, found)
        kept = evenly_spaced(firsts, np.random.default_rng(self.fit.data.stream(self.seed)))
        rows = paths, take(starts, kept // CANDIDATES)._replace(common=commons[kept]), firsts[kept]
        return partial(self._blocks, "steps", rows, weights), firsts

    def given(self, moves: Mapping[Name, float]) -> Self:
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

    @cached_property
    def returns(self) -> np.ndarray:
        """As (path, step, series)."""
        check_fits(
            16 * self.draws * self.horizon * self.fit.data.y.shape[1],
            "the joint paths",
            "ask for fewer draws",
        )
        return concatenated(block.returns for block in self._steps(self._start[0]))

    def _check_step(self, step: int) -> None:
        if check_count("step", step) > self.horizon:
            raise InputError(f"step must be at most the horizon, {self.horizon}")

    def covariance(self, step: int = 1, *, cumulative: bool = False) -> pd.DataFrame:
        """The covariance of the returns `step` days ahead, or if `cumulative` of their sums up to then."""
        self._check_step(step)
        columns = self.fit.data.y.columns
        steps = slice(0 if check_flag("cumulative", cumulative) else step - 1, step)
        if self.scenario:
            sums = concatenated(block.returns[:, steps].sum(axis=1) for block in self._steps(self._start[0]))
            return pd.DataFrame(np.cov(sums, rowvar=False), columns, columns)
        # Averaging the shocks' variances needs far fewer paths than squaring their returns would.
        starts = self._free_starts(_COVARIANCE_PATHS)
        variances = concatenated(block.variances[:, steps].sum(axis=1) for block in self._steps(starts))
        params = take(self.fit.last_draws()[0], starts.origin)
        return pd.DataFrame(Covariances.of(params, variances).mean(), columns, columns)

    def minimum_variance_weights(
        self, *, long_only: bool = False, bounds: Sequence[float | None] | None = None, step: int = 1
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
    def past(self) -> FilteredPanel:
        with chosen_device(self.device):
            return fitted_beliefs(self.fit, self.seed)

    def portfolio(self, weights: Weights | None = None, *, units: str | None = None) -> PortfolioForecast:
        """The forecast of the weighted sum of the returns. Weights align by name, and may be negative.

        They are shares of the portfolio's value, such as 0.6 for 60%. None stands for equal weights. Numbers whose
        sizes add up to 50 or more are holdings in money, and the forecast is then in money too. `units` is for that,
        as in `position`.
        """
        shares, value = as_shares(to_weights(weights, self.fit.data))
        if value is None and units is not None:
            raise InputError("units is for holdings in money, or for position")
        forecast = self.in_shares(shares)
        return forecast if value is None else forecast.position(value, units=units)

    def in_shares(self, weights: np.ndarray) -> PortfolioForecast:
        warn_all(doubts := weight_doubts(self.fit.data, weights))
        tails = Tails()
        if self.calibrated and not self.scenario:  # the residuals say nothing of returns given a scenario
            with chosen_device(self.device):
                tails = Tails.from_residuals(portfolio_uniforms(self.fit, self.past, weights, self.seed))
        blocks, firsts = self._portfolio_steps(weights)
        returns, variances = concatenated((block.y, block.variance) for block in blocks())
        if self.scenario:  # its first variances are those given the market too
            variances[:, 0] += max(firsts.var() - variances[:, 0].mean(), 0)
        return PortfolioForecast(
            _as_one_series(self.fit, weights),
            returns,
            np.sqrt(variances),
            firsts,
            tails=tails,
            input_doubts=(*doubts, *self._scenario_doubts),
            panel=self.fit,
            weights=weights,
            blocks=blocks,
        )

    def __repr__(self) -> str:
        sds = {
            f"sd, step {step}": np.sqrt(np.diag(self.covariance(step))) for step in sorted({1, self.horizon})
        }
        means = {"mean, step 1": self.returns[:, 0].mean(axis=0)} if self.scenario else {}
        table = pd.DataFrame(means | sds, self.fit.data.y.columns).round(3).to_string()
        return f"Joint forecast of {self.fit.model!r}{', in a scenario' if self.scenario else ''}\n{table}"


# The forecast of a portfolio, and each holding's part in its risk.


def _mean_losses(gains: np.ndarray, level: float, tails: Tails) -> np.ndarray:
    """From (path, holding) gains: each one's mean loss on the paths near the value at risk, and beyond it."""
    totals = gains.sum(axis=1)
    places, weights = tail_of(totals, level, tails)
    near = np.argsort(totals)[len(weights) // 2 : 3 * len(weights) // 2 + 1]
    return -np.stack([gains[near].mean(axis=0), weights @ gains[places[:-1]]])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PortfolioForecast(Forecast):
    """Its returns are the weighted sum of the log returns. In money, each holding is revalued by its own."""

    panel: FactorFit
    weights: np.ndarray
    blocks: Callable[
        [], Iterator[Any]
    ]  # made again when each holding's part is wanted, which would fill the memory

    def doubts(self) -> list[str]:
        # Its own record is of the portfolio alone, and could not find the panel's doubts.
        return [*self.panel.doubts(), *self.input_doubts, *self.moment_doubts()]

    @property
    def holdings(self) -> pd.Series:
        """The weights by name."""
        return pd.Series(self.weights, self.panel.data.y.columns, name="weight")

    @property
    def has_short_holding(self) -> bool:
        return self.held is not None and bool((self.held.value * self.weights < 0).any())

    @property
    def _holdings_data(self) -> Data:
        return Data(self.panel.data.y.loc[:, self.weights != 0], percent=self.fit.data.percent)

    def _gains(self, held: Holding) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        daily, cumulated = concatenated(
            [held.gain(part) @ self.weights for part in (block.returns, block.returns.cumsum(axis=1))]
            for block in self.blocks()
        )
        return daily, cumulated, None

    def position(self, value: float, *, units: str | None = None) -> Self:
        """The same forecast in money, for a portfolio of this `value`. Each holding is revalued by its own return."""
        if self.held is None or not in_percents(self.held.value):
            return super().position(value, units=units)
        returns = concatenated(block.y for block in self.blocks())
        volatility = self.volatility_draws / abs(self.worth)
        return replace(
            self, returns=returns, volatility_draws=volatility, held=None, held_gains=None
        ).position(value, units=units)

    def contributions(self, level: float = 0.01, *, step: int = 1) -> pd.DataFrame:
        """Each holding's part of the value at risk and expected shortfall up to `step`. They add up to those."""
        if check_count("step", step) > len(self._steps):
            raise InputError(f"step must be at most the horizon, {len(self._steps)}")
        level = check_level(level)
        tails = self.tails.over(step)
        sums, explained = concatenated(
            (b.returns[:, :step].sum(axis=1), b.explained[:, 0]) for b in self.blocks()
        )
        parts = _mean_losses(
            self.weights * (sums if self.held is None else self.held.gain(sums)), level, tails
        )
        if step == 1:
            # What the portfolio's return leaves open of each holding's has a mean of zero, so it is a control variate.
            exact, drawn = (
                _mean_losses(self.worth * self.weights * r, level, tails) for r in (explained, sums)
            )
            parts += exact - drawn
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
