"""A VAR's matrices, for each draw."""

import numpy as np

from svjax.data.series import Data
from svjax.models.base import Model
from svjax.results.panel import last_day_scalars


def impact_matrices(impact: np.ndarray, count: int, is_triangular: bool) -> np.ndarray:
    """B, for each draw."""
    if not is_triangular:
        return impact
    matrices = np.zeros((*impact.shape[:-1], count, count)) + np.eye(count)
    matrices[(..., *np.tril_indices(count, -1))] = impact
    return matrices


def lag_matrices(coefficients: np.ndarray, lags: int) -> np.ndarray:
    """As (draw, lag, equation, series)."""
    count = coefficients.shape[-1]
    return coefficients[:, 1 : 1 + lags * count].reshape(-1, lags, count, count).swapaxes(2, 3)


def largest_roots(coefficients: np.ndarray, lags: int) -> np.ndarray:
    """Of each draw's companion matrix, in modulus. Above 1 the draw is explosive."""

    def largest(lagged: np.ndarray) -> float:
        count = lagged.shape[-1]
        companion = np.eye(count * lags, k=-count)
        companion[:count] = np.hstack(list(lagged))
        return np.abs(np.linalg.eigvals(companion)).max()

    return np.array([largest(lagged) for lagged in lag_matrices(coefficients, lags)])


def last_covariance(model: Model, data: Data, impact: np.ndarray, ends: np.ndarray) -> dict[str, np.ndarray]:
    count = len(data.names)
    inverses = np.linalg.inv(impact_matrices(impact, count, model.process.is_triangular))
    return last_day_scalars(data.names, inverses * np.exp(ends[:, :, None, :count] / 2))
