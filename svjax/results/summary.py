"""The posterior table."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from svjax import diagnostics
from svjax.diagnostics.weights import quantiles
from svjax.exceptions import InputError

_DIAGNOSTICS: dict[str, Callable[[np.ndarray], float]] = {
    "mcse": diagnostics.mcse,
    "ess_bulk": diagnostics.ess_bulk,
    "ess_tail": diagnostics.ess_tail,
    "r_hat": diagnostics.r_hat,
    "inefficiency": diagnostics.inefficiency_factor,
    "geweke_p": lambda chains: diagnostics.geweke(chains).p_value,
}
_FORMATS = {
    "ess_bulk": "{:.0f}",
    "ess_tail": "{:.0f}",
    "r_hat": "{:.3f}",
    "nested_r_hat": "{:.3f}",
    "ess": "{:.0f}",
    "ess_per_second": "{:.0f}",
    "mcse": "{:.2g}",
    "inefficiency": "{:.1f}",
    "geweke_p": "{:.2f}",
}


def unless_too_short(diagnostic: Callable[[np.ndarray], float], chains: np.ndarray) -> float:
    try:
        return diagnostic(chains)
    except InputError:
        return math.nan


def _row(chains: np.ndarray, level: float, weights: np.ndarray | None) -> dict[str, float]:
    row = {name: unless_too_short(diagnostic, chains) for name, diagnostic in _DIAGNOSTICS.items()}
    tails = [(1 - level) / 2, (1 + level) / 2]
    if weights is None:
        mean = chains.mean()
        sd = chains.std(ddof=1) if chains.size > 1 else math.nan
        lower, upper = np.quantile(chains, tails)
    else:
        mean = np.sum(weights * chains)
        sd = math.sqrt(np.sum(weights * (chains - mean) ** 2))
        lower, upper = quantiles(chains.ravel(), weights.ravel(), tails)
        row["mcse"] = unless_too_short(diagnostics.mcse, weights.size * weights * (chains - mean))
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper, **row}


def summarise(scalars: dict[str, np.ndarray], level: float, weights: np.ndarray | None) -> pd.DataFrame:
    rows = [_row(chains, level, weights) for chains in scalars.values()]
    return pd.DataFrame(rows, list(scalars), ["mean", "sd", "lower", "upper", *_DIAGNOSTICS], dtype=float)


def format_cell(column: str, value: float) -> str:
    """Sums of money are written out."""
    return _FORMATS.get(column, "{:,.0f}" if 9999.5 <= abs(value) < 1e15 else "{:#.4g}").format(value)


def format_table(table: pd.DataFrame) -> str:
    if table.empty:
        return "Every parameter is fixed."
    return table.to_string(formatters={name: partial(format_cell, name) for name in table.columns})
