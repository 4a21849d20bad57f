"""Tables of other libraries as pandas ones, with their dates."""

from collections.abc import Mapping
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


def _dated(frame: pd.DataFrame) -> pd.DataFrame:
    for name, column in frame.items():
        could_be = not pd.api.types.is_numeric_dtype(column) or names_dates(str(name))
        if could_be and frame.shape[1] > 1 and (dates := as_dates(pd.Index(column))) is not None:
            return frame.drop(columns=name).set_axis(dates.rename(name))
    return frame


def _from_polars(values: Any) -> pd.Series | pd.DataFrame:
    values = values.collect() if hasattr(values, "collect") else values
    if not hasattr(values, "get_columns"):
        return _from_polars_column(values)
    return _dated(pd.DataFrame({column.name: _from_polars_column(column) for column in values.get_columns()}))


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
    """From polars, xarray, Arrow or a record array, none of which is imported. Anything else comes back as it is."""
    library = type(values).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(values)
    if library == "pyarrow" and hasattr(values, "column_names"):
        return _dated(values.to_pandas())
    if isinstance(values, np.ndarray) and values.dtype.names:
        return _dated(pd.DataFrame(values))
    return _from_xarray(values) if library == "xarray" else values


def as_table(values: Any) -> Any:
    """As `as_pandas`, and a dict of columns as a DataFrame too."""
    if isinstance(values, Mapping) and values:
        return pd.concat({key: pd.Series(as_pandas(own)) for key, own in values.items()}, axis=1, sort=True)
    return as_pandas(values)
