"""Questioning new days that do not look like a series' continuation."""

from typing import Any

import numpy as np
import pandas as pd

from svjax.data.labels import as_dates, check_order, gaps_in_days, label, period_of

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
        own.tz_localize(None) if past.tz is None or dates.tz is None else own.tz_convert(past.tz)
        for own in (past, dates)
    )
    if len(later := np.flatnonzero(dates > past[-1])[:horizon]) < horizon:
        return table, [
            f"{name} is dated from {label(table.index, 0)}, but the fit runs to {label(fitted, -1)}. Its rows were "
            f"taken as those of the {horizon} steps after that; check that they are future values"
        ] * (len(later) < len(dates))
    return table.iloc[later], [
        f"in {name}, {doubt}" for doubt in spacing_doubts(past, past.append(dates[later]))
    ]
