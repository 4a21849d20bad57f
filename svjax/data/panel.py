"""Several series on common dates, and a portfolio's weights in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svjax.data.frames import as_pandas
from svjax.data.series import Data, to_floats
from svjax.exceptions import InputError, listed, suggestion

_COLLINEAR = 1e-7  # the share of a column's size that the others leave


@dataclass(frozen=True, eq=False)
class PanelData(Data):
    """Its `y` is a DataFrame with a column for each series, and so is `given`."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, self.y.columns))

    @cached_property
    def scales(self) -> np.ndarray:
        """Each series' root mean square."""
        return np.sqrt(np.nanmean(self.y.to_numpy() ** 2, axis=0))

    def rows(self, which: slice) -> "PanelData":
        return PanelData(self.y.iloc[which])


def to_frame(values: Any, name: str = "y") -> pd.DataFrame:
    values = as_pandas(values)
    if isinstance(values, Mapping) and values:
        values = pd.concat({key: pd.Series(as_pandas(own)) for key, own in values.items()}, axis=1, sort=True)
    if not isinstance(values, pd.DataFrame):
        if np.ndim(values) != 2:
            raise InputError(
                f"{name} must be a DataFrame with a column for each series; for one series, use svjax.SV"
            )
        values = pd.DataFrame(to_floats(values, name))
    if (repeated := values.columns.astype(str).duplicated()).any():
        raise InputError(f"{name} has more than one column named {values.columns[repeated][0]!r}")
    return values


def check_not_collinear(frame: pd.DataFrame) -> None:
    """A column that the others give exactly has no variance of its own, and the likelihood no upper bound."""
    correlations = np.triu(np.abs(frame.corr(min_periods=10).to_numpy()), 1)
    for first, second in np.argwhere(correlations > 1 - 1e-10):
        raise InputError(
            f"column {frame.columns[second]!r} duplicates {frame.columns[first]!r}; drop one of them"
        )
    whole = frame.dropna().to_numpy()
    if len(whole) <= 2 * frame.shape[1] or not whole.std(axis=0).all():
        return
    standard = (whole - whole.mean(axis=0)) / whole.std(axis=0)
    leftover = np.abs(np.diag(np.linalg.qr(standard, "r"))) / np.sqrt(len(whole))
    for place in np.flatnonzero(leftover < _COLLINEAR):
        raise InputError(
            f"column {frame.columns[place]!r} is collinear with the columns before it, as a portfolio or a cross "
            "rate of them would be; drop it"
        )


def to_weights(weights: Any, columns: pd.Index) -> np.ndarray:
    """By name, with zero for a series that is not named; or by position."""
    weights = as_pandas(weights)
    if isinstance(weights, Mapping | pd.Series):
        given = pd.Series(weights)
        names, known = given.index.astype(str), columns.astype(str)
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"weights names {listed(unknown)}, which the panel lacks{suggestion(unknown[0], known)}"
            )
        if names.has_duplicates:
            raise InputError(f"weights names {names[names.duplicated()][0]!r} more than once")
        weights = pd.Series(to_floats(given, "weights"), names).reindex(known, fill_value=0.0)
    values = to_floats(weights, "weights")
    if values.shape != (len(columns),):
        raise InputError(f"weights must name its series, or have one number for each of the {len(columns)}")
    if not np.isfinite(values).all() or not values.any():
        raise InputError("weights must be finite, and not all zero")
    return values


def portfolio_returns(frame: pd.DataFrame, weights: np.ndarray) -> pd.Series:
    """Missing on a day when any holding is."""
    held = weights != 0
    return pd.Series(frame.to_numpy()[:, held] @ weights[held], frame.index, name="portfolio")
