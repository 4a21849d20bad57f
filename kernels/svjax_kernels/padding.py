"""Padding that can be kept out of the loops around it.

XLA fuses a pad into its neighbours as a branch, which stops their loop from being vectorised. Under
`with natively(True)` a conditional keeps each one out, at some cost in compiling.
"""

import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.platforms import natively


def pad(x: Array, before: int, after: int, filler: float = 0.0) -> Array:
    """Along the first axis. A negative width cuts."""
    if not (before or after):
        return x

    def padded(x: Array) -> Array:
        return lax.pad(x, jnp.asarray(filler, x.dtype), [(before, after, 0)] + [(0, 0, 0)] * (x.ndim - 1))

    if not natively.value:
        return padded(x)
    return lax.cond(lax.optimization_barrier(jnp.array(True)), padded, lambda x: jnp.zeros_like(padded(x)), x)
