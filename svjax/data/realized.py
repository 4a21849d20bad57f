"""Realised variance from intraday prices."""

from typing import Any

import numpy as np
import pandas as pd

from svjax.data.labels import as_dates, label
from svjax.data.origin import Finding, attach_origins, describe_origin
from svjax.data.series import to_floats
from svjax.exceptions import InputError, check_flag, warn_all

# of a usual day's
_FEWEST_RETURNS = 2
_THIN_SHARE = 0.25
_NOISY_SECONDS = 60
_DOMINANT = 10  # times a usual day's whole variance, in each of two returns that cancel


def _checked(prices: Any) -> pd.Series:
    if isinstance(prices, pd.DataFrame) and prices.shape[1] == 1:
        prices = prices.iloc[:, 0]
    times = as_dates(prices.index) if isinstance(prices, pd.Series) else None
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError("prices must be one pandas Series, labelled with dates and times")
    series = pd.Series(to_floats(prices, "prices"), times, name=prices.name).dropna()
    if not series.index.is_monotonic_increasing:
        raise InputError("the times of prices must increase; sort them")
    if (bad := np.flatnonzero(~((series > 0) & np.isfinite(series)))).size:
        raise InputError(
            f"prices is {series.iloc[bad[0]]:g} at {label(series.index, bad[0])}; pass prices, not returns, and mark a "
            "missing one as NaN"
        )
    return series[~series.index.duplicated(keep="last")]


def _sampled(prices: pd.Series, every: Any) -> pd.Series:
    """Each day's first price, and the last one at or before each tick of the clock."""
    try:
        step = pd.Timedelta(every)
    except (TypeError, ValueError):
        step = pd.Timedelta(0)
    if not pd.Timedelta(seconds=1) <= step < pd.Timedelta(days=1):
        raise InputError(f'every must be a length of time within a day, such as "5min", not {every!r}')
    clock = prices.index.tz_localize(None)
    ticks = clock.ceil(step)
    days = clock.normalize()
    is_last = np.r_[(ticks[1:] != ticks[:-1]) | (days[1:] != days[:-1]), True]
    return prices[is_last | ~days.duplicated()]


def realized_variance(prices: Any, *, every: Any = None, overnight: bool = False) -> pd.Series:
    """Each day's sum of squared intraday percent log returns, by the dates on the prices' own clock.

    Args:
        every: sample the prices at this interval, such as "5min". By default every price is used.
        overnight: add the squared return from the day before, so that it measures a close-to-close return.
    """
    series = _checked(prices)
    series = series if every is None else _sampled(series, every)
    days = series.index.tz_localize(None).normalize()
    returns = 100 * np.log(series).diff()
    within = returns.where(days.duplicated())
    counts = within.groupby(days).count()
    doubts = []
    if counts.empty or counts.median() < _FEWEST_RETURNS:
        raise InputError("a usual day has too few prices: realised variance needs intraday ones")
    total = ((returns if check_flag("overnight", overnight) else within) ** 2).groupby(days).sum()
    is_thin = counts < max(_THIN_SHARE * counts.median(), _FEWEST_RETURNS)
    is_void = is_thin | ((within**2).groupby(days).sum() == 0)
    if is_void.any():
        doubts.append(
            f"{is_void.sum():,} days, the first {label(total.index, int(is_void.argmax()))}, have too few prices or "
            "none that moved, so their realised variance is missing"
        )
    if (spacing := series.index.to_series().diff().median().total_seconds()) < _NOISY_SECONDS:
        doubts.append(
            f'prices {spacing:g} s apart bounce between bid and ask, which inflates the sum; pass every="5min"'
        )
    reverses = (within * within.shift(-1) < -_DOMINANT * total.median()) & (
        (within + within.shift(-1)).abs() < within.abs() / 5
    )
    if reverses.any():
        doubts.append(
            f"the price at {series.index[reverses.argmax()]} leaps and at once returns, as a bad print does"
        )
    total.iloc[0] = np.nan if overnight else total.iloc[0]
    result = total.mask(is_void).rename("realized_variance").rename_axis("date")
    attach_origins(
        result, describe_origin(result, "", "intraday prices", False, [Finding(text) for text in doubts])
    )
    warn_all(doubts)
    return result
