"""The Kalman filter and de Jong and Shephard's (1995) smoothers, for one state and one observation a day.

The samplers run these on every sweep, so they are built on the scalar recurrences, and share the variances
between all the means and draws that need them. An observation enters as information x - precision x²/2, so a
missing day is simply two zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.linalg.recurrences import carried_recurrence, lag, lead, linear_recurrence, stepped_scan
from svjax_kernels.linalg.recursion import State, ratio_recurrence, recursion
from svjax_kernels.platforms import by_platform


class Gains(NamedTuple):
    """What the filter knows without the data, for x[t+1] = drift[t] + slope[t] x[t] + noise."""

    slope: Array
    step_variance: Array
    precision: Array  # of the observations
    variance: Array  # P: of x[t] given the earlier days
    shrink: Array  # the share of that variance which day t leaves
    carry: Array  # L


def _riccati(state: State, day: tuple[Array, Array, Array], _: tuple[()]) -> State:
    (variance,) = state
    squared_slope, step_variance, precision = day
    return (step_variance + squared_slope * variance / (1 + precision * variance),)


def _riccati_associative(first: State, days: tuple[Array, Array, Array], _: tuple[()]) -> State:
    squared_slope, step_variance, precision = days
    links = (squared_slope + step_variance * precision, step_variance), (precision, jnp.ones_like(precision))
    return (ratio_recurrence(first[0], links),)


def gains(first_variance: Array, slope: Array, step_variance: Array, precision: Array) -> Gains:
    slope, step_variance = (jnp.broadcast_to(part, precision.shape) for part in (slope, step_variance))
    days = slope * slope, step_variance, precision
    (variance,) = recursion(_riccati, (first_variance,), days, (), _riccati_associative)
    shrink = 1 / (1 + variance * precision)
    return Gains(slope, step_variance, precision, variance, shrink, slope * shrink)


def predict(gains: Gains, first_mean: Array | float, drift: Array, information: Array | float) -> Array:
    """The mean of x[t] given the earlier days."""
    return carried_recurrence(
        gains.carry, lag(drift + gains.carry * gains.variance * information, first_mean)
    )


def _scores(gains: Gains, predicted: Array, information: Array) -> Array:
    """Each innovation over its variance, e/D."""
    return (information - gains.precision * predicted) * gains.shrink


def smooth(gains: Gains, predicted: Array, information: Array) -> Array:
    """The mean of x[t] given every day."""
    return predicted + gains.variance * linear_recurrence(
        gains.carry, _scores(gains, predicted, information), reverse=True
    )


class SimulationSmoother(NamedTuple):
    """In the paper's notation, with entry t for the shock that leads into day t."""

    gains: Gains
    first_mean: Array
    drift: Array
    scores: Array
    shock_variance: Array
    later_precision: Array  # U

    def draw(self, key: Array) -> Array:
        gains = self.gains
        kept = 1 - self.shock_variance * self.later_precision
        noise = jnp.sqrt(self.shock_variance * kept) * random.normal(key, kept.shape)  # κ, of variance C
        correction = gains.carry * lead(self.later_precision * noise / kept)  # V κ/C
        weights = linear_recurrence(gains.carry, self.scores - correction, reverse=True)  # r
        shocks = self.shock_variance * weights + noise
        return carried_recurrence(gains.slope, lag(self.drift, self.first_mean) + shocks)


def simulation_smoother(
    gains: Gains, first_mean: Array, drift: Array, predicted: Array, information: Array
) -> SimulationSmoother:
    def step(later: Array, day: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        observed_precision, squared_carry, step_variance = day
        later_precision = observed_precision + squared_carry * later / (1 - step_variance * later)
        return later_precision, later_precision

    days = gains.precision * gains.shrink, gains.carry**2, gains.step_variance
    nothing = jnp.zeros_like(gains.variance[0])

    def in_blocks(days: tuple[Array, Array, Array]) -> Array:
        later = stepped_scan(lambda later, day: step(later, day)[0], nothing, jax.tree.map(jnp.flip, days))
        return step(later[::-1], days)[0]

    later_precision = by_platform(
        lambda days: lax.scan(step, nothing, days, reverse=True, unroll=2)[1], in_blocks, days
    )
    shock_variance = lag(gains.step_variance, gains.variance[0])
    drift = jnp.broadcast_to(drift, information.shape)
    return SimulationSmoother(
        gains, first_mean, drift, _scores(gains, predicted, information), shock_variance, later_precision
    )
