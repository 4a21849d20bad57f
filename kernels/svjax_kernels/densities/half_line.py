"""The law on j > 0 whose log density is pull j - precision j²/2, for any precision down to zero."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, ndtri

from svjax_kernels import random
from svjax_kernels.elementary import LOG_2PI, log

_FAR, _DEPTH = 5.0, 14  # past so many sds, a continued fraction of this depth gives the tail to 1e-12
_LEAST = 1e-14


def _mills_fraction(z: Array) -> Array:
    """φ(z) over 1 - Φ(z)."""
    fraction = z
    for depth in range(_DEPTH, 0, -1):
        fraction = z + depth / fraction
    return fraction


class HalfLine(NamedTuple):
    pull: Array
    precision: Array

    @property
    def _standard(self) -> tuple[Array, Array]:
        """One over the sd, and how many sds zero lies above the centre."""
        root = jnp.sqrt(self.precision + _LEAST)
        return root, -self.pull / root

    def log_mass(self) -> Array:
        root, edge = self._standard
        near, far = jnp.minimum(edge, _FAR), jnp.maximum(edge, _FAR)
        usual = log(erfc(near / 2**0.5) / 2) + (near**2 + LOG_2PI) / 2
        return jnp.where(edge < _FAR, usual, -log(_mills_fraction(far))) - log(root)

    def draw(self, key: Array) -> Array:
        """By inversion. Far out that takes Newton's steps, from the draw of a Rayleigh tail."""
        root, edge = self._standard
        level, far = 1 - random.uniform(key, edge.shape), jnp.maximum(edge, _FAR)
        usual = -ndtri(level * erfc(jnp.minimum(edge, _FAR) / 2**0.5) / 2) - edge
        excess = -2 * jnp.log(level) / (far + jnp.sqrt(far**2 - 2 * jnp.log(level)))
        for _ in range(2):
            hazard = _mills_fraction(far + excess)
            excess -= (jnp.log(level * hazard / _mills_fraction(far)) + excess * (far + excess / 2)) / hazard
        return jnp.maximum(jnp.where(edge < _FAR, usual, excess), 0) / root
