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
    """The composite likelihood of neighbouring pairs (Pakel, Shephard, Sheppard and Engle, 2021)."""
    first, second, both = z[:, :-1], z[:, 1:], seen[:, :-1] * seen[:, 1:]
    scales = jnp.sqrt(smoothed(theta, z**2, seen, jnp.ones(())))
    rho = smoothed(theta, first * second, both, jnp.diag(usual, 1)) / (scales[:, :-1] * scales[:, 1:])
    rest = jnp.maximum(1 - rho**2, 1e-8)
    return jnp.sum(both * (jnp.log(rest) + (first**2 + second**2 - 2 * rho * first * second) / rest)) / 2
