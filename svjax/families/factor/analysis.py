"""What a panel's correlations say before it is fitted: its pegs, and loadings to start from."""

import math

import numpy as np
import pandas as pd

_SPAN = 21  # days of the local volatility
_ROUNDS = 50
_PEGGED = 0.99  # a correlation


def _correlations(frame: pd.DataFrame) -> np.ndarray:
    found = frame.corr(min_periods=10).fillna(0.0).to_numpy(copy=True)
    np.fill_diagonal(found, 1)
    return found


def pegged_pairs(frame: pd.DataFrame) -> tuple[tuple[int, int], ...]:
    """The places of each series that is all but a multiple of another, and of the closest such other."""
    sizes = np.abs(_correlations(frame)) - np.eye(frame.shape[1])
    closest = enumerate(sizes.argmax(axis=1).tolist())
    return tuple(sorted({(min(pair), max(pair)) for pair in closest if sizes[pair] > _PEGGED}))


def _leading(matrix: np.ndarray, count: int) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0.02)))[:, ::-1][:, :count]


def _principal_axes(correlations: np.ndarray, count: int) -> np.ndarray:
    uniqueness = np.full(len(correlations), 0.5)
    for _ in range(_ROUNDS):
        loadings = _leading(correlations - np.diag(uniqueness), count)
        uniqueness = np.clip(1 - np.sum(loadings**2, axis=1), 0.02, 1)
    return loadings


def varimax(loadings: np.ndarray) -> np.ndarray:
    """Kaiser's (1958) rotation, towards columns whose loadings are either large or near zero."""
    rotated = loadings
    for _ in range(_ROUNDS):
        left, _, right = np.linalg.svd(loadings.T @ (rotated**3 - rotated * np.mean(rotated**2, axis=0)))
        rotated = loadings @ left @ right
    return rotated


def initial_loadings(frame: pd.DataFrame, factors: int) -> list[np.ndarray]:
    """In units of each series' size, and the likeliest first.

    The plain model has several modes, and each of these leads to the best on some panel.
    """
    local = (frame**2).rolling(_SPAN, center=True, min_periods=1).mean() + 1e-3 * (frame**2).mean()
    calm = _principal_axes(_correlations(frame / np.sqrt(local)), factors)
    plain = _principal_axes(_correlations(frame), factors)
    if factors == 1:
        return [calm, plain]
    return [varimax(calm), calm, varimax(plain)]


def most_factors(series: int) -> int:
    """Ledermann's bound: beyond it, a covariance matrix has fewer entries than the model has parameters."""
    return int((2 * series + 1 - math.sqrt(8 * series + 1)) / 2)


def clipped_correlations(standard: np.ndarray) -> np.ndarray:
    """Of (day, series) returns of about unit size, so that no crash or bad print rules them."""
    return _correlations(pd.DataFrame(standard.clip(-4, 4)))


def factor_analysis(correlations: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Loadings and uniquenesses near the maximum of the likelihood, by Lawley's (1940) iteration."""
    uniqueness = 1 - (np.abs(correlations) - np.eye(len(correlations))).max(axis=1) ** 2 + 1e-8
    least = uniqueness / 4
    for _ in range(_ROUNDS):
        root = np.sqrt(uniqueness)
        loadings = root[:, None] * _leading(correlations / np.outer(root, root) - np.eye(len(root)), count)
        uniqueness = np.maximum(1 - np.sum(loadings**2, axis=1), least)
    return loadings, uniqueness
