"""The posterior table."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from svjax import diagnostics
from svjax.exceptions import InputError

_DIAGNOSTICS: dict[str, Callable[[np.ndarray], float]] = {
    "mcse": diagnostics.mcse,
    "ess_bulk": diagnostics.ess_bulk,
    "ess_tail": diagnostics.ess_tail,
    "r_hat": diagnostics.r_hat,
}
_FORMATS = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}", "mcse": "{:.2g}"}


def _unless_too_short(diagnostic: Callable[[np.ndarray], float], chains: np.ndarray) -> float:
    try:
        return diagnostic(chains)
    except InputError:
        return math.nan


def summarise(scalars: dict[str, np.ndarray], level: float) -> pd.DataFrame:
    rows = []
    for chains in scalars.values():
        sd = chains.std(ddof=1) if chains.size > 1 else math.nan
        interval = np.quantile(chains, [(1 - level) / 2, (1 + level) / 2])
        rows.append(
            [chains.mean(), sd, *interval, *(_unless_too_short(d, chains) for d in _DIAGNOSTICS.values())]
        )
    return pd.DataFrame(rows, list(scalars), ["mean", "sd", "lower", "upper", *_DIAGNOSTICS], dtype=float)


def format_table(table: pd.DataFrame) -> str:
    if table.empty:
        return "Every parameter is fixed."
    return table.to_string(formatters={name: _FORMATS.get(name, "{:#.4g}").format for name in table.columns})
