"""Reading returns from a plain comma-separated file with ISO dates."""

import csv
import io
import math
import re
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from svjax.data.series import looks_like_prices
from svjax.exceptions import InputError, check_choice, listed, warn

_MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null"}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_RETURN_NAME = re.compile(r"(?<![a-z])(log)?(ret|returns?)(?![a-z])")
_PRICE_NAME = re.compile(r"price|close|index")

Row = tuple[int, list[str]]  # a line number, and its fields


def _read_rows(path: str | PathLike[str]) -> list[Row]:
    try:
        raw = Path(path).expanduser().read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        reader = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True)
        rows = [(reader.line_num, [field.strip() for field in row]) for row in reader]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (UnicodeDecodeError, csv.Error):
        raise InputError(f"cannot read {path}: it is not comma-separated text in UTF-8") from None
    return [(line, fields) for line, fields in rows if any(fields)]


def _choose_column(path: str | PathLike[str], header: list[str], column: str | None) -> int:
    names = [name for name in header[1:] if name]
    if column is None and len(names) > 1:
        raise InputError(f"{path} has several columns, {listed(names)}; choose one with column= (--column)")
    column = names[0] if column is None else column
    check_choice("column", column, names)
    if names.count(column) > 1:
        raise InputError(f"{path} has more than one column named {column!r}")
    return header.index(column, 1)


def _parse_number(place: str, field: str) -> float:
    if field.lower() in _MISSING:
        return math.nan
    if not _NUMBER.fullmatch(field) or math.isinf(float(field)):
        raise InputError(f"{place}: {field!r} is not a finite number")
    return float(field)


def _parse_dates(path: str | PathLike[str], rows: list[Row]) -> pd.DatetimeIndex:
    # An offset is dropped, not applied: a daily series belongs to its own market's calendar.
    local = [
        re.sub(r"(?<=:\d\d)(Z|[+-]\d\d:?\d\d)$", "", f[0]) if _ISO_DATE.fullmatch(f[0]) else ""
        for _, f in rows
    ]
    try:
        dates = pd.DatetimeIndex(pd.to_datetime(local, format="ISO8601", errors="coerce"), name="date")
    except ValueError as error:
        raise InputError(f"{path}: the dates cannot be read ({error})") from None
    for problem, flags in (
        ("is not a date like 2024-01-31", dates.isna()),
        ("appears twice", dates.duplicated()),
    ):
        if flags.any():
            line, fields = rows[int(np.argmax(flags))]
            raise InputError(f"{path}, line {line}: {fields[0]!r} {problem}")
    return dates


def _infer_kind(path: str | PathLike[str], name: str, values: np.ndarray) -> str:
    says_returns, says_prices = (
        bool(pattern.search(name.lower())) for pattern in (_RETURN_NAME, _PRICE_NAME)
    )
    if says_returns != says_prices:
        return "returns" if says_returns else "prices"
    if looks_like_prices(values):
        return "prices"
    if 0.2 < np.mean(values < 0) < 0.8:
        return "returns"
    raise InputError(
        f"{path}: cannot tell whether {name!r} holds prices or returns; say which with kind= (--kind)"
    )


def _read_table(path: str | PathLike[str]) -> tuple[list[str], list[Row], pd.DatetimeIndex]:
    rows = _read_rows(path)
    if len(rows) < 2:
        raise InputError(f"{path} has no data")
    (first_line, header), rows = rows[0], rows[1:]
    if _ISO_DATE.fullmatch(header[0]):
        raise InputError(
            f"{path}, line {first_line}: expected a header such as 'date,price' or 'date,return'"
        )
    if not any(header[1:]):
        raise InputError(
            f"{path} needs two comma-separated columns, as in 'date,price', but its header is {header}"
        )
    for line, fields in rows:
        if any(fields[len(header) :]):
            raise InputError(f"{path}, line {line}: {len(fields)} fields, but the header has {len(header)}")
    return header, rows, _parse_dates(path, rows)


def _parse_column(path: str | PathLike[str], rows: list[Row], position: int) -> np.ndarray:
    return np.array(
        [_parse_number(f"{path}, line {n}", "".join(f[position : position + 1])) for n, f in rows]
    )


def read_columns(path: str | PathLike[str], columns: list[str]) -> pd.DataFrame:
    """Regressors or measurements, as they stand."""
    header, rows, dates = _read_table(path)
    values = [_parse_column(path, rows, _choose_column(path, header, column)) for column in columns]
    return pd.DataFrame(np.column_stack(values), dates, columns).sort_index()


def read_returns(
    path: str | PathLike[str], column: str | None = None, *, kind: str | None = None
) -> pd.Series:
    """Read a `date,price` or `date,return` file as a dated series of percent log returns.

    Returns are taken as they stand, and an empty one is a missing day. A day without a price is a holiday:
    it is skipped, and the next return spans it.

    Args:
        column: the column to read, if there are several.
        kind: "prices" or "returns". By default the column's name decides, or else its values.
    """
    check_choice("kind", kind, (None, "prices", "returns"))
    header, rows, dates = _read_table(path)
    position = _choose_column(path, header, column)
    values = _parse_column(path, rows, position)
    series = pd.Series(values, dates, name=header[position]).sort_index()
    present = series.dropna()
    if len(present) < 2:
        raise InputError(f"{path} has no data in column {series.name!r}")
    if (kind or _infer_kind(path, header[position], present.to_numpy())) == "returns":
        if kind is None and looks_like_prices(present.to_numpy()):
            warn(
                f"{series.name!r} is named like returns but looks like prices; if so, pass kind= (--kind prices)"
            )
        return series
    if (values <= 0).any():
        line, fields = rows[int(np.argmax(values <= 0))]
        raise InputError(
            f"{path}, line {line}: the price {fields[position]} is not positive. "
            "If the column holds returns, say so with kind= (--kind returns)"
        )
    return (100 * np.log(present).diff()).iloc[1:]
