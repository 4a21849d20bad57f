"""Regressors made from the dates."""

from typing import Any

import numpy as np
import pandas as pd

from svjax.data.frames import as_pandas
from svjax.data.labels import as_dates
from svjax.exceptions import InputError


def after_closure(y: Any) -> pd.Series:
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
