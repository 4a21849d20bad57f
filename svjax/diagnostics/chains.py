"""The checks and the autocovariances that the diagnostics share."""

from typing import Any

import numpy as np

from svjax.data.series import to_floats
from svjax.exceptions import InputError

MIN_DRAWS = 4


def as_chains(draws: Any, least: int = MIN_DRAWS) -> np.ndarray:
    """A (chain, draw) array. A vector is one chain."""
    chains = np.atleast_2d(to_floats(draws, "draws"))
    if chains.ndim != 2 or not len(chains):
        raise InputError(f"draws must have the shape (chain, draw), not {chains.shape}")
    if chains.shape[1] < least:
        raise InputError(
            f"the chains are too short: this needs at least {least} draws in each, not {chains.shape[1]}"
        )
    if not np.isfinite(chains).all():
        raise InputError("draws holds values that are missing or infinite")
    return chains


def autocovariance(chains: np.ndarray, pooled: bool = False) -> np.ndarray:
    """Of each chain about its own mean or the `pooled` one, at every lag, with the chain's length as the divisor."""
    length = chains.shape[1]
    padded = 2 ** (2 * length - 1).bit_length()
    transform = np.fft.rfft(chains - chains.mean(axis=None if pooled else 1, keepdims=True), padded)
    return np.fft.irfft(transform.real**2 + transform.imag**2, padded)[:, :length] / length


def correlations(values: np.ndarray, most_lags: int = 20) -> np.ndarray:
    """At lags 1 and on."""
    centred = values - values.mean()
    lags = range(1, min(most_lags, len(values) // 4) + 1)
    return np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
