"""Polars and xarray objects as pandas ones, with their dates."""

from typing import Any

import numpy as np
import pandas as pd

from svjax.data.labels import as_dates
from svjax.data.names import names_dates


def _from_polars_column(column: Any) -> pd.Series:
    """By way of NumPy, since `to_pandas` needs pyarrow."""
    values = pd.Series(column.to_numpy(), name=column.name or None)
    if zone := getattr(column.dtype, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values


def _from_polars(values: Any) -> pd.Series | pd.DataFrame:
    values = values.collect() if hasattr(values, "collect") else values
    if not hasattr(values, "get_columns"):
        return _from_polars_column(values)
    frame = pd.DataFrame({column.name: _from_polars_column(column) for column in values.get_columns()})
    for name, column in frame.items():
        could_be = not pd.api.types.is_numeric_dtype(column) or names_dates(str(name))
        if could_be and frame.shape[1] > 1 and (dates := as_dates(pd.Index(column))) is not None:
            return frame.drop(columns=name).set_axis(dates.rename(name))
    return frame


def _from_xarray(values: Any) -> Any:
    if hasattr(values, "data_vars"):
        return pd.DataFrame({name: _from_xarray(array) for name, array in values.data_vars.items()})
    values = values.squeeze([name for name, size in values.sizes.items() if size == 1 and values.ndim > 1])
    if values.ndim not in (1, 2):
        return np.asarray(values)
    for name, coordinate in values.coords.items():
        if coordinate.ndim == 1 and as_dates(pd.Index(coordinate.to_numpy())) is not None:
            values = values.swap_dims({coordinate.dims[0]: name}).transpose(name, ...)
            break
    return values.to_pandas()


def as_pandas(values: Any) -> Any:
    """Anything else comes back as it is. Neither library is imported."""
    library = type(values).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(values)
    return _from_xarray(values) if library == "xarray" else values
