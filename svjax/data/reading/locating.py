"""Finding the table in a file's rows: where it starts and ends, its header and its dates."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.data import names
from svjax.data.dates import Spelled, is_time, month_named, parse_dates, spell, split_date
from svjax.data.reading.cells import SAMPLE_ROWS, Sheet, cell
from svjax.data.reading.numbers import is_missing, is_number
from svjax.data.reading.table import Table, block_title, column_names, owners, without_notes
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
    return any(map(str.isalpha, "".join(figures))) and not any(map(is_number, cells))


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
    has_figures = all(
        any(is_number(text) for column in columns[a + 1 : b] for text in column) for a, b in bounds
    )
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
    return _side_by_side([_one_table(sheet.columns(*span), dayfirst) for span in bounds])


# Finding where a table keeps its dates: in one column, or spread over several.

Sample = list[list[str]]
_ROWS_ABOVE = 30
_MOST_COLUMNS = 50
_YEAR = re.compile(r"1[789]\d\d|2[01]\d\d")
_SMALL = re.compile(r"\d\d?")


class Dating(NamedTuple):
    parts: dict[str, int]  # the column of the "date", or of the "year", "month" and so on; and of the "time"
    named: bool  # whether bare numbers count as dates

    @property
    def places(self) -> set[int]:
        return set(self.parts.values())

    def cells(self, sheet: Sheet) -> np.ndarray:
        """Each row's date as one text."""
        columns = {part: sheet.column(place) for part, place in self.parts.items()}
        if list(columns) == ["date"]:
            return columns["date"]
        rows = zip(*columns.values(), strict=True)
        return np.fromiter(
            (_joined(dict(zip(columns, row, strict=True))) for row in rows), object, len(sheet)
        )


def _clock(parts: dict[str, str]) -> str:
    if "hour" in parts and parts["hour"].isdecimal():
        return f"{parts['hour']}:{parts.get('minute', '0').zfill(2)}"
    for form in ("hhmm", "hhmmss"):
        if parts.get(form, "").isdecimal():
            return ":".join(re.findall("..", parts[form].zfill(len(form))))
    return parts.get("time", "")


def _joined(parts: dict[str, str]) -> str:
    if "date" in parts:
        date = parts["date"]
    elif "quarter" in parts:
        date = f"{parts['year']}Q{parts['quarter'].lstrip('Qq0')}"
    else:
        month = parts["month"].lstrip("M") if parts["month"][1:].isdecimal() else parts["month"]
        date = f"{parts['year']}-{month if month.isdecimal() else month_named(month) or month}"
        date += f"-{parts['day']}" if "day" in parts else ""
    return f"{date} {time}" if (time := _clock(parts)) else date


def _headings(sample: Sample) -> dict[int, list[str]]:
    """The short texts near the top of each column."""
    found: dict[int, list[str]] = {}
    for cells in sample[:_ROWS_ABOVE]:
        for place, text in enumerate(cells[:_MOST_COLUMNS]):
            if 0 < len(text) < 30 and not is_number(text):
                found.setdefault(place, []).append(text)
    return found


def _counts_periods(column: list[str]) -> bool:
    """Years, or months written like 201701, that mostly follow one another."""
    found = [split_date(text, True) for text in column if is_number(text)]
    spellings = [date[0] for date in found if date and date[0].span != "day"]
    months = [12 * spelling.numbers[0] + spelling.numbers[1] for spelling in spellings]
    steps = [abs(after - before) in (1, 3, 12) for before, after in pairwise(months) if after != before]
    return 2 * len(spellings) > len(found) and 2 * sum(steps) > len(steps)


def _one_column(sample: Sample, headings: dict[int, list[str]], width: int) -> tuple[Dating, str] | None:
    """And whether it holds days or longer spans."""

    def merit(place: int) -> tuple[bool, bool, bool, bool, bool, bool, int]:
        column = [cell(cells, place) for cells in sample]
        texts = headings.get(place, [])
        named = any(map(names.names_dates, texts))
        is_figure = any(names.names_prices(text) or names.names_returns(text) for text in texts[-1:])
        could_count = any(map(names.names_periods, texts)) or (width > 1 and place < 2 and not is_figure)
        named = named or (could_count and _counts_periods(column))
        found = {text: date[0] for text in column if (date := split_date(text, named))}
        count = sum(text in found for text in column)
        spelled = any(not text.replace(".", "", 1).isdecimal() for text in found)
        days = sum(spelling.span == "day" for spelling in found.values()) > len(found) / 2
        # A large volume can look like Unix time, so bare numbers must come first or be named as dates.
        # A few release dates may stand above a column of figures.
        is_mostly_dates = 2 * count > sum(map(is_number, column))
        leads = (place == 0 or named) and is_mostly_dates
        usable = bool(found) and (leads or (spelled and (days or is_mostly_dates)))
        return usable, len(found) > 1, is_mostly_dates, days, spelled, named, -place

    usable, _, _, days, _, named, place = max(map(merit, range(width)))
    return (Dating({"date": -place}, named), "day" if days else "longer") if usable else None


def _mostly(rows: Sample, place: int, test: Callable[..., object]) -> bool:
    return sum(bool(test(cell(cells, place))) for cells in rows) > 0.8 * len(rows)


def _several_columns(sample: Sample, headings: dict[int, list[str]], width: int) -> Dating | None:
    """By their names, or else a year, a month and a day side by side."""
    parts = {
        part: place
        for place, texts in sorted(headings.items(), reverse=True)
        for text in texts
        if (part := names.calendar_part(text)) in ("year", "quarter", "month", "day")
    }
    for year in [parts["year"]] if "year" in parts else range(min(width - 2, 3)):
        rows = [cells for cells in sample if _YEAR.fullmatch(cell(cells, year))]
        if 2 * len(rows) < sum(any(map(is_number, cells)) for cells in sample) or not rows:
            continue
        found = {"year": year}
        for part, most, beside in (("month", 12, year + 1), ("day", 31, year + 2)):
            place = parts.get(part, beside if "year" not in parts and beside < width - 1 else -1)
            if place >= 0 and _mostly(rows, place, lambda text, most=most: _is_part(text, most)):
                found[part] = place
        if "month" in found:
            return Dating(found, False)
        place = parts.get("quarter", year + 1)
        if "quarter" in parts or _mostly(rows, place, re.compile(r"[Qq]0?[1-4]").fullmatch):
            return Dating({"year": year, "quarter": place}, False)
        if _mostly(rows, year + 1, re.compile(r"M\d\d").fullmatch):
            return Dating({"year": year, "month": year + 1}, False)
    return None


def _is_part(text: str, most: int) -> bool:
    if _SMALL.fullmatch(text):
        return 1 <= int(text) <= most
    return most == 12 and (month_named(text) is not None or bool(re.fullmatch(r"M\d\d", text)))


def _time_columns(
    sample: Sample, headings: dict[int, list[str]], width: int, dating: Dating
) -> dict[str, int]:
    dates = dating.cells(Sheet.of(enumerate(sample)))
    found = [(split_date(date, dating.named), cells) for date, cells in zip(dates, sample, strict=True)]
    rows = [cells for date, cells in found if date and date[0].span == "day"]
    # Where no date repeats there are no times to find, and HR is a ticker.
    if (
        len({date[0] for date, _ in found if date}) >= len(rows)
        or len({date[1] for date, _ in found if date}) > 1
    ):
        return {}
    parts = {names.calendar_part(text): place for place, texts in headings.items() for text in texts}
    for place in (place for place in range(width) if place not in dating.places):
        if _mostly(rows, place, is_time):
            return {"time": place}
        if place in (parts.get("time"), parts.get("hour")) and _mostly(
            rows, place, re.compile(r"\d{1,6}").fullmatch
        ):
            longest = max(len(cell(cells, place)) for cells in rows)
            if longest <= 2:
                return {"hour": place, **({"minute": parts["minute"]} if "minute" in parts else {})}
            return {"hhmmss" if longest > 4 else "hhmm": place}
    return {}


def find_dating(sheet: Sheet) -> Dating | None:
    sample = sheet.sample()
    headings = _headings(sample)
    width = min(max(map(len, sample)), _MOST_COLUMNS)
    dating, span = _one_column(sample, headings, width) or (None, "")
    if span != "day":
        dating = _several_columns(sample, headings, width) or dating
    if dating is None:
        return None
    return dating._replace(parts={**dating.parts, **_time_columns(sample, headings, width, dating)})
