"""Particle filters: Tanizaki's eq. 28 and 29, the auxiliary filter, and the self-organising filter."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.filters import redraw
from svjax_kernels.filters.nonlinear import Nonlinear, Particles, Proposal, move, take

Store = Callable[[Particles, Array], Any]  # what to keep of each day's particles and their weights
# Of yesterday's particles, their normalised log weights, today's observation and its number: the log of a factor in
# each one's chance to be an ancestor. The weights then undo it.
Guide = Callable[[Particles, Array, Any, Array], Array]


class Day(NamedTuple):
    log_likelihood_term: Array
    ess: Array
    predictive_cdf: Array | None
    stored: Any
    unfinished: Array | None = None  # places at which rejection sampling ran out of tries
    bound_broken: Array | None = None


def _predictive_cdf(key: Array, model: Nonlinear, old: Particles, weights: Array, y: Any, day: Array) -> Any:
    if model.cdf is None:
        return None
    return jnp.sum(weights * model.cdf(model.params, y, model.transition(key, model.params, old, day), day))


def _move_and_weigh(
    key: Array, model: Nonlinear, proposal: Proposal | None, old: Particles, y: Any, day: Array
) -> tuple[Particles, Array]:
    def run(proposal: Proposal | None) -> tuple[Particles, Array]:
        new, log_ratio = move(key, model, proposal, old, y, day)
        return new, log_ratio + model.weigh(y, new, day)

    if proposal is None:
        return run(None)
    # A proposal that looks at the observation has nothing to go by on a missing day.
    return lax.cond(jnp.all(jnp.isnan(y)), lambda: run(None), lambda: run(proposal))


def looking_ahead(model: Nonlinear) -> Guide:
    """Pitt and Shephard's auxiliary filter."""

    def guide(old: Particles, log_weights: Array, y: Any, day: Array) -> Array:
        assert model.look_ahead is not None
        promise = redraw.normalise(model.weigh(y, model.look_ahead(model.params, old, day), day))
        # Half of each ancestor's chance ignores its promise, which bounds the second-stage weights.
        return jnp.logaddexp(promise.log_weights, -math.log(len(log_weights)))

    return guide


def _descendants(key: Array, old: Particles, log_weights: Array, promise: Array) -> tuple[Particles, Array]:
    """Resampled with chances in proportion to weight times exp(promise), and their new log weights.

    Each is divided by the chance that it was drawn with, taken as a constant. That passes the weights' gradient on,
    which makes the likelihood's consistent (Ścibior and Wood, 2021).
    """
    chances = lax.stop_gradient(redraw.normalise(log_weights + promise))
    ancestors = redraw.resample(key, chances.weights)
    ratios = jnp.where(chances.weights > 0, log_weights - chances.log_weights, -jnp.inf)
    return take(old, ancestors), ratios[ancestors] - math.log(len(log_weights))


def _over_days(step: Callable[..., Any], start: Any, y: Any) -> tuple[Any, Day]:
    return lax.scan(step, start, (jnp.arange(len(jax.tree.leaves(y)[0])), y))


def resampling_filter(
    key: Array,
    model: Nonlinear,
    y: Any,
    size: int,
    store: Store,
    proposal: Proposal | None = None,
    guide: Guide | None = None,
    threshold: float = 0.5,
) -> Day:
    """It resamples when the effective share of the particles falls below `threshold`, or with a `guide` daily."""
    start_key, key = jax.random.split(key)
    even = jnp.full(size, -math.log(size))

    def step(carry: tuple[Particles, Array, Array], today: tuple[Array, Any]) -> tuple[Any, Day]:
        old, log_weights, ess = carry
        day, y = today
        resample_key, move_key, cdf_key = jax.random.split(jax.random.fold_in(key, day), 3)
        cdf = _predictive_cdf(cdf_key, model, old, jnp.exp(log_weights), y, day)
        if guide is not None:
            old, log_weights = _descendants(resample_key, old, log_weights, guide(old, log_weights, y, day))
        else:
            old, log_weights = lax.cond(
                ess < threshold * size,
                lambda: _descendants(resample_key, old, log_weights, jnp.zeros(())),
                lambda: (old, log_weights),
            )
        new, log_ratio = _move_and_weigh(move_key, model, proposal, old, y, day)
        weighed = redraw.normalise(log_weights + log_ratio)
        return (new, weighed.log_weights, weighed.ess), Day(
            weighed.log_total, weighed.ess, cdf, store(new, weighed.weights)
        )

    return _over_days(
        step, (model.initial(start_key, model.params, size), even, jnp.asarray(size, float)), y
    )[1]


def redrawing_filter(
    key: Array,
    model: Nonlinear,
    y: Any,
    size: int,
    store: Store,
    proposal: Proposal | None = None,
    log_bound: Callable[..., Array] | None = None,
) -> Day:
    """Rejection sampling under `log_bound(params, y_t, t)`, or without one Metropolis-Hastings."""
    start_key, key = jax.random.split(key)
    even = jnp.full(size, 1 / size)

    def step(old: Particles, today: tuple[Array, Any]) -> tuple[Particles, Day]:
        day, y = today
        pilot_key, redraw_key, cdf_key = jax.random.split(jax.random.fold_in(key, day), 3)

        def propose(key: Array) -> tuple[Particles, Array]:
            pick_key, move_key = jax.random.split(key)
            return _move_and_weigh(move_key, model, proposal, redraw.pick(pick_key, old), y, day)

        # A batch of its own estimates the likelihood (eq. 34), which keeps the estimate unbiased.
        pilot = propose(pilot_key)
        weighed = redraw.normalise(pilot[1])
        unfinished = None
        broken = None
        if log_bound is None:
            new = redraw.by_metropolis(redraw_key, propose, pilot)
        else:
            bound = jnp.where(jnp.all(jnp.isnan(y)), 0, log_bound(model.params, y, day))
            new, unfinished, broken = redraw.by_rejection(redraw_key, propose, bound, pilot[0])
        cdf = _predictive_cdf(cdf_key, model, old, even, y, day)
        term = weighed.log_total - math.log(size)
        return new, Day(term, weighed.ess, cdf, store(new, even), unfinished, broken)

    return _over_days(step, model.initial(start_key, model.params, size), y)[1]


def self_organising(model: Nonlinear, draw_params: Callable[[Array, int], Any], drift: Any) -> Nonlinear:
    """Kitagawa's model, whose particles are {"state", "params"}. Each day the parameters step by N(0, drift²)."""

    def initial(key: Array, _: Any, size: int) -> Particles:
        params_key, state_key = jax.random.split(key)
        params = draw_params(params_key, size)
        return {"params": params, "state": model.initial(state_key, params, size)}

    def transition(key: Array, drift: Any, particles: Particles, day: Array) -> Particles:
        values, structure = jax.tree.flatten(particles["params"])
        state_key, *keys = jax.random.split(key, len(values) + 1)
        sds = jax.tree.leaves(jax.tree.broadcast(drift, particles["params"]))
        params = jax.tree.unflatten(
            structure,
            [v + sd * random.normal(k, v.shape) for v, sd, k in zip(values, sds, keys, strict=True)],
        )
        return {"params": params, "state": model.transition(state_key, params, particles["state"], day)}

    def on_state(function: Any) -> Any:
        return function and (
            lambda _, y, particles, day: function(particles["params"], y, particles["state"], day)
        )

    return replace(
        Nonlinear(initial, transition, on_state(model.log_observation), params=drift), cdf=on_state(model.cdf)
    )
