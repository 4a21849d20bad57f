"""Dates in any common spelling. Whether the day or the month comes first is settled for a whole column."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.exceptions import InputError

# One cell as a day, a month, a quarter or a year, in any common spelling, with its time of day.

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


# A column of dates. Whether the day or the month comes first is settled for the whole column.

_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_OFFSET = re.compile(r"(?<=:\d\d) ?([+-])(\d\d):?(\d\d)?$")
_MANY_ROWS = 5000
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_NO_DAY = np.iinfo(np.int64).min


class Spelled(NamedTuple):
    """Each row's day, as a place among the distinct `spellings` or -1, and its time."""

    spellings: list[Spelling]
    places: np.ndarray
    seconds: np.ndarray  # NaN for a time that no clock shows

    def rows(self, which: np.ndarray) -> Spelled:
        places, used = pd.factorize(self.places[which], sort=True)
        return Spelled([self.spellings[place] for place in used], places, self.seconds[which])

    def spans(self) -> np.ndarray:
        """For each row "day", "month", "quarter" or "year"; or "" if it has no date."""
        return np.array([*(spelling.span for spelling in self.spellings), ""], object)[self.places]


def _with_numbered_quarters(
    spellings: list[Spelling], cells: pd.Series, places: np.ndarray
) -> list[Spelling]:
    """1995/01 to 1995/04 and then 1996/01, with never a later month, are quarters."""
    months = {place: spelling.numbers for place, spelling in enumerate(spellings) if spelling.span == "month"}
    if {month for _, month, _ in months.values()} != {1, 2, 3, 4} or len(months) < 5:
        return spellings
    if any(map(str.isalpha, cells[int(np.argmax(places == min(months)))])):
        return spellings
    quarters = {
        place: Spelling((year, 3 * number - 2, 1), span="quarter")
        for place, (year, number, _) in months.items()
    }
    return [quarters.get(place, spelling) for place, spelling in enumerate(spellings)]


def spell(cells: Sequence[str] | np.ndarray, named: bool = False) -> Spelled:
    """`named` says that the column is known to hold dates, so that bare numbers may be read as such."""
    known: dict[Spelling, int] = {}

    def each(texts: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
        found = (split_date(text, named) for text in texts)
        pairs = (
            (known.setdefault(date[0], len(known)), seconds_of(date[1])) if date else (-1, 0)
            for date in found
        )
        places, seconds = np.fromiter(pairs, (float, 2)).T
        return places.astype(int), seconds

    cells = np.asarray(cells, object)
    sample = cells[len(cells) // 2] if len(cells) > _MANY_ROWS else ""
    if split_date(sample) and (time := _TIME.search(sample)):
        # A long file repeats each day and each time of day, so each is read once, beside the sample's other half.
        cut = time.start()
        day_codes, days = pd.factorize(np.array([cell[:cut] for cell in cells], object))
        time_codes, times = pd.factorize(np.array([cell[cut:] for cell in cells], object))
        places, at_its_time = each(day + sample[cut:] for day in days)
        on_its_day, seconds = each(sample[:cut] + clock for clock in times)
        (its_place,), (its_seconds,) = each([sample])
        is_odd = ((places < 0) | (at_its_time != its_seconds))[day_codes] | (on_its_day != its_place)[
            time_codes
        ]
        places = places[day_codes]
        seconds = seconds[time_codes]
        places[is_odd], seconds[is_odd] = each(cells[is_odd])
    else:
        codes, distinct = pd.factorize(cells)
        places, seconds = (part[codes] for part in each(distinct))
    return Spelled(_with_numbered_quarters(list(known), cells, places), places, seconds)


def _day(spelling: Spelling, order: str) -> int:
    """Counted from 1970."""
    places = _ORDERS[order if order in spelling.orders else spelling.orders[0]]
    year, month, day = (spelling.numbers[place] for place in places)
    if year < 100:
        year += 2000 if year <= datetime.date.today().year % 100 + 5 else 1900
    with suppress(ValueError):
        if 1700 < year < 2200:
            return datetime.date(year, month, day).toordinal() - _EPOCH
    return _NO_DAY


def _readings(spelled: Spelled, dayfirst: bool | None) -> list[np.ndarray]:
    possible = {order for spelling in spelled.spellings if spelling.orders[1:] for order in spelling.orders}
    orders = sorted(possible or {"ymd"}) if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    return [np.array([_day(s, order) for s in spelled.spellings])[spelled.places] for order in orders]


def _as_index(days: np.ndarray, seconds: np.ndarray | None = None) -> pd.DatetimeIndex:
    moments = days.astype("datetime64[D]").astype("datetime64[us]")
    if seconds is not None:
        moments += np.round(seconds * 1e6).astype("timedelta64[us]")
    return pd.DatetimeIndex(moments, name="date")


def _is_ordered(days: np.ndarray) -> bool:
    steps = np.diff(days)
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _preferring_months(readings: list[np.ndarray]) -> list[np.ndarray]:
    """Dates that are all the first of a month are months, unless they could be one run of working days."""
    monthly = [days for days in readings if (_as_index(days).day == 1).all()]
    others = [days for days in readings if not any(days is months for months in monthly)]
    could_be_days = any(np.ptp(days) < 31 and (_as_index(days).day_of_week < 5).all() for days in others)
    return monthly if monthly and len(np.unique(monthly[0])) > 2 and not could_be_days else readings


def _has_times(days: np.ndarray, seconds: np.ndarray) -> bool:
    """Times are kept only in a series with several of them on most days."""
    if not seconds.any():
        return False
    moments = pd.Series(np.nan_to_num(seconds, nan=-1)).groupby(days, sort=False)
    return bool((moments.transform("max") > moments.transform("min")).mean() >= 0.5)


def _in_utc_if_clocks_went_back(dates: pd.DatetimeIndex, cells: np.ndarray) -> pd.DatetimeIndex:
    """An hour that came twice is told apart only by its offset."""
    if not (_OFFSET.search(cells[0]) and dates.has_duplicates):
        return dates
    found = [_OFFSET.search(cell) for cell in cells]
    minutes = np.array([int(f"{m[1]}1") * (60 * int(m[2]) + int(m[3] or 0)) if m else 0 for m in found])
    moved = (dates - pd.to_timedelta(minutes, "min")).tz_localize("UTC").rename(dates.name)
    return moved if moved.nunique() > dates.nunique() else dates


def possible_dates(spelled: Spelled) -> list[pd.DatetimeIndex]:
    """Every valid reading of a column in which each row has a date."""
    valid = [days for days in _readings(spelled, None) if days.min() > _NO_DAY]
    return [_as_index(days, np.nan_to_num(spelled.seconds)) for days in _preferring_months(valid)]


def parse_dates(
    spelled: Spelled, cells: np.ndarray, lines: np.ndarray, dayfirst: bool | None
) -> pd.DatetimeIndex:
    """A month, a quarter or a year is dated by its first day."""
    readings = _readings(spelled, dayfirst)
    if not (valid := [days for days in readings if days.min() > _NO_DAY]):
        row = int(min(readings, key=lambda days: np.sum(days == _NO_DAY)).argmin())
        raise InputError(f"line {lines[row]}: {cells[row]!r} is not a date, if it is written like the others")
    valid = _preferring_months([days for days in valid if _is_ordered(days)] or valid)
    for other in valid[1:]:
        if (differing := np.flatnonzero(other != valid[0])).size:
            row = differing[0]
            first, second = _as_index(np.array([valid[0][row], other[row]]))
            raise InputError(
                f"line {lines[row]}: {cells[row]!r} could be {first:%d %B %Y} or {second:%d %B %Y}; "
                "say whether the day comes first with dayfirst= (--dayfirst or --no-dayfirst)"
            )
    if not _has_times(valid[0], spelled.seconds):
        return _as_index(valid[0])
    if (invalid := np.flatnonzero(np.isnan(spelled.seconds))).size:
        raise InputError(f"line {lines[invalid[0]]}: {cells[invalid[0]]!r} has no valid time")
    return _in_utc_if_clocks_went_back(_as_index(valid[0], spelled.seconds), cells)
