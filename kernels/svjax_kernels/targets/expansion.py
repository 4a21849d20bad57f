"""The transport map as a quadratic in the parameters.

On a long series the parameters move little, so a quadratic follows the map's coefficients closely. That spares a
gradient the surrogate's factorisation: four of its six recurrences. The draws stay exact, as under any map.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.linalg.recurrences import linear_recurrence


class MapSample(NamedTuple):
    """The exact map at some parameters."""

    inputs: Array
    means: tuple[Array]  # of h
    root: tuple[Array, Array]  # each day's link to the next, and its log standard deviation given that


def monomials(white: Any) -> Any:
    """Those of degree 1 and 2, along the last axis."""
    first, second = np.triu_indices(white.shape[-1])
    return white.__array_namespace__().concat([white, white[..., first] * white[..., second]], axis=-1)


class LowRank(NamedTuple):
    """Arrays that are affine in a few combinations of the monomials."""

    combinations: Array  # (rank, monomial)
    intercepts: tuple[Array, ...]
    slopes: tuple[Array, ...]  # (rank, day)

    def at(self, terms: Array) -> tuple[Array, ...]:
        weights = jnp.sum(self.combinations * terms, axis=1)
        return tuple(first + weights @ rest for first, rest in zip(self.intercepts, self.slopes, strict=True))


class Expansion(NamedTuple):
    centre: Array
    inverse_spread: Array
    means: LowRank
    root: LowRank

    def transport(self, inputs: Array, white: Array) -> tuple[Array, Array]:
        """h, and each day's term in the log determinant."""
        terms = monomials((inputs - self.centre) * self.inverse_spread)
        (mean,) = self.means.at(terms)
        link, log_sd = self.root.at(terms)
        return mean + linear_recurrence(link, jnp.exp(log_sd) * white, reverse=True), log_sd
