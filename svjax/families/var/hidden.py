"""The Gibbs steps for a VAR's hidden cells: those that are missing, or at a floor."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax.families.var.posterior import VARPosterior, at_the_means
from svjax_kernels import random
from svjax_kernels.densities.motion import ar1_terms
from svjax_kernels.linalg.small import cholesky, solve_root
from svjax_kernels.mcmc.metropolis import (
    move_below,
)
from svjax_kernels.platforms import apart, select
from svjax_kernels.pytrees import Params

_BEND = 1.3  # in sds of a random walk


def _crank(key: Array, root: Array, white: Array, memory: Array | float) -> Array:
    """A change that keeps the normal of precision root root', from a point with these white coordinates."""
    change = (memory - 1) * white + jnp.sqrt(1 - memory**2) * random.normal(key, white.shape)
    return solve_root(root, change, transposed=True)


def _hidden_law(
    posterior: VARPosterior, params: Params, filled: Array, weights: Array
) -> tuple[Array, Array]:
    """The root of the hidden cells' precision, and their white coordinates. Ceilings are left aside.

    Each cell enters the errors of its own day, and of the `lags` that follow.
    """
    days, columns = posterior.series.gaps.T
    lags = posterior.process.lags
    impact = posterior.process.impact(params)
    count = len(impact)
    lagged = params["coefficients"][1 : 1 + lags * count].reshape(lags, count, count)
    effects = jnp.concatenate([jnp.eye(count)[None], -lagged, jnp.zeros((1, count, count))]) @ impact.T
    entered = days + jnp.arange(lags + 1)[:, None]
    errors = posterior.errors(params, posterior.completed(filled))
    weights, errors = (jnp.pad(values.T, ((lags, lags), (0, 0)))[entered] for values in (weights, errors))
    weighted = effects[:-1, columns] * weights  # (age, cell, shock)
    # Each cell's effects, by its age on the day on which another has each age.
    ages = entered[..., None] - days
    others = effects[jnp.where((ages >= 0) & (ages <= lags), ages, lags + 1), columns]
    prior = posterior.series.gap_precisions
    root = cholesky(jnp.sum(weighted[:, :, None] * others, axis=(0, 3)) + jnp.diag(prior))
    information = prior * (posterior.series.y[days, columns] - filled) - jnp.sum(
        weighted * errors, axis=(0, 2)
    )
    return root, -solve_root(root, information)


def _proposed(
    posterior: VARPosterior, key: Array, name: str, place: Array, params: Params, y: Array, weights: Array
) -> Array:
    """For one equation's coefficients, or its row of a triangular B. It keeps their law under these weights."""
    key, memory_key = jax.random.split(key)
    memory = jnp.sqrt(random.uniform(memory_key, ()))
    count = len(weights)
    errors = posterior.errors(params, y)
    if name == "coefficients":
        design = posterior.centred_design(params, y)
        load = posterior.process.impact(params)[:, place]
        prior = posterior.coefficient_precisions(params)[:, place]
        gradient = (load @ (weights * errors)) @ design + prior * posterior.to_prior_means(params)[place]
        precision = (design.T * (load**2 @ weights)) @ design + jnp.diag(prior)
    else:
        below = np.tril_indices(count, -1)
        design = posterior.process.residuals(params, y, posterior.series.x) * (jnp.arange(count) < place)
        prior = jnp.ones((count, count)).at[below].set(posterior.impact_precisions(params))[place]
        gradient = -(weights * errors)[place] @ design - prior * posterior.process.impact(params)[place]
        precision = (design.T * weights[place]) @ design + jnp.diag(prior)
    root = cholesky(precision)
    change = _crank(key, root, -solve_root(root, gradient), memory)
    changes = change[:, None] * (jnp.arange(count) == place)
    return params[name] + (at_the_means(params, changes, -1) if name == "coefficients" else changes.T[below])


class _Point(NamedTuple):
    params: Params
    h: Array
    weights: Array
    filled: Array
    root: Array  # of the hidden cells' precision


def _carry_hidden(
    posterior: VARPosterior,
    key: Array,
    now: _Point,
    moved: _Point,
    white: Array,
    counted: Array,
    log_ratio: Array,
) -> _Point:
    """Accept or refuse a move in which the hidden cells keep their white coordinates.

    `log_ratio` is all of its Hastings ratio but for those cells, and for the squared errors of the `counted` days.
    """
    series = posterior.series
    assert series.ceilings is not None
    root, new_white = _hidden_law(posterior, moved.params, now.filled, moved.weights)
    moved = moved._replace(
        filled=now.filled + solve_root(root, white - new_white, transposed=True), root=root
    )

    def log_density(point: _Point) -> Array:
        errors = posterior.errors(point.params, posterior.completed(point.filled))
        squares = jnp.sum(point.weights * counted * errors**2)
        squares += series.gap_precisions @ (point.filled - series.y[*series.gaps.T]) ** 2
        return -squares / 2 - jnp.sum(jnp.log(jnp.einsum("ii->i", point.root)))

    is_taken = random.accept(key, log_ratio + log_density(moved) - log_density(now))
    return select(is_taken & jnp.all(moved.filled <= series.ceilings), moved, now)


def _with_bent_volatility(
    posterior: VARPosterior, key: Array, place: Array, now: _Point
) -> tuple[_Point, Array]:
    """One shock's log variance rises or falls, most in the middle of its series' hidden days. Also a log ratio."""
    days, columns = posterior.series.gaps.T
    is_hidden = (
        jnp.zeros(len(posterior.series.y)).at[days].add(1.0 * (columns == place))[posterior.process.lags :]
        > 0
    )
    rows = jnp.arange(len(is_hidden))
    is_seen = ~is_hidden & (posterior.live > 0)
    depths = jnp.min(jnp.where(is_seen, jnp.abs(rows - rows[:, None]), len(rows)), axis=1)
    depths = jnp.minimum(depths, deepest := jnp.max(posterior.live * depths))
    motion = posterior.process.motion(now.params)
    size = _BEND * motion.sigma[place] * random.normal(key, ()) / jnp.sqrt(jnp.maximum(deepest, 1))
    bend = apart(size * depths * (jnp.arange(len(now.h)) == place)[:, None])
    x = now.h - motion.mu[:, None]
    log_ratio = (
        jnp.sum(ar1_terms(motion, x + bend) - ar1_terms(motion, x)) - jnp.sum(bend * posterior.live) / 2
    )
    return now._replace(h=now.h + bend, weights=now.weights * jnp.exp(-bend)), log_ratio


def fill_hidden(
    posterior: VARPosterior, key: Array, params: Params, h: Array, filled: Array, weights: Array
) -> tuple[Params, Array, Array]:
    """Held still, a shadow rate would pin its own equation and volatility. So those first move, and carry it along."""
    root, white = _hidden_law(posterior, params, filled, weights)
    if (ceilings := posterior.series.ceilings) is None:
        return params, h, filled + _crank(key, root, white, 0.0)
    keys = iter(jax.random.split(key, 8))
    process = posterior.process
    days, columns = posterior.series.gaps.T
    place = columns[jnp.argmax(jnp.isfinite(ceilings) * random.uniform(next(keys), ceilings.shape))]
    ages = jnp.arange(process.lags, len(posterior.series.y))[:, None] - days
    is_entered = apart(jnp.any((ages >= 0) & (ages <= process.lags), axis=1))
    now = _Point(params, h, weights, filled, root)
    for name in ("coefficients", "impact")[: 1 + process.is_triangular]:
        if name in posterior.space.names:
            # The proposal reads only the days that no hidden cell enters.
            y = posterior.completed(now.filled)
            value = _proposed(posterior, next(keys), name, place, now.params, y, weights * ~is_entered)
            moved = now._replace(params={**now.params, name: value})
            now = _carry_hidden(posterior, next(keys), now, moved, white, is_entered, jnp.zeros(()))
    if process.is_triangular and not process.is_constant:
        moved, log_ratio = _with_bent_volatility(posterior, next(keys), place, now)
        now = _carry_hidden(posterior, next(keys), now, moved, white, posterior.live, log_ratio)
    return now.params, now.h, move_below(next(keys), now.filled, white, now.root, ceilings)
