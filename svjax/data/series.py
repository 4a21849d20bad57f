"""Checking a user's series, and holding it with its index."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from svjax.data.labels import Frame, Period, TableLike, as_pandas, check_order, label, period_of
from svjax.data.origin import Basis
from svjax.exceptions import InputError, check_choice, check_seed

MIN_OBSERVATIONS = 10


@dataclass(frozen=True, eq=False)
class Data:
    """One series or several, which have passed the checks. NaN marks a missing day."""

    y: pd.Series | pd.DataFrame
    x: pd.DataFrame | None = None
    w: pd.DataFrame | None = None
    measured: pd.Series | None = None
    priors_from: Data | None = None  # other data, whose scale the default priors follow
    given: pd.Series | pd.DataFrame | None = None  # y with any values that were taken as missing
    value_doubts: tuple[str, ...] = ()  # that the values show
    history_doubts: tuple[str, ...] = ()  # from reading or appending, which the values cannot show again
    file: str | None = None  # that y was read from
    percent: bool = False  # whether y is known to hold percent log returns
    bases: tuple[Basis | None, ...] = ()  # for each series, if it was read from a file
    code_fingerprint: tuple[float, ...] = ()  # of a user's code, at one point after another
    # False for a fit or a run of 0.2.0 or earlier, whose priors took each regression about zero and not its means.
    centres_regressions: bool = True

    @property
    def extras(self) -> dict[str, Frame]:
        every = {"x": self.x, "w": self.w, "measured": self.measured}
        return {name: values for name, values in every.items() if values is not None}

    def rows(self, which: slice) -> Data:
        extras = {name: values.iloc[which] for name, values in self.extras.items()}
        return Data(
            self.y.iloc[which], **extras, percent=self.percent, centres_regressions=self.centres_regressions
        )

    @property
    def days(self) -> int:
        return len(self.y)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, pd.DataFrame(self.y).columns))

    @cached_property
    def observed(self) -> np.ndarray:
        values = self.y.to_numpy()
        return values[~np.isnan(values)]

    @cached_property
    def scale(self) -> float:
        """The root mean square, which the default priors follow."""
        return float(np.sqrt(np.mean(self.observed**2))) if self.observed.any() else 1.0

    @cached_property
    def scales(self) -> np.ndarray:
        """Each series' own."""
        return np.sqrt(np.nanmean(self.y.to_numpy().reshape(self.days, -1) ** 2, axis=0))

    @cached_property
    def period(self) -> Period:
        return period_of(self.y.index)

    @property
    def doubts(self) -> list[str]:
        return [*self.history_doubts, *self.value_doubts]

    @property
    def unmasked(self) -> pd.Series | pd.DataFrame:
        return self.y if self.given is None else self.given

    def stream(self, seed: int) -> int:
        """A seed of this series' own, so that unrelated series share no random numbers. Units do not change it."""
        shape = np.nan_to_num(self.y.to_numpy() / self.scale, nan=np.inf).astype("<f2")
        digest = hashlib.sha256(check_seed(seed).to_bytes(8, "little") + shape.tobytes()).digest()
        return int.from_bytes(digest[:8], "little") >> 1


def to_floats(values: TableLike, name: str, flags: bool = False) -> np.ndarray:
    """A float64 copy of any array-like, with NaN for None, NA and masked entries. `flags` admits booleans."""
    try:
        array: np.ndarray = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind == "O":
        array = np.where(pd.isna(array), np.nan, array)
        for value in array.flat:
            refused = isinstance(value, str | bytes | complex) or (isinstance(value, bool) and not flags)
            if refused or not hasattr(value, "__float__"):
                raise InputError(f"{name} is not numeric: it holds {value!r}")
    elif array.dtype.kind in ("UScMm" if flags else "USbcMm") and array.size:
        raise InputError(f"{name} is not numeric: it holds {array.flat[0].item()!r}")
    floats = array.astype(np.float64)
    if np.ma.isMaskedArray(values):
        floats[np.ma.getmaskarray(values)] = np.nan
    return floats


def to_series(values: TableLike, name: str = "y") -> pd.Series:
    """One column of finite or missing numbers, in time order."""
    if values is None:
        raise InputError(f"{name} has no data: it is None")
    values = as_pandas(values)
    if isinstance(values, pd.DataFrame):
        if values.shape[1] > 1:
            raise InputError(f"{name} has {values.shape[1]} columns, {list(values.columns)}; pass one column")
        values = values.iloc[:, 0] if values.shape[1] else pd.Series()
    floats = to_floats(values, name)
    if floats.size == 0:
        raise InputError(f"{name} has no data: it is empty")
    if floats.ndim == 0:
        raise InputError(f"{name} is a single number, not a series of observations")
    if floats.size != len(floats):
        raise InputError(f"{name} has more than one column: its shape is {floats.shape}; pass one column")
    labelled = isinstance(values, pd.Series)
    series = pd.Series(
        floats.ravel(), values.index if labelled else None, name=values.name if labelled else None
    )
    if (infinite := np.flatnonzero(np.isinf(floats))).size:
        raise InputError(
            f"{name} is infinite at {label(series.index, infinite[0])} ({infinite.size} in all); "
            "a zero price does this. Mark missing days with NaN"
        )
    check_order(series.index, name)
    return series


def check_informative(series: pd.Series) -> None:
    """Refuse a series that no model can be estimated from."""
    observed = series.dropna().to_numpy()
    if not observed.size:
        raise InputError(f"y is all missing: each of its {len(series)} values is NaN")
    if observed.size < MIN_OBSERVATIONS:
        raise InputError(f"y has {observed.size} observations; at least {MIN_OBSERVATIONS} are needed")
    if np.ptp(observed) <= 1e-14 * np.abs(observed).max():
        raise InputError(f"y is constant: every observation is {observed[0]:g}")
    if not 1e-100 < np.abs(observed).max() < 1e100:
        raise InputError(f"y reaches {np.abs(observed).max():g} in size, too extreme to square; rescale it")


def looks_like_prices(values: np.ndarray) -> bool:
    """Positive throughout, and moving by little against its level."""
    return bool(len(values) > 1 and values.min() > 0 and np.median(np.abs(np.diff(np.log(values)))) < 0.25)


def price_doubts(data: Data) -> list[str]:
    if len(data.observed) >= MIN_OBSERVATIONS and looks_like_prices(data.observed):
        return ["y looks like prices, not returns: it is positive and moves slowly. Try 100 * log(y).diff()"]
    return []


# What a return of 1 stands for.

_SIZES = {"percent": 0.01, "fraction": 1.0}
# No market moves by a quarter of its value on a usual day.
_PLAINLY_PERCENT = (0.25, 15)


def daily_size(data: Data) -> float:
    return data.scale / math.sqrt(max(data.period.days, 1))


def looks_like_percent(data: Data) -> bool:
    return bool(data.period.days) and _PLAINLY_PERCENT[0] < daily_size(data) < _PLAINLY_PERCENT[1]


def unit_of(data: Data, units: str | None) -> float:
    """As a fraction. Small returns may be fractions, or a calm currency's in percent, so then the user must say."""
    check_choice("units", units, (None, *_SIZES))
    if units == "fraction" and (data.percent or daily_size(data) > _PLAINLY_PERCENT[0]):
        raise InputError(
            f"units is 'fraction', but returns of about {data.scale:.2g} in size are not fractions here"
        )
    if units is None and not data.percent and not looks_like_percent(data):
        raise InputError(
            f'are the returns, which are about {data.scale:.2g} in size, in percent or fractions? Pass units="percent" '
            'or units="fraction" (--units)'
        )
    return _SIZES[units or "percent"]
