"""Reading returns from a file, as its vendor saved it. docs/files.md has the rules."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svjax.data.reading import names
from svjax.data.reading.cells import read_rows
from svjax.data.reading.table import Table, find_table
from svjax.data.series import label, looks_like_prices
from svjax.exceptions import InputError, check_choice, check_flag, warn

_SPLITS = 100 * np.log([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100, 1000])


@contextmanager
def _table_of(
    path: str | PathLike[str],
    dayfirst: bool | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Iterator[Table]:
    """Any error that arises while it is in use names the file."""
    check_choice("decimal", decimal, (None, ".", ","))
    dayfirst = None if dayfirst is None else check_flag("dayfirst", dayfirst)
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}")
    try:
        yield find_table(read_rows(Path(path).expanduser(), encoding, sheet), dayfirst)
    except InputError as error:
        raise InputError(
            f"cannot read {path}{',' if str(error).startswith('line') else ':'} {error}"
        ) from None


def _one_row_a_date(table: Table, values: np.ndarray, duplicates: str | None) -> pd.DataFrame:
    """Each date's value and line, oldest first. A repeat of the same value is harmless."""
    rows = pd.DataFrame({"date": table.index, "value": values, "line": table.lines})
    rows = rows[rows["value"].notna() | ~rows["date"].isin(rows["date"][rows["value"].notna()])]
    if (
        duplicates is None
        and (clash := (rows := rows.drop_duplicates(["date", "value"]))["date"].duplicated()).any()
    ):
        dates = pd.Index(rows["date"][clash])
        raise InputError(
            f"line {rows['line'][clash].iloc[0]}: {label(dates, 0)} appears twice, with different values; "
            "say which to keep with duplicates= (--duplicates first or last)"
        )
    return (
        rows.drop_duplicates("date", keep=duplicates or "first")
        .set_index("date")
        .rename_axis(table.index.name)
        .sort_index()
    )


def _infer_kind(name: str, values: np.ndarray) -> str:
    if names.names_returns(name) != names.names_prices(name):
        return "returns" if names.names_returns(name) else "prices"
    if looks_like_prices(values):
        return "prices"
    if 0.2 < np.mean(values < 0) < 0.8:
        return "returns"
    raise InputError(f"cannot tell whether {name!r} holds prices or returns; say which with kind= (--kind)")


def _warn_of_splits(returns: pd.Series) -> None:
    sizes = returns.abs().to_numpy()
    usual, gaps = np.median(sizes), np.abs(sizes[:, None] - _SPLITS)
    if (suspect := (gaps.min(axis=1) < np.clip(6 * usual, 3, 10)) & (sizes > 15 * usual)).any():
        day = int(suspect.argmax())
        warn(
            f"the price in {returns.name!r} moves by a factor of {np.exp(sizes[day] / 100):.3g} on "
            f"{label(returns.index, day)}, like a split that was not adjusted for. If it is one, read an adjusted "
            "column with column= (--column)"
        )


def _from_prices(rows: pd.DataFrame, nonpositive: str | None) -> pd.Series:
    if nonpositive is None and len(bad := rows[rows["value"] <= 0]):
        raise InputError(
            f"line {bad['line'].iloc[0]}: the price {bad['value'].iloc[0]:g} is not positive. "
            "If it marks a holiday, pass "
            'nonpositive="skip" (--nonpositive skip); if the column holds returns, pass kind= (--kind returns)'
        )
    return (100 * np.log(rows["value"][rows["value"] > 0]).diff()).iloc[1:]


def _check_options(kind: str | None, duplicates: str | None, nonpositive: str | None) -> None:
    check_choice("kind", kind, (None, "prices", "returns"))
    check_choice("duplicates", duplicates, (None, "first", "last"))
    check_choice("nonpositive", nonpositive, (None, "skip"))


def _returns_in(
    table: Table,
    place: int,
    kind: str | None,
    decimal: str | None,
    duplicates: str | None,
    nonpositive: str | None,
) -> pd.Series:
    name = table.header[place]
    numbers = table.numbers(place, decimal, kind != "returns" and not names.names_returns(name))
    rows = _one_row_a_date(table, numbers, duplicates)
    if len(present := rows["value"].dropna().to_numpy()) < 2:
        raise InputError(f"it has no data in column {name!r}")
    holds = kind or _infer_kind(name, present)
    series = (rows["value"] if holds == "returns" else _from_prices(rows, nonpositive)).rename(name)
    if series.empty:
        raise InputError(f"it has fewer than two positive prices in column {name!r}")
    if holds == "prices":
        _warn_of_splits(series)
    elif kind is None and looks_like_prices(present):
        warn(f"{name!r} is named like returns but looks like prices; if so, pass kind= (--kind prices)")
    skipped = table.skipped + len(table.rows) - len(series) - (holds == "prices")
    series.attrs["source"] = (
        f"{holds} in column {name!r}: {len(series):,} returns, {label(series.index, 0)} to {label(series.index, -1)}; "
        f"{skipped:,} rows skipped"
    )
    return series


def read_columns(path: str | PathLike[str], columns: list[str], **layout: Any) -> pd.DataFrame:
    """Regressors or measurements, as they stand. `layout` holds options of `read_returns`."""
    with _table_of(path, *map(layout.get, ("dayfirst", "decimal", "encoding", "sheet"))) as table:
        numbers = (table.numbers(table.find(column), layout.get("decimal")) for column in columns)
        return pd.concat(
            [_one_row_a_date(table, v, layout.get("duplicates"))["value"] for v in numbers], axis=1
        ).set_axis(columns, axis=1)


def read_returns(
    path: str | PathLike[str],
    column: str | None = None,
    *,
    kind: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    duplicates: str | None = None,
    nonpositive: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.Series:
    """Read a file of prices or returns as a dated series of percent log returns.

    Returns are taken as they stand, and an empty one is a missing day. A day without a price is a holiday:
    it is skipped, and the next return spans it. The result's `attrs["source"]` says what was read. The
    options are needed only where a file is ambiguous, and an error then names the one to give.

    Args:
        column: by default the adjusted close, or else the close.
        kind: "prices" or "returns". By default the column's name decides, or else its values.
        dayfirst: whether 01/02/2024 is in February.
        decimal: "." or ",".
        duplicates: keep the "first" or the "last" in the file of two values on one date.
        nonpositive: "skip" a price that is not positive.
    """
    _check_options(kind, duplicates, nonpositive)
    with _table_of(path, dayfirst, decimal, encoding, sheet) as table:
        return _returns_in(table, table.find(column), kind, decimal, duplicates, nonpositive)


def read_many_returns(
    path: str | PathLike[str], columns: list[str] | None, **options: Any
) -> tuple[dict[str, pd.Series], dict[str, str]]:
    """These columns, or by default all that hold numbers; and for each that cannot be read, the reason."""
    kind, decimal, duplicates, nonpositive = map(
        options.get, ("kind", "decimal", "duplicates", "nonpositive")
    )
    _check_options(kind, duplicates, nonpositive)
    series, failures = {}, {}
    with _table_of(path, *map(options.get, ("dayfirst", "decimal", "encoding", "sheet"))) as table:
        for place in [table.find(column) for column in columns or table.numeric_columns()]:
            try:
                series[table.header[place]] = _returns_in(
                    table, place, kind, decimal, duplicates, nonpositive
                )
            except InputError as error:
                failures[table.header[place]] = str(error)
        if not series:
            raise InputError(next(iter(failures.values()), "it has no data: no column holds numbers"))
    return series, failures
