"""The two recurrences that the scalar models are built on.

XLA runs a scan as one native loop only while its body is tiny. So each of these has one carry, and a
derivative that is another such scan; all other arithmetic stays vectorised outside them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

# Four days a turn halves the cost of a day; eight would take the body past the size of a native loop.
_UNROLL = 4


def lag(x: Array, first: Array | float = 0.0) -> Array:
    """x[t-1], with `first` standing before the start."""
    return lax.pad(x, jnp.asarray(first, x.dtype), [(1, -1, 0)] + [(0, 0, 0)] * (x.ndim - 1))


def lead(x: Array, last: Array | float = 0.0) -> Array:
    """x[t+1], with `last` standing after the end."""
    return lax.pad(x, jnp.asarray(last, x.dtype), [(-1, 1, 0)] + [(0, 0, 0)] * (x.ndim - 1))


def _multiply_then_add(link: Array, drive: Array, reverse: bool) -> Array:
    def step(carry: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        carry = day[0] * carry + day[1]
        return carry, carry

    return lax.scan(step, jnp.zeros_like(drive[0]), (link, drive), reverse=reverse, unroll=_UNROLL)[1]


def _add_then_multiply(link: Array, drive: Array, reverse: bool) -> Array:
    """The transpose of `_multiply_then_add`. It reads the same links, so none has to be shifted."""

    def step(carry: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        value = carry + day[1]
        return day[0] * value, value

    return lax.scan(step, jnp.zeros_like(drive[0]), (link, drive), reverse=reverse, unroll=_UNROLL)[1]


def linear_recurrence(link: Array, drive: Array, *, reverse: bool = False) -> Array:
    """x[t] = link[t] x[t-1] + drive[t], from zero. With `reverse`, x[t+1] takes the place of x[t-1]."""
    link = jnp.broadcast_to(link, drive.shape).astype(drive.dtype)
    neighbour = lead if reverse else lag
    return lax.custom_linear_solve(
        lambda x: x - link * neighbour(x),
        drive,
        solve=lambda _, b: _multiply_then_add(link, b, reverse),
        transpose_solve=lambda _, b: _add_then_multiply(link, b, not reverse),
    )


def carried_recurrence(link: Array, drive: Array) -> Array:
    """x[t] = link[t-1] x[t-1] + drive[t]: the transpose of the reversed `linear_recurrence`."""
    link = jnp.broadcast_to(link, drive.shape).astype(drive.dtype)
    return lax.custom_linear_solve(
        lambda x: x - lag(link * x),
        drive,
        solve=lambda _, b: _add_then_multiply(link, b, False),
        transpose_solve=lambda _, b: _multiply_then_add(link, b, True),
    )


@jax.custom_jvp
def inverse_pivots(diagonal: Array, coupling: Array) -> Array:
    """1/d[t], where d[t] = diagonal[t] - coupling[t-1]/d[t-1].

    These are the pivots of a symmetric tridiagonal matrix whose squared off-diagonal is `coupling`.
    """

    def step(carry: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot = day[0] - carry
        return day[1] / pivot, pivot

    return 1 / lax.scan(step, jnp.zeros_like(diagonal[0]), (diagonal, coupling), unroll=_UNROLL)[1]


@inverse_pivots.defjvp
def _inverse_pivots_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = inverse_pivots(*primals)
    squared = inverse * inverse
    pivots_dot = carried_recurrence(primals[1] * squared, tangents[0] - lag(tangents[1] * inverse))
    return inverse, -squared * pivots_dot
