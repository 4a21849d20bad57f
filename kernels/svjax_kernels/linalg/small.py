"""Algebra on the small matrices inside a filter's loop, where a library call costs more than the sums."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from svjax_kernels.platforms import apart, by_platform, natively, stored

_LARGEST_FUSED = 16
LARGEST_NATIVE = 48


def times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, axis=-1)


def product(left: Array, right: Array) -> Array:
    if max(*left.shape, *right.shape) > _LARGEST_FUSED:
        return jnp.matmul(left, right, precision="highest")
    return jnp.sum(left[:, :, None] * right, axis=1)


def combined_rows(weights: list[Array], rows: Array) -> list[Array]:
    """Each of `weights` times `rows`. A native function vectorises a vector's product, but not a thin matrix's."""
    return (
        apart([row_weights @ rows for row_weights in apart(weights)])
        if natively.value
        else list(jnp.stack(weights) @ rows)
    )


def sandwich(outer: Array, inner: Array) -> Array:
    return product(product(outer, inner), outer.T)


def symmetric_sum(matrix: Array) -> Array:
    return matrix + matrix.T


def rounding(like: Array) -> float:
    """The relative size below which a difference of computed numbers is taken for zero."""
    return 500 * float(jnp.finfo(like.dtype).eps)


def reciprocal_where(condition: Array, value: Array) -> Array:
    """1/value, or else zero, with a finite gradient either way."""
    return jnp.where(condition, 1 / jnp.where(condition, value, 1), 0)


def solve_lower(lower: Array, vector: Array) -> Array:
    """Without LAPACK, which a sampler compiled as one native function cannot call."""

    def substitute(lower: Array, vector: Array) -> Array:
        def find(place: Array, known: Array) -> Array:
            return known.at[place].set((vector[place] - lower[place] @ known) / lower[place, place])

        return lax.fori_loop(0, len(vector), find, jnp.zeros_like(vector))

    return by_platform(substitute, partial(solve_triangular, lower=True), lower, vector)


def cholesky(matrix: Array) -> Array:
    """A small one is found without LAPACK, and so can be part of a native function."""

    def by_columns(matrix: Array) -> Array:
        def find(place: Array, upper: Array) -> Array:
            row = stored(matrix[place] - upper[:, place] @ upper)
            return upper.at[place].set((jnp.arange(len(row)) >= place) * row * lax.rsqrt(row[place]))

        return lax.fori_loop(0, len(matrix), find, jnp.zeros_like(matrix)).T

    return by_platform(
        jnp.linalg.cholesky if len(matrix) > LARGEST_NATIVE else by_columns, jnp.linalg.cholesky, matrix
    )


def solve_root(root: Array, vector: Array, transposed: bool = False) -> Array:
    """With a Cholesky factor, or with its transpose. As in `cholesky`, a small one needs no LAPACK."""
    if len(root) > LARGEST_NATIVE:
        return solve_triangular(root, vector, lower=True, trans=int(transposed))
    return (
        solve_lower(apart(root.T[::-1, ::-1]), vector[::-1])[::-1]
        if transposed
        else solve_lower(root, vector)
    )


def solve_each(precisions: Array, information: Array, noise: Array | float = 0.0) -> Array:
    """Many small systems, along the last axis: (row, column, system) precisions, and (row, side, system) information.

    With standard normal `noise` the result is a draw from the normal of that precision and information.
    """
    size = len(precisions)

    def by_elimination(precisions: Array, information: Array, noise: Array) -> Array:
        def eliminate(rest: Array, place: Array) -> tuple[Array, Array]:
            row = stored(rest[place] * lax.rsqrt(rest[place, place]))
            return rest - row[:size, None] * row, row

        def substitute(rest: Array, place: Array) -> tuple[Array, Array]:
            found = rest[place] / rows[place, place]
            return rest - rows[:, place, None] * found, found

        rows = lax.scan(eliminate, apart(jnp.hstack([precisions, information])), jnp.arange(size))[1]
        return lax.scan(substitute, rows[:, size:] + noise, jnp.arange(size), reverse=True)[1]

    def by_library(*arrays: Array) -> Array:
        precisions, information, noise = (jnp.moveaxis(array, 2, 0) for array in arrays)
        root = jnp.linalg.cholesky(precisions)
        white = solve_triangular(root, information, lower=True) + noise
        return jnp.moveaxis(solve_triangular(root, white, lower=True, trans=1), 0, 2)

    return by_platform(by_elimination, by_library, precisions, information, noise + 0 * information)


def thin_product(thin: Array, wide: Array) -> Array:
    """thin @ wide, for a few rows. As in `combined_rows`, a native function takes them one at a time."""
    return lax.map(lambda row: row @ wide, apart(thin)) if natively.value else thin @ wide


def log_volume(matrix: Array) -> Array:
    """log |det|, by Gram and Schmidt's steps and so without LAPACK."""
    total = jnp.zeros((), matrix.dtype)
    for _ in range(len(matrix)):
        first = matrix[0]
        square = jnp.sum(matrix[0] ** 2)
        matrix = matrix[1:] - times(matrix[1:], first / square)[:, None] * first
        total = total + jnp.log(square) / 2
    return total


def ldl(matrix: Array) -> tuple[Array, Array]:
    """A unit lower triangle L and pivots d with L diag(d) L' = matrix, which may be singular."""
    places = jnp.arange(len(matrix))

    def eliminate(rest: Array, place: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = rest[place, place]
        positive = pivot > rounding(matrix) * matrix[place, place]
        column = jnp.where(
            places > place, rest[:, place] * reciprocal_where(positive, pivot), places == place
        )
        return rest - pivot * jnp.outer(column, column), (column, jnp.where(positive, pivot, 0))

    columns, pivots = lax.scan(eliminate, matrix, places)[1]
    return columns.T, pivots


def square_root(covariance: Array) -> Array:
    lower, pivots = ldl(covariance)
    return lower * jnp.where(pivots > 0, jnp.sqrt(jnp.where(pivots > 0, pivots, 1)), 0)


def stationary_covariance(transition: Array, noise: Array) -> Array:
    """The solution of P = T P T' + noise, by doubling the number of terms in its series."""

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, total = carry
        return (product(power, power), total + sandwich(power, total)), None

    return lax.scan(double, (transition, noise), length=48)[0][1]
