"""Diagnostics that rest on the spectrum at frequency zero (Omori and Watanabe 2007, 2.4 and 2.5)."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from svjax.diagnostics.chains import as_chains, autocovariance
from svjax.diagnostics.ranks import effective_size
from svjax.exceptions import InputError, check_choice, check_count, check_number

_MIN_SEGMENT = 10


def _parzen(x: np.ndarray) -> np.ndarray:
    return np.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * np.maximum(1 - x, 0) ** 3)


# Each lag window, and its default bandwidth in autocorrelation times: both then miss about 3% of an AR(1).
_WINDOWS = {"parzen": (_parzen, 10), "daniell": (np.sinc, 5)}


def _long_run_variance(chains: np.ndarray, window: str, bandwidth: int | None) -> float:
    """2π times the spectral density at zero."""
    check_choice("window", window, _WINDOWS)
    bandwidth = None if bandwidth is None else check_count("bandwidth", bandwidth)
    if not np.ptp(chains, axis=1).any():
        return 0.0
    (weight, times), length = _WINDOWS[window], chains.shape[1]
    if bandwidth is None:
        time = chains.size / effective_size(chains - chains.mean(axis=1, keepdims=True))
        bandwidth = max(min(math.ceil(times * max(time, 1 / time)), length * times // 30), 1)
    covariance = autocovariance(chains).mean(axis=0)
    return max(float(2 * weight(np.arange(length) / bandwidth) @ covariance - covariance[0]), 0.0)


def autocorrelation(draws: Any, lags: int = 100) -> np.ndarray:
    """At lags 0 to `lags`, or as far as the chains go, pooled over chains. Constant chains give NaN."""
    chains = as_chains(draws, 2)
    covariance = autocovariance(chains).mean(axis=0)[: check_count("lags", lags, 0) + 1]
    return covariance / covariance[0] if np.ptp(chains, axis=1).any() else np.full_like(covariance, np.nan)


def inefficiency_factor(draws: Any, *, window: str = "parzen", bandwidth: int | None = None) -> float:
    """1 + 2 Σ ρ(k): how many draws are worth one independent draw. Constant chains give NaN.

    `window` is "parzen" or "daniell". By default the `bandwidth`, in lags, follows the autocorrelation.
    """
    chains = as_chains(draws)
    variance = _long_run_variance(chains, window, bandwidth)
    return variance / float(chains.var(axis=1).mean()) if np.ptp(chains, axis=1).any() else math.nan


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
    """Geweke's (1992) test that the chains' first and last parts have one mean. Constant chains give NaN.

    Several chains are pooled into one test; pass a single row to test that chain.
    """
    if check_number("first", first, 0, 1) + check_number("last", last, 0, 1) > 1:
        raise InputError(f"the first {first:g} and the last {last:g} of a chain overlap")
    chains = as_chains(draws, math.ceil(_MIN_SEGMENT / min(first, last)))
    length = chains.shape[1]
    early, late = chains[:, : round(first * length)], chains[:, length - round(last * length) :]
    error = math.hypot(
        *(numerical_standard_error(part, window=window, bandwidth=bandwidth) for part in (early, late))
    )
    if not np.ptp(chains, axis=1).any():
        return Geweke(math.nan, math.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = float((early.mean() - late.mean()) / np.float64(error))
    return Geweke(z, float(2 * special.ndtr(-abs(z))))
