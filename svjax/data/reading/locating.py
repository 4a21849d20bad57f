"""Finding the table in a file's rows: where it starts and ends, its header and its dates."""

from collections import Counter
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import pandas as pd

from svjax.data import names
from svjax.data.dates.columns import Spelled, parse_dates, spell
from svjax.data.dates.spellings import split_date
from svjax.data.reading.dating import find_dating
from svjax.data.reading.headers import block_title, column_names, owners, without_notes
from svjax.data.reading.numbers import is_missing, is_number
from svjax.data.reading.sheet import SAMPLE_ROWS, Sheet, cell
from svjax.data.reading.table import Table
from svjax.exceptions import InputError

_HEADER_ROWS = 8


def _undated(sheet: Sheet) -> Table:
    """Numbers alone, in the order of the file."""
    start = next((n for n in range(len(sheet)) if any(map(is_number, sheet.row(n)))), None)
    if start is None:
        raise InputError("it has no data")
    header, used = column_names(sheet.sample(start), int(sheet.widths[start]), set())
    promises_dates = any(names.names_dates(name) or names.names_periods(name) for name in header)
    for number in range(start, len(sheet)):
        cells = sheet.row(number)
        odd = [text for text in cells if not is_number(text) and not is_missing(text)]
        if odd or promises_dates or len(cells) != len(header):
            raise InputError(
                f"line {sheet.lines[number]}: {(odd or cells)[0]!r} is not a date like 2024-01-31"
            )
    return Table(
        header, sheet.rows(slice(start, None)), pd.RangeIndex(len(sheet) - start), set(), start - used
    )


def _has_number(cells: list[str], date_columns: set[int]) -> bool:
    return any(is_number(text) for place, text in enumerate(cells) if place not in date_columns)


def _is_heading(cells: list[str], date_columns: set[int]) -> bool:
    figures = [text for place, text in enumerate(cells) if place not in date_columns and not is_missing(text)]
    return bool(figures) and not any(map(is_number, cells))


def _starts_again(sheet: Sheet, spelled: Spelled, rows: np.ndarray, later: int) -> bool:
    """Whether row `later` gives other figures for a date among `rows`, under the same names if it has any."""
    same = rows[
        (spelled.places[rows] == spelled.places[later]) & (spelled.seconds[rows] == spelled.seconds[later])
    ]

    def words(row: int) -> list[str]:
        return [text for text in sheet.row(row) if not is_number(text) and not is_missing(text)]

    if not same.size or sheet.row(same[0]) == sheet.row(later):
        return False
    # A column that held one whole number so far, and now another, numbers the securities.
    pairs = enumerate(zip(sheet.row(same[0]), sheet.row(later), strict=False))
    changed = [place for place, (first, second) in pairs if first != second and first.isdecimal()]
    is_next_security = any(len(set(sheet.rows(rows[:SAMPLE_ROWS]).column(place))) == 1 for place in changed)
    return words(same[0]) == words(later) and not is_next_security


def _end(sheet: Sheet, spelled: Spelled, start: int, date_columns: set[int]) -> int:
    """The row at which a second table begins, or the number of rows. Notes and repeated headers end nothing."""
    spans = spelled.spans()
    above = sheet.sample(start)[-4:]
    dated = start + np.flatnonzero(spans[start:] != "")
    breaks = np.flatnonzero(np.diff(sheet.lines[dated]) > 1)
    # A file that has an empty line after every row marks nothing by them.
    breaks = breaks if 2 * len(breaks) < len(dated) else np.flatnonzero(np.diff(dated) > 1)
    for count, place in enumerate([*breaks.tolist(), len(dated) - 1]):
        last = int(dated[place])
        is_final = place == len(dated) - 1
        following = len(sheet) if is_final else int(dated[place + 1])
        between = [sheet.row(number) for number in range(last + 1, min(following, last + SAMPLE_ROWS))]
        headings = [
            n for n, cells in enumerate(between) if _is_heading(cells, date_columns) and cells not in above
        ]
        if is_final:
            has_figures = headings and any(_has_number(cells, set()) for cells in between[headings[0] :])
            return last + 1 if has_figures and not _has_number(between[0], date_columns) else len(sheet)
        renamed = any(len(between[n]) > 1 and all(between[n][1:]) for n in headings[-1:])
        repeats = count < SAMPLE_ROWS and _starts_again(sheet, spelled, dated[: place + 1], following)
        is_new = repeats or spans[following] != spans[start] or (renamed and headings[-1] == len(between) - 1)
        # Figures without a date, straight after the table, are damage to report and no title.
        if is_new and not any(_has_number(cells, date_columns) for cells in between[:1]):
            return last + 1
    return len(sheet)


def _check_rows(sheet: Sheet, dates: np.ndarray, is_dated: np.ndarray, table: Table, width: int) -> None:
    """A row that looks like data must have a date, and no more fields than the header."""
    first, last = np.flatnonzero(is_dated)[[0, -1]]
    for number in np.flatnonzero(~is_dated).tolist():
        cells = sheet.row(number)
        is_like_data = len(cells) == width and sum(map(str.isdigit, dates[number])) > 3
        if (first < number < last or is_like_data) and _has_number(cells, table.date_columns):
            raise InputError(f"line {sheet.lines[number]}: {dates[number]!r} is not a date like 2024-01-31")
    for number in np.flatnonzero(table.sheet.widths > len(table.header)).tolist():
        if any((cells := table.sheet.row(number))[len(table.header) :]):
            raise InputError(
                f"line {table.sheet.lines[number]}: {len(cells)} fields, but the header has {len(table.header)}"
            )


def _stacked_from(spans: np.ndarray) -> int | None:
    """The first row of the last frequency, where years, quarters and months follow each other with no heading
    between."""
    rows = np.flatnonzero(spans != "")
    changes = np.flatnonzero(spans[rows[1:]] != spans[rows[:-1]]) + 1
    if not changes.size or len(changes) > 2 or np.diff([0, *changes, len(rows)]).min() < 2:
        return None
    is_stacked = " ".join(spans[rows[np.r_[0, changes]]]) in (
        "year quarter",
        "year month",
        "quarter month",
        "year quarter month",
    )
    return int(rows[changes[-1]]) if is_stacked and (rows[changes] - rows[changes - 1] == 1).all() else None


def _one_table(sheet: Sheet, dayfirst: bool | None) -> Table:
    if not len(sheet):
        raise InputError("it has no data")
    if (dating := find_dating(sheet)) is None:
        return _undated(sheet)
    dates = dating.cells(sheet)
    places = dating.places
    spelled = spell(dates, dating.named)
    spans = spelled.spans()
    if finest := _stacked_from(spans):
        top = np.arange(np.argmax(spans != ""))
        table = _one_table(sheet.rows(np.r_[top, finest : len(sheet)]), dayfirst)
        return replace(
            table,
            skipped=table.skipped + finest - len(top),
            slower=_one_table(sheet.rows(slice(finest)), dayfirst),
        )
    # A title may hold a date too, but no number beside it.
    with_numbers = (n for n in map(int, np.flatnonzero(spans != "")) if _has_number(sheet.row(n), places))
    if not (opening := list(islice(with_numbers, SAMPLE_ROWS))):
        raise InputError("it has no data: no row has both a date and a number")
    span = Counter(spans[opening[:9]]).most_common(1)[0][0]
    start = next(number for number in opening if spans[number] == span)
    while start and spans[start - 1] == span and sheet.widths[start - 1] == sheet.widths[start]:
        start -= 1
    end = _end(sheet, spelled, start, places)
    width = Counter(int(sheet.widths[n]) for n in opening if n < end).most_common(1)[0][0]
    headings = without_notes(sheet.sample(start), places)
    header, used = column_names(headings, width, places)
    is_dated = (spans[:end] == span) & (np.arange(end) >= start)
    kept = np.flatnonzero(is_dated)
    rest = next(
        (int(sheet.lines[end]) for n in range(end, len(sheet)) if _has_number(sheet.row(n), places)), None
    )
    table = Table(header, sheet.rows(kept), pd.Index([]), places, len(sheet) - len(kept) - used, rest)
    _check_rows(sheet.rows(slice(end)), dates, is_dated, table, width)
    table = replace(table, index=parse_dates(spelled.rows(kept), dates[kept], table.sheet.lines, dayfirst))
    figures = [place for place in range(len(header)) if place not in places]
    return replace(table, above=sheet.sample(start), owners=owners(headings, header, figures))


def _block_starts(sheet: Sheet) -> list[int]:
    """The columns of dates, if each has figures of its own to its right, and no date in it comes twice."""
    sample = sheet.sample()
    starts = []
    if len(width := max(sample, key=len)) < 4:
        return []
    columns = [[text for cells in sample if (text := cell(cells, place))] for place in range(len(width))]
    for place, column in enumerate(columns):
        named = any(map(names.names_dates, column[:_HEADER_ROWS]))
        if place and not named and not any(split_date(text) and not is_number(text) for text in column[-1:]):
            continue
        dates = [text for text in column if split_date(text, named)][_HEADER_ROWS // 4 :]
        if 2 * len(dates) >= len(column) - _HEADER_ROWS and 0 < 0.9 * len(dates) <= len(set(dates)):
            starts.append(place)
    bounds = pairwise([*starts, len(columns)])
    has_figures = all(any(is_number(text) for own in columns[a + 1 : b] for text in own) for a, b in bounds)
    return starts if starts[1:] and starts[0] == 0 and has_figures else []


def _side_by_side(blocks: list[Table]) -> Table:
    """The first block, with every block's series as its parts."""
    parts: dict[str, Table] = {}
    for number, block in enumerate(blocks, 1):
        columns = block.numeric_columns()
        if any(names.is_field(name) and names.preference(name) > 0 for name in columns) or columns == ["2"]:
            found = {block_title(block.above, columns) or f"series {number}": block}
        else:
            found = block.securities() or {name: block.only([block.find(name)]) for name in columns}
        if repeated := found.keys() & parts.keys():
            raise InputError(f"more than one of its blocks of columns is named {repeated.pop()!r}")
        parts |= found
    return replace(blocks[0], blocks=parts)


def find_table(sheet: Sheet, dayfirst: bool | None) -> Table:
    if not len(sheet) or not (starts := _block_starts(sheet)):
        return _one_table(sheet, dayfirst)
    bounds = pairwise([*starts, int(sheet.widths.max())])
    return _side_by_side([_one_table(sheet.columns(*own), dayfirst) for own in bounds])
