"""Regressors made from the dates."""

from typing import Any

import numpy as np
import pandas as pd

from svjax.exceptions import InputError


def after_closure(y: Any) -> pd.Series:
    """Asai's dummy: 1 on a day that follows a weekend or a holiday, else 0. `y` is a dated series, or its dates.

    A day on which the series is NaN counts as closed.
    """
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else y
    if isinstance(index, pd.PeriodIndex):
        dates = index.to_timestamp()
    elif isinstance(index, pd.Index) and index.inferred_type in ("datetime64", "date"):
        dates = pd.DatetimeIndex(index).tz_localize(None)
    else:
        raise InputError(
            "after_closure needs dates: pass a pandas Series with a DatetimeIndex, or that index"
        )
    if not dates.is_monotonic_increasing:
        raise InputError("the dates passed to after_closure must increase")
    dummy = np.r_[False, np.diff(dates.to_numpy().astype("datetime64[D]")).astype(int) > 1][: len(index)]
    if isinstance(y, pd.Series):
        dummy[1:] |= y.isna().to_numpy()[:-1]
        dummy &= y.notna().to_numpy()
    return pd.Series(dummy.astype(float), index, name="after_closure")
