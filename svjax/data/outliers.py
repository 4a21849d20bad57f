"""Large moves that the market did not make: bad prints, and splits that were not adjusted for."""

import itertools

import numpy as np
import pandas as pd

from svjax.data.labels import label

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
