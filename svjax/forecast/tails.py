"""Correcting the tails of a forecast by the residuals of the days before it.

Let u be each day's predictive distribution function at its return. A right model makes u uniform. If instead u has the
distribution function G, an event to which the model gives the chance p in a tail has the chance G(p).
"""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from svjax.exceptions import check_choice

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
    def from_residuals(cls, uniform: Any) -> Self:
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
