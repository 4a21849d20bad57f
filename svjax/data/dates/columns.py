"""A column of dates. Whether the day or the month comes first is settled for the whole column."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svjax.data.dates.spellings import Spelling, seconds_of, split_date
from svjax.exceptions import InputError

_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_OFFSET = re.compile(r"(?<=:\d\d) ?([+-])(\d\d):?(\d\d)?$")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_NO_DAY = np.iinfo(np.int64).min


class Spelled(NamedTuple):
    """Each row's day, as a place among the distinct `spellings` or -1, and its time."""

    spellings: list[Spelling]
    places: np.ndarray
    seconds: np.ndarray  # NaN for a time that no clock shows

    def rows(self, which: np.ndarray) -> "Spelled":
        used, places = np.unique(self.places[which], return_inverse=True)
        return Spelled([self.spellings[place] for place in used], places, self.seconds[which])

    def spans(self) -> np.ndarray:
        """For each row "day", "month", "quarter" or "year"; or "" if it has no date."""
        return np.array([*(spelling.span for spelling in self.spellings), ""], object)[self.places]


def _with_numbered_quarters(spellings: list[Spelling], cells: Any, places: np.ndarray) -> list[Spelling]:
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
    places = np.full(len(cells), -1)
    seconds = np.zeros(len(cells))
    for row, cell in enumerate(cells):
        if found := split_date(cell, named):
            places[row] = known.setdefault(found[0], len(known))
            seconds[row] = seconds_of(found[1])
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
    others = [days for days in readings if not any(days is own for own in monthly)]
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
