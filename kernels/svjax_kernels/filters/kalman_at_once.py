"""The Kalman filter's beliefs by an associative scan, after Särkkä and García-Fernández (2021)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.linalg.small import product, reciprocal_where, rounding, sandwich, symmetric_sum, times


class Span(NamedTuple):
    """Some days, given the state x before them.

    The state after them is N(slope x + mean, cov), and their log likelihood is pull'x - x' precision x/2.
    """

    slope: Array
    mean: Array
    cov: Array
    pull: Array
    precision: Array


def unobserved(slope: Array, mean: Array, cov: Array) -> Span:
    return Span(slope, mean, cov, jnp.zeros_like(mean), jnp.zeros_like(cov))


def observe(scale: Array, span: Span, element: tuple[Array, ...]) -> tuple[Span, Array]:
    """Add one element of an observation. Also say if x would fix it exactly, which a span cannot hold."""
    loading, value, noise, seen = element
    spread = times(span.cov, loading)
    reach = times(span.slope.T, loading)
    variance = times(loading, spread) + noise
    error = value - times(loading, span.mean)
    regular = variance > rounding(span.cov) ** 0.5 * times(loading * loading, scale)
    weight = reciprocal_where(seen & regular, variance)
    gain = weight * spread
    return Span(
        span.slope - jnp.outer(gain, reach),
        span.mean + gain * error,
        span.cov - jnp.outer(gain, spread),
        span.pull + weight * error * reach,
        span.precision + weight * jnp.outer(reach, reach),
    ), seen & ~regular


def _join(early: Span, late: Span) -> Span:
    shrink = jnp.linalg.inv(jnp.eye(len(early.mean)) + product(early.cov, late.precision))
    forward = product(late.slope, shrink)
    back = product(shrink, early.slope).T
    return Span(
        product(forward, early.slope),
        times(forward, early.mean + times(early.cov, late.pull)) + late.mean,
        symmetric_sum(sandwich(late.slope, product(shrink, early.cov)) + late.cov) / 2,
        times(back, late.pull - times(late.precision, early.mean)) + early.pull,
        symmetric_sum(product(product(back, late.precision), early.slope) + early.precision) / 2,
    )


def filtered_moments(mean: Array, cov: Array, days: Span) -> tuple[Array, Array]:
    """Of the state before `days`, which are given, and after each of them."""
    start = unobserved(jnp.zeros_like(cov), mean, cov)
    spans = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, days)
    joined = lax.associative_scan(jax.vmap(_join), spans)
    return joined.mean, joined.cov
