"""A log density as a table: plain numbers, which can be saved and can cross `jit`.

The knots are evenly spaced in asinh((v - centre)/width), where v is the value's unbounded coordinate. So they are
dense where the mass is, and still reach 10¹² widths out.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from svjax.exceptions import InputError

_KNOTS = np.linspace(-30.0, 30.0, 16_385)  # as far as the kernels' TABLE_REACH
_FLOOR = -1e30
_ROUNDS = 12
_MAX_ERROR = 1e-3  # in total variation


def _values(knots: np.ndarray, placing: Sequence[float]) -> np.ndarray:
    low, high, centre, width = placing
    free = centre + width * np.sinh(knots)
    if math.isfinite(low) and math.isfinite(high):
        return low + (high - low) * special.expit(free)
    grown = np.exp(np.clip(free if math.isfinite(low) else -free, -700, 700))
    return low + grown if math.isfinite(low) else high - grown if math.isfinite(high) else free


def _masses(table: np.ndarray, placing: Sequence[float]) -> np.ndarray:
    """Of each cell between two knots."""
    with np.errstate(divide="ignore", under="ignore"):
        return np.exp((table[1:] + table[:-1]) / 2 + np.log(np.diff(_values(_KNOTS, placing))))


def _evaluated(log_density: Callable[..., Any], knots: np.ndarray, placing: Sequence[float]) -> np.ndarray:
    points = _values(knots, placing)
    inside = (points > placing[0]) & (points < placing[1])
    logs = np.full(len(points), _FLOOR)
    try:
        with np.errstate(all="ignore"):
            logs[inside] = np.asarray(log_density(points[inside]), float)
    except Exception as error:  # the user's code may raise anything
        raise InputError(
            f"log_density must give a number for each element of an array, but: {error}"
        ) from error
    return np.where(np.isfinite(logs), np.maximum(logs, _FLOOR), _FLOOR)


def tabulate(log_density: Any, low: float, high: float) -> tuple[np.ndarray, tuple[float, float]]:
    """The normalised table, and the knots' centre and width. Each round places them by the last one's quartiles."""
    placing = low, high, 0.0, 1.0
    for turn in range(_ROUNDS + 1):
        table = _evaluated(log_density, _KNOTS, placing)
        with np.errstate(divide="ignore"):
            cells = (table[1:] + table[:-1]) / 2 + np.log(np.diff(_values(_KNOTS, placing)))
        if not cells.max() > _FLOOR / 10:
            raise InputError("log_density is not finite anywhere between low and high")
        log_total = special.logsumexp(cells)
        masses = np.exp(cells - log_total)
        if turn < _ROUNDS:
            first, last = np.searchsorted(np.cumsum(masses), [0.25, 0.75])
            lower, upper = placing[2] + placing[3] * np.sinh(_KNOTS[[first, min(last + 1, len(masses))]])
            placing = low, high, (lower + upper) / 2, min((upper - lower) / 2, 1e100)
    points = _values(_KNOTS, placing)
    if masses[np.abs(points[1:]) > 1e99].sum() + masses[:300].sum() + masses[-300:].sum() > _MAX_ERROR:
        raise InputError("log_density has no finite integral; a prior must be proper. Give it low= and high=")
    between = _evaluated(log_density, (_KNOTS[1:] + _KNOTS[:-1]) / 2, placing) - log_total
    with np.errstate(divide="ignore", over="ignore"):
        true_masses = np.exp(between + np.log(np.diff(points)))
    if np.abs(true_masses - masses).sum() > _MAX_ERROR / 10:
        raise InputError(
            "log_density jumps, or is too rough to tabulate. If its support ends, give low= or high="
        )
    return table - log_total, placing[2:]


@lru_cache(maxsize=16)
def _cumulated(table: tuple[float, ...], placing: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    levels = np.r_[0, np.cumsum(_masses(np.array(table), placing))]
    return _values(_KNOTS, placing), levels / levels[-1]


def cdf(x: Any, table: tuple[float, ...], placing: tuple[float, ...]) -> Any:
    return np.interp(x, *_cumulated(table, placing))


def quantile(probability: Any, table: tuple[float, ...], placing: tuple[float, ...]) -> Any:
    return np.interp(probability, *_cumulated(table, placing)[::-1])
