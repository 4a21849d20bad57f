"""Long vectors of random numbers, in one fused pass.

On a CPU `jax.random.normal` costs as much as a gradient. Here the key seeds SplitMix64 (Steele, Lea and
Flood), whose outputs are a hash of a counter, and the Box-Muller transform makes them normal.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from svjax_kernels.elementary import log, polynomial

_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_ONE_BITS = np.uint64(0x3FF0000000000000)


def _open_uniform(seed: Array, shape: tuple[int, ...]) -> Array:
    bits = seed + _STRIDE * lax.iota(jnp.uint64, math.prod(shape))
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> 31)
    # Setting the last bit keeps the result off zero.
    above_one = lax.bitcast_convert_type((bits >> 12) | _ONE_BITS | np.uint64(1), jnp.float64)
    return (above_one - 1).reshape(shape)


def _in_float64() -> bool:
    return jnp.result_type(float) == jnp.float64


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draws on the open interval (0, 1)."""
    if not _in_float64():
        return jax.random.uniform(key, shape, minval=jnp.finfo(float).tiny)
    return _open_uniform(lax.optimization_barrier(jax.random.bits(key, (), jnp.uint64)), shape)


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    if not _in_float64():
        return jax.random.normal(key, shape)
    # The barrier stops XLA from fusing the key's cipher into the loop over elements.
    seeds = lax.optimization_barrier(jax.random.bits(key, (2,), jnp.uint64))
    radius = jnp.sqrt(-2 * log(_open_uniform(seeds[0], shape)))
    angle = math.pi * (_open_uniform(seeds[1], shape) - 0.5)
    return radius * angle * polynomial(_SINE_SERIES, angle * angle)


def gamma(key: Array, concentration: Array, shape: tuple[int, ...]) -> Array:
    """Draws of unit rate, for a concentration of at least 1 (Marsaglia and Tsang).

    All elements propose together; `jax.random.gamma` would loop over them one by one on a CPU.
    """
    centre = concentration - 1 / 3

    def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, draws = carry
        key, normal_key, accept_key = jax.random.split(key, 3)
        shock = normal(normal_key, shape)
        cube = (1 + shock / jnp.sqrt(9 * centre)) ** 3
        # A negative cube gives NaN here, and so a rejection.
        accepted = log(uniform(accept_key, shape)) < 0.5 * shock**2 + centre * (1 - cube + log(cube))
        return key, jnp.where((draws < 0) & accepted, centre * cube, draws)

    valid = jnp.isfinite(concentration) & (concentration >= 1)
    pending = jnp.broadcast_to(jnp.where(valid, -1.0, jnp.nan), shape).astype(float)
    return lax.while_loop(lambda carry: jnp.any(carry[1] < 0), propose, (key, pending))[1]


def truncated_normal(key: Array, mean: Array, sd: Array, low: Array, high: Array) -> Array:
    """By inversion in the nearer tail, which unlike JAX's own stays accurate many sds from the mean."""
    sign = jnp.where(low + high > 2 * mean, -1.0, 1.0)
    first, second = ndtr(sign * (low - mean) / sd), ndtr(sign * (high - mean) / sd)
    return mean + sign * sd * ndtri(first + (second - first) * uniform(key, ()))


def accept(key: Array, log_ratio: Array) -> Array:
    """Metropolis and Hastings' decision, for each element. NaN is a rejection."""
    return log(uniform(key, jnp.shape(log_ratio))) < log_ratio
