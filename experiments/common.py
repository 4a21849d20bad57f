"""The data and the speed measure that the experiments share."""

import argparse
import os
import platform
import warnings
from importlib.metadata import version

import numpy as np
import pandas as pd

SP500_DAYS = {1258: "2014", 5030: "1999"}


def sp500(days: int = 5030) -> pd.Series:
    """Demeaned percent log returns of the S&P 500 to the end of 2018, from the `arch` package."""
    from arch.data import sp500 as source

    y = 100 * np.log(source.load()["Adj Close"]).diff().dropna()[SP500_DAYS[days] :]
    return y - y.mean()


def sp500_spans(count: int) -> pd.DataFrame:
    """A column for each of `count` evenly spaced spans of 1,259 days."""
    y = sp500().to_numpy()
    return pd.DataFrame({start: y[start : start + 1259] for start in np.arange(count) * (3750 // count)})


def smallest_ess(draws: dict[str, np.ndarray]) -> float:
    """ArviZ's bulk and tail effective sample sizes, at their smallest over the parameters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    scalars = [v for values in draws.values() for v in np.moveaxis(np.atleast_3d(values), 2, 0)]
    sizes = [[arviz.ess(v, method="bulk"), arviz.ess(v, method="tail", prob=(0.05, 0.95))] for v in scalars]
    return float(np.min(sizes))


def machine() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "blackjax", "numpyro"))
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}"


def parser_with_file(description: str | None, default: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("file", nargs="?", help=f"prices or returns; by default, {default}")
    parser.add_argument("--column")
    return parser


def markdown(table: pd.DataFrame, digits: int = 4) -> str:
    def cell(value: object) -> str:
        return ("" if np.isnan(value) else f"{value:.{digits}g}") if isinstance(value, float) else str(value)

    rows = [[table.index.name or "", *table.columns], *table.itertuples()]
    lines = ["| " + " | ".join(map(cell, row)) + " |" for row in rows]
    return "\n".join(["", lines[0], "|---" * len(rows[0]) + "|", *lines[1:], ""])
