"""The Gibbs steps for a VAR's coefficients, its B and their kappas. `weights` are the errors' precisions."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax.families.var.posterior import VARPosterior, at_the_means
from svjax_kernels import random
from svjax_kernels.linalg.small import solve_root, thin_product
from svjax_kernels.mcmc.metropolis import (
    cholesky_factors,
    draw_normal,
    random_walk_metropolis,
)
from svjax_kernels.platforms import apart, batched, select
from svjax_kernels.pytrees import Params

_CARRIES = 2
_LONGEST_CARRY = 1.5


def _through_equations(
    posterior: VARPosterior,
    params: Params,
    y: Array,
    weights: Array,
    order: Array,
    change: Callable[..., Array],
    *rows: Array,
) -> tuple[Array, Array]:
    """The centred coefficients' changes, an equation at a time given all the others; and the errors after them.

    `change` takes the likelihood's gradient in an equation's coefficients, and that equation's `rows`.
    """
    design = posterior.centred_design(params, y)
    impact = posterior.process.impact(params)
    loads = posterior.equation_weights(impact)

    def equation(errors: Array, place: Array) -> tuple[Array, Array]:
        step = change((loads[:, place] @ (weights * errors)) @ design, *(row[place] for row in rows))
        return errors - impact[:, place, None] * (design @ step), step

    errors, changes = lax.scan(equation, posterior.errors(params, y), order)
    return changes[order].T, errors  # each order is its own inverse


def draw_kappa(
    posterior: VARPosterior, key: Array, params: Params, name: str, count: int, squares: Array
) -> Array:
    """Given so many coefficients, whose squares sum to this at a kappa of 1."""

    def log_density(x: Array) -> Array:
        return (
            posterior.space.prior(name).log_density_anywhere(jnp.exp(x))
            + (1 - count / 2) * x
            - squares * jnp.exp(-x) / 2
        )

    return jnp.exp(
        random_walk_metropolis(key, log_density, jnp.log(params[name]), 2.5 / np.sqrt(count / 2 + 1))
    )


def draw_coefficients(
    posterior: VARPosterior, key: Array, params: Params, y: Array, weights: Array
) -> Params:
    """By the step of Carriero, Chan, Clark and Marcellino (2022); and their kappas."""
    keys = jax.random.split(key, 4)
    for key, (name, is_shrunk) in zip(
        keys[:2], posterior.shrunk_by(params["coefficients"].shape).items(), strict=True
    ):
        if name in posterior.space.names:
            squares = jnp.sum(
                is_shrunk
                * (posterior.to_prior_means(params).T / posterior.space.prior("coefficients").width) ** 2
            )
            params = {**params, name: draw_kappa(posterior, key, params, name, is_shrunk.sum(), squares)}
    design = posterior.centred_design(params, y)
    loads = posterior.equation_weights(posterior.process.impact(params))
    weighted = ((loads**2).T @ weights)[:, None] * design.T
    grams = thin_product(weighted.reshape(-1, len(design)), apart(design)).reshape(
        len(loads), design.shape[1], -1
    )
    prior = posterior.coefficient_precisions(params).T
    roots = cholesky_factors(grams, prior)

    def drawn(gradient: Array, key: Array, root: Array, information: Array) -> Array:
        return draw_normal(key, root, information + gradient)

    rows = jax.random.split(keys[2], len(roots)), roots, prior * posterior.to_prior_means(params)
    changes = _through_equations(posterior, params, y, weights, jnp.arange(len(roots)), drawn, *rows)[0]
    params = {**params, "coefficients": params["coefficients"] + at_the_means(params, changes, -1)}
    if "kappa_other" not in posterior.space.names:
        return params

    def carry(state: tuple[Params, Array], key: Array) -> tuple[tuple[Params, Array], None]:
        return _carry_kappa(posterior, key, *state, grams, y, weights), None

    return lax.scan(carry, (params, roots), jax.random.split(keys[3], _CARRIES))[0][0]


def _carry_kappa(
    posterior: VARPosterior, key: Array, params: Params, roots: Array, grams: Array, y: Array, weights: Array
) -> tuple[Params, Array]:
    """`kappa_other` moves, and each equation's coefficients keep their place in their conditional law.

    That is nearly as if they were summed out. A move down takes the equations backwards, and so undoes one up.
    """
    keys = jax.random.split(key, 3)
    step = (0.2 + _LONGEST_CARRY * random.uniform(keys[0], ())) * random.normal(keys[1], ())
    moved = {**params, "kappa_other": params["kappa_other"] * jnp.exp(step)}
    old_prior, prior = (posterior.coefficient_precisions(each).T for each in (params, moved))
    new_roots = cholesky_factors(grams, prior)

    def carried(gradient: Array, root: Array, information: Array, old_root: Array, old: Array) -> Array:
        white = solve_root(root, information + gradient)
        white -= solve_root(old_root, old + gradient)
        return solve_root(root, white, transposed=True)

    def log_density(params: Params, errors: Array, prior: Array, roots: Array) -> Array:
        kappa = params["kappa_other"]
        volume = jnp.sum(jnp.log(prior)) / 2 - jnp.sum(jnp.log(jnp.diagonal(roots, 0, 1, 2))) + jnp.log(kappa)
        squares = jnp.sum(weights * errors**2) + jnp.sum(prior * posterior.to_prior_means(params) ** 2)
        return posterior.space.prior("kappa_other").log_density_anywhere(kappa) + volume - squares / 2

    places = jnp.arange(len(roots))
    gaps = posterior.to_prior_means(params)
    rows = new_roots, prior * gaps, roots, old_prior * gaps
    order = jnp.where(step > 0, places, places[::-1])
    changes, errors = _through_equations(posterior, params, y, weights, order, carried, *rows)
    moved["coefficients"] += at_the_means(params, changes, -1)
    present = log_density(params, posterior.errors(params, y), old_prior, roots)
    is_taken = random.accept(keys[2], log_density(moved, errors, prior, new_roots) - present)
    return select(is_taken, (moved, new_roots), (params, roots))


def draw_impact(posterior: VARPosterior, key: Array, params: Params, y: Array, weights: Array) -> Array:
    residuals = posterior.process.residuals(params, y, posterior.series.x)
    count = len(weights)
    grams = jnp.einsum("tk,it,tl->ikl", residuals, weights, residuals)
    keys = jax.random.split(key, count)
    prior = posterior.impact_precisions(params)
    if posterior.process.is_triangular:
        below = np.tril_indices(count, -1)
        is_free = np.tri(count, k=-1)
        roots = cholesky_factors(
            grams * is_free[:, :, None] * is_free[:, None], jnp.ones((count, count)).at[below].set(prior)
        )
        return batched(draw_normal, keys, roots, -jnp.einsum("iki->ik", grams) * is_free)[below]

    def row(impact: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        """det B is linear in a row, so along one whitened direction the row's density is a chi's."""
        place, root, white, length = inputs
        along = solve_root(root, jnp.linalg.solve(impact, jnp.eye(count)[place]))
        along /= jnp.linalg.norm(along)
        white += (length - white @ along) * along
        return impact.at[place].set(solve_root(root, white, transposed=True)), None

    lengths = jnp.sqrt(2 * random.gamma(keys[0], (jnp.sum(posterior.live) + 1) / 2, (count,)))
    roots = cholesky_factors(grams, prior)
    return lax.scan(
        row, params["impact"], (jnp.arange(count), roots, random.normal(keys[1], (count, count)), lengths)
    )[0]
