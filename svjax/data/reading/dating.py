"""Finding where a table keeps its dates: in one column, or spread over several."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from svjax.data import names
from svjax.data.dates.spellings import is_time, month_named, split_date
from svjax.data.reading.numbers import is_number
from svjax.data.reading.sheet import Sheet, cell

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


def _mostly(rows: Sample, place: int, test: Callable[..., Any]) -> bool:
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
