"""European options, priced by simulation from a posterior. docs/options.md defines the pricing measure."""

import math
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from svjax.data.calendar import trading_days_a_year
from svjax.data.labels import TableLike
from svjax.data.series import to_floats, unit_of
from svjax.exceptions import LIMITS, InputError, check_count, check_number, warn
from svjax.forecast.paths import by_block, future_regressors, future_series, posterior_cloud
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64, make_key
from svjax_kernels.filters.predictive import Predictive
from svjax_kernels.pytrees import Method

_GROUPS = 50
_FEWEST_PAYING = 20  # paths
_MAX_RATE = 0.6


def black_price(strikes: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
    """Of the option that is out of the money, undiscounted, where the forward is 1."""
    side = np.where(strikes >= 1, 1, -1)
    middle = -np.log(strikes) / sd
    return side * (special.ndtr(side * (middle + sd / 2)) - strikes * special.ndtr(side * (middle - sd / 2)))


def implied_sd(strikes: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The inverse of `black_price`, by bisection in the logarithm."""
    low = np.full(len(strikes), 1e-8)
    high = np.full(len(strikes), 30.0)
    for _ in range(60):
        is_low = black_price(strikes, middle := np.sqrt(low * high)) < prices
        low = np.where(is_low, middle, low)
        high = np.where(is_low, high, middle)
    return np.where(prices > 0, low, np.nan)


def _yearly(name: str, value: float) -> float:
    if abs(rate := check_number(name, value)) > _MAX_RATE:
        raise InputError(f"{name} is a yearly fraction, such as 0.04 for 4%, not {value!r}")
    return rate


def _final_prices(
    fit: Posterior, days: int, unit: float, regressors: dict[str, TableLike | None], draws: int, seed: int
) -> np.ndarray:
    """Over the forward, in the order of the posterior draws."""
    series = future_series(fit, days, regressors)
    cloud, held = posterior_cloud(fit, draws)
    with float64():
        shared: Any = (make_key(fit.data.stream(seed)), held, series, np.float64(unit))
        finals = by_block(
            Method(Predictive(fit.model.process), "compound"), (np.arange(draws), cloud), *shared
        )
    # Matching the forward exactly keeps put-call parity, and removes much of the noise.
    return np.asarray(jax.device_get(finals)) / np.mean(finals)


def option_prices(
    fit: Posterior,
    spot: float,
    strikes: TableLike,
    days: int,
    rate: float,
    dividend: float,
    units: str | None,
    w: TableLike,
    draws: int,
    seed: int,
) -> pd.DataFrame:
    spot = check_number("spot", spot, 0)
    days = check_count("days", days, most=LIMITS["horizon"])
    draws = check_count("draws", draws, 1000)
    rate = _yearly("rate", rate)
    dividend = _yearly("dividend", dividend)
    strikes = np.atleast_1d(to_floats(strikes, "strikes"))
    if strikes.ndim != 1 or not strikes.size or not np.all((strikes > 0) & np.isfinite(strikes)):
        raise InputError("strikes must be one or more positive numbers")
    if fit.period != "daily":
        raise InputError(f"option prices need a fit of daily returns, and these are {fit.period}")
    # The mean plays no part under the pricing measure, so its regressors may be anything.
    x = None if fit.data.x is None else np.zeros((days, fit.data.x.shape[1]))
    regressors, doubts = future_regressors(fit, days, x=x, w=w)
    years = days / trading_days_a_year(fit.data.y)
    unit = unit_of(fit.data, units) * math.exp((dividend - rate) * years / days)
    finals = _final_prices(fit, days, unit, regressors, draws, seed)
    relative = strikes / (spot * math.exp((rate - dividend) * years))
    value = spot * math.exp(-dividend * years)
    rows = []
    for strike in relative:
        side = 1 if strike >= 1 else -1
        payoffs = np.maximum(side * (finals - strike), 0)
        # Matching the forward works as a hedge with the option's own delta.
        hedged = payoffs - side * np.mean(finals * (payoffs > 0)) * finals
        error = np.std([part.mean() for part in np.array_split(hedged, _GROUPS)], ddof=1) / math.sqrt(_GROUPS)
        rows.append((payoffs.mean(), error, np.count_nonzero(payoffs)))
    prices, errors, paying = np.array(rows).T
    is_known = paying >= _FEWEST_PAYING
    columns = {
        "call": value * (prices + np.maximum(1 - relative, 0)),
        "put": value * (prices + np.maximum(relative - 1, 0)),
        "implied_volatility": np.where(is_known, implied_sd(relative, prices) / math.sqrt(years), np.nan),
        "std_error": value * np.maximum(errors, ~is_known * finals.std() / draws),
    }
    table = pd.DataFrame(columns, pd.Index(strikes, name="strike"))
    if not is_known.all():
        doubts.append(
            f"fewer than {_FEWEST_PAYING} paths end beyond the strike {strikes[~is_known][0]:g}, so it has no implied "
            "volatility; raise draws"
        )
        warn(doubts[-1])
    table.attrs["doubts"] = [*fit.doubts(), *doubts]
    return table
