"""The Gibbs steps for a VAR's outliers."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from svjax.families.var.posterior import VARPosterior
from svjax_kernels import random
from svjax_kernels.elementary import log
from svjax_kernels.mcmc.metropolis import (
    random_walk_metropolis,
)
from svjax_kernels.platforms import apart
from svjax_kernels.pytrees import Params


def _draw_chance(
    posterior: VARPosterior, key: Array, params: Params, name: str, logs: Array, counted: Array
) -> Params:
    """Of an event. `logs` has each day's log density without it, and with it."""
    if name not in posterior.space.names:
        return params
    given = apart(jax.nn.sigmoid(logs[1] - logs[0]))
    without = apart(jax.nn.sigmoid(logs[0] - logs[1]))
    prior = posterior.space.prior(name)

    def log_density(x: Array) -> Array:
        chance = jnp.exp(x)
        terms = log(without + chance[..., None] * (given - without)) @ counted
        is_inside = (chance > prior.low) & (chance < prior.high)
        return jnp.where(is_inside, prior.log_densities(chance) + x + terms, -jnp.inf)

    return {
        **params,
        name: jnp.exp(random_walk_metropolis(key, log_density, jnp.log(params[name]), 1.3, 4)),
    }


def draw_upheavals(
    posterior: VARPosterior, key: Array, params: Params, h: Array, errors: Array
) -> tuple[Params, Array]:
    if not posterior.process.has_outliers:
        return params, posterior.live < 0
    key, chance_key = jax.random.split(key)
    logs = apart(posterior.process.log_densities(params, errors, h)).sum(axis=1)
    params = _draw_chance(posterior, chance_key, params, "upheaval_chance", logs, posterior.live)
    chances = jax.nn.softmax(posterior.process.upheaval_log_chances(params)[:, None] + logs, axis=0)[1]
    return params, random.uniform(key, chances.shape) < chances


def draw_outliers(
    posterior: VARPosterior, key: Array, params: Params, h: Array, errors: Array, upheavals: Array
) -> tuple[Params, Array]:
    """Their chances, with the outliers summed out; and then what each day adds to its log variances."""
    if not posterior.process.has_outliers:
        return params, 0 * h
    key, chance_key = jax.random.split(key)
    logs = jnp.stack(posterior.process.ordinary_and_outlying(params, errors, h))
    kinds = apart(posterior.process.kind_log_densities(params, errors, h))
    params = _draw_chance(posterior, chance_key, params, "outlier_chance", logs, posterior.live * ~upheavals)
    chances = jax.nn.softmax(posterior.process.kind_log_chances(params, upheavals) + kinds, axis=0)
    return params, posterior.process.draw_outlier_shifts(key, apart(chances), h.shape)
