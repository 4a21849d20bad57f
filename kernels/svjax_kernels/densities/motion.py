"""Several independent log variances, as (path, day) arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.elementary import LOG_2PI


class Motion(NamedTuple):
    """For each path: h[t+1] = mu + phi (h[t] - mu) + sigma η, from h[0] ~ N(mu, first_variance)."""

    mu: Array
    phi: Array
    sigma: Array
    first_variance: Array


def stationary(mu: Array, phi: Array, sigma: Array) -> Motion:
    return Motion(mu, phi, sigma, sigma**2 / (1 - phi**2))


def motion_terms(motion: Motion, x: Array) -> Array:
    """The log density of the paths less their means, as a term for each day."""
    shocks = (x[:, 1:] - motion.phi[:, None] * x[:, :-1]) * (1 / motion.sigma[:, None])
    first = jnp.sum(x[:, 0] ** 2 / motion.first_variance + jnp.log(motion.first_variance))
    squares = jnp.append(first, jnp.ones(len(x)) @ (shocks * shocks) + 2 * jnp.sum(jnp.log(motion.sigma)))
    return -0.5 * (squares + len(x) * LOG_2PI)


def mean_derivatives(derivatives: Any, mean: Array, spread: Array) -> tuple[Array, Array]:
    """Averaged over two antithetic pairs, one sd off in every h, with signs that differ between paths and days."""
    signs = np.random.default_rng(0).choice([-1, 1], (2, *mean.shape)).astype(np.int8)
    at_points = jax.lax.map(lambda sign: derivatives(mean + sign * spread), np.concatenate([signs, -signs]))
    return at_points[0].mean(axis=0), at_points[1].mean(axis=0)
