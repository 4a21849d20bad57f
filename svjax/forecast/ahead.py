"""Draws from the predictive distribution of the days after a fit."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from svjax.data.calendar import future_dates, with_dates
from svjax.data.labels import TableLike, label
from svjax.data.series import Data
from svjax.evidence.residuals import residuals
from svjax.exceptions import InputError, check_flag, warn, warn_all
from svjax.forecast.paths import check_size, future_regressors, simulate_levels, simulate_paths
from svjax.forecast.risk import (
    FEWEST_IN_TAIL,
    Holding,
    Tails,
    check_level,
    is_calibrated,
    stable_mean,
    tail_risk_errors,
    tail_risks,
    with_errors,
)
from svjax.results.posterior import Posterior
from svjax_kernels.mcmc.summaries import BANDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHORT_NOTE = (
    "a short holding can lose without limit, so its exact expected shortfall is infinite; the figure is the "
    "mean loss of the simulated paths"
)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Simulated futures, which carry the uncertainty in the parameters and in today's state.

    The volatility and the risk figures are for a model of returns. A moment that the model does not have, or that rests
    on one path, is NaN.

    Attributes:
        returns: the series' values, from the exact posterior predictive, as (path, step) or for a VAR (path, step,
            series). In money, a step's return is the gain of a position that has its value at the start of that step.
        volatility_draws: as (path, step).
        trend_draws: of a `UCSV` model's trend, as (path, step).
    """

    fit: Posterior
    returns: np.ndarray
    volatility_draws: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    first_returns: np.ndarray | None = None  # the larger sample that the paths' first step stands for
    _: KW_ONLY
    trend_draws: np.ndarray | None = None
    means: Callable[[], np.ndarray] | None = None  # by step, of a series that is no return
    tails: Tails = field(default_factory=Tails)
    held: Holding | None = None  # if the forecast is in money
    held_gains: np.ndarray | None = None  # of holding it up to each step
    input_doubts: tuple[str, ...] = ()  # about the future regressors, or a portfolio's weights

    @property
    def period(self) -> str:
        """The length of a step, as in `Fit.period`."""
        return self.fit.period

    @property
    def draws(self) -> np.ndarray:
        """Another name for `returns`."""
        return self.returns

    def _require_returns(self) -> None:
        if self.means is not None:
            raise InputError(
                f"{self.fit.model} forecasts no return, so it has no volatility or risk; see summary()"
            )

    def _bands(self, draws: np.ndarray) -> pd.DataFrame:
        """The mean, median and 95% band by step, or by series and step."""
        assert self.means is not None
        columns = np.stack([self.means(), *np.quantile(draws, list(BANDS.values()), axis=0)], axis=-1)
        index = self._steps
        if draws.ndim == 3:
            index = pd.MultiIndex.from_product([self.fit.data.y.columns, index], names=["series", "step"])
        return with_dates(
            pd.DataFrame(np.moveaxis(columns, 0, -2).reshape(len(index), -1), index, ["mean", *BANDS]),
            self.fit.data,
        )

    def trend(self) -> pd.DataFrame:
        """As `summary`, for a `UCSV` model's trend."""
        if self.trend_draws is None:
            raise InputError(f"{self.fit.model} has no trend")
        return self._bands(self.trend_draws)

    def medians(self) -> pd.DataFrame:
        """With a column for each series, and a row for each step and any date."""
        table = pd.DataFrame(
            np.median(self.returns, axis=0), self._steps, pd.Index(self.fit.data.names, name="series")
        )
        dates = future_dates(self.fit.data, len(table))
        return table if dates is None else table.set_index(dates.astype(str).rename("date"), append=True)

    @property
    def value(self) -> float | None:
        """Of the position, if the forecast is in money."""
        return None if self.held is None else self.held.value

    @property
    def worth(self) -> float:
        return 1.0 if self.held is None else self.held.worth

    @cached_property
    def cumulative_returns(self) -> np.ndarray:
        """(path, step): the sum of the returns up to each step, or in money the gain of holding until then."""
        return self.returns.cumsum(axis=1) if self.held_gains is None else self.held_gains

    @property
    def has_short_holding(self) -> bool:
        return self.worth < 0

    @property
    def _steps(self) -> pd.Index:
        return pd.RangeIndex(1, self.returns.shape[1] + 1, name="step")

    @property
    def _lacks_moments(self) -> np.ndarray:
        first = self.fit.model.first_step_without_moments
        return self._steps.to_numpy() >= (np.inf if first is None else first)

    def _moment(self, values: ArrayLike) -> np.ndarray:
        return np.where(self._lacks_moments, np.nan, values)

    def _means(self, draws: np.ndarray) -> np.ndarray:
        return self._moment([stable_mean(step) for step in draws.T])

    def moment_doubts(self) -> list[str]:
        if self.means is not None:
            return []
        if self._lacks_moments.any():
            return [
                f"from step {self._steps[self._lacks_moments][0]} on, {self.fit.model} has no finite variance, mean "
                "volatility or expected shortfall, so they are NaN. Its quantiles and value at risk exist; "
                'errors="ged" has moments too'
            ]
        means = {
            "variance": self._means(
                np.nan_to_num(self.volatility_draws) ** 2
            ),  # a user's model may have none
            "expected shortfall": sum(self._by_step(tail_risks, 0.01, summed)[1] for summed in (False, True)),
        }
        return [
            f"at step {np.isnan(values).argmax() + 1} the {name} rests on one simulated path, as it does "
            "where the true one is infinite, so it is NaN. The quantiles and the value at risk hold"
            for name, values in means.items()
            if np.isnan(values).any()
        ]

    def doubts(self) -> list[str]:
        """The fit's doubts, and the forecast's own."""
        return [*self.fit.doubts(), *self.input_doubts, *self.moment_doubts()]

    @property
    def volatility(self) -> pd.DataFrame:
        """A row for each step, with the columns of `Fit.volatility`."""
        self._require_returns()
        bands = np.quantile(self.volatility_draws, list(BANDS.values()), axis=0)
        mean = self._means(self.volatility_draws)
        return pd.DataFrame(np.column_stack([mean, *bands]), self._steps, ["mean", *BANDS])

    def _moment_series(self, values: np.ndarray, name: str) -> pd.Series:
        if np.isnan(values).any():
            warn_all(self.moment_doubts() or [f"{name} rests on one simulated path, so it is NaN"])
        return pd.Series(values, self._steps, name=name)

    @property
    def variance(self) -> pd.Series:
        """The expected square of each step's volatility; or for `HAR`, the expected realised variance."""
        if self.fit.model.inputs.kind == "variance":
            return self.summary()["mean"].rename("variance")
        self._require_returns()
        return self._moment_series(self._means(self.volatility_draws**2), "variance")

    @property
    def _holdings_data(self) -> Data:
        """The returns whose size shows their units."""
        return self.fit.data

    def _gains(self, held: Holding) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """On each step, up to each step, and of the `first_returns`."""
        firsts = None if self.first_returns is None else held.gain(self.first_returns)
        return held.gain(self.returns), held.gain(self.cumulative_returns), firsts

    def position(self, value: float, *, units: str | None = None) -> Self:
        """The same forecast in money, for a position of this `value`. A negative one is short.

        A holding gains its value times exp(r) - 1, where r is its log return. `units` is "percent" or "fraction", for
        returns whose size leaves it open.
        """
        self._require_returns()
        if self.held is not None:
            raise InputError("this forecast is in money already")
        held = Holding.checked(value, units, self._holdings_data)
        daily, cumulated, firsts = self._gains(held)
        return replace(
            self,
            returns=daily,
            volatility_draws=abs(held.worth) * self.volatility_draws,
            first_returns=firsts,
            tails=self.tails if held.value > 0 else self.tails.mirrored(),
            held=held,
            held_gains=cumulated,
        )

    def _by_step(
        self, figures: Callable[..., tuple[float, float]], level: float, cumulative: bool
    ) -> np.ndarray:
        """(figure, step), from a function of a step's draws, the level and their tails."""
        self._require_returns()
        outcomes = self.cumulative_returns if check_flag("cumulative", cumulative) else self.returns
        steps = zip(outcomes.T, self._steps, strict=True)
        return np.transpose(
            [figures(draws, level, self.tails.over(step if cumulative else 1)) for draws, step in steps]
        )

    def _risks(self, level: float, cumulative: bool) -> tuple[np.ndarray, np.ndarray]:
        if (beyond := self.tails.model_chance(check_level(level)) * len(self.returns)) < FEWEST_IN_TAIL:
            warn(f"only {beyond:.0f} of the forecast's paths lie beyond the level {level}; raise its draws")
        value_at_risk, shortfall = self._by_step(tail_risks, level, cumulative)
        return value_at_risk, self._moment(shortfall)

    def _risk_errors(self, level: float, cumulative: bool) -> tuple[np.ndarray, np.ndarray]:
        value_at_risk, shortfall = self._by_step(tail_risk_errors, check_level(level), cumulative)
        if self.first_returns is not None:
            value_at_risk[0], shortfall[0] = tail_risk_errors(self.first_returns, level, self.tails)
        return value_at_risk, self._moment(shortfall)

    def value_at_risk(self, level: float = 0.01, *, cumulative: bool = False) -> pd.Series:
        """The loss that is passed with chance `level`: on each step's day, or if `cumulative` up to it."""
        return pd.Series(self._risks(level, cumulative)[0], self._steps, name=f"var_{level:g}")

    def expected_shortfall(self, level: float = 0.01, *, cumulative: bool = False) -> pd.Series:
        """The mean loss beyond the value at risk. With a short holding it is that of the simulated paths."""
        return self._moment_series(self._risks(level, cumulative)[1], f"es_{level:g}")

    def _by_level(self, figures: Any, levels: tuple[float, ...]) -> pd.DataFrame:
        table = pd.DataFrame(index=self._steps)
        for prefix, cumulative in (("", False), ("cumulative_", True)):
            for level in levels:
                table[f"{prefix}var_{level:g}"], table[f"{prefix}es_{level:g}"] = figures(level, cumulative)
        return table

    def std_errors(self, levels: tuple[float, ...] = (0.01, 0.05)) -> pd.DataFrame:
        """The Monte Carlo standard error of each risk figure, from the fit's draws and the paths together."""
        return self._by_level(self._risk_errors, levels)

    def summary(self, levels: tuple[float, ...] = (0.01, 0.05)) -> pd.DataFrame:
        """The volatility, the risk figures, their Monte Carlo errors in the columns that end in `_se`, and any dates.

        For a series that is no return, it has the mean, the median and the 95% band.
        """
        if self.means is not None:
            return self._bands(self.returns)
        risks = self._by_level(self._risks, levels)
        parts = [self.volatility.add_prefix("volatility_"), risks, self.std_errors(levels).add_suffix("_se")]
        return with_dates(pd.concat(parts, axis=1), self.fit.data)

    def as_text(self, levels: tuple[float, ...]) -> pd.DataFrame:
        """`summary` to print: each risk figure with its error, and no more digits than it has."""
        return with_errors(self.summary(levels))

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """A fan chart."""
        from svjax.results import check_plots, plots

        return plots.draw(check_plots.fan if self.means is None else check_plots.level_fans, self, path)

    def describe(self, levels: tuple[float, ...]) -> str:
        """As it prints, without the doubts."""
        data = self.fit.data
        heading = f"Forecast of {self.fit.model!r}, from {len(self.returns):,} paths after {label(data.y.index, -1)}"
        heading += f"; a step is one {data.period.noun}"
        if self.returns.ndim == 3:
            return f"{heading}, and these are medians\n{self.medians().round(3).to_string()}"
        if self.means is not None:
            return f"{heading}\n{self.summary().to_string(float_format='{:.3g}'.format)}"
        lines = [f"{heading}, and ± a Monte Carlo standard error"]
        if self.value is not None:
            lines.append(f"in money, for a position of {self.value:,.10g}")
        if self.has_short_holding:
            lines.append(SHORT_NOTE)
        return "\n".join([*lines, self.as_text(levels).to_string()])

    def __repr__(self) -> str:
        return "\ndoubt: ".join([self.describe((0.05,)), *self.doubts()])


def forecast(
    fit: Posterior, horizon: int, x: TableLike, w: TableLike, draws: int, seed: int, tails: str = "calibrated"
) -> Forecast:
    horizon, draws = check_size(horizon, draws)
    regressors, doubts = future_regressors(fit, horizon, x=x, w=w)
    calibrated = is_calibrated(tails)
    if not fit.model.has_risk:
        ahead = next(simulate_levels(fit, [fit.data.observed], horizon, draws, seed))
        return Forecast(
            fit,
            ahead.values,
            trend_draws=ahead.trend,
            means=lambda: ahead.means.mean(axis=0, where=ahead.counts),
        )
    found = Tails.from_residuals(residuals(fit).uniform) if calibrated else Tails()
    paths = simulate_paths(fit, horizon, draws, seed, regressors)
    return Forecast(fit, *paths, tails=found, input_doubts=tuple(doubts))
