"""Reducing sampled paths to one row a day."""

import numpy as np
import pandas as pd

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


def summarise_daily(samples: dict[str, np.ndarray], index: pd.Index) -> pd.DataFrame:
    """The mean and bands of exp(h/2), and the mean of anything else, from (chain, draw, day) arrays."""
    columns = {}
    for name, paths in samples.items():
        pooled = paths.reshape(-1, len(index))
        if name == "h":
            starts = range(0, len(index), _DAYS_AT_ONCE)
            bands = np.concatenate(
                [_volatility_bands(pooled[:, day : day + _DAYS_AT_ONCE]) for day in starts]
            )
            columns.update(zip(["mean", *BANDS], bands.T, strict=True))
        else:
            columns[name] = pooled.mean(axis=0, dtype=float)
    return pd.DataFrame(columns, index)
