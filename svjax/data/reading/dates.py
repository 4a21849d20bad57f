"""Dates in any common spelling. Whether the day or the month comes first is settled for a whole column."""

import datetime
import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

import pandas as pd
from dateutil import parser

from svjax.exceptions import InputError

# How each month's name begins in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = [
    re.compile(beginning)
    for beginning in (
        "jan|ene|gen",
        "fe[bv]",
        "mar|mrz|maer|maa|mrt",
        "a[pvb]r",
        "ma[yig]|mei",
        "jun|juin|giu",
        "jul|juil|lug",
        "aug|aou|ago",
        "se[pt]",
        "o[cktu]t",
        "nov",
        "d[ei][cz]",
    )
]
_ERAS = {"令和": 2018, "R": 2018, "平成": 1988, "H": 1988, "昭和": 1925, "S": 1925}
_TIME = re.compile(
    r"(?:[T ,]+|(?<=日))(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?)"
    r" ?(?:Z|[A-Z]{2,5})? ?(?:[+-]\d\d?(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(
    r"^[^\W\d]{2,10}\.?,? (?=.*\d.*\d{4})(?=\d+\D+\d+\D+\d|.*[^\W\d]{3})| ?\([^\W\d]{1,3}\)"
)
_ERA = re.compile(rf"({'|'.join(_ERAS)})\.? ?(\d\d?|元)[年./-](\d\d?)[月./-](\d\d?)日?")
_NUMERIC = re.compile(r"(\d{1,4}) ?([-/.]| |[年년]) ?(\d\d?) ?(?:\2|[月월]) ?(\d{1,4})[日일.]?")
_NAMED = re.compile(
    r"(?:(\d{1,4})(?:st|nd|rd|th|er)?[-./ ]*(?:de )?)?([^\W\d]{3,10})[-./, ]*(?:de )?"
    r"(\d{1,4})(?:(?:st|nd|rd|th)?[-/, ]+(\d{2,4}))?"
)
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_EXCEL_DAYS, _UNIX_SECONDS = range(10_000, 80_000), range(10**8, 4 * 10**9)


class Spelling(NamedTuple):
    numbers: tuple[int, int, int]
    orders: tuple[str, ...]  # those in which the numbers may stand
    time: str = ""


def _from_count(digits: str, excel: bool) -> Spelling | None:
    count = int(digits)
    if len(digits) == 8 and 1700 < count // 10_000 < 2200:
        return Spelling((count // 10_000, count // 100 % 100, count % 100), ("ymd",))
    seconds = next(
        (count // 1000**power for power in range(4) if count // 1000**power in _UNIX_SECONDS), None
    )
    if excel and count in _EXCEL_DAYS:
        seconds = (count - 25_569) * 86_400
    if seconds is None:
        return None
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
    return Spelling((moment.year, moment.month, moment.day), ("ymd",), str(moment.time()))


def _from_name(match: re.Match[str]) -> Spelling | None:
    before, name, after, last = match.groups()
    name = unicodedata.normalize("NFKD", name.casefold()).encode("ascii", "ignore").decode()
    month = next((number for number, beginning in enumerate(_MONTHS, 1) if beginning.match(name)), None)
    if month is None or bool(before) == bool(last):
        return None
    first, second = (before, after) if before else (after, last)
    return Spelling((int(first), month, int(second)), ("ymd",) if len(first) == 4 else ("dmy",))


def split_date(cell: str, excel: bool = False) -> Spelling | None:
    """With `excel`, a five-digit number is a spreadsheet's count of days."""
    if len(cell) > 60:
        return None
    if count := re.fullmatch(r"([0-9]{5,19})(\.0*)?", cell):
        return _from_count(count[1], excel)
    # An offset is dropped, not applied: a daily series belongs to its own market's calendar.
    time = _TIME.search(cell)
    text, found = _WEEKDAY.sub("", cell[: time.start()] if time else cell), None
    if time and len(text) == 8 and text.isdecimal():
        found = _from_count(text, False)
    elif match := _ERA.fullmatch(text):
        year = _ERAS[match[1]] + (1 if match[2] == "元" else int(match[2]))
        found = Spelling((year, int(match[3]), int(match[4])), ("ymd",))
    elif (match := _NUMERIC.fullmatch(text)) and (len(match[1]), len(match[4])) in {
        (4, 1),
        (4, 2),
        (1, 4),
        (2, 4),
        (1, 2),
        (2, 2),
    }:
        orders = (
            ("ymd",)
            if len(match[1]) == 4
            else ("dmy", "mdy")
            if len(match[4]) == 4
            else ("dmy", "mdy", "ymd")
        )
        found = Spelling((int(match[1]), int(match[3]), int(match[4])), orders)
    elif match := _NAMED.fullmatch(text):
        found = _from_name(match)
    return found._replace(time=time[1]) if found and time else found


def _day(spelling: Spelling, order: str) -> datetime.datetime | None:
    year, month, day = (
        spelling.numbers[place]
        for place in _ORDERS[order if order in spelling.orders else spelling.orders[0]]
    )
    if year < 100:
        year += 2000 if year <= datetime.date.today().year % 100 + 5 else 1900
    with suppress(ValueError):
        return datetime.datetime(year, month, day) if 1700 < year < 2200 else None
    return None


def _with_times(
    days: pd.DatetimeIndex, spellings: list[Spelling], cells: list[str], lines: list[int]
) -> pd.DatetimeIndex:
    """Times are kept only in a series with several rows on most days."""
    if days.duplicated(keep=False).mean() < 0.5:
        return days
    offsets = {"": datetime.timedelta()}
    for spelling, cell, line in zip(spellings, cells, lines, strict=True):
        try:
            if spelling.time not in offsets:
                offsets[spelling.time] = (
                    parser.parse(spelling.time, default=datetime.datetime.min) - datetime.datetime.min
                )
        except (ValueError, OverflowError):
            raise InputError(f"line {line}: {cell!r} has no valid time") from None
    return days + pd.to_timedelta([offsets[spelling.time] for spelling in spellings])


def parse_dates(
    spellings: list[Spelling], cells: list[str], lines: list[int], dayfirst: bool | None
) -> pd.DatetimeIndex:
    possible = {order for spelling in spellings if spelling.orders[1:] for order in spelling.orders} or {
        "ymd"
    }
    orders = sorted(possible) if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    readings = [[_day(spelling, order) for spelling in spellings] for order in orders]
    if not (valid := [pd.DatetimeIndex(days) for days in readings if None not in days]):
        place = min(readings, key=lambda days: days.count(None)).index(None)
        raise InputError(
            f"line {lines[place]}: {cells[place]!r} is not a date, if it is written like the others"
        )
    valid = [days for days in valid if days.is_monotonic_increasing or days.is_monotonic_decreasing] or valid
    for other in (days for days in valid if not days.equals(valid[0])):
        place = int((other != valid[0]).argmax())
        raise InputError(
            f"line {lines[place]}: {cells[place]!r} could be {valid[0][place]:%d %B %Y} or {other[place]:%d %B %Y}; "
            "say whether the day comes first with dayfirst= (--dayfirst or --no-dayfirst)"
        )
    return _with_times(valid[0], spellings, cells, lines).rename("date")
