"""A rate's lower bound: finding one, and the density of the values at it.

A value at or under its floor says only that a shadow rate lies there too (Carriero, Clark, Marcellino and Mertens,
"Forecasting with shadow rate VARs").
"""

import numpy as np
import pandas as pd
from scipy import stats

_LOW = 0.05  # of a high value
_SHORTEST_STAY = 5  # periods
_LONG_STAY = 20  # a shorter one must be stiller in proportion, since it could be chance
_NEIGHBOURS = 8  # periods on each side of a stay
_STILL = 0.2  # the moves at a floor, against the usual ones nearby and elsewhere
_REACH = 3.0  # robust sds from a stay's median
_FRESH_SHARE = 0.1


def _longest_run(flags: np.ndarray) -> slice:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return slice(*edges[np.diff(edges).argmax()]) if len(edges) else slice(0, 0)


def find_floor(series: pd.Series) -> float | None:
    """For a series that is never negative, and has all but stood still near zero where it otherwise moves freely."""
    y = series.dropna().to_numpy()
    low = y[_longest_run(y <= _LOW * np.quantile(y, 0.95) + min(y.min(), _LOW * y.max()))]
    if y.min() < 0 or len(low) < _SHORTEST_STAY:
        return None
    for _ in range(3):  # which trims the first steps away from it
        low = low[low <= np.median(low) + _REACH * stats.median_abs_deviation(low, scale="normal")]
    top = low.max()
    stay = _longest_run(y <= top)
    moves = np.abs(np.diff(y))
    before = moves[: stay.start]
    after = moves[stay.stop - 1 :]
    if not _SHORTEST_STAY <= len(y[stay]) < len(y):
        return None
    usual = min(np.r_[before[-_NEIGHBOURS:], after[:_NEIGHBOURS]].mean(), np.median(np.r_[before, after]))
    limit = _STILL * min(len(y[stay]) / _LONG_STAY, 1) * usual
    if np.abs(np.diff(y[stay])).mean() >= limit or np.ptp(y[stay]) >= 1.5 * usual:
        return None
    # Moves that are merely in proportion to the level leave no such pile.
    if np.sum(y <= top) < 2 * np.sum((y > top) & (y <= 3 * top)):
        return None
    digits = 1 - int(np.floor(np.log10(top or 1)))
    return float(np.ceil(round(top * 10.0**digits, 6)) / 10.0**digits)


def log_density_at_floor(y: np.ndarray, fitted: int, floor: float, scale: float, horizon: int) -> np.ndarray:
    """Of each value, given that it is at its floor; and zero for the others. Its spread is from the `fitted` rows.

    The model says only how likely the floor is. With this its scores are densities of the data, as other models' are.
    Such a value follows the one `horizon` rows before it by a t step, or else lies anywhere a little under the floor.
    """
    depths = floor - y
    earlier = pd.Series(depths).shift(horizon).to_numpy()
    stays = (depths >= 0) & (earlier >= 0)
    guess = scale / 20
    step = np.mean(np.r_[guess, np.abs(depths - earlier)[:fitted][stays[:fitted]]])
    fresh = stats.expon.pdf(depths, scale=np.mean(np.r_[guess, depths[:fitted][depths[:fitted] >= 0]]))
    near = stats.t.pdf(depths, 3, earlier, step) / stats.t.sf(0, 3, earlier, step)
    density = np.where(stays, near + _FRESH_SHARE * (fresh - near), fresh)
    return np.log(np.where(depths >= 0, density + 1e-300, 1))
