"""Joining new days to a fitted series, and questioning those that do not look like its continuation."""

from typing import Any

import numpy as np
import pandas as pd

from svjax.data.extras import is_plain
from svjax.data.labels import as_dates, gaps_in_days, label, period_of
from svjax.exceptions import InputError

_AGREEMENT = 1e-3  # of the series' scale, which allows for prices that were rounded again
_WILD, _OTHER_UNITS = 20, 15  # times the usual size
_LONGEST_CLOSURE = 10  # days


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
    start, step = old.index[0] if is_whole else old.index[-1] + old.index.step, old.index.step
    return new.set_axis(pd.RangeIndex(start, start + step * len(new), step))


def _check_overlap(old: pd.Series, before: np.ndarray, again: pd.Series) -> None:
    """`before` holds the fitted values of the days that came `again`."""
    tolerance = _AGREEMENT * np.sqrt(np.nanmean(old**2))
    differs = ~np.isclose(again, before, 0, tolerance, equal_nan=True)
    # A return taken afresh from prices has none on its first day.
    differs[:1] &= again.notna().to_numpy()[:1]
    if differs.any():
        row = int(differs.argmax())
        raise InputError(
            f"new_y disagrees with the fitted series on {differs.sum():,} of the {len(again):,} days that they share: "
            f"at {label(again.index, row)} it has {again.iloc[row]:.6g}, and the fit {before[row]:.6g}. Its dates "
            "must come after the fit's, or repeat its values; if the history was revised or demeaned, fit it afresh"
        )


def later_rows(old: pd.Series, new: pd.Series) -> tuple[pd.Series, int]:
    """The days of `new` that follow `old`, and how many came before them."""
    if is_plain(new.index):
        new = _numbered_on(old, new)
    old_keys, new_keys = as_dates(old.index), as_dates(new.index)
    if old_keys is None or new_keys is None:
        old_keys, new_keys = old.index, new.index
    try:
        skipped = int(np.sum(new_keys <= old_keys[-1]))
        places = old_keys.get_indexer(new_keys[:skipped]) if skipped else np.zeros(0, int)
        within = np.asarray(new_keys[:skipped] >= old_keys[0])
    except (TypeError, pd.errors.InvalidIndexError) as error:
        raise InputError(f"the labels of new_y cannot be compared with the fitted series': {error}") from None
    if not (new_keys.is_monotonic_increasing and new_keys.is_unique):
        raise InputError("the labels of new_y must increase")
    if skipped == len(new):
        raise InputError(
            f"new_y ends at {label(new.index, -1)}, and the fit at {label(old.index, -1)}; its dates must come "
            "after that"
        )
    before = np.where(places >= 0, old.to_numpy()[places], np.nan)
    _check_overlap(old, before[within], new.iloc[:skipped][within])
    later = new.iloc[skipped:]
    if isinstance(old.index, pd.DatetimeIndex):
        later = later.set_axis(
            new_keys[skipped:].tz_convert(old.index.tz) if old.index.tz else new_keys[skipped:]
        )
    return later, skipped


def _size_doubts(old: pd.Series, new: pd.Series) -> list[str]:
    past, values = old.dropna().to_numpy(), new.dropna()
    if values.empty:
        return []
    centre = np.median(past)
    spread, distances = np.sqrt(np.mean((past - centre) ** 2)), (values - centre).abs()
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


def _gap_doubts(old: pd.Index, joined: pd.Index) -> list[str]:
    if (dates := as_dates(joined)) is None:
        return []
    gaps, period = gaps_in_days(dates), period_of(old)
    past, new = gaps[: len(old) - 1], gaps[len(old) - 1 :]
    longest = max(1.6 * period.days, _LONGEST_CLOSURE if period.days else 5, 1.5 * np.quantile(past, 0.99))
    if new.max() <= longest:
        return []
    row = len(old) + int(new.argmax())
    return [
        f"there is a gap of {new.max():,.0f} days between {label(joined, row - 1)} and {label(joined, row)}, which "
        f"counts as one {period.noun}. Pass the {period.noun}s between as well, as NaN if they are unknown"
    ]


def continuation_doubts(old: pd.Series, joined: pd.Series) -> list[str]:
    return _size_doubts(old, joined.iloc[len(old) :]) + _gap_doubts(old.index, joined.index)


def check_repeats(old: Any, new: Any) -> None:
    """For a series or a panel that was read again, and has no later day."""
    for past, again in zip(*([y for _, y in pd.DataFrame(part).items()] for part in (old, new)), strict=True):
        shared = again[again.index >= past.index[0]]
        _check_overlap(past, past.reindex(shared.index).fillna(shared.where(shared == 0)).to_numpy(), shared)
