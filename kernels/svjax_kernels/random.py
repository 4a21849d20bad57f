"""Random numbers that are cheap to draw and to compile.

On a CPU `jax.random.normal` costs as much as a gradient, and each split of a key adds a whole cipher to the
program. SplitMix64 (Steele, Lea and Flood) hashes a counter in a few operations that fuse.
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl
from jax.scipy.special import ndtr, ndtri

from svjax_kernels.elementary import log, polynomial
from svjax_kernels.platforms import apart, associative, by_platform, stored

_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_MANY_DRAWS = 256
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_SHIFTS, _FACTORS = np.array([[30, 27], [0xBF58476D1CE4E5B9, 0x94D049BB133111EB]], np.uint64)
_ONE_BITS = np.uint64(0x3FF0000000000000)


def _round(bits: Array, shift: Array | np.uint64, factor: Array | np.uint64) -> Array:
    return (bits ^ (bits >> shift)) * factor


def _mix(bits: Array, looped: bool = False) -> Array:
    """Fused, a chain of these takes LLVM exponential time to compile. `looped` stops the fusion."""

    def unrolled(bits: Array) -> Array:
        return _round(_round(bits, _SHIFTS[0], _FACTORS[0]), _SHIFTS[1], _FACTORS[1])

    def in_a_loop(bits: Array) -> Array:
        return lax.scan(lambda bits, constants: (_round(bits, *constants), None), bits, (_SHIFTS, _FACTORS))[
            0
        ]

    bits = (
        by_platform(in_a_loop, lambda bits: lax.optimization_barrier(unrolled(bits)), bits)
        if looped
        else unrolled(bits)
    )
    return bits ^ (bits >> 31)


def _stream(seed: Array, shape: Sequence[int]) -> Array:
    return _mix(seed + _STRIDE * (1 + lax.iota(jnp.uint64, math.prod(shape)))).reshape(shape)


def _seed_of(words: Array, purpose: int, looped: bool = False) -> Array:
    """Splitting, folding and drawing from one key each get a stream of their own."""
    return _mix(
        ((words[0].astype(jnp.uint64) << 32) | words[1].astype(jnp.uint64)) + np.uint64(purpose), looped
    )


def _words(seed: Array) -> Array:
    return (seed[..., None] >> np.array([32, 0], np.uint64)).astype(jnp.uint32)


def words_of_seed(seed: Any) -> Any:
    """Of a JAX or a NumPy array."""
    return _words(_mix(seed.astype(np.uint64)))


def _split(words: Array, shape: Sequence[int]) -> Array:
    return _words(_stream(_seed_of(words, 1, looped=True), shape))


def _fold_in(words: Array, data: Array | int) -> Array:
    return _words(_mix(_seed_of(words, 2) + _STRIDE * jnp.asarray(data, jnp.uint64)))


def _bits(words: Array, width: int, shape: Sequence[int]) -> Array:
    return (_stream(_seed_of(words, 3), shape) >> (64 - width)).astype(f"uint{width}")


# Keys of this kind need 64-bit types. The functions below take keys of any kind.
# Its parts have names, since a program that takes such a key could not be stored with a lambda.
SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=words_of_seed,
    split=_split,
    fold_in=_fold_in,
    random_bits=_bits,
    name="splitmix64",
    tag="smx",
)


def _open_uniform(seed: Array, shape: tuple[int, ...]) -> Array:
    def from_bits(bits: Array) -> Array:
        return lax.bitcast_convert_type(bits | _ONE_BITS, jnp.float64) - 1

    # Setting the last bit keeps the result off zero. A TPU cannot take the CPU's quicker way to the same number.
    return by_platform(
        from_bits, lambda bits: bits.astype(float) * 2.0**-52, (_stream(seed, shape) >> 12) | np.uint64(1)
    )


def _in_float64() -> bool:
    return jnp.result_type(float) == jnp.float64


def key_from_words(words: Array) -> Array:
    """Without 64-bit types, as on a TPU, the key is JAX's usual kind."""
    implementation: Any = SPLITMIX if _in_float64() else "threefry2x32"
    return jax.random.wrap_key_data(words, impl=implementation)


def standard_key(key: Array) -> Array:
    """Of JAX's usual kind, which all of its samplers take."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draws on the open interval (0, 1)."""
    if not _in_float64():
        return ((jax.random.bits(key, shape, jnp.uint32) >> 8) | 1).astype(float) * 2.0**-24
    return _open_uniform(jax.random.bits(key, (), jnp.uint64), shape)


def _sine(angle: Array) -> Array:
    """Within ±π/2."""
    return angle * polynomial(_SINE_SERIES, angle * angle)


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """By the Box-Muller transform."""
    if not _in_float64():
        return jax.random.normal(key, shape)
    seeds = jax.random.bits(key, (2,), jnp.uint64)
    size = math.prod(shape)
    if size < _MANY_DRAWS or associative.value:
        radius = jnp.sqrt(-2 * log(_open_uniform(seeds[0], shape)))
        return radius * _sine(math.pi * (_open_uniform(seeds[1], shape) - 0.5))
    # Each radius serves twice, with the cosine and the sine of four times an angle that is within ±π/4.
    radius = stored(jnp.sqrt(-2 * log(_open_uniform(seeds[0], ((size + 1) // 2,)))))
    sine = stored(_sine(math.pi / 2 * (_open_uniform(seeds[1], radius.shape) - 0.5)))
    square = sine * sine
    cosine = jnp.sqrt(1 - sine * sine)
    pair = radius * (1 - 8 * square * (1 - square)), radius * 4 * sine * cosine * (1 - 2 * square)
    return apart(jnp.concatenate(apart(pair)))[:size].reshape(shape)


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


def chi_square(key: Array, degrees: int, shape: tuple[int, ...]) -> Array:
    """For a few whole degrees of freedom, with no loop. Each two of them are an exponential variable."""
    odd_key, *keys = jax.random.split(key, degrees // 2 + 1)
    even = -2 * log(reduce(mul, (uniform(key, shape) for key in keys)))
    return even + normal(odd_key, shape) ** 2 if degrees % 2 else even


def truncated_normal(key: Array, mean: Array, sd: Array, low: Array, high: Array) -> Array:
    """By inversion in the nearer tail, which unlike JAX's own stays accurate many sds from the mean."""
    sign = jnp.where(high - mean > mean - low, -1.0, 1.0)
    first = ndtr(sign * (low - mean) / sd)
    second = ndtr(sign * (high - mean) / sd)
    return mean + sign * sd * ndtri(first + (second - first) * uniform(key, ()))


def accept(key: Array, log_ratio: Array) -> Array:
    """Metropolis and Hastings' decision, for each element. NaN is a rejection."""
    # Unless it is stored, XLA makes the decision again for each day of the state that it selects.
    return stored(log_ratio - log(uniform(key, jnp.shape(log_ratio)))) > 0
