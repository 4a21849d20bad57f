"""Regressors and second measurements: checking them, and lining them up with the series."""

import numpy as np
import pandas as pd

from svjax.data.labels import TableLike, as_table, check_order, label
from svjax.data.series import to_floats
from svjax.exceptions import InputError, listed


def is_plain(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index))) and isinstance(index, pd.RangeIndex)


def _by_label(frame: pd.DataFrame, y: pd.Series, name: str) -> pd.DataFrame:
    if frame.index.has_duplicates:
        raise InputError(
            f"{name} has {label(frame.index, int(frame.index.duplicated().argmax()))} more than once"
        )
    absent = np.flatnonzero(~y.index.isin(frame.index) & y.notna().to_numpy())
    if absent.size:
        raise InputError(
            f"{name} is not aligned with y: it has no row for {label(y.index, absent[0])} ({absent.size} such days). "
            "Give it y's dates, or pass an array to match by position"
        )
    return frame.reindex(y.index)


def labels_its_rows(values: TableLike) -> bool:
    """A pandas object always does. Another library's table is matched by position, unless it has dates."""
    table = as_table(values)
    return isinstance(table, pd.Series | pd.DataFrame) and (table is values or not is_plain(table.index))


def align(values: TableLike, y: pd.Series, name: str) -> pd.DataFrame:
    """Columns of floats on y's index: by label if both have labels, and otherwise by position."""
    table = as_table(values)
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    labelled = isinstance(frame, pd.DataFrame)
    if labels_its_rows(values) and not is_plain(y.index):
        frame = _by_label(frame, y, name)
    elif labelled and not is_plain(frame.index):
        check_order(frame.index, name)
    array = to_floats(frame, name, flags=True)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.shape[1]:
        raise InputError(
            f"{name} must have a row a day and at least one column, but its shape is {array.shape}"
        )
    if len(array) != len(y):
        raise InputError(f"{name} is not aligned with y: it has {len(array)} rows, and y has {len(y)}")
    names = [str(column) for column in (frame.columns if labelled else range(array.shape[1]))]
    if len(set(names)) < len(names):
        raise InputError(f"the columns of {name} need different names, not {listed(names)}")
    if (infinite := np.argwhere(np.isinf(array))).size:
        raise InputError(f"{name} is infinite at {label(y.index, infinite[0, 0])}")
    return pd.DataFrame(array, y.index, names)


def to_regressors(values: TableLike, y: pd.Series, name: str) -> pd.DataFrame:
    """A regressor may be missing only when y is, and then counts as zero."""
    frame = align(values, y, name)
    if (gaps := np.argwhere(frame.isna().to_numpy() & y.notna().to_numpy()[:, None])).size:
        raise InputError(
            f"column {frame.columns[gaps[0, 1]]!r} of {name} is missing at {label(y.index, gaps[0, 0])}, where y is "
            "observed; fill it, or set y to NaN there"
        )
    return frame.fillna(0.0)


def to_measurement(values: TableLike, y: pd.Series) -> pd.Series:
    frame = align(values, y, "measured")
    if frame.shape[1] > 1:
        raise InputError(f"measured has {frame.shape[1]} columns; pass one column")
    return frame.iloc[:, 0].rename(None)


def check_independent(frame: pd.DataFrame, y: pd.Series, name: str, constant: str | None) -> None:
    """`constant` names the parameter that a constant column would duplicate."""
    columns = frame[y.notna().to_numpy()].to_numpy()
    sizes = np.abs(columns).max(axis=0)
    columns = np.column_stack(
        [np.ones((len(columns), 1 if constant else 0)), columns / np.where(sizes > 0, sizes, 1)]
    )
    leftover = np.abs(np.diag(np.linalg.qr(columns, "r")))[bool(constant) :]
    leftover = np.pad(leftover, (0, frame.shape[1] - len(leftover)))
    if (collinear := np.flatnonzero(leftover < 1e-8 * np.sqrt(len(columns)))).size:
        others = f"the columns before it, or with {constant}" if constant else "the columns before it"
        raise InputError(
            f"column {frame.columns[collinear[0]]!r} of {name} is zero, or collinear with {others}; drop it"
        )


def same_columns(new: pd.DataFrame, past: pd.DataFrame, given: TableLike, name: str) -> pd.DataFrame:
    """Later rows of some regressors. If they were `given` as a table, they are matched by name."""
    by_name = isinstance(as_table(given), pd.DataFrame) and list(past) != [
        str(place) for place in range(past.shape[1])
    ]
    if new.shape[1] != past.shape[1] or (by_name and set(new) != set(past)):
        raise InputError(f"{name} has the columns {listed(new)}, but the fit's were {listed(past)}")
    return new[past.columns] if by_name else new.set_axis(past.columns, axis=1)


def some_rows(
    values: TableLike | None, y: pd.Series | pd.DataFrame, rows: slice | np.ndarray
) -> TableLike | None:
    """Of what goes with y row for row. What has other labels or another length is left whole, to be aligned."""
    table = as_table(values)
    if labels_its_rows(values):
        return table.iloc[rows] if table.index.equals(y.index) else table
    if not np.ndim(table) or len(table) != len(y):
        return values
    return (
        table.set_axis(y.index).iloc[rows]
        if isinstance(table, pd.Series | pd.DataFrame)
        else np.asanyarray(table)[rows]
    )
