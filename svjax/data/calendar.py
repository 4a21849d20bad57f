"""What the dates say of a market: when it is open, and what that does to its volatility."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from svjax.data.labels import DAILY, Frame, TableLike, as_dates, as_pandas, gaps_in_days, label, period_of
from svjax.data.origin import Finding, attach_origins, describe_origin
from svjax.data.series import Data, to_floats
from svjax.exceptions import InputError, check_flag, warn_all

_DAYS_A_YEAR = {6: 304, 7: 365}  # by the days a week; others have 252
# rows, and days
_RUN = 6
_LONGEST_WEEKEND = 4.5
_FEWEST_DAYS = 5
_PATTERN_P_VALUE = 1e-5
_PATTERN_RATIO = 1.5


def after_closure(y: TableLike) -> pd.Series:
    """Asai's dummy: 1 on a day that follows a weekend or a holiday, else 0. `y` is a dated series, or its dates.

    A day on which the series is NaN counts as closed.
    """
    y = as_pandas(y)
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else y
    if not isinstance(index, pd.Index) or (dates := as_dates(index)) is None:
        raise InputError(
            "after_closure needs dates: pass a pandas Series with a DatetimeIndex, or that index"
        )
    dates = dates.tz_localize(None)
    if not dates.is_monotonic_increasing:
        raise InputError("the dates passed to after_closure must increase")
    dummy = np.r_[False, np.diff(dates.to_numpy().astype("datetime64[D]")).astype(int) > 1][: len(index)]
    if isinstance(y, pd.Series):
        dummy[1:] |= y.isna().to_numpy()[:-1]
        dummy &= y.notna().to_numpy()
    return pd.Series(dummy.astype(float), index, name="after_closure")


def trading_weekdays(y: pd.Series | pd.DataFrame) -> list[int]:
    """From 0 for Monday. A series without dates trades five days a week."""
    if (dates := as_dates(y.index)) is None:
        return list(range(5))
    counts = np.bincount(dates[pd.DataFrame(y).notna().any(axis=1).to_numpy()].day_of_week, minlength=7)
    return np.flatnonzero(counts >= counts.max() / 2).tolist()


def trading_days_a_year(y: pd.Series) -> int:
    return _DAYS_A_YEAR.get(len(trading_weekdays(y)), 252)


def future_dates(data: Data, horizon: int) -> pd.Index | None:
    """Of the next rows, unless they are intraday or have no dates. Holidays are not known."""
    index = data.y.index
    if (dates := as_dates(index)) is None or not data.period.days:
        return None
    steps = range(1, horizon + 1)
    if data.period == DAILY:
        later = pd.date_range(dates[-1].tz_localize(None).normalize(), periods=7 * horizon + 1)[1:]
        return later[later.day_of_week.isin(trading_weekdays(data.y))][:horizon]
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=horizon)
    usual = np.median(gaps_in_days(dates))
    if data.period.name == "weekly":
        step = pd.DateOffset(days=round(usual))
    elif dates[-2:].is_month_end.all():
        step = pd.offsets.MonthEnd(round(usual / 30.4))
    else:
        step = pd.DateOffset(months=round(usual / 30.4))
    return pd.DatetimeIndex([dates[-1] + number * step for number in steps])


def with_dates(table: pd.DataFrame, data: Data) -> pd.DataFrame:
    """A forecast's table, whose index has a level "step", with a last column of their dates if the data have any."""
    steps = table.index.get_level_values("step")
    dates = future_dates(data, steps.max())
    return table if dates is None else table.assign(date=dates[steps - 1])


def _sizes_by_time(data: Data, dates: pd.DatetimeIndex) -> pd.DataFrame:
    """Each day's mean absolute return in its first interval and in each half hour, less what `w` explains."""
    clock = dates.tz_localize(None)
    sizes = data.y.abs().where(data.y != 0).to_numpy()
    if data.w is not None:
        seen = ~np.isnan(sizes)
        design = np.column_stack([np.ones(data.days), data.w])
        sizes = sizes / np.exp(design @ np.linalg.lstsq(design[seen], np.log(sizes[seen]))[0])
    days = clock.normalize()
    minutes = np.asarray(60 * clock.hour + clock.minute // 30 * 30)
    return pd.Series(sizes).groupby([days, np.where(days.duplicated(), minutes, -1)]).mean().unstack()


def time_of_day_doubts(data: Data) -> list[str]:
    """By Friedman's test, which ranks the times within each day, so that the days' own levels do not count."""
    if data.period.days or (dates := as_dates(data.y.index)) is None:
        return []
    table = _sizes_by_time(data, dates)
    table = table.loc[:, table.count() >= max(_FEWEST_DAYS, table.count().max() / 2)]
    if table.shape[1] < 2:
        return []
    ranks = table.rank(axis=1).sub(0.5).div(table.count(axis=1), axis=0) - 0.5
    statistic = 12 * (ranks.count() * ranks.mean() ** 2).sum() * table.shape[1] / (table.shape[1] + 1)
    usual = table.div(table.mean(axis=1), axis=0).mean()
    if (
        special.chdtrc(len(usual) - 1, statistic) > _PATTERN_P_VALUE
        or usual.max() < _PATTERN_RATIO * usual.min()
    ):
        return []
    wild, calm = (
        "in a day's first interval" if minute < 0 else f"about {minute // 60:02}:{minute % 60:02}"
        for minute in (usual.idxmax(), usual.idxmin())
    )
    return [
        f"the returns follow the time of day: they are {usual.max() / usual.min():.2g} times as large {wild} as "
        f"{calm}. The model does not, so its volatility and risk are wrong at both times. Divide each return by the "
        "usual size for its time, and multiply the forecast by it"
    ]


def frequency_doubts(index: pd.Index) -> list[str]:
    """Of rows that go from one frequency to another, such as quarters and then months."""
    if len(index) <= _RUN or (dates := as_dates(index)) is None or not period_of(index).days:
        return []
    runs = np.lib.stride_tricks.sliding_window_view(gaps_in_days(dates), _RUN)
    # A run of even steps has a frequency. Weekends and holidays make days uneven.
    usual = np.where(runs.max(axis=1) < _LONGEST_WEEKEND, 1, runs.mean(axis=1))
    rows = np.flatnonzero((usual == 1) | (runs.max(axis=1) < 1.4 * runs.min(axis=1)))
    changed = rows[np.abs(np.log(usual[rows] / usual[rows[:1]])) > np.log(1.9)][:1]
    return [
        f"the rows change frequency after {label(index, row)}, from "
        f"{period_of(dates[rows[0] : rows[0] + _RUN]).name} to "
        f"{period_of(dates[row : row + _RUN]).name}, and each row would count as one step. Bring them to one frequency"
        for row in changed
    ]


def check_even_steps(index: pd.Index) -> None:
    """For weekly or slower series, whose lags are counted in rows."""
    for doubt in frequency_doubts(index):
        raise InputError(doubt)
    dates = as_dates(index)
    period = period_of(index)
    if dates is None or period.days < 7:
        return
    steps = gaps_in_days(dates) / np.median(gaps_in_days(dates))
    for row in np.flatnonzero((steps > 1.6) | (steps < 0.5)).tolist():
        advice = (
            f"Add a row of NaN for each missing {period.noun}"
            if steps[row] > 1
            else "Bring the rows to one frequency"
        )
        raise InputError(
            f"the dates {'jump' if steps[row] > 1 else 'go'} from {label(index, row)} to "
            f"{label(index, row + 1)}, so a lag there would not be one {period.noun}. {advice}"
        )


def slower_series_doubts(data: Data) -> list[str]:
    """Of a series that is seen at a lower frequency than the rows have."""
    doubts = []
    for name, y in data.y.items():
        steps = np.diff(np.flatnonzero(y.notna()))
        if (usual := int(np.median(steps))) > 1 and np.mean(steps == usual) > 0.5:
            frequency = (
                f", so it is {period_of(y.dropna().index).name}" if as_dates(y.index) is not None else ""
            )
            doubts.append(
                f"{name} has a value only every {usual} rows{frequency}. Each is taken as one "
                f"{data.period.noun}'s own, "
                "which is wrong for a sum, a mean or a growth rate over those rows. Bring the series to one frequency"
            )
    return doubts


# Realised variance from intraday prices.

# of a usual day's
_FEWEST_RETURNS = 2
_THIN_SHARE = 0.25
_NOISY_SECONDS = 60
_DOMINANT = 10  # times a usual day's whole variance, in each of two returns that cancel


def _checked(prices: Frame) -> pd.Series:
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


def _sampled(prices: pd.Series, every: str | pd.Timedelta | None) -> pd.Series:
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


def realized_variance(
    prices: Frame, *, every: str | pd.Timedelta | None = None, overnight: bool = False
) -> pd.Series:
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
