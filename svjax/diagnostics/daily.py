"""Tables with one row a day."""

import numpy as np
import pandas as pd

from svjax.diagnostics.weights import normalised, quantiles
from svjax_kernels.fitting.daily import BANDS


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
