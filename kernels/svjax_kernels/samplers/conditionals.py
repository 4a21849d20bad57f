"""Steps that the Gibbs samplers of several series share."""

from collections.abc import Callable
from itertools import combinations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from svjax_kernels import random
from svjax_kernels.densities.motion import Motion
from svjax_kernels.platforms import batched

_WALKS = 8


def roots_of(grams: Array, diagonals: Array) -> Array:
    """The Cholesky factor of each sum. A CPU takes them in turn: jaxlib shares a large batch among its threads, and
    hangs if chains hold them all."""
    return batched(lambda gram, diagonal: jnp.linalg.cholesky(gram + jnp.diag(diagonal)), grams, diagonals)


def draw_normal(key: Array, root: Array, pull: Array) -> Array:
    """With the precision root root', and the mean that this takes to `pull`."""
    white = solve_triangular(root, pull, lower=True) + random.normal(key, pull.shape)
    return solve_triangular(root, white, lower=True, trans=1)


def walk(
    key: Array, log_density: Callable[[Array], Array], value: Array, step: Array | float, moves: int = _WALKS
) -> Array:
    """Random-walk Metropolis moves, for each element apart. For a density so cheap that a few come near a fresh
    draw."""

    def move(here: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        there = log_density(proposal := here[0] + step * row[0])
        is_taken = row[1] < there - here[1]
        return (jnp.where(is_taken, proposal, here[0]), jnp.where(is_taken, there, here[1])), None

    step_key, accept_key = jax.random.split(key)
    shape = (moves, *value.shape)
    rows = random.normal(step_key, shape), jnp.log(random.uniform(accept_key, shape))
    return lax.scan(move, (value, log_density(value)), rows)[0][0]


def shift_levels(
    key: Array, motion: Motion, h: Array, log_prior: Callable[[Array], Array], stiffness: float
) -> Array:
    """For zero-mean paths whose levels the data fix only together with some coefficients' sizes.

    It draws what to take from each path, and to add to those log squared sizes. `log_prior` is of that shift, with its
    Jacobian, and `stiffness` about its curvature. This is the deep interweaving of Kastner, Frühwirth-Schnatter and
    Lopes (2017).
    """
    _, phi, sigma, first_variance = motion
    steps = jnp.sum(h[:, 1:] - phi[:, None] * h[:, :-1], axis=1)
    weight = (1 - phi) / sigma**2
    precision = (h.shape[1] - 1) * (1 - phi) * weight + 1 / first_variance
    pull = weight * steps + h[:, 0] / first_variance
    # The step may not depend on where along this line the state is.
    return walk(
        key,
        lambda x: x * (pull - precision * x / 2) + log_prior(x),
        0 * pull,
        2 * lax.rsqrt(precision + stiffness),
    )


def turn_pairs(key: Array, shocks: Array, weights: Array) -> Array:
    """A rotation Q to apply to (row, day) normal shocks of these precisions, where nothing else tells Q from I."""
    count = len(shocks)
    if count < 2:
        return jnp.eye(count)

    def turn(both: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        shocks, rotation = both
        key, pair = row
        first, second = shocks[pair]
        gap = weights[pair[0]] - weights[pair[1]]
        # The log density of twice the angle is a von Mises one.
        along = gap @ (second**2 - first**2) / 4
        across = -gap @ (first * second) / 2
        step = 2 * lax.rsqrt(jnp.hypot(along, across) + 10)
        angle = walk(key, lambda x: along * jnp.cos(x) + across * jnp.sin(x), jnp.zeros(()), step, 3) / 2
        plane = jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]])
        return (
            shocks.at[pair].set(plane @ shocks[pair]),
            rotation.at[pair].set(plane @ rotation[pair]),
        ), None

    pairs = jnp.array(list(combinations(range(count), 2)))
    return lax.scan(turn, (shocks, jnp.eye(count)), (jax.random.split(key, len(pairs)), pairs))[0][1]
