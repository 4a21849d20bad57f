"""The Hamilton filter, the Kim smoother and backward sampling.

transition[i, j] is the chance of moving from regime i to regime j. It may have a leading axis for time,
whose entry t leads into day t. Probabilities stay in logs, so a regime can return from any improbability.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.linalg.small import product, times
from svjax_kernels.platforms import prefers_associative

_MAX_JOINED_STATES = 32  # joining two runs of days costs the cube of this


class RegimeFilter(NamedTuple):
    log_predicted: Array
    log_filtered: Array
    log_likelihood_terms: Array


def safe_log(probability: Array) -> Array:
    """-inf at zero, with a zero gradient there."""
    return jnp.where(probability > 0, jnp.log(jnp.where(probability > 0, probability, 1)), -jnp.inf)


def log_sum(values: Array, axis: int = -1) -> Array:
    """As `logsumexp`, but with a finite gradient when every term is -inf."""
    peak = lax.stop_gradient(jnp.max(values, axis, keepdims=True))
    peak = jnp.where(peak > -jnp.inf, peak, 0)
    total = jnp.sum(jnp.exp(values - peak), axis)
    return jnp.where(jnp.isnan(total), jnp.nan, safe_log(total) + jnp.squeeze(peak, axis))


def stationary_law(transition: Array) -> Array:
    size = len(transition)
    return jnp.maximum(jnp.linalg.solve((jnp.eye(size) - transition + 1).T, jnp.ones(size)), 0)


def _out_of(log_transition: Array, day: Array) -> Array:
    return log_transition if log_transition.ndim == 2 else log_transition.at[day + 1].get(mode="clip")


def _weights_associative(log_densities: Array, log_transition: Array, log_first: Array) -> Array:
    """Each day's log predicted law, up to a constant. A day is a matrix, and a run of days is their product."""
    shape = log_first.shape
    size = log_first.size
    certain = safe_log(jnp.eye(size)).reshape(size, *shape)

    def matrix(day: Array, densities: Array) -> Array:
        pairs = (certain + densities)[..., None] + _out_of(log_transition, day)
        return log_sum(pairs, axis=1).reshape(size, size)

    def after(early: Array, late: Array) -> Array:
        joined = log_sum(early[..., None] + late[:, None], axis=2)
        return joined - lax.stop_gradient(jnp.max(joined, axis=(1, 2), keepdims=True))

    days = jax.vmap(matrix)(jnp.arange(len(log_densities)), log_densities)[:-1]
    start = jnp.broadcast_to(log_first.ravel(), (1, size, size))
    return lax.associative_scan(after, jnp.concatenate([start, days]))[:, 0].reshape(-1, *shape)


def run_filter(log_densities: Array, transition: Array, first: Array) -> RegimeFilter:
    """`log_densities` is (day, regime), and `first` is the first day's law.

    If a density depends on earlier regimes too, both have an axis for each, the oldest first.
    """
    log_transition = safe_log(transition)

    def step(predicted: Array, day: tuple[Array, Array]) -> tuple[Array, RegimeFilter]:
        term = log_sum(jnp.ravel(predicted + day[1]))
        filtered = predicted + day[1] - term
        following = log_sum(filtered[..., None] + _out_of(log_transition, day[0]), axis=0)
        return following, RegimeFilter(predicted, filtered, term)

    days = jnp.arange(len(log_densities)), log_densities
    if prefers_associative() and first.size <= _MAX_JOINED_STATES:
        following = jax.vmap(step)(
            _weights_associative(log_densities, log_transition, safe_log(first)), days
        )[0]
        return jax.vmap(step)(jnp.concatenate([safe_log(first)[None], following[:-1]]), days)[1]
    return lax.scan(step, safe_log(first), days)[1]


def smooth(log_filtered: Array, transition: Array) -> Array:
    """Kim's smoother: each regime's probability given every day."""
    log_transition = safe_log(transition)

    def step(later: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        pairs = day[1][..., None] + _out_of(log_transition, day[0])
        predicted = log_sum(pairs, axis=0)
        now = jnp.sum(jnp.exp(pairs - jnp.where(predicted > -jnp.inf, predicted, 0)) * later, axis=-1)
        return now, now

    last = jnp.exp(log_filtered[-1])
    days = (jnp.arange(len(log_filtered) - 1), log_filtered[:-1])
    if prefers_associative() and last.size <= _MAX_JOINED_STATES and len(days[0]):
        matrices = jax.vmap(jax.jacfwd(lambda later, day: step(later, day)[0]), (None, 0))(last, days)
        matrices = matrices.reshape(-1, last.size, last.size)
        joined = lax.associative_scan(
            jax.vmap(lambda late, early: product(early, late)), matrices, reverse=True
        )
        return jnp.concatenate([times(joined, last.ravel()).reshape(-1, *last.shape), last[None]])
    return jnp.concatenate([lax.scan(step, last, days, reverse=True)[1], last[None]])


def draw_regimes(key: Array, log_filtered: Array, transition: Array) -> Array:
    """A path given every day, drawn backwards."""
    log_transition = safe_log(transition)
    days = jnp.arange(len(log_filtered))
    scores = log_filtered - jnp.log(-jnp.log(random.uniform(key, log_filtered.shape)))
    # Each day's choice for every regime that may follow, so that the loop only looks them up.
    choices = jax.vmap(lambda day, row: jnp.argmax(row[:, None] + _out_of(log_transition, day), axis=0))(
        days, scores
    )
    choices = choices.at[-1].set(jnp.argmax(scores[-1]))
    if prefers_associative():
        return lax.associative_scan(jax.vmap(lambda late, early: early[late]), choices, reverse=True)[:, 0]
    return lax.scan(lambda later, row: (row[later],) * 2, choices[-1, 0], choices, reverse=True)[1]
