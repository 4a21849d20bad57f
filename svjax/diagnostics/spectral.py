"""Diagnostics that rest on the spectrum at frequency zero (Omori and Watanabe 2007, 2.4 and 2.5)."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from svjax.diagnostics.chains import as_chains, autocovariance
from svjax.diagnostics.ranks import effective_size
from svjax.exceptions import LIMITS, InputError, check_choice, check_count, check_number

_MIN_SEGMENT = 10


def _parzen(x: np.ndarray) -> np.ndarray:
    return np.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * np.maximum(1 - x, 0) ** 3)


# Each lag window, and its default bandwidth in autocorrelation times: both then miss about 3% of an AR(1).
_WINDOWS = {"parzen": (_parzen, 10), "daniell": (np.sinc, 5)}


def _variance_of(
    contrast: np.ndarray, chains: np.ndarray, window: str, bandwidth: int | None
) -> tuple[float, float]:
    """Of a weighted sum of one stationary chain's draws, and that estimate's degrees of freedom.

    `contrast` has the weights' own autocovariance by lag. If that is all ones, the result is 2π times the spectral
    density at zero. The chains share a mean: about their own, short ones would hide much of their autocorrelation.
    """
    check_choice("window", window, _WINDOWS)
    bandwidth = None if bandwidth is None else check_count("bandwidth", bandwidth)
    if not np.ptp(chains, axis=1).any():
        return 0.0, math.inf
    weight, times = _WINDOWS[window]
    length = chains.shape[1]
    if bandwidth is None:
        time = chains.size / effective_size(chains)
        widest = min(chains.size // 3, 2 * length) * times // 10
        bandwidth = max(min(math.ceil(times * max(time, 1 / time)), widest), 1)
    lags = np.arange(length)
    weights = np.where(lags, 2, 1) * weight(lags / bandwidth) * contrast[:length]
    # The mean's own error lowers every autocovariance alike.
    kept = max(1 - np.sum(weights) / contrast[0] / chains.size, 0.25)
    covariance = autocovariance(chains, pooled=True).mean(axis=0) * length / (length - lags)
    spread = np.sum(weights**2 / np.where(lags, 2, 1) / (length - lags)) / len(chains)
    return max(float(weights @ covariance) / kept, 0.0), kept * contrast[0] ** 2 / spread


def _long_run_variance(chains: np.ndarray, window: str, bandwidth: int | None) -> float:
    return _variance_of(np.ones(chains.shape[1]), chains, window, bandwidth)[0]


def autocorrelation(draws: Any, lags: int = 100) -> np.ndarray:
    """At lags 0 to `lags`, or as far as the chains go, pooled over chains. Constant chains give NaN."""
    chains = as_chains(draws, 2)
    covariance = autocovariance(chains).mean(axis=0)[: check_count("lags", lags, 0, LIMITS["draws"]) + 1]
    return covariance / covariance[0] if np.ptp(chains, axis=1).any() else np.full_like(covariance, np.nan)


def inefficiency_factor(draws: Any, *, window: str = "parzen", bandwidth: int | None = None) -> float:
    """1 + 2 Σ ρ(k): how many draws are worth one independent draw. Constant chains give NaN.

    `window` is "parzen" or "daniell". By default the `bandwidth`, in lags, follows the autocorrelation.
    """
    chains = as_chains(draws)
    variance = _long_run_variance(chains, window, bandwidth)
    return (
        variance / float(chains.var() + variance / chains.size) if np.ptp(chains, axis=1).any() else math.nan
    )


def numerical_standard_error(draws: Any, *, window: str = "parzen", bandwidth: int | None = None) -> float:
    """The standard error of the mean of all the draws. Constant chains give 0."""
    chains = as_chains(draws)
    return math.sqrt(_long_run_variance(chains, window, bandwidth) / chains.size)


class Geweke(NamedTuple):
    z: float
    p_value: float


def geweke(
    draws: Any, *, first: float = 0.1, last: float = 0.5, window: str = "parzen", bandwidth: int | None = None
) -> Geweke:
    """Geweke's (1992) test that the chains' first and last parts have one mean rank. Constant chains give NaN.

    On the draws themselves, one visit to a heavy tail would pass for a drift. The first part is too short to show its
    own autocorrelation, so that comes from the draws after it. Several chains are tested for a common drift and for
    drifts that differ. `z` is the normal score of the joint p-value, with the common drift's sign.
    """
    if check_number("first", first, 0, 1) + check_number("last", last, 0, 1) > 1:
        raise InputError(f"the first {first:g} and the last {last:g} of a chain overlap")
    chains = as_chains(draws, math.ceil(_MIN_SEGMENT / min(first, last)))
    chains = pd.Series(chains.ravel()).rank().to_numpy().reshape(chains.shape)
    count, length = chains.shape
    early = round(first * length)
    late = round(last * length)
    weights = np.zeros(length)
    weights[:early] = 1 / early
    weights[length - late :] = -1 / late
    contrast = length * autocovariance(weights[None])[0]
    variance, degrees = _variance_of(contrast, chains[:, early:], window, bandwidth)
    if not np.ptp(chains, axis=1).any():
        return Geweke(math.nan, math.nan)
    drifts = chains @ weights
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = special.fdtrc(1, degrees, count * drifts.mean() ** 2 / np.float64(variance))
        if count > 1:
            least = min(p_value, special.fdtrc(count - 1, degrees, drifts.var(ddof=1) / np.float64(variance)))
            p_value = least * (2 - least)
    return Geweke(float(np.copysign(special.ndtri(p_value / 2), drifts.mean())), float(p_value))
