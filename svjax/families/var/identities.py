"""Finding a series that the others, or its own past, determine. Its equation in a VAR has no shock."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.exceptions import listed

_EXACT = 1e-7  # the share of a series' spread that is left unexplained
_ROUNDING = 0.02  # the share of its own changes' spread


class Identity(NamedTuple):
    series: str
    parts: list[str]  # the other series in it
    is_exact: bool

    def __str__(self) -> str:
        if not self.parts:
            return f"{self.series!r} is determined by its own past, as a trend is; drop it, or pass it in x="
        return (
            f"{self.series!r} is {'' if self.is_exact else 'nearly '}collinear with the present and past values of "
            f"{listed(self.parts)}, as in an identity, so it has {'no' if self.is_exact else 'hardly any'} "
            "shock of its own; drop one of these series"
        )


def find_identity(frame: pd.DataFrame, lags: int) -> Identity | None:
    """The first series that a regression on the lags and on the columns before it leaves with next to no residual."""
    count = frame.shape[1]
    names = [str(name) for name in frame.columns]
    lags = min(lags, len(frame.dropna()) // (2 * count) - 1)
    standard = (frame - frame.mean()) / frame.std()
    table = np.hstack([standard.shift(lag) for lag in range(max(lags, 0), -1, -1)])
    table = table[~np.isnan(table).any(axis=1)]
    if len(table) <= 1.5 * table.shape[1]:
        return None
    table -= table.mean(axis=0)
    left = np.abs(np.diag(np.linalg.qr(table, "r")))[-count:] / np.sqrt(len(table))
    changes = np.nan_to_num(standard.diff().std().to_numpy())
    for place in np.flatnonzero(left < np.maximum(_ROUNDING * changes, _EXACT)):
        column = lags * count + place if lags > 0 else place
        weights = np.linalg.lstsq(table[:, :column], table[:, column], rcond=1e-3 * _ROUNDING)[0]
        effects = np.bincount(np.arange(column) % count, np.abs(weights), count) * changes
        is_part = (effects > 0.05 * changes[place] + _EXACT) & (np.arange(count) != place)
        return Identity(
            names[place], [names[other] for other in np.flatnonzero(is_part)], left[place] < _EXACT
        )
    return None
