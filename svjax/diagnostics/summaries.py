"""Intervals, means and daily tables from draws, which may be weighted or explosive."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from svjax.diagnostics.convergence import as_chains
from svjax.exceptions import check_number
from svjax_kernels.mcmc.summaries import BANDS

# Credible intervals from draws.


def credible_interval(draws: ArrayLike, level: float = 0.95) -> tuple[float, float]:
    """The interval that leaves equal mass in each tail."""
    tail = (1 - check_number("level", level, 0, 1)) / 2
    lower, upper = np.quantile(as_chains(draws, 1), [tail, 1 - tail])
    return float(lower), float(upper)


def highest_density_interval(draws: ArrayLike, level: float = 0.95) -> tuple[float, float]:
    """The shortest interval that holds `level` of the draws."""
    ordered = np.sort(as_chains(draws, 1), axis=None)
    span = math.floor(check_number("level", level, 0, 1) * len(ordered))
    start = np.argmin(ordered[span:] - ordered[: len(ordered) - span])
    return float(ordered[start]), float(ordered[start + span])


# Summaries of draws that carry importance weights.


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return special.softmax(log_weights)


def effective_share(weights: np.ndarray) -> float:
    """Kish's effective number of draws, as a share of their number."""
    return float(1 / np.sum(weights**2) / weights.size)


def spaced(weights: np.ndarray, count: int) -> np.ndarray:
    """Places in the flattened draws, evenly spaced in their weight."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)


def quantiles(values: np.ndarray, weights: np.ndarray, probabilities: Sequence[float]) -> np.ndarray:
    """Along the first axis."""
    return np.quantile(values, probabilities, axis=0, weights=weights, method="inverted_cdf")


# Means over draws of which some are explosive. Far enough ahead a few of those would swamp all the others.

_RUNAWAY = 5  # times the draws' median distance


def is_tame(distances: np.ndarray, is_explosive: np.ndarray | bool = True) -> np.ndarray:
    """False where an explosive draw has run away. Draws go along the first axis, and at least half are kept."""
    is_stable = ~np.reshape(is_explosive, (-1, *[1] * (distances.ndim - 1)))
    return is_stable | (distances <= _RUNAWAY * np.median(distances, axis=0))


def tame_mean(draws: np.ndarray, is_explosive: np.ndarray | bool = True) -> np.ndarray:
    return np.mean(draws, axis=0, where=is_tame(np.abs(draws - np.median(draws, axis=0)), is_explosive))


# Tables with one row a day.


def daily_columns(summaries: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What `summarise_paths` gives, in float64 and in order, with h turned into the volatility."""
    numbers = sorted(name.removeprefix("median") for name in summaries if name.startswith("median"))
    names = [f"{band}{number}" for number in numbers for band in ("mean", *BANDS)]
    columns = {name: np.exp(summaries[name].astype(float) / 2) for name in names}
    return columns | {
        name: summaries[name].astype(float) for name in sorted(summaries) if name not in columns
    }


def weighted_daily_columns(h: np.ndarray, log_weights: np.ndarray) -> dict[str, np.ndarray]:
    """From (chain, draw, day) paths."""
    volatility = np.exp(h.reshape(-1, h.shape[-1]).astype(float) / 2)
    weights = normalised(log_weights).ravel()
    return {
        "mean": weights @ volatility,
        **dict(zip(BANDS, quantiles(volatility, weights, list(BANDS.values())), strict=True)),
    }


def discrete_quantiles(values: np.ndarray, probabilities: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(day, level), of laws on common points. Each point's mass is spread over its cell."""
    order = np.argsort(values.ravel())
    points = values.ravel()[order]
    masses = probabilities.reshape(len(probabilities), -1)[:, order]
    edges = np.r_[points[0], (points[1:] + points[:-1]) / 2, points[-1]]
    return np.array([np.interp(levels, np.r_[0, np.cumsum(row)], edges) for row in masses])


def bands_on_grid(h: np.ndarray, probabilities: np.ndarray, index: pd.Index) -> pd.DataFrame:
    mean = np.sum(probabilities * np.exp(h / 2), axis=(1, 2))
    bands = np.exp(discrete_quantiles(h, probabilities, np.array(list(BANDS.values()))) / 2)
    return pd.DataFrame(np.column_stack([mean, bands]), index, ["mean", *BANDS])


def regime_table(daily: pd.DataFrame) -> pd.DataFrame:
    """From the columns "regime 1", "regime 2" and so on."""
    later = daily[sorted(daily.filter(like="regime ").columns)].to_numpy()
    table = pd.DataFrame(np.column_stack([1 - later.sum(axis=1), later]).clip(0, 1), daily.index)
    return table.rename_axis(columns="regime")


def state_table(daily: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    """From the columns "state 0", "state 0 lower" and so on."""
    ends = (("", ""), (" lower", "_lower"), (" upper", "_upper"))
    return pd.DataFrame(
        {f"{name}{new}": daily[f"state {i}{old}"] for i, name in enumerate(names) for old, new in ends}
    )
