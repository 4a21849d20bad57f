"""A Gaussian path in information form: tridiagonal precision G = L D L' and mean G⁻¹r."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from svjax_kernels.elementary import log
from svjax_kernels.linalg.recurrences import carried_recurrence, inverse_pivots, lag, lead, linear_recurrence


class GaussianPath(NamedTuple):
    """Read backwards in time: x[t] given x[t+1] is N(link[t] x[t+1] + offset[t], variance[t])."""

    link: Array
    offset: Array
    variance: Array

    def transport(self, white: Array) -> Array:
        """The path that standard normal coordinates stand for."""
        return linear_recurrence(self.link, self.offset + jnp.sqrt(self.variance) * white, reverse=True)

    def whiten(self, path: Array) -> Array:
        return (path - self.link * lead(path) - self.offset) / jnp.sqrt(self.variance)

    def log_determinants(self) -> Array:
        """Each day's term in that of `transport`."""
        return 0.5 * log(self.variance)

    def mean(self) -> Array:
        return linear_recurrence(self.link, self.offset, reverse=True)

    def marginal_variance(self) -> Array:
        return linear_recurrence(self.link**2, self.variance, reverse=True)


def factorise(diagonal: Array, attraction: Array, pull: Array) -> GaussianPath:
    """G has `diagonal`, and -attraction[t] between t and t+1; r is `pull`."""
    variance = inverse_pivots(diagonal, attraction * attraction)
    link = attraction * variance
    return GaussianPath(link, variance * carried_recurrence(link, pull), variance)


def condition_autoregression(
    first_precision: Array, slope: Array, drift: Array, step_precision: Array, precision: Array, pull: Array
) -> GaussianPath:
    """Condition an AR(1) path on one quadratic a day, pull[t] x[t] - precision[t] x[t]²/2.

    x[0] has mean zero, and x[t+1] is N(slope[t] x[t] + drift[t], 1/step_precision[t]). The last
    `step_precision` must be zero: no day follows.
    """
    attraction = step_precision * slope
    return factorise(
        precision + lag(step_precision, first_precision) + attraction * slope,
        attraction,
        pull + lag(step_precision * drift) - attraction * drift,
    )
