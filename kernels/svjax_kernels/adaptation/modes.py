"""A posterior's modes: Newton steps on the parameters, in turn with refinements of the sites."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.mcmc.targets import MappedTarget, Target, probe
from svjax_kernels.platforms import (
    S,
    batched,
    native_part,
    natively,
    prefers_associative,
    repeat,
    repeat_until,
    select,
)
from svjax_kernels.pytrees import Params, squared_norm, total

# at most on a CPU, and always on an accelerator
_ROUNDS = 80
_FIXED_ROUNDS = 30
# in the opening rounds only the sites move
_REFINEMENTS = 2
_OPENING_ROUNDS = 2
_FIRST_RADIUS = 0.5
_MAX_RADIUS = 1.0
_MOST_SEARCHES = 3
_MAX_SD = 2.0
# With more parameters than this, the curvature is found only now and then, since it costs a gradient for each.
_MANY = 24
_CURVATURE_ROUNDS = (2, 10, 30, 60, 100, 159)
_MANY_ROUNDS = 160
_SMALL_GAIN = 3.0  # that a Newton step promises, in log density
_MODE_PROBES = 64
_SURVEYED_AT_ONCE = 2**22  # days of points side by side, which bounds an accelerator's memory on a wide panel
_QUICK_REFINEMENTS = 6
_QUICK_ROUNDS = 6
_SETTLED_SDS = 0.1
_SAME_MODE_SDS = 3.0


class Modes(NamedTuple):
    """Where the climb from each start ended. A start that led nowhere, or to an earlier mode, has no mass."""

    params: Params
    theta: Array
    sds: Array
    log_mass: Array  # by Laplace's approximation, up to a constant


class NewtonState(NamedTuple):
    sites: Any
    theta: Array
    before: Array  # the last point that was no worse than the one before it
    trust_radius: Array
    covariance: Array
    value: Array
    is_settled: Array
    is_known: Array  # whether it has come to the first start's mode
    is_stale: Array  # whether it would have settled, had its curvature been fresh


def positive_inverse(curvature: Array, least: float) -> Array:
    # A TPU's usual method for a large matrix takes many minutes to compile.
    is_tpu = jax.default_backend() == "tpu"
    methods = lax.linalg.EighImplementation
    symmetric = jnp.nan_to_num(curvature + curvature.T, posinf=0, neginf=0) / 2
    vectors, values = lax.linalg.eigh(symmetric, implementation=methods.JACOBI if is_tpu else None)
    return (vectors / jnp.maximum(jnp.abs(values), least)) @ vectors.T


def _probed_log_density(target: Target, sites: S, theta: Array, sign: Array) -> Array:
    log_prior, terms = target.log_terms(sites, theta, tuple(sign * part for part in probe(target)))
    return log_prior + total(terms)


def _first_rows(target: Target, sites: S, thetas: Array, signs: Array, count: Array) -> tuple[Array, Array]:
    def at(row: Array, _: None) -> tuple[None, tuple[Array, Array]]:
        return None, jax.value_and_grad(_probed_log_density, 2)(target, sites, thetas[row], signs[row])

    return repeat(at, None, count, None, (0 * signs, 0 * thetas))[1]


def _probed(
    target: Target, sites: S, thetas: Array, signs: Array, count: Array | None
) -> tuple[Array, Array]:
    """The log density and its gradient at each row, or on a CPU at just the first `count`."""
    at = partial(jax.value_and_grad(_probed_log_density, 2), target, sites)
    if prefers_associative():
        days = target.series.y.size + sum(shape[0] for shape in target.latent_shapes)
        return lax.map(
            lambda point: at(*point), (thetas, signs), batch_size=max(_SURVEYED_AT_ONCE // days, 1)
        )
    if count is None:
        return batched(at, thetas, signs)
    as_one = target.suits_lanes and native_part.get()
    with natively(bool(as_one)):
        return (as_one(_first_rows) if as_one else _first_rows)(target, sites, thetas, signs, count)


def _survey(
    target: Target, sites: S, thetas: Array, is_fresh: Array | None = None
) -> tuple[Array, Array, Array]:
    """The log density and its gradient at each row, and the curvature at the first, if it `is_fresh` or None.

    The latent coordinates are nearly standard normal, so an antithetic pair nearly integrates them out. Differencing
    the gradient spares compiling a Hessian. With many parameters, each difference takes just one of the pair.
    """
    rows, size = thetas.shape
    signs = np.array([1.0, -1.0] if target.latent_shapes else [1.0])
    nudge = 1e-5 if thetas.dtype == jnp.float64 else 1e-2
    sides = len(signs) if size <= _MANY else 1
    nudged = jnp.repeat(thetas[0] + nudge * jnp.eye(size), sides, axis=0)
    points = jnp.vstack([jnp.repeat(thetas, len(signs), axis=0), nudged])
    first = rows * len(signs)
    count = None if is_fresh is None else first + is_fresh * len(nudged)
    values, gradients = _probed(target, sites, points, jnp.asarray(np.resize(signs, len(points))), count)
    falls = gradients[np.arange(len(nudged)) % len(signs)] - gradients[first:]
    return (
        values[:first].reshape(rows, -1).mean(axis=1),
        gradients[:first].reshape(rows, -1, size).mean(axis=1),
        falls.reshape(size, sides, size).mean(axis=1) / nudge,
    )


def _mean_log_density(target: Target, sites: S, theta: Array) -> Array:
    """Over many latent points, where one pair would leave more noise than there is between two modes."""

    def at(key: Array) -> Array:
        white = tuple(
            random.normal(latent_key, shape)
            for latent_key, shape in zip(jax.random.split(key, 8), target.latent_shapes, strict=False)
        )
        log_prior, terms = target.log_terms(sites, theta, white)
        return log_prior + total(terms) + 0.5 * squared_norm(white)

    return lax.map(at, jax.random.split(random.key_from_words(jnp.zeros(2, jnp.uint32)), _MODE_PROBES)).mean()


def _secant_updated(covariance: Array, step: Array, fall: Array) -> Array:
    """BFGS, from a step and the gradient's fall over it."""
    bend = step @ fall
    image = covariance @ fall
    cross = jnp.outer(step, image)
    updated = covariance + ((1 + fall @ image / bend) * jnp.outer(step, step) - cross - cross.T) / bend
    return jnp.where((bend > 0) & jnp.all(jnp.diag(updated) < 4 * _MAX_SD**2), updated, covariance)


def _round(target: Target, first: tuple[Array, Array], number: Array, search: NewtonState) -> NewtonState:
    """Judging the last step here spares a line search."""
    size = len(search.theta)
    is_fresh = jnp.array(True)
    if size > _MANY:
        is_fresh = jnp.isin(number, jnp.array(_CURVATURE_ROUNDS)) | search.is_stale | prefers_associative()
    if moved := target.reframed(search.sites, jnp.stack([search.before, search.theta])):
        sites, (before, theta) = moved
        search = select(is_fresh, search._replace(sites=sites, before=before, theta=theta), search)
    theta = search.theta
    sites = search.sites
    if target.latent_shapes:
        refined = lax.fori_loop(0, _REFINEMENTS, lambda _, sites: target.refine_sites(sites, theta), sites)
        is_sound = jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(refined)))
        sites = select(is_sound, refined, sites)
    values, gradients, curvature = _survey(
        target, sites, jnp.stack([theta, search.before]), None if size <= _MANY else is_fresh
    )
    value = values[0]
    gradient = gradients[0]

    def afresh() -> Array:
        return positive_inverse(curvature, _MAX_SD**-2)

    def by_secant() -> Array:
        return _secant_updated(search.covariance, theta - search.before, gradients[1] - gradient)

    covariance = afresh() if size <= _MANY else lax.cond(is_fresh, afresh, by_secant)
    move = covariance @ gradient
    is_near = jnp.all(jnp.abs(move) < _SETTLED_SDS * jnp.sqrt(jnp.diag(covariance)))
    if size > _MANY:
        is_near = move @ gradient / 2 < jnp.where(is_fresh, _SMALL_GAIN, _SMALL_GAIN / 10)
    is_near &= number > 2 * _OPENING_ROUNDS
    move *= jnp.minimum(search.trust_radius / jnp.max(jnp.abs(move)), 1)
    is_moving = number >= (_OPENING_ROUNDS if target.latent_shapes else 0)
    is_known = jnp.all(jnp.abs(theta - first[0]) < _SAME_MODE_SDS * first[1])
    onwards = NewtonState(
        sites,
        jnp.where(is_moving, theta + move, theta),
        theta,
        jnp.where(is_moving, jnp.minimum(1.5 * search.trust_radius, _MAX_RADIUS), search.trust_radius),
        covariance,
        value,
        is_near & is_fresh,
        is_known,
        is_near,
    )
    trust_radius = jnp.max(jnp.abs(theta - search.before)) / 3
    back = search._replace(
        theta=(theta + 2 * search.before) / 3, trust_radius=trust_radius, is_settled=trust_radius < 1e-4
    )
    if size > _MANY:
        kept = jnp.where(
            jnp.all(jnp.isfinite(covariance)) & jnp.isfinite(value), covariance, search.covariance
        )
        back = back._replace(covariance=kept, is_settled=back.is_settled & is_fresh, is_stale=back.is_settled)
    is_better = jnp.isfinite(value + jnp.sum(gradient)) & ~(value < values[1] - 1e-6 * jnp.abs(value) - 1e-3)
    return select(is_better, onwards, back)


def _set_out(target: Target, start: Params, is_rival: bool) -> tuple[object, Array]:
    sites, theta = target.first_sites(start)
    if is_rival and not target.latent_shapes:
        theta = ascend(lambda theta: _log_posterior(target, theta), theta)[0]
    return sites, theta


def newton_search(target: Target, sites: S, theta: Array, first: tuple[Array, Array]) -> NewtonState:
    no = jnp.array(False)
    nowhere = jnp.array(-jnp.inf, theta.dtype)
    is_blank = jnp.any(jnp.isnan(theta))
    search = NewtonState(
        sites,
        theta,
        theta,
        jnp.array(_FIRST_RADIUS, theta.dtype),
        jnp.eye(len(theta)),
        nowhere,
        is_blank,
        no,
        no,
    )
    return repeat_until(
        lambda search: search.is_settled | search.is_known,
        lambda number, search: _round(target, first, number, search),
        search,
        _ROUNDS if len(theta) <= _MANY else _MANY_ROUNDS,
        _FIXED_ROUNDS,
    )


def _log_posterior(target: Target, theta: Array) -> Array:
    log_prior, terms = target.log_terms(None, theta, ())
    return log_prior + total(terms)


def _map_without_parameters(target: Target, starts: Params) -> tuple[MappedTarget, Modes]:
    sites, theta = target.first_sites(jax.tree.map(lambda leaf: leaf[0], starts))
    if target.latent_shapes:
        sites = lax.fori_loop(0, 12, lambda _, sites: target.refine_sites(sites, theta), sites)
    return MappedTarget(target, sites, theta, jnp.eye(0)), Modes({}, theta[None], theta[None], jnp.zeros(1))


def _as_known(search: NewtonState) -> tuple[Array, Array]:
    """A wide mode may hide a narrow one, so only a near approach counts as the same."""
    return search.before, jnp.minimum(jnp.sqrt(jnp.diag(search.covariance)), 0.25)


def _searches_in_turn(target: Target, starts: Params, count: int) -> NewtonState:
    def search_from(first: tuple[Array, Array], start: Params) -> tuple[tuple[Array, Array], NewtonState]:
        sites, theta = _set_out(target, start, count > 1)
        search = newton_search(target, sites, theta, first)
        return select(jnp.isnan(first[0][0]) & jnp.isfinite(search.value), _as_known(search), first), search

    return lax.scan(
        search_from, (jnp.full(target.space.size, jnp.nan), jnp.zeros(target.space.size)), starts
    )[1]


def _searches_vmapped(target: Target, starts: Params, count: int) -> NewtonState:
    sites, thetas = jax.vmap(lambda start: _set_out(target, start, count > 1))(starts)
    if count > _MOST_SEARCHES and not target.latent_shapes:
        # Every round is paid for, so only the usual start and the highest of its rivals climb on.
        heights = jax.vmap(lambda theta: jnp.nan_to_num(_log_posterior(target, theta), nan=-jnp.inf))(
            thetas[1:]
        )
        thetas = thetas[jnp.append(0, 1 + jnp.argsort(-heights)[: _MOST_SEARCHES - 1])]
    searches = jax.vmap(lambda sites, theta: newton_search(target, sites, theta, (jnp.nan * theta, theta)))(
        sites, thetas
    )
    centres, sds = jax.vmap(_as_known)(searches)
    is_same = jnp.all(jnp.abs(centres[:, None] - centres) < _SAME_MODE_SDS * sds, axis=2) & jnp.isfinite(
        searches.value
    )
    return searches._replace(is_known=jnp.any(jnp.tril(is_same, -1), axis=1))


def find_map(target: Target, starts: Params) -> tuple[MappedTarget, Modes]:
    """The target in coordinates about the mode of most mass. `starts` has a row for each point to climb from."""
    size = target.space.size
    count = len(jax.tree.leaves(starts)[0])
    if not size:
        return _map_without_parameters(target, starts)
    searches = (_searches_vmapped if prefers_associative() and size <= _MANY else _searches_in_turn)(
        target, starts, count
    )
    scales = jnp.linalg.cholesky(searches.covariance)
    heights = searches.value
    if size > _MANY and target.latent_shapes and count > 1:
        heights = lax.map(lambda at: _mean_log_density(target, *at), (searches.sites, searches.before))
    log_mass = heights + jnp.sum(jnp.log(jnp.diagonal(scales, axis1=1, axis2=2)), axis=1)
    log_mass = jnp.where(searches.is_known | jnp.isnan(log_mass), -jnp.inf, log_mass)
    params = jax.vmap(lambda *at: target.space.free(target.parameters(*at)[0]))(
        searches.sites, searches.before
    )
    sds = jnp.sqrt(jnp.diagonal(searches.covariance, axis1=1, axis2=2))
    best = jnp.argmax(log_mass)
    sites, centre, scale = jax.tree.map(lambda leaf: leaf[best], (searches.sites, searches.before, scales))
    return MappedTarget(target, sites, centre, scale), Modes(params, searches.before, sds, log_mass)


def quick_map(target: Target, anchor: Params) -> MappedTarget:
    """From near the mode, in as few rounds as will do: it stops after a Newton step of less than one sd."""
    sites, theta = target.first_sites(anchor)
    size = len(theta)

    def one_round(
        number: Array, found: tuple[object, Array, Array, Array]
    ) -> tuple[object, Array, Array, Array]:
        sites, theta, covariance, _ = found
        refinements = jnp.where(number == 0, _QUICK_REFINEMENTS, 1)
        sites = repeat(
            lambda _, sites: (target.refine_sites(sites, theta), None), sites, refinements, _QUICK_REFINEMENTS
        )[0]
        if not size:
            return sites, theta, covariance, jnp.array(True)
        _, gradients, curvature = _survey(target, sites, theta[None])
        covariance = positive_inverse(curvature, _MAX_SD**-2)
        move = jnp.nan_to_num(covariance @ gradients[0], posinf=0, neginf=0)
        is_near = move @ gradients[0] < size
        return sites, theta + move * jnp.minimum(_MAX_RADIUS / jnp.max(jnp.abs(move)), 1), covariance, is_near

    first = sites, theta, jnp.eye(size), jnp.array(False)
    sites, theta, covariance, _ = repeat_until(
        lambda found: found[3], one_round, first, _QUICK_ROUNDS, _QUICK_ROUNDS
    )
    return MappedTarget(target, sites, theta, jnp.linalg.cholesky(covariance))


# A cheap, rough climb, to tell which of many starting points lead anywhere.

_STEPS = 80
_FIRST_RATE = 0.25


def ascend(log_density: Callable[[Array], Array], theta: Array) -> tuple[Array, Array]:
    """The highest point on Adam's way up from `theta`, and its value. The number of steps is fixed."""
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, _STEPS, 0.1), b1=0.8, b2=0.95)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        theta, state, best = carry
        value, gradient = jax.value_and_grad(log_density)(theta)
        is_valid = jnp.isfinite(value + jnp.sum(gradient))
        best = select(is_valid & (value > best[1]), (theta, value), best)
        move, state = optimiser.update(jnp.where(is_valid, -gradient, 0), state)
        return (jnp.where(is_valid, theta + move, (theta + best[0]) / 2), state, best), None

    first = theta, optimiser.init(theta), (theta, jnp.array(-jnp.inf, theta.dtype))
    return lax.scan(step, first, length=_STEPS)[0][2]
