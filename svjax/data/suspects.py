"""Returns that the market did not make: stale prices, bad prints, and splits that were not adjusted for."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.data.labels import label

# Stale prices: returns that repeat one value, which the likelihood reads as a volatility of nothing.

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


# Large moves that the market did not make: bad prints, and splits that were not adjusted for.

_SPLITS = 100 * np.log([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100, 1000])
_NEARBY = 5  # days
_JUMP_SDS = 8
_LONE_JUMP_SDS = 10
_SPLIT_SDS = 12
_HABIT = 3  # reversals that no real series shows
_DATES_NAMED = 4


def _usual_sizes(sizes: np.ndarray) -> np.ndarray:
    """A local standard deviation that neither the jumps nor stale days move."""
    moving = pd.Series(np.where(sizes > 0, sizes, np.nan))
    return moving.rolling(61, center=True, min_periods=5).median().to_numpy() / 0.6745


def _neighbours(sizes: np.ndarray, first: int, last: int) -> np.ndarray:
    """The moves about two days and between them, without those two."""
    return np.r_[sizes[max(first - _NEARBY, 0) : first], sizes[first + 1 : last], sizes[last + 1 :][:_NEARBY]]


def find_reversals(returns: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of jumps that cancel within days. A crash and its rebound are none: they come among other large moves."""
    sizes = np.abs(returns)
    usual = _usual_sizes(sizes)
    jumps = np.flatnonzero(sizes > _JUMP_SDS * usual).tolist()
    pairs: list[tuple[int, int]] = []
    for first, last in itertools.pairwise(jumps):
        is_free = not pairs or pairs[-1][1] != first
        if is_free and last - first <= _NEARBY and abs(returns[first] + returns[last]) < 0.2 * sizes[first]:
            pairs.append((first, last))
    lone = [
        (first, last)
        for first, last in pairs
        if sizes[first] > _LONE_JUMP_SDS * usual[first]
        and _neighbours(sizes, first, last).max(initial=0) < sizes[first] / 3
    ]
    return pairs if len(pairs) >= _HABIT else lone


def reversal_doubts(y: pd.Series) -> list[str]:
    y = y.dropna()
    if not (pairs := find_reversals(y.to_numpy())):
        return []
    named = "; ".join(
        f"{y.iloc[first]:+.3g} on {label(y.index, first)} and {y.iloc[last]:+.3g} on {label(y.index, last)}"
        for first, last in pairs[:_DATES_NAMED]
    )
    if len(pairs) > _DATES_NAMED:
        named += f"; and more, up to {label(y.index, pairs[-1][1])}"
    count = "a jump reverses" if len(pairs) == 1 else f"{len(pairs)} jumps reverse"
    return [
        f"{count} within {_NEARBY} observations, like a bad print in the prices ({named}). Such reversals inflate "
        "the volatility; correct the prices, or set those returns to NaN"
    ]


def find_splits(percent_returns: np.ndarray) -> list[int]:
    """Moves by a split's ratio among ordinary days. A real crash raises the volatility about it."""
    sizes = np.abs(percent_returns)
    found = []
    for day in np.flatnonzero(sizes > 0.75 * _SPLITS[0]).tolist():
        if (others := _neighbours(sizes, day, day)).size:
            usual = np.sqrt(np.mean(others**2))
            if sizes[day] > _SPLIT_SDS * usual and np.abs(sizes[day] - _SPLITS).min() < np.clip(
                4 * usual, 3, 10
            ):
                found.append(day)
    return found


def split_doubts(returns: pd.Series) -> dict[str, str]:
    """By the day's label."""
    return {
        label(returns.index, day): (
            f"the price in {returns.name!r} moves by a factor of {np.exp(abs(returns.iloc[day]) / 100):.3g} on "
            f"{label(returns.index, day)}, like a split that was not adjusted for. If it is one, use adjusted prices"
        )
        for day in find_splits(returns.to_numpy())
    }
