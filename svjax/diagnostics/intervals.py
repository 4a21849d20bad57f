"""Credible intervals from draws."""

import math
from typing import Any

import numpy as np

from svjax.diagnostics.chains import as_chains
from svjax.exceptions import check_number


def credible_interval(draws: Any, level: float = 0.95) -> tuple[float, float]:
    """The interval that leaves equal mass in each tail."""
    tail = (1 - check_number("level", level, 0, 1)) / 2
    lower, upper = np.quantile(as_chains(draws, 1), [tail, 1 - tail])
    return float(lower), float(upper)


def highest_density_interval(draws: Any, level: float = 0.95) -> tuple[float, float]:
    """The shortest interval that holds `level` of the draws."""
    ordered = np.sort(as_chains(draws, 1), axis=None)
    span = math.floor(check_number("level", level, 0, 1) * len(ordered))
    start = np.argmin(ordered[span:] - ordered[: len(ordered) - span])
    return float(ordered[start]), float(ordered[start + span])
