"""Several series on common dates, and a portfolio's weights in them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from svjax.data.labels import Frame, TableLike, Weights, as_dates, as_pandas, as_table, label
from svjax.data.series import Data, to_floats, to_series
from svjax.exceptions import LIMITS, InputError, check_count, listed, suggestion

_COLLINEAR = 1e-7  # the share of a column's size that the others leave
_SPANNING_SHARE = 0.02  # of a series' returns; fewer lower its correlations by under 1%
_OTHER_UNITS = 25  # times the size of the other series
_KINDRED = 0.4  # a correlation that a peg or a cash fund does not reach


def to_frame(values: TableLike, name: str = "y") -> pd.DataFrame:
    values = as_table(values)
    if not isinstance(values, pd.DataFrame):
        if np.ndim(values) != 2:
            raise InputError(
                f"{name} must be a DataFrame with a column for each series; for one series, use svjax.SV"
            )
        values = pd.DataFrame(to_floats(values, name))
    check_count(f"the number of series in {name}", values.shape[1], 0, LIMITS["series"])
    if isinstance(values.columns, pd.MultiIndex):
        values = values.set_axis(values.columns.to_flat_index(), axis=1)
    if (repeated := pd.Index([str(column) for column in values.columns]).duplicated()).any():
        raise InputError(f"{name} has more than one column named {values.columns[repeated][0]!r}")
    return values


def checked_frame(values: TableLike, name: str = "y") -> pd.DataFrame:
    """Columns of finite or missing numbers, in time order."""
    frame = to_frame(values, name)
    columns = [to_series(y, f"column {key!r} of {name}") for key, y in frame.items()]
    return pd.DataFrame(np.column_stack(columns), frame.index, frame.columns)


def check_not_collinear(frame: pd.DataFrame) -> None:
    """A column that the others give exactly has no variance of its own, and the likelihood no upper bound."""
    correlations = np.triu(np.abs(frame.corr(min_periods=10).to_numpy()), 1)
    for first, second in np.argwhere(correlations > 1 - 1e-10):
        raise InputError(
            f"column {frame.columns[second]!r} duplicates {frame.columns[first]!r}; drop one of them"
        )
    whole = frame.dropna().to_numpy()
    if len(whole) <= 2 * frame.shape[1] or not whole.std(axis=0).all():
        return
    standard = (whole - whole.mean(axis=0)) / whole.std(axis=0)
    leftover = np.abs(np.diag(np.linalg.qr(standard, "r"))) / np.sqrt(len(whole))
    for place in np.flatnonzero(leftover < _COLLINEAR):
        raise InputError(
            f"column {frame.columns[place]!r} is collinear with the columns before it, as a portfolio or a cross "
            "rate of them would be; drop it"
        )


def _rests_on_a_weekday(y: pd.Series) -> bool:
    if (dates := as_dates(y.index)) is None:
        return False
    by_weekday = y.notna().groupby(dates.day_of_week.to_numpy())
    return bool(
        ((by_weekday.mean() < 0.1 * by_weekday.mean().max()) & (by_weekday.size() > 0.05 * len(y))).any()
    )


def spanning_returns(frame: pd.DataFrame, from_prices: bool) -> pd.DataFrame:
    """Flags for returns that also cover earlier rows, on which only other markets traded, if there are many.

    A return made from prices is known to. Otherwise a gap counts as a closure if it comes on one day of every week.
    """
    after_gap = frame.notna() & frame.isna().shift(fill_value=False) & (frame.notna().cumsum() > 1)
    is_often = after_gap.sum() >= np.maximum(_SPANNING_SHARE * frame.count(), 3)
    return after_gap & [
        often and (from_prices or _rests_on_a_weekday(frame[name])) for name, often in is_often.items()
    ]


def calendar_doubts(spanning: pd.DataFrame) -> list[str]:
    if not (counts := spanning.sum()).any():
        return []
    return [
        f"the markets trade on different days: {counts.sum():,} returns of {listed(counts.index[counts > 0])}, the "
        f"first on {label(spanning.index, int(spanning.any(axis=1).argmax()))}, span days on which only others "
        "traded. They would lower the correlations, so they count as missing, and a step of a forecast is one row of "
        "the panel. To use them, keep the prices of the common days alone, and take returns from those"
    ]


def unit_doubts(frame: pd.DataFrame, if_kindred: bool) -> list[str]:
    """Series whose sizes stand far from the rest. With `if_kindred`, only those that move with the rest."""
    sizes = frame.abs().where(frame != 0).median().sort_values()
    ratios = sizes.to_numpy()[1:] / sizes.to_numpy()[:-1]
    if not (ratios > _OTHER_UNITS).any():
        return []
    odd, rest = sorted(np.split(sizes.index.to_numpy(), [np.nanargmax(ratios) + 1]), key=len)
    if if_kindred and not (frame.corr().loc[odd, rest].abs().max(axis=1) > _KINDRED).any():
        return []
    return [
        f"the returns of {listed(odd)} are about {sizes[odd].median() / sizes[rest].median():.3g} times the others' in "
        "size. If they are in other units, such as fractions beside percent, a portfolio's weights and risk are wrong"
    ]


# A portfolio's weights in the series of a panel.

_LONGEST_CLOSURE = 10  # days
_MOST_NET = 3
_MOST_GROSS = 10
_LEAST_MONEY = 50  # no book of weights is geared so far


def _one_column(table: pd.DataFrame, series: pd.Index) -> Frame:
    """From a column of weights, perhaps beside one of names; or from a row of them under the names."""
    if table.shape[1] == 2 and not pd.api.types.is_numeric_dtype(table.iloc[:, 0]):
        table = table.set_index(table.columns[0])
    elif len(table) == 1 and any(str(name) in series for name in table.columns):
        table = table.T
    if table.shape[1] != 1:
        raise InputError(f"weights must be one column or one row, but its shape is {table.shape}")
    return table.iloc[:, 0].to_numpy() if isinstance(table.index, pd.RangeIndex) else table.iloc[:, 0]


def stopped_series(data: Data) -> dict[int, str]:
    """By their places, with the last day on which each has a return."""
    lasts = data.days - 1 - data.y.notna().to_numpy()[::-1].argmax(axis=0)
    dates = as_dates(data.y.index)
    idle = lasts.max() - lasts if dates is None else (dates[lasts.max()] - dates[lasts]).days
    limit = max(_LONGEST_CLOSURE, 2.5 * data.period.days)
    return {int(place): label(data.y.index, lasts[place]) for place in np.flatnonzero(idle > limit)}


def stopped_doubts(data: Data, held: np.ndarray | None = None) -> list[str]:
    return [
        f"{data.names[place]} has no return after {day}, so it seems to have stopped trading, and its forecast rests "
        "on no recent day. "
        f"{'Equal and minimum-variance weights leave it out' if held is None else 'Give it no weight'}"
        for place, day in stopped_series(data).items()
        if held is None or held[place]
    ]


def to_weights(weights: Weights, data: Data) -> np.ndarray:
    """By name, with zero for a series that is not named; or by position. None is equal weights in those that trade."""
    known = pd.Index(data.names)
    if weights is None:
        is_trading = ~np.isin(np.arange(len(known)), list(stopped_series(data)))
        return is_trading / is_trading.sum()
    if isinstance(weights := as_pandas(weights), pd.DataFrame):
        weights = _one_column(weights, known)
    if isinstance(weights, Mapping | pd.Series):
        given = pd.Series(weights)
        names = pd.Index([str(name) for name in given.index])
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"weights names {listed(unknown)}, which the panel lacks{suggestion(unknown[0], known)}"
            )
        if names.has_duplicates:
            raise InputError(f"weights names {names[names.duplicated()][0]!r} more than once")
        weights = pd.Series(to_floats(given, "weights"), names).reindex(known, fill_value=0.0)
    values = to_floats(weights, "weights")
    if values.shape not in ((len(known),), (len(known), 1)):
        raise InputError(f"weights must name its series, or have one number for each of the {len(known)}")
    if not np.isfinite(values).all() or not values.any():
        raise InputError("weights must be finite, and not all zero")
    return values.ravel()


def in_percents(value: float) -> bool:
    """Whether holdings of this value may be percents. Their risk in money is then their risk in percent."""
    return abs(value - 100) < 0.5


def as_shares(held: np.ndarray, value: float | None = None) -> tuple[np.ndarray, float | None]:
    """Weights, and the portfolio's value if it is known. That of holdings in money is their sum.

    Where shorts cancel most of that, it is the sum of their sizes.
    """
    gross = float(np.abs(held).sum())
    if gross < _LEAST_MONEY:
        return held, value
    worth = float(held.sum()) if _MOST_NET * held.sum() > gross else gross
    if value is not None and not in_percents(worth):
        raise InputError(
            f"the holdings are in money already, and come to {held.sum():,.10g}; leave the value out"
        )
    return held / worth, worth if value is None else value


def weight_doubts(data: Data, held: np.ndarray) -> list[str]:
    """Those that the panel's own doubts leave out."""
    doubts = stopped_doubts(data, held)
    net = held.sum()
    gross = np.abs(held).sum()
    if abs(net) > _MOST_NET or gross > _MOST_GROSS:
        doubts.append(
            f"the weights add up to {net:,.6g}, and their sizes to {gross:,.6g}, so they may be money. Each is "
            "taken as a multiple of the portfolio's value: pass 0.6 for 60%, or the holdings in a smaller unit"
        )
    if not data.percent and not unit_doubts(data.y, if_kindred=True):
        doubts += unit_doubts(data.y.loc[:, held != 0], if_kindred=False)
    return doubts


def describe_weights(held: pd.Series) -> str:
    held = held[held != 0]
    if np.allclose(held, 1 / len(held)):
        return f"equal weights in {len(held)} series"
    return "the weights " + ", ".join(f"{name} {weight:.4g}" for name, weight in held.items())


def portfolio_returns(frame: pd.DataFrame, weights: np.ndarray) -> pd.Series:
    """Missing on a day when any holding is."""
    held = weights != 0
    return pd.Series(frame.to_numpy()[:, held] @ weights[held], frame.index, name="portfolio")
