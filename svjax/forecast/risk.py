"""Value at risk and expected shortfall from simulated returns, and how precisely they are known."""

import math
from typing import Any

import numpy as np
import pandas as pd

from svjax.exceptions import InputError, check_number
from svjax.forecast.tails import Tails

_GROUPS = 25
FEWEST_IN_TAIL = 20
_LARGEST_SHARE = 0.25  # that one path may have in a mean


def check_level(level: Any) -> float:
    if (level := check_number("level", level, 0, 1)) > 0.5:
        raise InputError(f"level is the chance of a worse loss, such as {1 - level:.3g}, not {level}")
    return level


def stable_mean(draws: np.ndarray, weights: np.ndarray | None = None) -> float:
    """NaN if it rests on one path, as it does where the true mean is infinite."""
    is_stable = len(draws) < FEWEST_IN_TAIL or np.abs(draws).max() <= _LARGEST_SHARE * np.abs(draws).sum()
    return float(np.average(draws, weights=weights)) if is_stable else math.nan


def tail_of(draws: np.ndarray, level: float, tails: Tails) -> tuple[np.ndarray, np.ndarray]:
    """The places of the draws beyond the value at risk, worst first, and of the next; and the weights of the former."""
    count = min(max(round(tails.model_chance(level) * len(draws)), 1), len(draws) - 1)
    places = np.argpartition(draws, count)[: count + 1]
    weights = np.diff(tails.chance(np.arange(count + 1) / len(draws)))
    return places[np.argsort(draws[places])], weights / weights.sum()


def tail_risks(draws: np.ndarray, level: float, tails: Tails) -> tuple[float, float]:
    """Value at risk and expected shortfall, as positive losses."""
    places, weights = tail_of(draws, level, tails)
    return -draws[places[-2:]].mean(), -stable_mean(draws[places[:-1]], weights)


def tail_risk_errors(draws: np.ndarray, level: float, tails: Tails) -> tuple[float, float]:
    """Monte Carlo standard errors, by batch means of each figure's influence function.

    The draws must be in the order of the posterior draws that they came from, whose error then counts too.
    """
    places, weights = tail_of(draws, level, tails)
    share = len(weights) / len(draws)
    deeper, shallower = np.quantile(draws, [0.7 * share, min(1.3 * share, 1)])
    # A draw raises the shortfall by each gap between it and the value at risk, under that gap's weight.
    excess = np.cumsum((weights * np.diff(draws[places]))[::-1])[::-1] * len(draws)

    def error(influence: Any) -> float:
        groups = places[:-1] * _GROUPS // len(draws)
        sums = np.bincount(groups, np.broadcast_to(influence, groups.shape), _GROUPS)
        return float(np.std(sums, ddof=1)) * math.sqrt(_GROUPS) / len(draws)

    return error((shallower - deeper) / (0.6 * share)), error(excess)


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
    figures = table.select_dtypes("number")
    names = figures.columns[~figures.columns.str.endswith("_se")]
    exact = np.zeros(len(table))
    shown = {name: list(map(with_error, table[name], table.get(f"{name}_se", exact))) for name in names}
    return table.drop(columns=figures.columns).assign(**shown)
