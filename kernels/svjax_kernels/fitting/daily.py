"""Reducing sampled paths to one row a day. It takes NumPy arrays too, whose sort is ten times XLA's speed on a CPU."""

import math
from typing import Any

BANDS = {"lower": 0.025, "median": 0.5, "upper": 0.975}


def _quantile(ordered: Any, level: float) -> Any:
    place = level * (ordered.shape[-1] - 1)
    below = ordered[..., math.floor(place)]
    above = ordered[..., math.ceil(place)]
    return below + place % 1 * (above - below)


def is_a_log_variance(name: str) -> bool:
    return name.partition(" ")[0] == "h"


def summarise_paths(paths: dict[str, Any]) -> dict[str, Any]:
    """From (..., day, path) arrays: means, with bands for h and for a linear model's states.

    The columns of h are still logs: the mean's is twice the log of the mean of exp(h/2).
    """
    columns = {}
    for name, values in paths.items():
        xp = values.__array_namespace__()
        kind = name.partition(" ")[0]
        is_log_variance = is_a_log_variance(name)
        ordered = xp.sort(values, axis=-1, stable=False) if is_log_variance or kind == "state" else values
        if is_log_variance:
            # Centred, so that single precision cannot overflow in any units.
            centred = xp.exp((ordered - ordered[..., -1:]) / 2)
            number = name.removeprefix("h")
            columns[f"mean{number}"] = 2 * xp.log(xp.mean(centred, axis=-1)) + ordered[..., -1]
            columns |= {f"{band}{number}": _quantile(ordered, level) for band, level in BANDS.items()}
            continue
        columns[name] = xp.mean(values, axis=-1)
        if kind == "state":
            columns |= {f"{name} {band}": _quantile(ordered, level) for band, level in BANDS.items()}
    return columns
