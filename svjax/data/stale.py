"""Stale prices: returns that repeat one value, which the likelihood reads as a volatility of nothing."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.data.labels import label

# From about a tenth, a second mode with a huge sigma outweighs the true one. Holidays and ticks give up to 7%.
_SHARE = 0.08
_FEWEST = 3
_RUN = 5
_WINDOW = 60
_IN_A_WINDOW = 18


class Stale(NamedTuple):
    days: np.ndarray  # a flag for each row
    values: tuple[float, ...]
    pervasive: tuple[float, ...]  # those that are stale wherever they stand


def _suspects(observed: np.ndarray) -> list[float]:
    """Zero, and a value far more common than any other, as zero is once the mean has been taken off."""
    values, counts = np.unique(observed[observed != 0], return_counts=True)
    order = np.argsort(counts)[::-1][:2]
    stands_out = len(order) > 1 and counts[order[0]] >= max(2 * counts[order[1]], _FEWEST)
    return [0.0, float(values[order[0]])] if stands_out else [0.0]


def _crowded(repeats: np.ndarray, window: int, count: int) -> np.ndarray:
    """The repeats that lie in some window with at least `count` of them."""
    if len(repeats) < window:
        return np.zeros_like(repeats)
    full = np.convolve(repeats, np.ones(window), "valid") >= count
    return repeats & (np.convolve(full, np.ones(window)) > 0)


def find_stale(y: pd.Series) -> Stale:
    """Every repeat, if they are a large share of the series; or else those in a run or a dense stretch."""
    present = y.notna().to_numpy()
    observed = y.to_numpy()[present]
    days = np.zeros(len(y), bool)
    values = []
    pervasive = []
    for value in _suspects(observed):
        repeats = observed == value
        if repeats.sum() >= max(_SHARE * len(observed), _FEWEST):
            pervasive.append(value)
        else:
            repeats = _crowded(repeats, _RUN, _RUN) | _crowded(repeats, _WINDOW, _IN_A_WINDOW)
        if repeats.any():
            values.append(value)
            days[present] |= repeats
    return Stale(days, tuple(values), tuple(pervasive))


def stale_doubt(y: pd.Series, stale: Stale, kept: bool) -> str:
    what = " or ".join(f"the one value {value:.4g}" if value else "exact zeros" for value in stale.values)
    first, last = np.flatnonzero(stale.days)[[0, -1]]
    found = (
        f"{stale.days.sum():,} of {y.count():,} returns, from {label(y.index, first)} to {label(y.index, last)}, "
        f"are {what} that look like stale prices or filled holidays"
    )
    if kept:
        return f'{found}. Kept, they can inflate sigma and the risk greatly; pass zeros="missing" (--zeros missing)'
    return f'{found}, so they count as missing. If they are real, pass zeros="keep" (--zeros keep)'
