"""Elementary functions in forms that XLA vectorises."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.platforms import by_platform

LOG_2PI = math.log(2 * math.pi)

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(11)]


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, lowest power first, unrolled so that it fuses."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _log_from_bits(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = exponent.astype(jnp.int32) * math.log(2) + ratio * polynomial(_ATANH_SERIES, ratio * ratio)
    outside = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, outside)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm, to rounding. On a CPU, XLA's float64 one can be a scalar call, five times as slow."""
    return by_platform(_log_from_bits, jnp.log, x) if x.dtype == jnp.float64 else jnp.log(x)


log.defjvps(lambda tangent, _, x: tangent / x)


def normal_log_density(x: Array, mean: Array | float, variance: Array | float) -> Array:
    return -0.5 * (LOG_2PI + log(jnp.asarray(variance)) + (x - mean) ** 2 / variance)


def log_add(first: Array, second: Array) -> Array:
    """log(exp(first) + exp(second)). One of them may be -inf."""
    peak = lax.stop_gradient(jnp.maximum(first, second))
    return peak + log(jnp.exp(first - peak) + jnp.exp(second - peak))
