"""Reading returns from a file, as its vendor saved it. docs/files.md has the rules."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svjax.data.labels import Frame
from svjax.data.origin import AsRead, attach_origins, describe_origin
from svjax.data.reading.bulk import read_in_bulk
from svjax.data.reading.cells import read_sheet
from svjax.data.reading.locating import find_table
from svjax.data.reading.numbers import is_number, parse_numbers
from svjax.data.reading.returns import Read, Reading, one_row_a_date, returns_in, without_codes
from svjax.data.reading.table import Table
from svjax.exceptions import InputError, check_flag, warn, warn_all


@contextmanager
def _table_of(
    path: str | PathLike[str], dayfirst: bool | None, encoding: str | None, sheet: str | None
) -> Iterator[tuple[Table, str]]:
    """And words to add to its source. An error that arises while it is in use names the file, and has those words."""
    dayfirst = None if dayfirst is None else check_flag("dayfirst", dayfirst)
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}")
    note = ""
    try:
        file = Path(path).expanduser()
        table = read_in_bulk(file, dayfirst) if encoding is None and sheet is None else None
        if table is None:
            cells, guess = read_sheet(file, encoding, sheet)
            if guess:
                note = f"; the text was read as {guess}, which encoding= (--encoding) can change"
            table = find_table(cells, dayfirst)
        yield table, note
    except InputError as error:
        raise InputError(
            f"cannot read {path}{',' if str(error).startswith('line') else ':'} {error}{note}"
        ) from None


def _read_one(table: Table, column: str | None, field: str | None, reading: Reading) -> Read:
    if security := table.security(column):
        return returns_in(security, security.find(field, "field"), reading, column)
    if field is not None and column is not None:
        raise InputError(f"it names no security {column!r}, so field= (--field) would be ignored")
    return returns_in(table, table.find(column or field), reading)


def _with_origins(target: Frame, path: str | PathLike[str], reads: Sequence[Read]) -> Frame:
    origins: dict[str, Any] = {}
    for read in reads:
        warn_all(finding.text for finding in read.findings)
        origins |= describe_origin(
            read.returns, Path(path).name, read.source, read.prices is not None, read.findings
        )
    attach_origins(
        target, origins, {str(read.returns.name): AsRead(read.returns.copy(), read.prices) for read in reads}
    )
    return target


def _place_of(column: str, whole: Table, security: Table | None) -> tuple[Table, int]:
    """Among the security's `own` fields; or else another series of a wide file."""
    if whole.security_column is None and (security is None or column not in security.numeric_columns()):
        if other := whole.securities().get(column):
            return other, other.find(None)
        security = None if whole.securities() else security
    return security or whole, (security or whole).find(column)


def read_series(
    path: str | PathLike[str], column: str | None, field: str | None, reading: Reading, **layout: Any
) -> pd.Series:
    with _table_of(path, **layout) as (table, note):
        read = _read_one(table, column, field, reading)
    read = read._replace(source=read.source + note)
    read.returns.attrs["source"] = read.source
    return _with_origins(read.returns, path, [read])


def read_frame(
    path: str | PathLike[str],
    columns: Sequence[str] | None,
    field: str | None,
    reading: Reading,
    **layout: Any,
) -> pd.DataFrame:
    reads = {}
    failures = {}
    with _table_of(path, **layout) as (table, note):
        securities = table.securities()
        if field is not None and not securities:
            raise InputError("it has one row a date, so field= (--field) would be ignored")
        wanted = [columns] if isinstance(columns, str) else list(() if columns is None else columns)
        for name in wanted or securities or table.numeric_columns():
            security = securities.get(name) or table.security(name)
            place = security.find(field, "field") if security else table.find(name)
            try:
                read = returns_in(security or table, place, reading, name if security else None)
                reads[name] = read._replace(source=read.source + note)
            except InputError as error:
                failures[name] = str(error)
        if not reads:
            raise InputError(next(iter(failures.values()), "it has no data: no column holds numbers"))
    for name, cause in failures.items():
        warn(f"{name} was not read: {cause}")
    frame = pd.concat({name: read.returns for name, read in reads.items()}, axis=1, sort=True)
    what = "values" if reading.kind in ("values", "fred", "macro") else "returns"
    frame.attrs = {"failures": failures, "source": f"{len(reads)} series of {len(frame):,} {what}{note}"}
    return _with_origins(frame, path, list(reads.values()))


def read_columns(
    path: str | PathLike[str], columns: list[str], security: str | None = None, **layout: Any
) -> pd.DataFrame:
    """Regressors or measurements, as they stand. `layout` holds options of `read_returns`."""
    reading = Reading(decimal=layout.get("decimal"), duplicates=layout.get("duplicates"))
    found = {}
    with _table_of(path, *map(layout.get, ("dayfirst", "encoding", "sheet"))) as (whole, _):
        security_table = (
            None if security is None and whole.security_column is None else whole.security(security)
        )
        for column in columns:
            table, place = _place_of(column, whole, security_table)
            numbers, findings = without_codes(table.numbers(place, reading.decimal), column)
            warn_all(finding.text for finding in findings)
            found[column] = one_row_a_date(table, numbers, reading.duplicates)["value"]
    return pd.concat([found[column] for column in columns], axis=1).set_axis(columns, axis=1)


def read_returns(
    path: str | PathLike[str],
    column: str | None = None,
    *,
    field: str | None = None,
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
        column: by default the adjusted close, or else the close. In a long file, which has a row for each
            security and date, it picks the security.
        field: in a long file, the column of figures, chosen by default as `column` is in a wide one.
        kind: "prices" or "returns". By default the column's name decides, or else its values.
        dayfirst: whether 01/02/2024 is in February.
        decimal: "." or ",".
        duplicates: keep the "first" or the "last" in the file of two values on one date.
        nonpositive: "skip" a price that is not positive.
    """
    reading = Reading(kind, decimal, duplicates, nonpositive)
    return read_series(path, column, field, reading, dayfirst=dayfirst, encoding=encoding, sheet=sheet)


def read_panel(
    path: str | PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    field: str | None = None,
    kind: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    duplicates: str | None = None,
    nonpositive: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a wide or a long file as returns, with a column for each series and a row for each date that any has.

    `columns` picks some columns of a wide file, or some securities of a long one. One that cannot be read is
    warned of, and listed with the reason in `attrs["failures"]`. The other options are those of `read_returns`.

    For a VAR, `kind="values"` reads the numbers as they stand, and `kind="fred"` applies the row of transformation
    codes in a FRED-MD or FRED-QD file. `kind="macro"` applies such a row if the file has one.
    """
    reading = Reading(kind, decimal, duplicates, nonpositive)
    return read_frame(path, columns, field, reading, dayfirst=dayfirst, encoding=encoding, sheet=sheet)


def read_weights(path: str | PathLike[str]) -> pd.Series:
    """A name and a weight on each row, under a heading or none; or a row of names above a row of weights."""
    try:
        sheet, _ = read_sheet(Path(path).expanduser(), None, None)
        rows = sheet.sample(len(sheet))
        lines = sheet.lines
        if len(rows) == 2 and all(map(is_number, rows[1])):
            lines = np.full(len(rows[0]), lines[1])
            rows = [list(pair) for pair in zip(*rows, strict=False)]
        if rows and not is_number(rows[0][-1]):
            rows = rows[1:]
            lines = lines[1:]
        if not rows or any(len(row) != 2 for row in rows):
            raise InputError("each row must hold a name and a weight")
        names, cells = np.array(rows, object).T
        hundredths = np.array(["%" in cell for cell in cells])
        return pd.Series(parse_numbers(cells, lines, None, ".", False) / np.where(hundredths, 100, 1), names)
    except InputError as error:
        raise InputError(f"cannot read the weights in {path}: {error}") from None


# The series that ships with the package.


def example_returns() -> pd.Series:
    """Daily percent log returns of the euro against the yen, 2015 to 2024.

    Source: the European Central Bank's euro foreign exchange reference rates.
    """
    with resources.as_file(resources.files("svjax.data") / "eurjpy.csv") as path:
        return read_returns(path, kind="prices")
