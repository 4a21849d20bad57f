"""Reducing sampled paths to one row a day."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from svjax.diagnostics.weights import normalised, quantiles
from svjax.runtime.precision import cores

BANDS = {"lower": 0.025, "median": 0.5, "upper": 0.975}
_DAYS_AT_ONCE = 256  # bounds the memory that sorting takes


def _volatility_bands(h: np.ndarray) -> np.ndarray:
    ordered = np.sort(np.ascontiguousarray(h.T), axis=1)
    place = np.array(list(BANDS.values())) * (len(h) - 1)
    below, above = ordered[:, np.floor(place).astype(int)], ordered[:, np.ceil(place).astype(int)]
    quantiles = below + place % 1 * (above - below)
    # Centred, so that single precision cannot overflow in any units.
    mean = np.exp((ordered - ordered[:, -1:]) / 2).mean(axis=1) * np.exp(ordered[:, -1].astype(float) / 2)
    return np.column_stack([mean, np.exp(quantiles / 2)])


def _weighted_bands(h: np.ndarray, weights: np.ndarray) -> np.ndarray:
    volatility = np.exp(h.astype(float) / 2)
    return np.column_stack([weights @ volatility, quantiles(volatility, weights, list(BANDS.values())).T])


def summarise_daily(
    samples: dict[str, np.ndarray], index: pd.Index, log_weights: np.ndarray | None
) -> pd.DataFrame:
    """Means from (chain, draw, day) arrays, with bands for exp(h/2) and for a linear model's states."""
    weights = None if log_weights is None else normalised(log_weights).ravel()
    summarise = _volatility_bands if weights is None else partial(_weighted_bands, weights=weights)
    columns: dict[str, np.ndarray] = {}
    for name, paths in samples.items():
        pooled = paths.reshape(-1, len(index))
        if name == "h":
            starts = range(_DAYS_AT_ONCE, len(index), _DAYS_AT_ONCE)
            with ThreadPoolExecutor(cores()) as pool:
                bands = np.concatenate(list(pool.map(summarise, np.split(pooled, starts, axis=1))))
            columns.update(zip(["mean", *BANDS], bands.T, strict=True))
        else:
            columns[name] = pooled.mean(axis=0, dtype=float)
        if name.startswith("state"):
            columns[f"{name} lower"], columns[f"{name} upper"] = np.quantile(
                pooled, [0.025, 0.975], axis=0
            ).astype(float)
    return pd.DataFrame(columns, index)


def discrete_quantiles(values: np.ndarray, probabilities: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(day, level), of laws on common points. Each point's mass is spread over its cell."""
    order = np.argsort(values.ravel())
    points, masses = values.ravel()[order], probabilities.reshape(len(probabilities), -1)[:, order]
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
