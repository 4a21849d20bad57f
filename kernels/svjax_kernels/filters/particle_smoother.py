"""Tanizaki's three particle smoothers (eq. 30, 32 and 33), each by any of his three methods."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.filters.particle import (
    Day,
    Nonlinear,
    Proposal,
    Store,
    by_metropolis,
    by_rejection,
    count,
    move,
    normalise,
    pick,
    resample,
    take,
)
from svjax_kernels.pytrees import PyTree

# Where a day's candidates come from: the filter (eq. 30), the prediction (eq. 32), or a proposal (eq. 33).
SOURCES = ("filter", "prediction", "proposal")


def _log_prediction(model: Nonlinear, later: PyTree, cloud: PyTree, day: Array) -> Array:
    """Eq. 31: the density of each of `later`, given the days up to `day`."""

    def add(total: Array, particle: PyTree) -> tuple[Array, None]:
        copies = jax.tree.map(lambda part: jnp.broadcast_to(part, (len(total), *part.shape)), particle)
        return jnp.logaddexp(total, model.step_density(later, copies, day + 1)), None

    return lax.scan(add, jnp.full(count(later), -jnp.inf), cloud)[0] - math.log(count(cloud))


def smooth(
    key: Array,
    model: Nonlinear,
    y: Array,
    clouds: PyTree,
    weights: Array,
    store: Store,
    source: str,
    method: str,
    integration_points: int,
    proposal: Proposal | None = None,
    log_bound: Callable[..., Array] | None = None,
) -> Day:
    """Go back through the filter's `clouds` and `weights`. The likelihood terms of the result are zero.

    Rejection sampling draws one particle given each of the next day's, so eq. 31 cancels, and
    `log_bound(params, y_t, t)` need only bound the rest of the weight.
    """
    days, size = weights.shape
    start_key, even_key, key = jax.random.split(key, 3)
    ancestors = jax.vmap(resample)(jax.random.split(even_key, days), weights)
    clouds = jax.vmap(take)(clouds, ancestors)
    even = jnp.full(size, 1 / size)
    before_start = model.initial(start_key, model.params, size)

    def step(later: PyTree, day: Array) -> tuple[PyTree, Day]:
        subset_key, pilot_key, redraw_key = jax.random.split(jax.random.fold_in(key, day), 3)
        today = take(clouds, day)
        yesterday = jax.tree.map(lambda a, b: jnp.where(day > 0, a[day - 1], b), clouds, before_start)

        def given(key: Array, later: PyTree) -> tuple[PyTree, Array]:
            pick_key, move_key = jax.random.split(key)
            if source == "filter":
                new = pick(pick_key, today)
                log_weights = jnp.zeros(size)
            else:
                new, log_weights = move(move_key, model, proposal, pick(pick_key, yesterday), later, day)
                log_weights += model.weigh(y[day], new, day)
            return new, log_weights + model.step_density(later, new, day + 1)

        if method == "rejection":
            assert log_bound is not None
            bound = log_bound(model.params, y[day], day)
            new, unfinished, broken = by_rejection(redraw_key, lambda key: given(key, later), bound, today)
            return new, Day(
                jnp.zeros(()), size - unfinished.astype(float), None, store(new, even), unfinished, broken
            )

        subset = take(today, resample(subset_key, even, integration_points))
        log_prediction = _log_prediction(model, later, subset, day)

        def propose(key: Array) -> tuple[PyTree, Array]:
            pick_key, given_key = jax.random.split(key)
            partners: Any = (later, log_prediction)
            partners = pick(pick_key, partners) if method == "metropolis" else partners
            new, log_weights = given(given_key, partners[0])
            return new, log_weights - partners[1]

        pilot = propose(pilot_key)
        weighed = normalise(pilot[1])
        if method == "metropolis":
            new = by_metropolis(redraw_key, propose, pilot)
        else:
            new = take(pilot[0], resample(redraw_key, weighed.weights))
        return new, Day(jnp.zeros(()), weighed.ess, None, store(new, even))

    last = take(clouds, jnp.asarray(days - 1))
    earlier = lax.scan(step, last, jnp.arange(days - 1), reverse=True)[1]
    final = jax.tree.map(lambda part: jnp.zeros(part.shape[1:], part.dtype), earlier)
    final = final._replace(ess=jnp.asarray(size, float), stored=store(last, even))
    return jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), earlier, final)
