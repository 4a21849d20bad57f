"""The result of `svjax.backtest`."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from svjax.data.labels import label, period_of
from svjax.data.panel import describe_weights
from svjax.exceptions import InputError, counted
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

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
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


# Tests of a value at risk and an expected shortfall, from the days on which the first was passed.

_LATTICE = 200


def _log_likelihood(hits: np.ndarray, chance: float | None = None) -> float:
    if not hits.size:
        return 0.0
    chance = hits.mean() if chance is None else chance
    return float(special.xlogy(hits.sum(), chance) + special.xlogy((~hits).sum(), 1 - chance))


def coverage_tests(hits: np.ndarray, level: float) -> dict[str, float]:
    """Kupiec's test of their rate, and Christoffersen's of their independence and of both together."""
    rate = 2 * (_log_likelihood(hits) - _log_likelihood(hits, level))
    after_hit = hits[1:][hits[:-1]]
    after_miss = hits[1:][~hits[:-1]]
    clustering = 2 * (_log_likelihood(after_hit) + _log_likelihood(after_miss) - _log_likelihood(hits[1:]))
    tests = {
        "kupiec_p": (1, rate),
        "independence_p": (1, clustering),
        "christoffersen_p": (2, rate + clustering),
    }
    p_values = {
        name: special.chdtrc(degrees, max(value, 0)) if hits.size else np.nan
        for name, (degrees, value) in tests.items()
    }
    return {"days": hits.size, "expected": level * hits.size, "exceedances": int(hits.sum()), **p_values}


def shortfall_test(uniform: np.ndarray, level: float) -> float:
    """Du and Escanciano's (2017) test of how deep the losses go into the forecast's tail. Two-sided.

    Under a right model each day adds a uniform variable with chance `level`. The sum's law is found on a lattice, since
    a year has too few such days for a normal one.
    """
    if not uniform.size:
        return np.nan
    mean = level * uniform.size
    points = 2 ** math.ceil(math.log2(_LATTICE * (mean + 10 * math.sqrt(mean) + 20)))
    day = np.zeros(points)
    day[: _LATTICE + 1] = level / _LATTICE
    day[0], day[_LATTICE] = 1 - level + day[0] / 2, day[0] / 2
    chances = np.fft.irfft(np.fft.rfft(day) ** uniform.size).clip(0)
    found = round(_LATTICE * np.sum(np.maximum(1 - uniform / level, 0)))
    return float(min(2 * chances[: found + 1].sum(), 2 * chances[found:].sum(), 1))


def risk_tests(
    hits: np.ndarray, uniform: np.ndarray, places: np.ndarray, level: float, horizon: int
) -> dict[str, float]:
    """`places` numbers the forecasts' days.

    Forecasts that overlap are tested in `horizon` sets that do not, and the least p-value is multiplied by their number
    (Diebold, Gunther and Tay, 1998).
    """
    sets = [places % horizon == first for first in range(horizon)]
    tests = [
        {**coverage_tests(hits[days], level), "shortfall_p": shortfall_test(uniform[days], level)}
        for days in sets
    ]
    counts = {"days": hits.size, "expected": level * hits.size, "exceedances": int(hits.sum())}
    names = [name for name in tests[0] if name.endswith("_p")]
    return counts | {
        name: np.minimum(horizon * np.fmin.reduce([test[name] for test in tests]), 1) for name in names
    }


def traffic_light(hits: np.ndarray, level: float) -> dict[str, object]:
    """The Basel Committee's (1996) zone, by the chance that a right model has no more exceedances than these."""
    chance = special.bdtr(int(hits.sum()), hits.size, level)
    zone = "green" if chance < 0.95 or not hits.any() else "yellow" if chance < 0.9999 else "red"
    return {"days": hits.size, "exceedances": int(hits.sum()), "probability": chance, "zone": zone}
