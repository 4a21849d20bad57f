"""A large, clean file: its first lines are read as any file's are, and pandas reads the rest."""

from __future__ import annotations

import csv
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svjax.data import names
from svjax.data.reading.cells import MAX_BYTES, Sheet, text_blocks
from svjax.data.reading.locating import find_table
from svjax.data.reading.table import Table
from svjax.exceptions import InputError

LARGE = 5_000_000  # bytes
_HEAD = 200_000


@dataclass(frozen=True, kw_only=True)
class BulkTable(Table):
    """Its sheet has text in the first rows alone."""

    figures: pd.DataFrame  # by the column's place

    def has_numbers(self, place: int) -> bool:
        return bool(self.figures[place].notna().any())

    def numbers(self, place: int, decimal: str | None, any_scale: bool = False) -> np.ndarray:
        if decimal == ",":
            raise InputError("its decimal mark is '.', and not ','")
        return self.figures[place].to_numpy()


def _is_simple(head: Table) -> bool:
    """One line of names, one column of dates, and one row for each date."""
    is_one_table = not (head.skipped or head.blocks or head.owners or head.slower or head.next_table)
    is_wide = not any(map(names.names_securities, head.header)) and head.index.is_unique
    has_one_header = len(head.above) == 1 and head.sheet.lines[0] == 2
    return (
        is_one_table
        and is_wide
        and has_one_header
        and len(head.date_columns) == 1
        and head.decimal_hint == "."
    )


def _whole(path: Path, head: Table) -> BulkTable | None:
    (dated,) = head.date_columns
    places = range(len(head.header))
    figures = pd.read_csv(
        path,
        header=None,
        names=places,
        skiprows=1,
        dtype={place: float for place in places if place != dated},
        parse_dates=[dated],
        date_format="ISO8601",
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        quoting=csv.QUOTE_NONE,
        compression=None,
    )
    if not pd.api.types.is_datetime64_dtype(figures[dated]):  # nor is one with an offset
        return None
    index = pd.DatetimeIndex(figures.pop(dated), name="date").as_unit("us")
    is_daily = head.index.is_normalized
    is_alike = index[: len(head.index)].equals(head.index) and (not is_daily or index.is_normalized)
    if not (is_alike and index.is_unique and not index.hasnans) or np.isinf(figures).any(axis=None):
        return None
    starts, widths = (
        np.pad(part, (0, len(index) - len(part))) for part in (head.sheet.starts, head.sheet.widths)
    )
    sheet = Sheet(head.sheet.cells, starts, widths, np.arange(2, 2 + len(index), dtype=np.int32))
    parts: dict[str, Any] = {field.name: getattr(head, field.name) for field in fields(head)}
    parts.update(sheet=sheet, index=index, figures=figures)
    return BulkTable(**parts)


def read_in_bulk(path: Path, dayfirst: bool | None) -> Table | None:
    """None unless it is commas between ISO dates and plain numbers. The usual reader then says what is wrong."""
    with suppress(OSError, ValueError):
        if LARGE < path.stat().st_size <= MAX_BYTES:
            with path.open("rb") as file:
                text = (file.read(_HEAD) + file.readline(_HEAD)).decode()
            if _is_simple(head := find_table(Sheet.joined(text_blocks(text)), dayfirst)):
                return _whole(path, head)
    return None
