"""Particle filters and smoothers of a nonlinear model: Tanizaki's, the auxiliary and the self-organising filter."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.pytrees import PyTree, pytree, static

# A nonlinear, non-Gaussian state-space model, as the particle filters see it.


@pytree
class Nonlinear:
    """A model given by functions that act on all the particles at once. `t` counts days from 0.

    Attributes:
        initial: `(key, params, n) -> particles`, the state before the first day.
        transition: `(key, params, particles, t) -> particles`, which moves them into day t.
        log_observation: `(params, y_t, particles, t)`, the log density of that day's observation.
        log_transition: `(params, new, old, t)`. Proposals and smoothers need it.
        look_ahead: `(params, particles, t) -> particles`, a typical move into day t, for the auxiliary filter.
        cdf: `(params, y_t, particles, t)`, for the predictive distribution values.
        params: any pytree of arrays. New values compile nothing.
    """

    initial: Callable[..., PyTree] = static()
    transition: Callable[..., PyTree] = static()
    log_observation: Callable[..., Array] = static()
    log_transition: Callable[..., Array] | None = static(default=None)
    look_ahead: Callable[..., PyTree] | None = static(default=None)
    cdf: Callable[..., Array] | None = static(default=None)
    params: Any = None

    def weigh(self, y: Array, particles: PyTree, day: Array) -> Array:
        """Zero on a day that is wholly missing. A density that is NaN counts as zero density."""
        missing = jnp.all(jnp.stack([jnp.all(jnp.isnan(part)) for part in jax.tree.leaves(y)]))
        filled = jax.tree.map(lambda part: jnp.where(missing, 1, part), y)
        values = self.log_observation(self.params, filled, particles, day)
        return jnp.where(missing, 0, jnp.where(jnp.isnan(values), -jnp.inf, values))

    def step_density(self, new: PyTree, old: PyTree, day: Array) -> Array:
        assert self.log_transition is not None
        return self.log_transition(self.params, new, old, day)


@pytree
class Proposal:
    """A law to draw day t's state from, in place of the transition.

    Attributes:
        sample: `(key, params, old, given, t) -> particles`.
        log_density: `(params, new, old, given, t)`.

    `given` is the day's observation in a filter, and the next day's particles in a smoother.
    """

    sample: Callable[..., PyTree] = static()
    log_density: Callable[..., Array] = static()


def take(particles: PyTree, indices: Array) -> PyTree:
    return jax.tree.map(lambda part: part.at[indices].get(mode="promise_in_bounds"), particles)


def count(particles: PyTree) -> int:
    return len(jax.tree.leaves(particles)[0])


def move(
    key: Array, model: Nonlinear, proposal: Proposal | None, old: PyTree, given: Any, day: Array
) -> tuple[PyTree, Array]:
    """New particles, and the log of the transition's density over the proposal's."""
    if proposal is None:
        return model.transition(key, model.params, old, day), jnp.zeros(count(old))
    new = proposal.sample(key, model.params, old, given, day)
    return new, model.step_density(new, old, day) - proposal.log_density(model.params, new, old, given, day)


def moments(particles: PyTree, weights: Array) -> dict[str, PyTree]:
    def average(part: Array) -> Array:
        return jnp.sum(part * jnp.expand_dims(weights, tuple(range(1, part.ndim))), axis=0)

    mean = jax.tree.map(average, particles)
    return {"mean": mean, "variance": jax.tree.map(lambda part, m: average((part - m) ** 2), particles, mean)}


# Tanizaki's three ways to turn weighted candidates into an unweighted cloud (his section 6.1).

Propose = Callable[[Array], tuple[PyTree, Array]]  # a batch of candidates, and their log weights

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


def pick(key: Array, particles: PyTree) -> PyTree:
    """As many again, each chosen at random."""
    size = count(particles)
    return take(particles, jnp.minimum(random.uniform(key, (size,)) * size, size - 1).astype(int))


def _choose(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(condition, tuple(range(1, a.ndim))), a, b), chosen, otherwise
    )


def by_rejection(key: Array, propose: Propose, log_bound: Array, like: PyTree) -> tuple[PyTree, Array, Array]:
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


def by_metropolis(key: Array, propose: Propose, pilot: tuple[PyTree, Array]) -> PyTree:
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


# Particle filters: Tanizaki's eq. 28 and 29, the auxiliary filter, and the self-organising filter.

Store = Callable[[PyTree, Array], Any]  # what to keep of each day's particles and their weights
# Of yesterday's particles, their normalised log weights, today's observation and its number: the log of a factor in
# each one's chance to be an ancestor. The weights then undo it.
Guide = Callable[[PyTree, Array, Any, Array], Array]


class Day(NamedTuple):
    log_likelihood_term: Array
    ess: Array
    predictive_cdf: Array | None
    stored: Any
    unfinished: Array | None = None  # places at which rejection sampling ran out of tries
    bound_broken: Array | None = None


def _predictive_cdf(
    key: Array, model: Nonlinear, old: PyTree, weights: Array, y: Array, day: Array
) -> Array | None:
    if model.cdf is None:
        return None
    return jnp.sum(weights * model.cdf(model.params, y, model.transition(key, model.params, old, day), day))


def _move_and_weigh(
    key: Array, model: Nonlinear, proposal: Proposal | None, old: PyTree, y: Array, day: Array
) -> tuple[PyTree, Array]:
    def run(proposal: Proposal | None) -> tuple[PyTree, Array]:
        new, log_ratio = move(key, model, proposal, old, y, day)
        return new, log_ratio + model.weigh(y, new, day)

    if proposal is None:
        return run(None)
    # A proposal that looks at the observation has nothing to go by on a missing day.
    return lax.cond(jnp.all(jnp.isnan(y)), lambda: run(None), lambda: run(proposal))


def looking_ahead(model: Nonlinear) -> Guide:
    """Pitt and Shephard's auxiliary filter."""

    def guide(old: PyTree, log_weights: Array, y: Array, day: Array) -> Array:
        assert model.look_ahead is not None
        promise = normalise(model.weigh(y, model.look_ahead(model.params, old, day), day))
        # Half of each ancestor's chance ignores its promise, which bounds the second-stage weights.
        return jnp.logaddexp(promise.log_weights, -math.log(len(log_weights)))

    return guide


def _descendants(key: Array, old: PyTree, log_weights: Array, promise: Array) -> tuple[PyTree, Array]:
    """Resampled with chances in proportion to weight times exp(promise), and their new log weights.

    Each is divided by the chance that it was drawn with, taken as a constant. That passes the weights' gradient on,
    which makes the likelihood's consistent (Ścibior and Wood, 2021).
    """
    chances = lax.stop_gradient(normalise(log_weights + promise))
    ancestors = resample(key, chances.weights)
    ratios = jnp.where(chances.weights > 0, log_weights - chances.log_weights, -jnp.inf)
    return take(old, ancestors), ratios[ancestors] - math.log(len(log_weights))


def _over_days(step: Callable[..., Any], start: Any, y: Array) -> tuple[Any, Day]:
    return lax.scan(step, start, (jnp.arange(len(jax.tree.leaves(y)[0])), y))


def resampling_filter(
    key: Array,
    model: Nonlinear,
    y: Array,
    size: int,
    store: Store,
    proposal: Proposal | None = None,
    guide: Guide | None = None,
    threshold: float = 0.5,
) -> Day:
    """It resamples when the effective share of the particles falls below `threshold`, or with a `guide` daily."""
    start_key, key = jax.random.split(key)
    even = jnp.full(size, -math.log(size))

    def step(
        carry: tuple[PyTree, Array, Array], today: tuple[Array, Array]
    ) -> tuple[tuple[PyTree, Array, Array], Day]:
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
        weighed = normalise(log_weights + log_ratio)
        return (new, weighed.log_weights, weighed.ess), Day(
            weighed.log_total, weighed.ess, cdf, store(new, weighed.weights)
        )

    return _over_days(
        step, (model.initial(start_key, model.params, size), even, jnp.asarray(size, float)), y
    )[1]


def redrawing_filter(
    key: Array,
    model: Nonlinear,
    y: Array,
    size: int,
    store: Store,
    proposal: Proposal | None = None,
    log_bound: Callable[..., Array] | None = None,
) -> Day:
    """Rejection sampling under `log_bound(params, y_t, t)`, or without one Metropolis-Hastings."""
    start_key, key = jax.random.split(key)
    even = jnp.full(size, 1 / size)

    def step(old: PyTree, today: tuple[Array, Array]) -> tuple[PyTree, Day]:
        day, y = today
        pilot_key, redraw_key, cdf_key = jax.random.split(jax.random.fold_in(key, day), 3)

        def propose(key: Array) -> tuple[PyTree, Array]:
            pick_key, move_key = jax.random.split(key)
            return _move_and_weigh(move_key, model, proposal, pick(pick_key, old), y, day)

        # A batch of its own estimates the likelihood (eq. 34), which keeps the estimate unbiased.
        pilot = propose(pilot_key)
        weighed = normalise(pilot[1])
        unfinished = None
        broken = None
        if log_bound is None:
            new = by_metropolis(redraw_key, propose, pilot)
        else:
            bound = jnp.where(jnp.all(jnp.isnan(y)), 0, log_bound(model.params, y, day))
            new, unfinished, broken = by_rejection(redraw_key, propose, bound, pilot[0])
        cdf = _predictive_cdf(cdf_key, model, old, even, y, day)
        term = weighed.log_total - math.log(size)
        return new, Day(term, weighed.ess, cdf, store(new, even), unfinished, broken)

    return _over_days(step, model.initial(start_key, model.params, size), y)[1]


def self_organising(model: Nonlinear, draw_params: Callable[[Array, int], Any], drift: Any) -> Nonlinear:
    """Kitagawa's model, whose particles are {"state", "params"}. Each day the parameters step by N(0, drift²)."""

    def initial(key: Array, _: object, size: int) -> PyTree:
        params_key, state_key = jax.random.split(key)
        params = draw_params(params_key, size)
        return {"params": params, "state": model.initial(state_key, params, size)}

    def transition(key: Array, drift: Any, particles: PyTree, day: Array) -> PyTree:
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


# Tanizaki's three particle smoothers (eq. 30, 32 and 33), each by any of his three methods.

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
