"""Engle's (2002) dynamic conditional correlations, over GARCH(1, 1) variances that target each series' mean square.

Arrays are (day, series). On a missing day a square or a product takes its expected value.
"""

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.linalg.recurrences import lag, linear_recurrence


def weights_of(theta: Array) -> tuple[Array, Array]:
    """Of the news and of the past, which are positive and add up to less than 1."""
    persistence, share = jax.nn.sigmoid(theta)
    return persistence * share, persistence * (1 - share)


def smoothed(theta: Array, products: Array, seen: Array, usual: Array) -> Array:
    """Each day's expectation of the `products`, given the days before it."""
    news, past = weights_of(theta)
    return usual + linear_recurrence(lag(past + news * (1 - seen)), lag(news * seen * (products - usual)))


def variance_loss(theta: Array, y: Array, seen: Array) -> Array:
    """The negative normal quasi-likelihood of every series at once, each with a mean square of 1."""
    variances = smoothed(theta.reshape(2, -1), y**2, seen, jnp.ones(()))
    return jnp.sum(seen * (jnp.log(variances) + y**2 / variances)) / 2


def correlation_loss(theta: Array, z: Array, seen: Array, usual: Array) -> Array:
    """The composite likelihood of all pairs (Pakel, Shephard, Sheppard and Engle, 2021), so that no order matters."""
    count = z.shape[1]
    scales = jnp.sqrt(smoothed(theta, z**2, seen, jnp.ones(())))

    def pairs_apart(distance: Array) -> Array:
        """Each series with the one so many columns on, round a circle."""
        partners = (jnp.arange(count) + distance) % count
        other = z[:, partners]
        both = seen * seen[:, partners]
        rho = smoothed(theta, z * other, both, usual[jnp.arange(count), partners]) / (
            scales * scales[:, partners]
        )
        rest = jnp.maximum(1 - rho**2, 1e-8)
        terms = both * (jnp.log(rest) + (z**2 + other**2 - 2 * rho * z * other) / rest)
        return jnp.sum(terms) / jnp.where(2 * distance == count, 2, 1)  # opposite columns meet twice

    return jnp.sum(jax.lax.map(jax.checkpoint(pairs_apart), jnp.arange(1, count // 2 + 1))) / count
