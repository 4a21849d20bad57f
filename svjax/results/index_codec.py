"""A pandas index as JSON-ready values, and back, so that a saved fit keeps its dates as they were."""

import datetime
from typing import Any

import numpy as np
import pandas as pd


def plain_label(value: Any) -> Any:
    """A name or label that JSON can hold: text, a number, or a list for a tuple."""
    if isinstance(value, tuple):
        return [plain_label(part) for part in value]
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if value is None or isinstance(value, str | int | float) else str(value)


def restored_label(value: Any) -> Any:
    return tuple(restored_label(part) for part in value) if isinstance(value, list) else value


def encode(index: pd.Index) -> dict[str, Any]:
    plain: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        plain = {
            "kind": "levels",
            "values": [encode(index.get_level_values(i)) for i in range(index.nlevels)],
        }
    elif isinstance(index, pd.RangeIndex):
        plain = {"kind": "range", "values": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz).removeprefix("tzfile('").removesuffix("')")
        zone = "dateutil/" + zone if zone and "tzfile" in str(index.tz) else zone
        plain = {"kind": "times", "values": index.asi8.tolist(), "unit": index.unit, "zone": zone}
        plain["frequency"] = index.freqstr
    elif isinstance(index, pd.PeriodIndex):
        plain = {"kind": "periods", "values": index.asi8.tolist(), "frequency": index.freqstr}
    elif isinstance(index, pd.TimedeltaIndex):
        plain = {"kind": "durations", "values": index.asi8.tolist(), "unit": index.unit}
    elif index.inferred_type == "date":
        plain = {"kind": "dates", "values": [day.isoformat() for day in index]}
    else:
        plain = {"kind": "labels", "values": [plain_label(value) for value in index]}
    return {**plain, "name": plain_label(index.name)}


def _times(plain: dict[str, Any]) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(np.array(plain["values"], f"datetime64[{plain['unit']}]"))
    try:
        if plain["zone"]:
            index = index.tz_localize("UTC")
            index = index.tz_convert(plain["zone"])
        return pd.DatetimeIndex(index, freq=plain["frequency"])
    except (KeyError, ValueError):
        # A custom calendar or time zone cannot be rebuilt from its name. The instants are still right.
        return index


def decode(plain: dict[str, Any]) -> pd.Index:
    values = plain["values"]
    match plain["kind"]:
        case "levels":
            return pd.MultiIndex.from_arrays([decode(level) for level in values])
        case "range":
            index = pd.RangeIndex(*values)
        case "times":
            index = _times(plain)
        case "periods":
            index = pd.PeriodIndex.from_ordinals(values, freq=plain["frequency"])
        case "durations":
            index = pd.TimedeltaIndex(np.array(values, f"timedelta64[{plain['unit']}]"))
        case "dates":
            index = pd.Index([datetime.date.fromisoformat(day) for day in values])
        case _:
            index = pd.Index([restored_label(value) for value in values], tupleize_cols=False)
    index.name = restored_label(plain["name"])
    return index
