"""The law on j > 0 whose log density is pull j - precision j²/2, for any precision down to zero."""

from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtri

from svjax_kernels import random
from svjax_kernels.elementary import LOG_2PI, log

# past so many sds, a continued fraction of this depth gives the tail to 1e-12
_FAR = 5.0
_DEPTH = 14
_LEAST = 1e-14


def _fractions(z: Array) -> list[Array]:
    """The continued fraction of φ(z) over 1 - Φ(z), and its two tails."""
    # As ratios of polynomials in 1/z², which need no division at each level.
    small = 1 / (z * z)
    terms = [jnp.ones_like(z)] * 2
    for depth in range(_DEPTH, 0, -1):
        terms.append(terms[-1] + depth * small * terms[-2])
    return [z * terms[place] / terms[place - 1] for place in (-1, -2, -3)]


def _mills_fraction(z: Array) -> Array:
    return _fractions(z)[0]


@cache
def _mills_polynomial() -> tuple[float, ...]:
    """Of (z + 4) (1 - Φ(z)) / φ(z), in (z - 4) / (z + 4). It is good to 1e-11 for every z > 0. Highest power first."""
    from scipy.special import erfcx

    t = np.polynomial.chebyshev.chebpts1(17)
    z = 4 * (1 + t) / (1 - t)
    return tuple(np.polyfit(t, (z + 4) * np.sqrt(np.pi / 2) * erfcx(z / 2**0.5), len(t) - 1).tolist())


def _mass_and_moments(pull: Array, precision: Array) -> tuple[Array, Array, Array]:
    """The log of its integral, and the law's first two moments."""
    root, edge = HalfLine(pull, precision).standard
    near = jnp.minimum(edge, _FAR)
    far, second, third = _fractions(jnp.maximum(edge, _FAR))
    usual = log(erfc(near / 2**0.5) / 2) + (near**2 + LOG_2PI) / 2
    excess = jnp.where(edge < _FAR, jnp.exp(-usual) - near, 1 / second)
    square = jnp.where(edge < _FAR, 1 - near * excess, 2 * excess / third)
    return jnp.where(edge < _FAR, usual, -log(far)) - log(root), excess / root, square / root**2


@jax.custom_jvp
def _log_mass(pull: Array, precision: Array) -> Array:
    return _mass_and_moments(pull, precision)[0]


@_log_mass.defjvp
def _log_mass_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, mean, square = _mass_and_moments(*primals)
    return value, mean * tangents[0] - square * tangents[1] / 2


class HalfLine(NamedTuple):
    pull: Array
    precision: Array

    @property
    def standard(self) -> tuple[Array, Array]:
        """One over the sd, and how many sds zero lies above the centre."""
        root = jnp.sqrt(self.precision + _LEAST)
        return root, self.pull * (-1 / root)

    def given(self, gap: Array, reach: Array, variance: Array) -> "HalfLine":
        """Once `reach` j plus a normal noise of that variance is seen to be `gap`."""
        return HalfLine(self.pull + reach / variance * gap, self.precision + reach**2 / variance)

    def log_mass(self) -> Array:
        return _log_mass(*jnp.broadcast_arrays(*self))

    def mass_times(self, log_factor: Array) -> Array:
        """exp(`log_factor` + `log_mass()`), at a fraction of the cost."""
        root, edge = self.standard
        inverse = 1 / (jnp.where(edge < 0, -edge, edge) + 4)
        t = 1 - 8 * inverse
        ratio = inverse * reduce(lambda total, term: total * t + term, _mills_polynomial(), jnp.zeros(()))
        tail = jnp.exp(log_factor) * ratio
        whole = jnp.exp(log_factor + (jnp.minimum(edge, 0) ** 2 + LOG_2PI) / 2)
        return jnp.where(edge < 0, whole - tail, tail) * (1 / root)

    def draw(self, key: Array) -> Array:
        """By inversion. Far out that takes Newton's steps, from the draw of a Rayleigh tail."""
        root, edge = self.standard
        level = 1 - random.uniform(key, edge.shape)
        far = jnp.maximum(edge, _FAR)
        usual = -ndtri(level * erfc(jnp.minimum(edge, _FAR) / 2**0.5) / 2) - edge
        excess = -2 * jnp.log(level) / (far + jnp.sqrt(far**2 - 2 * jnp.log(level)))
        for _ in range(2):
            hazard = _mills_fraction(far + excess)
            excess -= (jnp.log(level * hazard / _mills_fraction(far)) + excess * (far + excess / 2)) / hazard
        return jnp.maximum(jnp.where(edge < _FAR, usual, excess), 0) / root
