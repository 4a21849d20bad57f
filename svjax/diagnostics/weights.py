"""Summaries of draws that carry importance weights."""

from typing import Any

import numpy as np
from scipy import special


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return special.softmax(log_weights)


def effective_share(weights: np.ndarray) -> float:
    """Kish's effective number of draws, as a share of their number."""
    return float(1 / np.sum(weights**2) / weights.size)


def spaced(weights: np.ndarray, count: int) -> np.ndarray:
    """Places in the flattened draws, evenly spaced in their weight."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)


def quantiles(values: np.ndarray, weights: np.ndarray, probabilities: Any) -> np.ndarray:
    """Along the first axis."""
    return np.quantile(values, probabilities, axis=0, weights=weights, method="inverted_cdf")
