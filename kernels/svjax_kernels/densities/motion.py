"""Several independent log variances, as (path, day) arrays."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels import random
from svjax_kernels.capabilities import Data
from svjax_kernels.elementary import LOG_2PI, normal_log_density
from svjax_kernels.linalg.recurrences import lead, linear_recurrence
from svjax_kernels.platforms import prefers_associative, stored
from svjax_kernels.pytrees import AnyArray, Params

_NUDGE = 0.02
_DAYS_APART = 6  # that are nudged together


class AR1Params(NamedTuple):
    """For each path: h[t+1] = mu + phi (h[t] - mu) + sigma η, from h[0] ~ N(mu, first_variance)."""

    mu: Array
    phi: Array
    sigma: Array
    first_variance: Array

    def step(self, h: AnyArray, shock: AnyArray | float) -> AnyArray:
        """The paths run along the last axis. It takes NumPy arrays too."""
        return cast(AnyArray, self.mu + self.phi * (h - self.mu) + self.sigma * shock)


def stationary(mu: Array, phi: Array, sigma: Array) -> AR1Params:
    return AR1Params(mu, phi, sigma, sigma**2 / (1 - phi**2))


def sum_over_paths(values: Array) -> Array:
    """As a product with ones, for the reason that `total` gives."""
    if prefers_associative():
        return jnp.sum(values, axis=0)
    return values[0] if len(values) == 1 else jnp.ones(len(values)) @ values


def ar1_terms(motion: AR1Params, x: Array) -> Array:
    """The log density of the paths less their means, as a term for each day."""
    steps = lead(x.ravel()).reshape(x.shape) - motion.phi[:, None] * x
    return sum_over_paths(jax.vmap(autoregression_terms)(x, steps, motion.sigma, motion.first_variance)[0])


def variance_derivatives(share: Array, squares: Array) -> tuple[Array, Array]:
    """A normal likelihood's slope and curvature in the log variance U of one of its components.

    For loadings a and a covariance Σ of the data y, `share` is U a'Σ⁻¹a, and `squares` is U (a'Σ⁻¹y)².
    """
    return (squares - share) / 2, squares * (share - 0.5) + share * (1 - share) / 2


def mean_derivatives(
    derivatives: Callable[[Array], tuple[Array, Array]], mean: Array, spread: Array
) -> tuple[Array, Array]:
    """Averaged over two antithetic pairs, one sd off in every h, with signs that differ between paths and days."""
    signs = np.random.default_rng(0).choice([-1, 1], (2, *mean.shape)).astype(np.int8)
    at_points = jax.lax.map(lambda sign: derivatives(mean + sign * spread), np.concatenate([signs, -signs]))
    return at_points[0].mean(axis=0), at_points[1].mean(axis=0)


def differenced_derivatives(terms_at: Callable[[Array], Array], h: Array) -> tuple[Array, Array]:
    """The slope of any likelihood in each h, and its curvature by differencing that slope.

    Days that are far enough apart hardly interact, and what they do cancels, since their nudges differ in sign.
    """
    slope_at = jax.grad(lambda h: jnp.sum(terms_at(h)))
    day = np.arange(h.shape[1])
    signs = np.random.default_rng(0).choice([-1, 1], len(day)).astype(np.int8)

    def add(found: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        # The turn before the first nudges nothing and finds the slope, which spares compiling the gradient twice.
        chosen = (jnp.arange(len(h))[:, None] == number // _DAYS_APART) & (
            day % _DAYS_APART == number % _DAYS_APART
        )
        moved = slope_at(h + _NUDGE * chosen * signs)
        slope = jnp.where(number < 0, moved, found[0])
        return (slope, jnp.where(chosen, (slope - moved) * signs / _NUDGE, found[1])), None

    return jax.lax.scan(add, (0 * h, 0 * h), jnp.arange(-1, len(h) * _DAYS_APART))[0]


def paths_from(motion: AR1Params, shocks: Array) -> Array:
    """Less their means. A path's first shock sets its first day."""
    sds = jnp.where(
        np.arange(shocks.shape[1]) > 0, motion.sigma[:, None], jnp.sqrt(motion.first_variance)[:, None]
    )
    return jax.vmap(linear_recurrence)(motion.phi, sds * shocks)


def draw_paths(key: Array, motion: AR1Params, days: int) -> Array:
    return motion.mu[:, None] + paths_from(motion, random.normal(key, (len(motion.mu), days)))


def volatility_columns(h: Array) -> dict[str, Array]:
    """As daily quantities: "h", "h 1", "h 2" and so on."""
    return {f"h {place}" if place else "h": path for place, path in enumerate(h)}


class PathsProcess:
    """The usual answers of a process that `HasPaths`."""

    quarter_turns = 1.5

    def as_paths(self, params: Params, h: Array) -> Array:
        return h

    def terms_given(self, params: Params, series: Data, h: Array) -> Array:
        raise NotImplementedError

    def slope_and_curvature(self, params: Params, series: Data, h: Array) -> tuple[Array, Array]:
        return differenced_derivatives(lambda h: self.terms_given(params, series, h), h)

    def replicate_given(self, key: Array, params: Params, series: Data, h: Array) -> Array | None:
        return None


def has_next_day(days: int) -> Array:
    return jnp.arange(days) < days - 1


def autoregression_terms(x: Array, steps: Array, sigma: Array, first_variance: Array) -> tuple[Array, Array]:
    """A zero-mean path's log density as a term a day, and its shocks. `steps` is what each next day adds by chance."""
    shocks = jnp.where(has_next_day(len(x)), steps, 0) * (1 / sigma)
    shared = normal_log_density(x[0], 0.0, first_variance) - (len(x) - 1) * (jnp.log(sigma) + 0.5 * LOG_2PI)
    return stored(shared / len(x)) - 0.5 * shocks * shocks, shocks
