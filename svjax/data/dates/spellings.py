"""One cell as a day, a month, a quarter or a year, in any common spelling, with its time of day."""

import datetime
import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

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
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?|\d\d?[- ]?[AaPp][Mm]"
_ZONE = r" ?(?:Z|[A-Z]{2,5})? ?(?:[+-]\d\d?(?::?\d\d)?)?$"
_TIME = re.compile(rf"(?:[T ,]+|(?<=日))({_CLOCK}|(?<=\d{{8}}[T ])\d{{4}}(?:\d\d)?){_ZONE}")
_TIME_ALONE = re.compile(rf"({_CLOCK}){_ZONE}")
_TIME_PARTS = re.compile(r"(\d\d?)(?::?(\d\d)(?::?(\d\d(?:\.\d+)?))?)?[- ]?([ap]m)?")
_WEEKDAY = re.compile(
    r"^[^\W\d]{2,10}\.?,? (?=.*\d.*\d{4})(?=\d+\D+\d+\D+\d|.*[^\W\d]{3})| ?\([^\W\d]{1,3}\)"
)
_ERA = re.compile(rf"({'|'.join(_ERAS)})\.? ?(\d\d?|元)[年./-](\d\d?)[月./-](\d\d?)日?")
_NUMERIC = re.compile(r"(\d{1,4}) ?([-/.]| |[年년]) ?(\d\d?) ?(?:\2|[月월]) ?(\d{1,4})[日일.]?")
_NAMED = re.compile(
    r"(?:(\d{1,4})(?:st|nd|rd|th|er)?[-./ ]*(?:de )?)?([^\W\d]{3,10})[-./, ]*(?:de )?"
    r"(\d{1,4})(?:(?:st|nd|rd|th)?[-/, ]+(\d{2,4}))?"
)
_YEAR = r"(?P<year>1[789]\d\d|2[01]\d\d)"
_MONTH_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}(?:[-/: ]|[- ]?[Mm]|[年년] ?)(?P<month>\d\d?)[月월]?",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"(?P<month>[^\W\d]{{3,10}})[-./, ]*(?:de )?{_YEAR}",
        rf"{_YEAR}[-./ ]*(?P<month>[^\W\d]{{3,10}})\.?",
        r"(?P<month>[^\W\d]{3,10})[-']+(?P<year>\d\d)",
    )
]
# These could be plain numbers, so they count only in a column that is known to hold dates.
_BARE_MONTH_FORMS = [
    re.compile(form) for form in (rf"{_YEAR}\.?(?P<month>\d\d)", rf"(?P<month>\d\d)\.{_YEAR}")
]
_QUARTER_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"{_YEAR}[-/:. ]*[QT]0?(?P<quarter>[1-4])",
        rf"[QT](?P<quarter>[1-4])[-/. ]*{_YEAR}",
        rf"(?P<quarter>[1-4])[QT][-/. ]*{_YEAR}",
    )
]
_WEEK = re.compile(rf"{_YEAR}[- ]?[Ww](?P<week>\d\d?)")
_MARKED_YEAR = re.compile(rf"{_YEAR}[Yy年년]")
_COUNT = re.compile(r"([0-9]{4,19})(\.0*)?")
_EXCEL_DAYS = range(10_000, 80_000)
_UNIX_SECONDS = range(10**8, 4 * 10**9)


class Spelling(NamedTuple):
    numbers: tuple[int, int, int]
    orders: tuple[str, ...] = ("ymd",)  # those in which the numbers may stand
    span: str = "day"


def month_named(name: str) -> int | None:
    name = unicodedata.normalize("NFKD", name.casefold()).encode("ascii", "ignore").decode()
    return next((number for number, beginning in enumerate(_MONTHS, 1) if beginning.match(name)), None)


def _packed_day(digits: str) -> Spelling | None:
    year = int(digits[:4])
    month = int(digits[4:6])
    day = int(digits[6:8])
    return Spelling((year, month, day)) if 1700 < year < 2200 else None


def _from_count(digits: str, named: bool) -> tuple[Spelling, str] | None:
    """Digits alone: a year, a packed date with or without its time, Unix time, or a spreadsheet's day."""
    count = int(digits)
    if len(digits) == 4:
        return (Spelling((count, 1, 1), span="year"), "") if named and 1700 < count < 2200 else None
    if len(digits) in (8, 12, 14) and (packed := _packed_day(digits)):
        return packed, digits[8:]
    scaled = (count // 1000**power for power in range(4))
    seconds = next((value for value in scaled if value in _UNIX_SECONDS), None)
    if named and count in _EXCEL_DAYS:
        seconds = (count - 25_569) * 86_400
    if seconds is None:
        return None
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
    return Spelling((moment.year, moment.month, moment.day)), str(moment.time())


def _from_name(match: re.Match[str]) -> Spelling | None:
    before, name, after, last = match.groups()
    if (month := month_named(name)) is None or bool(before) == bool(last):
        return None
    first, second = (before, after) if before else (after, last)
    return Spelling((int(first), month, int(second)), ("ymd",) if len(first) == 4 else ("dmy",))


def _from_numbers(first: str, second: str, third: str) -> Spelling | None:
    numbers = int(first), int(second), int(third)
    if len(first) == 4 and len(third) <= 2:
        return Spelling(numbers)
    if len(first) <= 2 and len(third) in (2, 4):
        return Spelling(numbers, ("dmy", "mdy") if len(third) == 4 else ("dmy", "mdy", "ymd"))
    return None


def _period(text: str, named: bool) -> Spelling | None:
    for form in (*_MONTH_FORMS, *(_BARE_MONTH_FORMS if named else ())):
        if match := form.fullmatch(text):
            month = int(match["month"]) if match["month"].isdecimal() else month_named(match["month"])
            if month and month <= 12:
                return Spelling((int(match["year"]), month, 1), span="month")
    for form in _QUARTER_FORMS:
        if match := form.fullmatch(text):
            return Spelling((int(match["year"]), 3 * int(match["quarter"]) - 2, 1), span="quarter")
    if match := _MARKED_YEAR.fullmatch(text):
        return Spelling((int(match["year"]), 1, 1), span="year")
    if (match := _WEEK.fullmatch(text)) and 1 <= int(match["week"]) <= 53:
        monday = datetime.date.fromisocalendar(int(match["year"]), 1, 1)
        monday += datetime.timedelta(weeks=int(match["week"]) - 1)
        return Spelling((monday.year, monday.month, monday.day))
    return None


@lru_cache(maxsize=4096)
def _spelling(text: str, named: bool) -> Spelling | None:
    text = _WEEKDAY.sub("", text)
    if len(text) == 8 and text.isdecimal():
        return _packed_day(text)
    if match := _ERA.fullmatch(text):
        year = _ERAS[match[1]] + (1 if match[2] == "元" else int(match[2]))
        return Spelling((year, int(match[3]), int(match[4])))
    if match := _NUMERIC.fullmatch(text):
        return _from_numbers(match[1], match[3], match[4])
    if (match := _NAMED.fullmatch(text)) and (found := _from_name(match)):
        return found
    return _period(text, named)


def split_date(cell: str, named: bool = False) -> tuple[Spelling, str] | None:
    """The day and the time. In a column `named` as dates, a bare number may be a year, a month or a count of days."""
    if len(cell) > 60:
        return None
    if (count := _COUNT.fullmatch(cell)) and len(count[1]) != 6:
        return _from_count(count[1], named)
    # An offset is dropped, not applied: a daily series belongs to its own market's calendar.
    time = _TIME.search(cell)
    found = _spelling(count[1] if count else cell[: time.start()] if time else cell, named)
    return (found, time[1] if time else "") if found else None


def is_time(cell: str) -> bool:
    return bool(_TIME_ALONE.fullmatch(cell))


@lru_cache(maxsize=2**17)
def seconds_of(time: str) -> float:
    """Since midnight; NaN if no clock shows it."""
    if not (match := _TIME_PARTS.fullmatch(time.casefold().replace(",", "."))):
        return math.nan if time else 0.0
    hour, minute, second = (float(part or 0) for part in match.groups()[:3])
    if match[4] and hour <= 12:
        hour = hour % 12 + 12 * (match[4] == "pm")
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second < 61 and seconds <= 86_400 else math.nan
