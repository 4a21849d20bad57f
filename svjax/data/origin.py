"""What the reader knows of a series, which travels with it in `attrs` as far as it still holds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svjax.data.labels import label

_KEY = "svjax"
_RESCALED = 10  # no part of a series is this much calmer or wilder than the whole


class _Origins(dict):
    """Never changed, so it need not be copied each time that pandas hands out a column."""

    def __deepcopy__(self, memo: Any) -> "_Origins":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled series opens without svjax."""
        return dict, (dict(self),)


class Finding(NamedTuple):
    """A doubt about a series as it was read. One with a `day` lapses when that day is cut off."""

    text: str
    day: str | None = None


class Origin(NamedTuple):
    file: str | None = None
    percent: bool = False  # whether the values are known to be percent log returns
    doubts: tuple[str, ...] = ()


def _size(y: pd.Series) -> float:
    sizes = np.abs(y.to_numpy(float, na_value=np.nan))
    return float(np.mean(sizes[sizes > 0])) if np.any(sizes > 0) else 0.0


def describe_origin(
    y: pd.Series, file: str, source: str, percent: bool, findings: Sequence[Finding]
) -> dict[str, Any]:
    """An entry for `attrs`, by the series' name, so that a column keeps its own when it leaves a DataFrame."""
    facts = {
        "file": file,
        "source": source,
        "percent": percent,
        "size": _size(y),
        "findings": [list(f) for f in findings],
    }
    return {str(y.name): facts}


def attach_origins(target: pd.Series | pd.DataFrame, origins: dict[str, Any]) -> None:
    target.attrs[_KEY] = _Origins(origins)


def column_as_read(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column of `read_panel`'s as `read_returns` gives it: a day without a price is a holiday, not a gap."""
    facts = frame.attrs[_KEY][name]
    y = frame[name].dropna() if facts["percent"] else frame[name]
    y.attrs = {"source": facts["source"], _KEY: _Origins({name: facts})}
    return y


def origin_of(given: Any, y: pd.Series) -> Origin:
    """`y` is the checked form of what was `given`."""
    origins = given.attrs.get(_KEY, {}) if isinstance(given, pd.Series | pd.DataFrame) else {}
    if (
        facts := origins.get(str(y.name), next(iter(origins.values())) if len(origins) == 1 else None)
    ) is None:
        return Origin()
    findings = [Finding(*finding) for finding in facts["findings"]]
    days = set()
    if any(finding.day for finding in findings):
        days = {label(y.index, row) for row in np.flatnonzero(y.abs() > 3 * _size(y)).tolist()}
    unscaled = facts["size"] / _RESCALED < _size(y) < facts["size"] * _RESCALED
    doubts = tuple(finding.text for finding in findings if finding.day is None or finding.day in days)
    return Origin(facts["file"], facts["percent"] and unscaled, doubts)
