"""Joining new days to the fitted series, whether there is one or several."""

from __future__ import annotations

from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svjax.data.extras import is_plain
from svjax.data.labels import TableLike, as_dates, check_order, gaps_in_days, label, period_of
from svjax.data.origin import AsRead, Basis, basis_of, column_behind, origin_of
from svjax.data.panel import checked_frame
from svjax.data.series import Data, to_series
from svjax.data.suspects import split_doubts
from svjax.exceptions import InputError, listed

_AGREEMENT = 1e-3  # of the series' scale, which allows for prices that were rounded again


def _numbered_on(old: pd.Series, new: pd.Series) -> pd.Series:
    """Days without labels follow the old ones, unless they begin with all of them."""
    if not isinstance(old.index, pd.RangeIndex):
        raise InputError(
            "new_y needs labels of the same kind as the fitted series'; pass dates with dates, or an "
            "array with an array"
        )
    head = new.to_numpy()[: len(old)]
    # Most days agreeing marks the whole series again, and then any that disagree are refused.
    is_whole = len(head) == len(old) and np.mean(np.isclose(head, old, 1e-6, 0)[old.notna()]) > 0.5
    start = old.index[0] if is_whole else old.index[-1] + old.index.step
    step = old.index.step
    return new.set_axis(pd.RangeIndex(start, start + step * len(new), step))


def _check_overlap(old: pd.Series, places: np.ndarray, again: pd.Series) -> None:
    """`places` has the rows in `old` of the days that came `again`, or -1."""
    before = np.where(places >= 0, old.to_numpy()[places], np.nan)
    tolerance = _AGREEMENT * np.sqrt(np.nanmean(old**2))
    differs = ~np.isclose(again, before, 0, tolerance, equal_nan=True)
    differs &= ~np.isnan(before) | (places < 0)  # a value that was missing is no revision
    # A return taken afresh from prices has none on its first day.
    differs &= again.notna().cummax().to_numpy()
    if differs.any():
        row = int(differs.argmax())
        raise InputError(
            f"new_y disagrees with the fitted series on {differs.sum():,} of the {len(again):,} days that they share: "
            f"at {label(again.index, row)} it has {again.iloc[row]:.6g}, and the fit {before[row]:.6g}. Its dates "
            "must come after the fit's, or repeat its values; if the history was revised or demeaned, fit it afresh"
        )


def _filled_and_later(old: pd.Series, new: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """For each day of `old`, the row of `new` that fills it or -1; and the days that follow. Others must repeat it."""
    if is_plain(new.index):
        new = _numbered_on(old, new)
    old_keys = as_dates(old.index)
    new_keys = as_dates(new.index)
    if old_keys is None or new_keys is None:
        old_keys = old.index
        new_keys = new.index
    try:
        skipped = int(np.sum(new_keys <= old_keys[-1]))
        places = old_keys.get_indexer(new_keys[:skipped]) if skipped else np.zeros(0, int)
        within = np.asarray(new_keys[:skipped] >= old_keys[0])
    except (TypeError, pd.errors.InvalidIndexError) as error:
        raise InputError(f"the labels of new_y cannot be compared with the fitted series': {error}") from None
    if not (new_keys.is_monotonic_increasing and new_keys.is_unique):
        raise InputError("the labels of new_y must increase")
    fillers = np.full(len(old), -1)
    fills = np.flatnonzero((places >= 0) & old.isna().to_numpy()[places] & new.notna().to_numpy()[:skipped])
    fillers[places[fills]] = fills
    if fills.size or skipped < len(new) or (skipped and places[-1] == len(old) - 1):
        _check_overlap(old, places[within], new.iloc[:skipped][within])
    later = new.iloc[skipped:]
    if isinstance(old.index, pd.DatetimeIndex):
        later = later.set_axis(
            new_keys[skipped:].tz_convert(old.index.tz) if old.index.tz else new_keys[skipped:]
        )
    return fillers, later


def _has_lost_its_first(past: pd.Series, new: pd.Series, read: AsRead) -> bool:
    """Whether the file's first price comes after the fit, so that the file alone gives that day no return."""
    dates = as_dates(past.index)
    prices = read.prices
    if prices is None or dates is None or not isinstance(prices.index, pd.DatetimeIndex):
        return False
    is_uncut = len(prices) == 1 or new.first_valid_index() == prices.index[1]
    return is_uncut and (dates.tz is None) == (prices.index.tz is None) and prices.index[0] > dates[-1]


def _carried_on(
    past: pd.Series, new: pd.Series, read: AsRead | None, basis: Basis | None
) -> tuple[pd.Series, Basis | None, list[str]]:
    """Returns that come straight from a file are scaled and demeaned as the fitted ones were, and gain their first."""
    new_basis = Basis() if read and read.returns.empty else basis_of(read, new)
    if read is None or new_basis is None:
        return new, basis if basis is None or new.isna().all() else basis._replace(last_price=None), []
    if basis and new_basis[:2] == (1, 0) and (read.prices is not None or basis.stretch == 1):
        new = basis.stretch * new + basis.shift
        new_basis = basis._replace(last_price=new_basis.last_price)
    if read.prices is None or not _has_lost_its_first(past, new, read):
        return new, new_basis, []
    first = read.prices.iloc[:1]
    doubts = []
    if basis is None or basis.last_price is None:
        day = label(first.index, 0)
        first = first * np.nan
        doubts.append(
            f"the new prices begin on {day}, and the fit does not know the price before, so that day's return is "
            "missing. Pass a file that begins on the fit's last day, or earlier"
        )
    else:
        first = new_basis.stretch * 100 * np.log(first / basis.last_price) + new_basis.shift
    new = pd.concat([first, new.drop(first.index, errors="ignore")]).sort_index()
    return new, new_basis._replace(last_price=float(read.prices.loc[: new.index[-1]].iloc[-1])), doubts


def _as_columns(old: Data, new_y: TableLike) -> pd.DataFrame:
    """In the fit's order. A file of one new price has no return of its own."""
    is_bare = isinstance(new_y, pd.Series | pd.DataFrame) and not len(new_y) and bool(new_y.attrs)
    if old.y.ndim == 1:
        return pd.DataFrame(new_y if is_bare else to_series(new_y, "new_y"))
    new: pd.DataFrame = new_y if is_bare else checked_frame(new_y, "new_y")
    if is_plain(new.columns) and new.shape[1] == old.y.shape[1]:
        return new.set_axis(old.y.columns, axis=1)
    if set(new.columns) != set(old.y.columns):
        raise InputError(f"new_y has the columns {listed(new)}, but the fit's were {listed(old.y)}")
    return new[old.y.columns]


def _file_doubts(new_y: TableLike, joined: pd.Series, later: int, is_percent: bool) -> list[str]:
    """The reader's; and a split among the new days, which a short file has too few days to show."""
    doubts = list(origin_of(new_y, joined).doubts)
    splits = split_doubts(joined.dropna()) if is_percent else {}
    days = {label(joined.index, row) for row in range(len(joined) - later, len(joined))}
    return doubts + [
        text for day, text in splits.items() if day in days and not any(day in doubt for doubt in doubts)
    ]


class Appended(NamedTuple):
    y: pd.Series | pd.DataFrame  # the old days and the later ones
    given: pd.Series | pd.DataFrame  # the new rows, with any that repeat old ones
    sources: np.ndarray  # for each row of y, the row of `given` that brings it news, or -1
    bases: tuple[Basis | None, ...]
    doubts: list[str]


def append(old: Data, new_y: TableLike, zeros: str) -> Appended:
    """There may be no later day. A value that the fit lacked on one of its own days is taken too."""
    pasts = pd.DataFrame(old.unmasked)
    news = _as_columns(old, new_y)
    is_lone = old.y.ndim == 1
    # A fit saved without its zeros has NaN where a refreshed series has them.
    known, news = (y.mask(y == 0) if zeros == "missing" else y for y in (pasts, news))
    columns, bases, losses = zip(
        *(
            _carried_on(past, new, column_behind(new_y, name), basis)
            for (_, past), (name, new), basis in zip(
                known.items(), news.items(), old.bases or repeat(None), strict=False
            )
        ),
        strict=True,
    )
    given = pd.concat(columns, axis=1, sort=any(len(column) > len(news) for column in columns))
    if not len(given):
        raise InputError("new_y has no data: it is empty")
    joined = []
    doubts = list(old.history_doubts)
    sources = np.full(old.days, -1)
    for (name, past), (_, new), lost in zip(known.items(), given.items(), losses, strict=True):
        try:
            fillers, later = _filled_and_later(past, new)
        except InputError as error:
            raise error if is_lone else InputError(f"in column {name!r}, {error}") from None
        sources = np.maximum(sources, fillers)
        filled = pasts[name].mask(fillers >= 0, new.to_numpy()[fillers])
        joined.append(y := pd.concat([filled, later]).rename(old.y.name if is_lone else name))
        doubts += _file_doubts(new_y, y, len(later), old.percent)
        doubts += [doubt if is_lone else f"{name}: {doubt}" for doubt in lost + size_doubts(past, later)]
    index = joined[0].index.rename(old.y.index.name)
    y = joined[0].set_axis(index) if is_lone else pd.DataFrame(np.column_stack(joined), index, old.y.columns)
    sources = np.r_[sources, np.arange(len(given) + old.days - len(y), len(given))]
    return Appended(
        y, given, sources, bases, list(dict.fromkeys(doubts + spacing_doubts(old.y.index, index)))
    )


# Questioning new days that do not look like a series' continuation.

# times the usual size
_WILD = 20
_OTHER_UNITS = 15
_LONGEST_CLOSURE = 10  # days


def size_doubts(old: pd.Series, new: pd.Series) -> list[str]:
    past = old.dropna().to_numpy()
    values = new.dropna()
    if values.empty:
        return []
    centre = np.median(past)
    spread = np.sqrt(np.mean((past - centre) ** 2))
    distances = (values - centre).abs()
    if distances.max() > max(_WILD * spread, 1.5 * np.abs(past - centre).max()):
        row = int(distances.to_numpy().argmax())
        return [
            f"the new value {values.iloc[row]:.6g} at {label(values.index, row)} lies {distances.max() / spread:,.0f} "
            "standard deviations from the fitted ones. If it is a price, or in other units, pass the return instead"
        ]
    recent = np.mean(np.abs(past[-20:]))
    if len(values) >= 3 and 0 < _OTHER_UNITS * values.abs().max() < min(recent, spread):
        return [
            f"the new values, from {label(values.index, 0)}, are {recent / values.abs().mean():,.0f} times "
            "smaller than the last fitted ones; check that they are in the same units"
        ]
    return []


def _length(days: float) -> str:
    return f"{days:.3g} days" if days > 1 else "a day" if days == 1 else f"{1440 * days:.3g} minutes"


def spacing_doubts(old: pd.Index, joined: pd.Index) -> list[str]:
    """A change of period, or a gap."""
    if len(joined) == len(old) or (dates := as_dates(joined)) is None:
        return []
    gaps = gaps_in_days(dates)
    period = period_of(old)
    past = gaps[: len(old) - 1]
    new = gaps[len(old) - 1 :]
    usual = np.median(gaps[: len(old) - 1])
    # A weekend with a holiday or two parts daily rows by up to four days.
    is_longer = len(new) > 1 and new.min() > max(1.4 * usual, 4.5 * (period.days == 1))
    if is_longer or np.median(new) < 0.6 * np.quantile(past, 0.05):
        return [
            f"the period changes at {label(joined, len(old))}: the new rows are {_length(np.median(new))} apart, and "
            f"the fitted ones {_length(usual)}. Each counts as one {period.noun}, so pass {period.name} returns of "
            "the same length"
        ]
    if new.max() <= max(
        1.6 * period.days, _LONGEST_CLOSURE if period.days else 5, 1.5 * np.quantile(past, 0.99)
    ):
        return []
    row = len(old) + int(new.argmax())
    return [
        f"there is a gap of {new.max():,.0f} days between {label(joined, row - 1)} and {label(joined, row)}, which "
        f"counts as one {period.noun}. Pass the {period.noun}s between as well, as NaN if they are unknown"
    ]


def future_rows(fitted: pd.Index, table: Any, horizon: int, name: str) -> tuple[Any, list[str]]:
    """From a dated table, the first rows after the fitted days, if it has enough; and doubts about their dates."""
    past = as_dates(fitted)
    dates = as_dates(table.index) if isinstance(table, pd.Series | pd.DataFrame) else None
    if past is None or dates is None:
        return table, []
    check_order(table.index, name)
    past, dates = (
        index.tz_localize(None) if past.tz is None or dates.tz is None else index.tz_convert(past.tz)
        for index in (past, dates)
    )
    if len(later := np.flatnonzero(dates > past[-1])[:horizon]) < horizon:
        return table, [
            f"{name} is dated from {label(table.index, 0)}, but the fit runs to {label(fitted, -1)}. Its rows were "
            f"taken as those of the {horizon} steps after that; check that they are future values"
        ] * (len(later) < len(dates))
    return table.iloc[later], [
        f"in {name}, {doubt}" for doubt in spacing_doubts(past, past.append(dates[later]))
    ]
