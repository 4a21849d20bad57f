"""Tanizaki's three ways to turn weighted candidates into an unweighted cloud (his section 6.1)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.filters.nonlinear import Particles, count, take

Propose = Callable[[Array], tuple[Particles, Array]]  # a batch of candidates, and their log weights

METHODS = ("resampling", "rejection", "metropolis")
MAX_TRIES = 500


class Weighed(NamedTuple):
    log_weights: Array  # normalised
    weights: Array
    log_total: Array
    ess: Array


def normalise(log_weights: Array) -> Weighed:
    """If every weight is zero, the total says so and the weights come out even."""
    peak = lax.stop_gradient(jnp.max(log_weights))
    alive = peak > -jnp.inf
    shifted = jnp.where(alive, log_weights - peak, 0)
    weights = jnp.exp(shifted)
    total = jnp.sum(weights)
    ess = jnp.where(alive, total**2 / jnp.sum(weights * weights), 0)
    return Weighed(shifted - jnp.log(total), weights * (1 / total), jnp.log(total) + peak, ess)


def resample(key: Array, weights: Array, size: int | None = None) -> Array:
    from blackjax.smc.resampling import systematic  # importing BlackJAX starts the backend

    return systematic(key, weights, size or len(weights))


def pick(key: Array, particles: Particles) -> Particles:
    """As many again, each chosen at random."""
    size = count(particles)
    return take(particles, jnp.minimum(random.uniform(key, (size,)) * size, size - 1).astype(int))


def _choose(condition: Array, chosen: Particles, otherwise: Particles) -> Particles:
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(condition, tuple(range(1, a.ndim))), a, b), chosen, otherwise
    )


def by_rejection(
    key: Array, propose: Propose, log_bound: Array, like: Particles
) -> tuple[Particles, Array, Array]:
    """The cloud, how many of its places ran out of tries, and whether any weight passed the bound.

    A place that runs out takes one of its own candidates, chosen by weight.
    """

    def attempt(carry: tuple) -> tuple:
        tries, cloud, pending, log_total, broken = carry
        propose_key, accept_key, keep_key = jax.random.split(jax.random.fold_in(key, tries), 3)
        candidates, log_weights = propose(propose_key)
        accepted = random.accept(accept_key, log_weights - log_bound)
        log_total = jnp.logaddexp(log_total, log_weights)
        kept = accepted | random.accept(keep_key, log_weights - log_total)
        broken |= jnp.max(log_weights) > log_bound + 1e-6 * (1 + jnp.abs(log_bound))
        return tries + 1, _choose(pending & kept, candidates, cloud), pending & ~accepted, log_total, broken

    start = 0, like, jnp.ones(count(like), bool), jnp.full(count(like), -jnp.inf), jnp.array(False)
    _, cloud, pending, _, broken = lax.while_loop(
        lambda c: (c[0] < MAX_TRIES) & jnp.any(c[2]), attempt, start
    )
    return cloud, jnp.sum(pending), broken


def by_metropolis(key: Array, propose: Propose, pilot: tuple[Particles, Array]) -> Particles:
    """An independence chain. It starts from a resampled candidate of `pilot`, in place of a burn-in."""
    start_key, propose_key, accept_key = jax.random.split(key, 3)
    candidates, log_weights = propose(propose_key)
    start = resample(start_key, normalise(pilot[1]).weights, 1)
    size = len(log_weights)

    def step(
        held: tuple[Array, Array], offer: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        place, log_weight, hurdle = offer
        moves = hurdle > held[1]
        held = jnp.where(moves, place, held[0]), jnp.where(moves, log_weight, held[1])
        return held, held[0]

    offers = jnp.arange(size), log_weights, log_weights - jnp.log(random.uniform(accept_key, (size,)))
    places = lax.scan(step, (jnp.asarray(size), pilot[1][start[0]]), offers)[1]
    return take(
        jax.tree.map(lambda *parts: jnp.concatenate(parts), candidates, take(pilot[0], start)), places
    )
