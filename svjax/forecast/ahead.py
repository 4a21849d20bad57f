"""Draws from the predictive distribution of the days after a fit."""

from dataclasses import KW_ONLY, dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.data.units import unit_of
from svjax.diagnostics.daily import BANDS
from svjax.exceptions import InputError, check_flag, check_number, warn, warn_all
from svjax.forecast.paths import check_size, future_regressors, simulate_paths
from svjax.forecast.risk import check_level, tail_risk_errors, tail_risks, with_errors
from svjax.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_IN_TAIL = 20


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Simulated futures, which carry the uncertainty in the parameters and in today's state.

    A moment that the model does not have is NaN.

    Attributes:
        returns, volatility_draws: (path, step).
    """

    fit: Posterior
    returns: np.ndarray
    volatility_draws: np.ndarray
    first_returns: np.ndarray | None = None  # the larger sample that the paths' first step stands for
    _: KW_ONLY
    value: float | None = None  # of the position, if the forecast is in money
    worth: float = 1.0  # of a return of 1
    input_doubts: tuple[str, ...] = ()  # about the future regressors, or a portfolio's weights

    @property
    def period(self) -> str:
        """The length of a step, as in `Fit.period`."""
        return self.fit.period

    @property
    def _steps(self) -> pd.Index:
        return pd.RangeIndex(1, self.returns.shape[1] + 1, name="step")

    @property
    def _lacks_moments(self) -> np.ndarray:
        first = self.fit.model.first_step_without_moments
        return self._steps.to_numpy() >= (np.inf if first is None else first)

    def moment_doubts(self) -> list[str]:
        if not self._lacks_moments.any():
            return []
        return [
            f"from step {self._steps[self._lacks_moments][0]} on, {self.fit.model} has no finite variance, mean "
            "volatility or expected shortfall, so they are NaN. Its quantiles and value at risk exist; "
            'errors="ged" has moments too'
        ]

    def doubts(self) -> list[str]:
        """The fit's doubts, and the forecast's own."""
        return [*self.fit.doubts(), *self.input_doubts, *self.moment_doubts()]

    def _moment(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._lacks_moments, np.nan, values)

    @property
    def volatility(self) -> pd.DataFrame:
        """A row for each step, with the columns of `Fit.volatility`."""
        bands = np.quantile(self.volatility_draws, list(BANDS.values()), axis=0)
        mean = self._moment(self.volatility_draws.mean(axis=0))
        return pd.DataFrame(np.column_stack([mean, *bands]), self._steps, ["mean", *BANDS])

    @property
    def variance(self) -> pd.Series:
        """The expected square of each step's volatility."""
        warn_all(self.moment_doubts())
        return pd.Series(
            self._moment(np.mean(self.volatility_draws**2, axis=0)), self._steps, name="variance"
        )

    @property
    def _holdings_data(self) -> Data:
        """The returns whose size shows their units."""
        return self.fit.data

    def position(self, value: float, *, units: str | None = None) -> Self:
        """The same forecast in money, for a position of this `value`. A negative one is short.

        A gain is the value times the return. `units` is "percent" or "fraction", for returns whose size leaves it open.
        """
        if not check_number("value", value):
            raise InputError("value must not be zero")
        if self.value is not None:
            raise InputError("this forecast is in money already")
        worth = value * unit_of(self._holdings_data, units)
        firsts = None if self.first_returns is None else worth * self.first_returns
        scaled = {"returns": worth * self.returns, "volatility_draws": abs(worth) * self.volatility_draws}
        return replace(self, **scaled, first_returns=firsts, value=value, worth=worth)

    def _outcomes(self, cumulative: bool) -> np.ndarray:
        return (self.returns.cumsum(axis=1) if check_flag("cumulative", cumulative) else self.returns).T

    def _risks(self, level: float, cumulative: bool) -> tuple[np.ndarray, np.ndarray]:
        if check_level(level) * len(self.returns) < _FEWEST_IN_TAIL:
            warn(
                f"only {level * len(self.returns):.0f} of the forecast's paths lie beyond the level "
                f"{level}; raise its draws"
            )
        value_at_risk, shortfall = tail_risks(self._outcomes(cumulative), level)
        return value_at_risk, self._moment(shortfall)

    def _risk_errors(self, level: float, cumulative: bool) -> tuple[np.ndarray, np.ndarray]:
        value_at_risk, shortfall = tail_risk_errors(self._outcomes(cumulative), check_level(level))
        if self.first_returns is not None:
            value_at_risk[0], shortfall[0] = tail_risk_errors(self.first_returns, level)
        return value_at_risk, self._moment(shortfall)

    def value_at_risk(self, level: float = 0.01, *, cumulative: bool = False) -> pd.Series:
        """The loss that is passed with chance `level`: on each step's day, or if `cumulative` up to it."""
        return pd.Series(self._risks(level, cumulative)[0], self._steps, name=f"var_{level:g}")

    def expected_shortfall(self, level: float = 0.01, *, cumulative: bool = False) -> pd.Series:
        """The mean loss beyond the value at risk."""
        warn_all(self.moment_doubts())
        return pd.Series(self._risks(level, cumulative)[1], self._steps, name=f"es_{level:g}")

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
        """The volatility, the risk figures, and in the columns that end in `_se` their Monte Carlo errors."""
        risks, errors = self._by_level(self._risks, levels), self.std_errors(levels)
        return pd.concat([self.volatility.add_prefix("volatility_"), risks, errors.add_suffix("_se")], axis=1)

    def as_text(self, levels: tuple[float, ...]) -> pd.DataFrame:
        """`summary` to print: each risk figure with its error, and no more digits than it has."""
        return with_errors(self.summary(levels))

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """A fan chart."""
        from svjax.results import check_plots, plots

        return plots.draw(check_plots.fan, self, path)

    def __repr__(self) -> str:
        head = f"Forecast of {self.fit.model!r}, from {len(self.returns):,} paths"
        head += f"; a step is one {self.fit.data.period.noun}, and ± a Monte Carlo standard error"
        head += "" if self.value is None else f"\nin money, for a position of {self.value:,.10g}"
        doubts = "".join(f"\ndoubt: {doubt}" for doubt in self.doubts())
        return f"{head}\n{self.as_text((0.05,)).to_string()}{doubts}"


def forecast(fit: Posterior, horizon: int, x: Any, w: Any, draws: int, seed: int) -> Forecast:
    horizon, draws = check_size(horizon, draws)
    regressors, doubts = future_regressors(fit, horizon, x=x, w=w)
    return Forecast(fit, *simulate_paths(fit, horizon, draws, seed, regressors), input_doubts=tuple(doubts))
