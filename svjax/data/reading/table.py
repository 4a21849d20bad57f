"""Finding the table in a file's rows: its dates, its header, and the column to read."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from svjax.data.reading import names
from svjax.data.reading.cells import SAMPLE_ROWS, Row
from svjax.data.reading.dates import parse_dates, split_date
from svjax.data.reading.numbers import decimal_evidence, is_missing, is_number, parse_numbers
from svjax.exceptions import InputError, check_choice, listed


def _cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[Row]
    index: pd.Index
    date_column: int | None
    skipped: int  # titles, footers and notes

    @property
    def lines(self) -> list[int]:
        return [line for line, _ in self.rows]

    def cells(self, place: int, count: int | None = None) -> list[str]:
        return [_cell(cells, place) for _, cells in self.rows[:count]]

    def numeric_columns(self) -> list[str]:
        places = (place for place in range(len(self.header)) if place != self.date_column)
        return [self.header[place] for place in places if any(map(is_number, self.cells(place)))]

    def find(self, column: str | None) -> int:
        places = [place for place in range(len(self.header)) if place != self.date_column]
        if column is not None:
            check_choice("column", column, [self.header[place] for place in places])
            if self.header.count(column) > 1:
                raise InputError(f"more than one column is named {column!r}")
            return self.header.index(column)
        ranks = {place: names.preference(self.header[place]) for place in places}
        numeric = [p for p in places if ranks[p] > 1 or any(map(is_number, self.cells(p, SAMPLE_ROWS)))]
        if not numeric:
            raise InputError("it has no data: no column holds numbers")
        best = [place for place in numeric if ranks[place] == max(ranks[other] for other in numeric)]
        if len(best) > 1 or (ranks[best[0]] < 0 and numeric[1:]):
            raise InputError(
                f"it has several columns, {listed(self.header[p] for p in best)}; choose one with column= (--column)"
            )
        return best[0]

    def numbers(self, place: int, decimal: str | None, any_scale: bool = False) -> np.ndarray:
        others = [cell for _, cells in self.rows[:SAMPLE_ROWS] for cell in cells]
        return parse_numbers(self.cells(place), self.lines, decimal, decimal_evidence(others), any_scale)


def _header(above: list[Row], width: int, date_column: int | None) -> tuple[list[str], int]:
    """The columns' names, and how many rows gave them. Rows below the main one only tell apart equal names."""
    places = [place for place in range(width) if place != date_column]
    rows = [cells for _, cells in above[-4:] if any(_cell(cells, place) for place in places)]
    if not rows:
        return [str(place + 1) for place in range(width)], 0

    def merit(number: int) -> tuple[int, bool, int]:
        cells = rows[number]
        known = sum(names.is_known_name(cell) and len(cell) < 30 for cell in cells)
        return sum(bool(_cell(cells, place)) for place in places), known > 0, known * 10 + number

    main = rows[max(range(len(rows)), key=merit)]
    header = [
        _cell(main, place) or str(place + 1) for place in range(max(width if len(main) < 2 else 0, len(main)))
    ]
    others, repeats = (
        [cells for cells in rows if cells is not main and len(cells) == len(main)],
        Counter(header),
    )
    return [
        " ".join([name, *(cells[i] for cells in others)]).strip() if repeats[name] > 1 else name
        for i, name in enumerate(header)
    ], 1 + len(others)


def _date_column(rows: list[Row]) -> tuple[int | None, bool]:
    """Its place, and whether it holds a spreadsheet's counts of days."""
    sample = [cells for _, cells in rows[:SAMPLE_ROWS]]
    named = {
        place
        for cells in sample[:30]
        for place, cell in enumerate(cells)
        if len(cell) < 30 and names.names_dates(cell)
    }

    def merit(place: int) -> tuple[bool, bool, bool, bool, int]:
        column = [_cell(cells, place) for cells in sample]
        found = [cell for cell in column if split_date(cell, place in named)]
        spelled = any(not cell.replace(".", "", 1).isdecimal() for cell in found)
        # A large volume can look like Unix time, so bare numbers must come first or be named as dates.
        usable = bool(found) and (
            spelled or ((place == 0 or place in named) and 2 * len(found) > sum(map(is_number, column)))
        )
        return usable, len(set(found)) > 1, spelled, place in named, -place

    best = max(range(min(max(map(len, sample)), 50)), key=merit)
    return (best, best in named) if merit(best)[0] else (None, False)


def _undated(rows: list[Row]) -> Table:
    """Numbers alone, in the order of the file."""
    start = next((n for n, (_, cells) in enumerate(rows) if any(map(is_number, cells))), len(rows))
    if start == len(rows):
        raise InputError("it has no data")
    header, used = _header(rows[:start], len(rows[start][1]), None)
    for line, cells in rows[start:]:
        odd = [cell for cell in cells if not is_number(cell) and not is_missing(cell)]
        if odd or any(map(names.names_dates, header)) or len(cells) != len(header):
            raise InputError(f"line {line}: {(odd or cells)[0]!r} is not a date like 2024-01-31")
    return Table(header, rows[start:], pd.RangeIndex(len(rows) - start), None, start - used)


def find_table(rows: list[Row], dayfirst: bool | None) -> Table:
    if not rows:
        raise InputError("it has no data")
    place, excel = _date_column(rows)
    if place is None:
        return _undated(rows)
    spellings = [split_date(_cell(cells, place), excel) for _, cells in rows]
    dated = [n for n, spelling in enumerate(spellings) if spelling]
    # A title may hold a date too, but no number beside it.
    with_numbers = [
        n for n in dated if any(is_number(cell) for i, cell in enumerate(rows[n][1]) if i != place)
    ]
    if not with_numbers:
        raise InputError("it has no data: no row has both a date and a number")
    start = with_numbers[0]
    while start and spellings[start - 1] and len(rows[start - 1][1]) == len(rows[start][1]):
        start -= 1
    width = Counter(len(rows[n][1]) for n in with_numbers[:SAMPLE_ROWS]).most_common(1)[0][0]
    header, used = _header(rows[:start], width, place)
    for number, (line, cells) in enumerate(rows):
        text, has_number = (
            _cell(cells, place),
            any(is_number(cell) for i, cell in enumerate(cells) if i != place),
        )
        is_inside, is_like_data = (
            start < number < dated[-1],
            len(cells) == width and sum(map(str.isdigit, text)) > 3,
        )
        if not spellings[number] and has_number and (is_inside or is_like_data):
            raise InputError(f"line {line}: {text!r} is not a date like 2024-01-31")
        if spellings[number] and number >= start and any(cells[len(header) :]):
            raise InputError(f"line {line}: {len(cells)} fields, but the header has {len(header)}")
    kept = [n for n in dated if n >= start]
    body = [rows[n] for n in kept]
    index = parse_dates(
        [s for n in kept if (s := spellings[n])],
        [cells[place] for _, cells in body],
        [line for line, _ in body],
        dayfirst,
    )
    return Table(header, body, index, place, len(rows) - len(body) - used)
