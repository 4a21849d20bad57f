"""The result of `svjax.backtest`."""

from collections.abc import Hashable
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svjax.data.labels import label, period_of
from svjax.data.portfolio import describe_weights
from svjax.exceptions import InputError, counted
from svjax.forecast.coverage import risk_tests, traffic_light
from svjax.forecast.yardsticks import Yardstick
from svjax.models.base import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BASEL_DAYS = 250


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts of each day from the days before it, with their scores.

    Attributes:
        forecasts: a row for each forecast, labelled with its first day. A window that failed leaves NaN.
        failures: why each such window failed, by its first day.
        weights: of the portfolio, if the series is one.
    """

    model: Model | Yardstick
    levels: tuple[float, ...]
    forecasts: pd.DataFrame
    failures: dict[Any, str]
    window_doubts: dict[Hashable, list[str]]  # by each window's first day
    horizon: int = 1
    position: str = "long"
    weights: pd.Series | None = None

    def doubts(self) -> list[str]:
        """The warnings of each window's fit, after its first day."""
        days = pd.Index(list(self.window_doubts))
        return [
            f"from {label(days, row)}: {doubt}"
            for row, found in enumerate(self.window_doubts.values())
            for doubt in found
        ]

    def scores(self) -> pd.Series:
        """Means over the days. A higher log score is better, and so is a lower QLIKE."""
        return self.forecasts.filter(regex="^(log_score|qlike|joint_log_score)").mean()

    def _by_level(self, judge: Any) -> pd.DataFrame:
        if "uniform" not in self.forecasts:
            raise InputError(f"{self.model} forecasts no return, so it has no value at risk")
        known = self.forecasts.reset_index(drop=True).dropna(subset=["realized", "uniform"])
        suffix = "_money" if "realized_money" in known else ""
        rows = [
            judge((known[f"realized{suffix}"] < -known[f"var_{level:g}{suffix}"]).to_numpy(), known, level)
            for level in self.levels
        ]
        return pd.DataFrame(rows, pd.Index(self.levels, name="level"))

    def tests(self) -> pd.DataFrame:
        """A row for each level: how often its value at risk was passed, and the p-values of that and of how far."""
        return self._by_level(
            lambda hits, known, level: risk_tests(
                hits, known["uniform"].to_numpy(), known.index.to_numpy(), level, self.horizon
            )
        )

    def traffic_light(self) -> pd.DataFrame:
        """The Basel zone of each level, from the latest 250 forecasts that do not overlap."""
        return self._by_level(
            lambda hits, _, level: traffic_light(hits[:: -self.horizon][:_BASEL_DAYS], level)
        )

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """The returns against the value at risk, or for `HAR` the realised variance against its forecast."""
        from svjax.results import check_plots, plots

        if "variance" not in self.forecasts:
            return plots.draw(check_plots.panel_backtest, self.forecasts, path)
        return plots.draw(
            check_plots.backtest if "uniform" in self.forecasts else check_plots.variances, self, path
        )

    def __repr__(self) -> str:
        index = self.forecasts.index
        facts = [f"{len(index):,} {period_of(index).noun}s, {label(index, 0)} to {label(index, -1)}"]
        if self.horizon > 1:
            facts.append(f"horizon {self.horizon}")
        if self.position == "short":
            facts.append("short")
        if self.weights is not None:
            facts.append(describe_weights(self.weights))
        if self.failures:
            facts.append(f"{counted(len(self.failures), 'window')} failed")
        names = {"log_score": "log score", "qlike": "QLIKE"}
        scores = ", ".join(
            f"{names[name]} {value:.4f}" for name, value in self.scores().items() if name in names
        )
        parts = [f"Backtest of {self.model!r}\n{'; '.join(facts)}\n{scores}"]
        if "uniform" in self.forecasts and self.levels:
            parts.append(
                self.tests().round(3).assign(zone=np.array(self.traffic_light()["zone"])).to_string()
            )
        if self.window_doubts:
            parts.append(f"doubts about {counted(len(self.window_doubts), 'window')}; see Backtest.doubts()")
        return "\n\n".join(parts)
