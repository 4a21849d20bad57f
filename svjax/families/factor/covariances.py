"""A factor model's covariances, from draws of its parameters and of its shocks' variances."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np


class Covariances(NamedTuple):
    """left right' + diag(own). Each part has any first axes, for draws or days, and then one for the series."""

    left: np.ndarray
    right: np.ndarray
    own: np.ndarray

    @classmethod
    def of(cls, params: Mapping[str, np.ndarray], variances: np.ndarray) -> Self:
        """`variances` has the series' own along its last axis, and then the factors'."""
        loadings = params["loadings"]
        count, factors = loadings.shape[-2:]
        own = variances[..., :count]
        shared = loadings * np.sqrt(variances[..., None, count : count + factors])
        if "market_weights" not in params:
            return cls(shared, shared, own)
        # The errors' own part in the market is taken out of them, which adds two terms of rank one.
        weights = params["market_weights"]
        betas = np.broadcast_to(loadings[..., :1], (*own.shape, 1))
        rest = (weights * own)[..., None] - betas * np.sum(weights**2 * own, axis=-1)[..., None, None] / 2
        return cls(
            np.concatenate([shared, betas, rest], -1), np.concatenate([shared, -rest, -betas], -1), own
        )

    def between(self, first: int, second: int) -> np.ndarray:
        shared = np.einsum("...k,...k->...", self.left[..., first, :], self.right[..., second, :])
        return shared + (first == second) * self.own[..., first]

    @property
    def variances(self) -> np.ndarray:
        return np.einsum("...k,...k->...", self.left, self.right) + self.own

    def matrices(self) -> np.ndarray:
        return self.left @ self.right.swapaxes(-1, -2) + self.own[..., None] * np.eye(self.own.shape[-1])

    def standardised(self) -> Self:
        sds = np.sqrt(self.variances)
        return type(self)(self.left / sds[..., None], self.right / sds[..., None], self.own / sds**2)

    def mean(self) -> np.ndarray:
        """Over the first axis. No draw's whole matrix is formed."""
        left, right = (part.swapaxes(0, 1).reshape(part.shape[1], -1) for part in self[:2])
        matrix = left @ right.T / len(self.own) + np.diag(self.own.mean(axis=0))
        return (matrix + matrix.T) / 2
