"""The data and the speed measure that the experiments share."""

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


def smallest_ess(draws: dict[str, np.ndarray]) -> float:
    """ArviZ's bulk and tail effective sample sizes, at their smallest over the parameters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    sizes = [
        [arviz.ess(v, method="bulk"), arviz.ess(v, method="tail", prob=(0.05, 0.95))] for v in draws.values()
    ]
    return float(np.min(sizes))


def machine() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "blackjax", "numpyro"))
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}"
