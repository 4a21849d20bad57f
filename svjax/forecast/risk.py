"""Value at risk and expected shortfall from simulated returns, and how precisely they are known."""

import math
from typing import Any

import numpy as np
import pandas as pd

from svjax.exceptions import InputError, check_number

_GROUPS = 25


def check_level(level: Any) -> float:
    if (level := check_number("level", level, 0, 1)) > 0.5:
        raise InputError(f"level is the chance of a worse loss, such as {1 - level:.3g}, not {level}")
    return level


def tail_risks(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Value at risk and expected shortfall, as positive losses, from draws along the last axis."""
    count = max(round(level * draws.shape[-1]), 1)
    lowest = np.partition(draws, count, axis=-1)
    return -(lowest[..., count] + lowest[..., :count].max(axis=-1)) / 2, -lowest[..., :count].mean(axis=-1)


def tail_risk_errors(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Monte Carlo standard errors, by batch means of each figure's influence function.

    The draws must be in the order of the posterior draws that they came from, whose error then counts too.
    """
    wider, narrower = tail_risks(draws, 1.3 * level)[0], tail_risks(draws, 0.7 * level)[0]
    excess = np.maximum(-draws - tail_risks(draws, level)[0][..., None], 0)
    influences = (excess > 0) * ((narrower - wider) / (0.6 * level))[..., None], excess / level

    def error(influence: np.ndarray) -> np.ndarray:
        means = [part.mean(axis=-1) for part in np.array_split(influence, _GROUPS, axis=-1)]
        return np.std(means, axis=0, ddof=1) / math.sqrt(_GROUPS)

    return error(influences[0]), error(influences[1])


def with_error(value: float, error: float) -> str:
    """Both to the error's first digit, so that no digit is shown that another seed would change at will."""
    if not math.isfinite(value):
        return "none"
    if not 0 < error < math.inf:
        return f"{float(f'{value:.3g}'):,.15g}"
    places = -math.floor(math.log10(float(f"{error:.0e}")))
    return f"{round(value, places):,.{max(places, 0)}f} ± {round(error, places):,.{max(places, 0)}f}"


def with_errors(table: pd.DataFrame) -> pd.DataFrame:
    """Each column that ends in `_se` is folded into the one that it belongs to."""
    names, exact = table.columns[~table.columns.str.endswith("_se")], np.zeros(len(table))
    shown = {name: list(map(with_error, table[name], table.get(f"{name}_se", exact))) for name in names}
    return pd.DataFrame(shown, table.index)
