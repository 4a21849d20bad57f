"""What the reader knows of a series, which travels with it in `attrs` as far as it still holds."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.data.labels import TableLike, label
from svjax.runtime.writing import Plain

_KEY = "svjax"
_RESCALED = 10  # no part of a series is this much calmer or wilder than the whole


class _Origins(dict):
    """Never changed, so it need not be copied each time that pandas hands out a column."""

    # By the series' name. They are no items, since pandas compares `attrs` and writes them as JSON.
    as_read: dict[str, "AsRead"]

    def __deepcopy__(self, memo: object) -> "_Origins":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        """A pickled series opens without svjax."""
        return dict, (dict(self),)


class Finding(NamedTuple):
    """A doubt about a series as it was read. One with a `day` lapses when that day is cut off."""

    text: str
    day: str | None = None


class AsRead(NamedTuple):
    """A whole column of a file, whatever has been cut from its returns or done to them since."""

    returns: pd.Series
    prices: pd.Series | None


class Basis(NamedTuple):
    """How to carry a series on from a later file. It is `stretch` times the returns as read, plus `shift`."""

    stretch: float = 1.0
    shift: float = 0.0
    last_price: float | None = None


class Origin(NamedTuple):
    file: str | None = None
    percent: bool = False  # whether the values are known to be percent log returns
    doubts: tuple[str, ...] = ()
    basis: Basis | None = None


def _size(y: pd.Series) -> float:
    sizes = np.abs(y.to_numpy(float, na_value=np.nan))
    return float(np.mean(sizes[sizes > 0])) if np.any(sizes > 0) else 0.0


def describe_origin(
    y: pd.Series, file: str, source: str, percent: bool, findings: Sequence[Finding]
) -> Plain:
    """An entry for `attrs`, by the series' name, so that a column keeps its own when it leaves a DataFrame."""
    facts = {
        "file": file,
        "source": source,
        "percent": percent,
        "size": _size(y),
        "findings": [list(f) for f in findings],
    }
    return {str(y.name): facts}


def attach_origins(
    target: pd.Series | pd.DataFrame, origins: Plain, as_read: dict[str, AsRead] | None = None
) -> None:
    target.attrs[_KEY] = _Origins(origins)
    target.attrs[_KEY].as_read = as_read or {}


def column_as_read(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column of `read_panel`'s as `read_returns` gives it: a day without a price is a holiday, not a gap."""
    facts = frame.attrs[_KEY][name]
    y = frame[name].dropna() if facts["percent"] else frame[name]
    y.attrs = {"source": facts["source"]}
    attach_origins(y, {name: facts}, getattr(frame.attrs[_KEY], "as_read", None))
    return y


def _entry(given: TableLike, name: Hashable) -> tuple[Plain | None, AsRead | None]:
    """A lone series may have been renamed."""
    origins = given.attrs.get(_KEY, {}) if isinstance(given, pd.Series | pd.DataFrame) else {}
    key = next(iter(origins)) if len(origins) == 1 else str(name)
    return origins.get(key), getattr(origins, "as_read", {}).get(key)


def column_behind(given: TableLike, name: Hashable) -> AsRead | None:
    return _entry(given, name)[1]


def basis_of(read: AsRead | None, y: pd.Series) -> Basis | None:
    """None unless most of y's values are the file's returns on the same dates, in some units and less some mean."""
    if read is None or not all(isinstance(series.index, pd.DatetimeIndex) for series in (y, read.returns)):
        return None
    pairs = np.column_stack([read.returns.reindex(y.index), y])
    if not len(pairs := pairs[~np.isnan(pairs).any(axis=1)]):
        return None
    steps = np.diff(pairs, axis=0)
    steps = steps[steps[:, 0] != 0]
    stretch = float(np.median(steps[:, 1] / steps[:, 0]).round(12)) if len(steps) else 1.0
    shift = float(np.median(gaps := pairs[:, 1] - stretch * pairs[:, 0]))
    if np.median(np.abs(gaps - shift)) > 1e-9 * _size(y):
        return None
    return Basis(
        stretch, shift, None if read.prices is None else float(read.prices.loc[: y.index[-1]].iloc[-1])
    )


def origin_of(given: TableLike, y: pd.Series) -> Origin:
    """`y` is the checked form of what was `given`."""
    facts, read = _entry(given, y.name)
    if facts is None:
        return Origin()
    findings = [Finding(*finding) for finding in facts["findings"]]
    days = set()
    if any(finding.day for finding in findings):
        days = {label(y.index, row) for row in np.flatnonzero(y.abs() > 3 * _size(y)).tolist()}
    unscaled = facts["size"] / _RESCALED < _size(y) < facts["size"] * _RESCALED
    doubts = tuple(finding.text for finding in findings if finding.day is None or finding.day in days)
    return Origin(facts["file"], facts["percent"] and unscaled, doubts, basis_of(read, y))


def unread_doubts(given: TableLike) -> list[str]:
    """Of the series that the reader left out of a table, unless the user has since chosen among its columns."""
    if not isinstance(given, pd.DataFrame) or not set(given.attrs.get(_KEY, ())) <= set(
        map(str, given.columns)
    ):
        return []
    return [f"{name} was not read: {cause}" for name, cause in given.attrs.get("failures", {}).items()]
