"""A table's labels, whichever library made it: whatever reads as dates is checked as dates, and gives the period."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from svjax.data.dates import is_time, possible_dates, spell, split_date
from svjax.data.names import names_dates
from svjax.exceptions import InputError

if TYPE_CHECKING:
    import polars
    import xarray as xr

Frame: TypeAlias = pd.Series | pd.DataFrame
# What a user may pass: a list, an array, or a table of pandas, polars, Arrow or xarray.
TableLike: TypeAlias = ArrayLike | Frame | Mapping[Any, Any]
Weights: TypeAlias = TableLike
Name = TypeVar("Name", bound=Hashable)  # of a model, a series or a shock


# Tables of other libraries as pandas ones, with their dates.


def _from_polars_column(column: polars.Series) -> pd.Series:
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


def _from_xarray(values: xr.DataArray | xr.Dataset) -> Frame:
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
        return pd.concat(
            {key: pd.Series(as_pandas(column)) for key, column in values.items()}, axis=1, sort=True
        )
    return as_pandas(values)


# A series' labels: whatever reads as dates is checked as dates, and gives the series its period.

_MOST_IN_A_CALENDAR = 1440  # a level of smaller numbers may count months, days or minutes


class Period(NamedTuple):
    name: str
    noun: str
    days: float


DAILY = Period("daily", "day", 1)
_PERIODS = (
    (0.75, Period("intraday", "interval", 0)),
    (4.5, DAILY),
    (15, Period("weekly", "week", 7)),
    (60, Period("monthly", "month", 30.4)),
    (200, Period("quarterly", "quarter", 91.3)),
    (np.inf, Period("yearly", "year", 365.25)),
)


def label(index: pd.Index, position: int) -> str:
    """A day as the user would write it."""
    value = index[position]
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return str(value.date()) if isinstance(value, pd.Timestamp) and value == value.normalize() else str(value)


def named_quarter(day: Hashable) -> Hashable:
    """Text such as "1990Q1" as a period. Anything else comes back as it is."""
    found = split_date(day) if isinstance(day, str) else None
    if not found or found[0].span != "quarter":
        return day
    year, month, _ = found[0].numbers
    return pd.Period(year=year, month=month, freq="Q")


def _from_text(cells: list[str], bare_numbers: bool) -> pd.DatetimeIndex | None:
    if not any(split_date(cell, True) for cell in cells[:3]):
        return None
    spelled = spell(cells, named=True)
    dated = spelled.places >= 0
    # Five digits are a spreadsheet's day only in a file; as labels they count rows.
    if bare_numbers and (not dated.all() or len(cells[0]) not in (4, 6, 8)):
        return None
    if dated.mean() < 0.9 or not (readings := possible_dates(spelled.rows(dated))):
        return None
    best = min(
        readings, key=lambda dates: min(np.sum(dates[1:] <= dates[:-1]), np.sum(dates[1:] >= dates[:-1]))
    )
    return pd.DatetimeIndex(pd.Series(best, np.flatnonzero(dated)).reindex(range(len(cells))))


def as_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """The labels as dates, if they read as such. One that is missing or unreadable is NaT."""
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        varying = [level for level in levels if level.nunique() > 1]
        if len(varying) == 1:
            return as_dates(varying[0])
        return _from_text([" ".join(map(str, row)) for row in zip(*varying, strict=True)], False)
    if isinstance(index, pd.RangeIndex) and index.step > 0 and not 1700 < index.start < index.stop < 2200:
        return None
    values = pd.Index(np.asarray(index), dtype=object) if isinstance(index, pd.CategoricalIndex) else index
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("date", "datetime", "datetime64"):
        zoned = any(getattr(value, "tzinfo", None) for value in values[:1])
        return pd.DatetimeIndex(pd.to_datetime(values, utc=zoned))
    if kind in ("string", "integer", "period"):
        return _from_text([str(value).strip() for value in values], kind == "integer")
    return None


def _divides_a_date(level: pd.Index) -> bool:
    if pd.api.types.is_numeric_dtype(level):
        return bool(level.max() <= _MOST_IN_A_CALENDAR)
    return is_time(str(level[0])) or isinstance(level, pd.TimedeltaIndex)


def _check_levels(index: pd.MultiIndex, name: str) -> None:
    """Several levels that together spell no date."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    for place, level in enumerate(levels):
        if (dates := as_dates(level)) is None:
            continue
        later = [other for other in levels[place + 1 :] if other.nunique() > 1]
        if dates.has_duplicates and not (later and all(map(_divides_a_date, later))):
            raise InputError(
                f"{name} looks like a stacked panel: {label(level, int(dates.duplicated().argmax()))} appears more "
                "than once. Pass one series, or unstack it and use svjax.fit_many"
            )
        _check_increasing(index, list(zip(dates, *later, strict=True)), name)


def _check_increasing(index: pd.Index, moments: pd.Index, name: str) -> None:
    if isinstance(moments, list):
        late = np.flatnonzero([after <= before for before, after in itertools.pairwise(moments)])
    else:
        late = np.flatnonzero(moments[1:] <= moments[:-1])
    if not late.size:
        return
    advice = "sort them"
    if (repeated := pd.Series(moments).duplicated(keep=False)).any():
        advice = "sort them, and drop any duplicates"
    if repeated.mean() > 0.5:
        advice = "most dates repeat, as in a stacked panel: pass one series, with its times if it is intraday"
    raise InputError(
        f"the dates of {name} must increase, but {label(index, late[0] + 1)} follows {label(index, late[0])}; {advice}"
    )


def check_order(index: pd.Index, name: str) -> None:
    if (dates := as_dates(index)) is None:
        if isinstance(index, pd.MultiIndex):
            _check_levels(index, name)
        return
    if dates.hasnans:
        raise InputError(f"{name} has a missing date, at position {np.flatnonzero(dates.isna())[0]}")
    _check_increasing(index, dates, name)


def gaps_in_days(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))


def period_of(index: pd.Index) -> Period:
    """From the usual gap between dates. A series without dates counts as daily."""
    if len(index) < 2 or (dates := as_dates(index)) is None:
        return DAILY
    usual = np.median(gaps_in_days(dates))
    return next((period for limit, period in _PERIODS if usual < limit), DAILY)
