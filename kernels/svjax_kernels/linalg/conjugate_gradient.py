"""Preconditioned conjugate gradients. JAX's own stops on a test, for which an accelerator waits on the host."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

Operator = Callable[[Array], Array]


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero once nothing is left to solve."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def conjugate_gradient(matrix: Operator, vector: Array, preconditioner: Operator, steps: int) -> Array:
    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, last_size = carry
        size = residual @ (steepest := preconditioner(residual))
        direction = steepest + _ratio(size, last_size) * direction
        length = _ratio(size, direction @ (image := matrix(direction)))
        return solution + length * direction, residual - length * image, direction, size

    zeros = jnp.zeros_like(vector)
    return lax.fori_loop(0, steps, step, (zeros, vector, zeros, zeros[0]))[0]
