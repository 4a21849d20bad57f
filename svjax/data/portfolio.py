"""A portfolio's weights in the series of a panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from svjax.data.frames import as_pandas
from svjax.data.labels import as_dates, label
from svjax.data.panel import unit_doubts
from svjax.data.series import Data, to_floats
from svjax.exceptions import InputError, listed, suggestion

_LONGEST_CLOSURE = 10  # days
_MOST_NET = 3
_MOST_GROSS = 10


def _one_column(table: pd.DataFrame, series: pd.Index) -> Any:
    """From a column of weights, perhaps beside one of names; or from a row of them under the names."""
    if table.shape[1] == 2 and not pd.api.types.is_numeric_dtype(table.iloc[:, 0]):
        table = table.set_index(table.columns[0])
    elif len(table) == 1 and any(str(name) in series for name in table.columns):
        table = table.T
    if table.shape[1] != 1:
        raise InputError(f"weights must be one column or one row, but its shape is {table.shape}")
    return table.iloc[:, 0].to_numpy() if isinstance(table.index, pd.RangeIndex) else table.iloc[:, 0]


def stopped_series(data: Data) -> dict[int, str]:
    """By their places, with the last day on which each has a return."""
    lasts = data.days - 1 - data.y.notna().to_numpy()[::-1].argmax(axis=0)
    dates = as_dates(data.y.index)
    idle = lasts.max() - lasts if dates is None else (dates[lasts.max()] - dates[lasts]).days
    limit = max(_LONGEST_CLOSURE, 2.5 * data.period.days)
    return {int(place): label(data.y.index, lasts[place]) for place in np.flatnonzero(idle > limit)}


def stopped_doubts(data: Data, held: np.ndarray | None = None) -> list[str]:
    return [
        f"{data.names[place]} has no return after {day}, so it seems to have stopped trading, and its forecast rests "
        "on no recent day. "
        f"{'Equal and minimum-variance weights leave it out' if held is None else 'Give it no weight'}"
        for place, day in stopped_series(data).items()
        if held is None or held[place]
    ]


def to_weights(weights: Any, data: Data) -> np.ndarray:
    """By name, with zero for a series that is not named; or by position. None is equal weights in those that trade."""
    known = pd.Index(data.names)
    if weights is None:
        is_trading = ~np.isin(np.arange(len(known)), list(stopped_series(data)))
        return is_trading / is_trading.sum()
    if isinstance(weights := as_pandas(weights), pd.DataFrame):
        weights = _one_column(weights, known)
    if isinstance(weights, Mapping | pd.Series):
        given = pd.Series(weights)
        names = pd.Index([str(name) for name in given.index])
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"weights names {listed(unknown)}, which the panel lacks{suggestion(unknown[0], known)}"
            )
        if names.has_duplicates:
            raise InputError(f"weights names {names[names.duplicated()][0]!r} more than once")
        weights = pd.Series(to_floats(given, "weights"), names).reindex(known, fill_value=0.0)
    values = to_floats(weights, "weights")
    if values.shape not in ((len(known),), (len(known), 1)):
        raise InputError(f"weights must name its series, or have one number for each of the {len(known)}")
    if not np.isfinite(values).all() or not values.any():
        raise InputError("weights must be finite, and not all zero")
    return values.ravel()


def weight_doubts(data: Data, held: np.ndarray) -> list[str]:
    """Those that the panel's own doubts leave out."""
    doubts = stopped_doubts(data, held)
    net = held.sum()
    gross = np.abs(held).sum()
    if abs(net) > _MOST_NET or gross > _MOST_GROSS:
        doubts.append(
            f"the weights add up to {net:,.6g}, and their sizes to {gross:,.6g}, so they look like percents or money. "
            "Each is taken as a multiple of the portfolio's value: pass 0.6 for 60%, and the value to position "
            "(--value)"
        )
    if not data.percent and not unit_doubts(data.y, if_kindred=True):
        doubts += unit_doubts(data.y.loc[:, held != 0], if_kindred=False)
    return doubts


def describe_weights(held: pd.Series) -> str:
    held = held[held != 0]
    if np.allclose(held, 1 / len(held)):
        return f"equal weights in {len(held)} series"
    return "the weights " + ", ".join(f"{name} {weight:.4g}" for name, weight in held.items())


def portfolio_returns(frame: pd.DataFrame, weights: np.ndarray) -> pd.Series:
    """Missing on a day when any holding is."""
    held = weights != 0
    return pd.Series(frame.to_numpy()[:, held] @ weights[held], frame.index, name="portfolio")
