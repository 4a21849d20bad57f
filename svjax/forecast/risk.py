"""Value at risk and expected shortfall from simulated returns, and how precisely they are known."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from svjax.data.series import Data, unit_of
from svjax.exceptions import InputError, check_choice, check_number

_GROUPS = 25
FEWEST_IN_TAIL = 20
_LARGEST_SHARE = 0.25  # that one path may have in a mean


def check_level(level: float) -> float:
    if (level := check_number("level", level, 0, 1)) > 0.5:
        raise InputError(f"level is the chance of a worse loss, such as {1 - level:.3g}, not {level}")
    return level


def stable_mean(draws: np.ndarray, weights: np.ndarray | None = None) -> float:
    """NaN if it rests on one path, as it does where the true mean is infinite."""
    is_stable = len(draws) < FEWEST_IN_TAIL or np.abs(draws).max() <= _LARGEST_SHARE * np.abs(draws).sum()
    return float(np.average(draws, weights=weights)) if is_stable else math.nan


def tail_of(draws: np.ndarray, level: float, tails: Tails) -> tuple[np.ndarray, np.ndarray]:
    """The places of the draws beyond the value at risk, worst first, and of the next; and the weights of the former."""
    count = min(max(round(tails.model_chance(level) * len(draws)), 1), len(draws) - 1)
    places = np.argpartition(draws, count)[: count + 1]
    weights = np.diff(tails.chance(np.arange(count + 1) / len(draws)))
    return places[np.argsort(draws[places])], weights / weights.sum()


def tail_risks(draws: np.ndarray, level: float, tails: Tails) -> tuple[float, float]:
    """Value at risk and expected shortfall, as positive losses."""
    places, weights = tail_of(draws, level, tails)
    return -draws[places[-2:]].mean(), -stable_mean(draws[places[:-1]], weights)


def tail_risk_errors(draws: np.ndarray, level: float, tails: Tails) -> tuple[float, float]:
    """Monte Carlo standard errors, by batch means of each figure's influence function.

    The draws must be in the order of the posterior draws that they came from, whose error then counts too.
    """
    places, weights = tail_of(draws, level, tails)
    share = len(weights) / len(draws)
    deeper, shallower = np.quantile(draws, [0.7 * share, min(1.3 * share, 1)])
    # A draw raises the shortfall by each gap between it and the value at risk, under that gap's weight.
    excess = np.cumsum((weights * np.diff(draws[places]))[::-1])[::-1] * len(draws)

    def error(influence: np.ndarray) -> float:
        groups = places[:-1] * _GROUPS // len(draws)
        sums = np.bincount(groups, np.broadcast_to(influence, groups.shape), _GROUPS)
        return float(np.std(sums, ddof=1)) * math.sqrt(_GROUPS) / len(draws)

    return error((shallower - deeper) / (0.6 * share)), error(excess)


def with_error(value: float, error: float) -> str:
    """Both to the error's first digit, so that no digit is shown that another seed would change at will."""
    if not math.isfinite(value):
        return "none"
    if not 0 < error < math.inf:
        return f"{float(f'{value:.3g}'):,.15g}"
    places = -math.floor(math.log10(float(f"{error:.0e}")))
    return f"{round(value, places):,.{max(places, 0)}f} ± {round(error, places):,.{max(places, 0)}f}"


def with_errors(table: pd.DataFrame) -> pd.DataFrame:
    """Each column that ends in `_se` is folded into the one that it belongs to."""
    figures = table.select_dtypes("number")
    names = figures.columns[~figures.columns.str.endswith("_se")]
    exact = np.zeros(len(table))
    shown = {name: list(map(with_error, table[name], table.get(f"{name}_se", exact))) for name in names}
    return table.drop(columns=figures.columns).assign(**shown)


# A holding in money.

_LARGEST_LOG = 300  # so that an explosive path overflows nothing


class Holding(NamedTuple):
    value: float  # negative if it is short
    unit: float  # what a return of 1 stands for

    @classmethod
    def checked(cls, value: float, units: str | None, data: Data) -> Self:
        if not check_number("value", value):
            raise InputError("value must not be zero")
        return cls(float(value), unit_of(data, units))

    @property
    def worth(self) -> float:
        """The gain for each unit of a small return."""
        return self.value * self.unit

    def gain(self, log_returns: np.ndarray) -> np.ndarray:
        return self.value * np.expm1(np.minimum(self.unit * log_returns, _LARGEST_LOG))


# Correcting the tails of a forecast by the residuals of the days before it.
# Let u be each day's predictive distribution function at its return. A right model makes u uniform. If instead u has
# the distribution function G, an event to which the model gives the chance p in a tail has the chance G(p).

# The days' worth of faith in the model. Without it a right model would pay for the correction in noise.
_UNIFORM_DAYS = 500
# A model's misfit drifts: SV's left tail was too heavy for the S&P 500 of the 1970s, and too light after 1990.
_HALF_LIFE = 1000  # days
# G is linear between these. Below the first, a simulation has too few paths to tell one chance from another.
_LOWER_KNOTS = np.r_[0, np.geomspace(2e-4, 0.5, 17)]
_KNOTS = np.r_[_LOWER_KNOTS, 1 - _LOWER_KNOTS[-2::-1]]


def is_calibrated(tails: str) -> bool:
    check_choice("tails", tails, ("calibrated", "model"))
    return tails == "calibrated"


@dataclass(frozen=True, eq=False)
class Tails:
    """G at the knots. By default it corrects nothing."""

    chances: np.ndarray = field(default_factory=_KNOTS.copy)

    @classmethod
    def from_residuals(cls, uniform: np.ndarray) -> Self:
        """From the days' values of u, oldest first."""
        seen = np.asarray(uniform)[~np.isnan(uniform)]
        weights = 0.5 ** (np.arange(len(seen))[::-1] / _HALF_LIFE)
        below = np.r_[0, np.histogram(seen, _KNOTS, weights=weights)[0].cumsum()]
        return cls((below + _UNIFORM_DAYS * _KNOTS) / (below[-1] + _UNIFORM_DAYS))

    def mirrored(self) -> Self:
        """Of minus the return."""
        return type(self)(1 - self.chances[::-1])

    def over(self, days: int) -> Self:
        """Of a sum of returns. An error in one day's shape fades in a sum as its skewness does."""
        return type(self)(_KNOTS + (self.chances - _KNOTS) / math.sqrt(days))

    def chance(self, model_chance: Any) -> np.ndarray:
        return np.interp(model_chance, _KNOTS, self.chances)

    def model_chance(self, chance: float) -> float:
        return float(np.interp(chance, self.chances, _KNOTS))
