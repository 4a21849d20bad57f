"""Reducing sampled paths to one row a day."""

from functools import partial

import numpy as np
import pandas as pd

from svjax.results.weights import normalised, quantiles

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
    """The mean and bands of exp(h/2), and the mean of anything else, from (chain, draw, day) arrays."""
    weights = None if log_weights is None else normalised(log_weights).ravel()
    summarise = _volatility_bands if weights is None else partial(_weighted_bands, weights=weights)
    columns: dict[str, np.ndarray] = {}
    for name, paths in samples.items():
        pooled = paths.reshape(-1, len(index))
        if name == "h":
            starts = range(0, len(index), _DAYS_AT_ONCE)
            bands = np.concatenate([summarise(pooled[:, day : day + _DAYS_AT_ONCE]) for day in starts])
            columns.update(zip(["mean", *BANDS], bands.T, strict=True))
        else:
            columns[name] = pooled.mean(axis=0, dtype=float)
    return pd.DataFrame(columns, index)
