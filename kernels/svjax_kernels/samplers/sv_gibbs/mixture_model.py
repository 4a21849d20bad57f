"""The mixture approximation to SV: linear and Gaussian once each day's component is known."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels import random
from svjax_kernels.densities.log_chi_square import MIXTURES
from svjax_kernels.elementary import log
from svjax_kernels.filters import scalar_kalman
from svjax_kernels.linalg.recurrences import lead
from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.targets.sv import SVTarget


class Indicated(NamedTuple):
    """The data given the components: `measured` is h plus normal noise."""

    measured: Array
    precision: Array
    signed_size: Array  # the return's shock is about signed_size (1 + noise/2)


class Filtered(NamedTuple):
    """De Jong's (1991) augmented filter, whose predictions are `predicted` + μ `per_level`."""

    gains: scalar_kalman.Gains
    drift: Array
    predicted: Array
    per_level: Array
    log_likelihood: Array  # with h integrated out, and μ too if it is free
    level_mean: Array
    level_sd: Array


@pytree
class MixtureModel:
    target: SVTarget
    offset: Array
    components: int = static()

    def _log_squares(self, y: Array) -> Array:
        return log(y * y + self.offset)

    def weigh(self, params: Params, y: Array, h: Array) -> tuple[list[Array], Array]:
        """Each component's unnormalised probability, and each day's log of the exact density over the mixture's.

        `y` has normal errors: under t errors, it is the return over its mixing scale.
        """
        shock = y * jnp.exp(-0.5 * h)
        log_squared = self._log_squares(y) - h
        if leverage := self.target.process.dynamics.leverage:
            rho = params["rho"]
            x = h - params["mu"]
            step = (lead(x) - params["phi"] * x) * (1 / params["sigma"])
            stiffness = self.target.series.moves * (0.5 / (1 - rho**2))
        densities = []
        for component in MIXTURES[self.components]:
            noise = log_squared - component.mean
            exponent = math.log(component.probability / math.sqrt(component.variance)) - noise**2 * (
                0.5 / component.variance
            )
            if leverage:
                # Relative to the exact step's density, which keeps the exponent small.
                linear = jnp.copysign(component.size, y) * (1 + noise / 2)
                exponent += stiffness * ((step - rho * shock) ** 2 - (step - rho * linear) ** 2)
            densities.append(jnp.exp(exponent))
        exact = 0.5 * (log_squared - shock * shock)
        return densities, jnp.where(
            self.target.series.observed > 0, exact - log(sum(densities[1:], densities[0])), 0
        )

    def indicate(self, key: Array, params: Params, y: Array, h: Array) -> tuple[Array, Array]:
        """A draw of each day's component, and the log importance weight of (params, h)."""
        densities, log_weights = self.weigh(params, y, h)
        remaining = random.uniform(key, h.shape) * sum(densities[1:], densities[0])
        indicators = jnp.zeros(h.shape, jnp.int32)
        for density in densities[:-1]:
            remaining -= density
            indicators += remaining > 0
        return indicators, jnp.sum(log_weights)

    def given(self, y: Array, indicators: Array) -> Indicated:
        table = np.array([(c.mean, 1 / c.variance, c.size) for c in MIXTURES[self.components]]).T
        mean, precision, size = (
            jnp.asarray(column).at[indicators].get(mode="promise_in_bounds") for column in table
        )
        observed = self.target.series.observed
        return Indicated(self._log_squares(y) - mean, observed * precision, observed * jnp.copysign(size, y))

    def filter(self, params: Params, data: Indicated) -> Filtered:
        space = self.target.space
        phi = params["phi"]
        sigma = params["sigma"]
        slope = phi
        drift = jnp.zeros(())
        step_variance = sigma**2
        if self.target.process.dynamics.leverage:
            # Writing the noise as measured - h leaves the two equations with independent shocks.
            push = params["rho"] * sigma * data.signed_size
            slope = phi - push / 2
            drift = push * (1 + data.measured / 2)
            step_variance *= 1 - self.target.series.observed * params["rho"] ** 2
        gains = scalar_kalman.gains(
            self.target.autoregression.first_variance(params), slope, step_variance, data.precision
        )
        predicted = scalar_kalman.predict(gains, 0.0, drift, data.precision * data.measured)
        per_level = scalar_kalman.predict(gains, 1.0, 1 - phi, 0.0)
        free = "mu" in space.names
        centre = space.prior("mu").median if free else params["mu"]
        weight = data.precision * gains.shrink
        surprise = data.measured - predicted - centre * per_level
        log_likelihood = 0.5 * jnp.sum(log(gains.shrink) - weight * surprise * surprise)
        if not free:
            return Filtered(gains, drift, predicted, per_level, log_likelihood, centre, jnp.zeros(()))
        precision = 1 / space.prior("mu").width ** 2 + jnp.sum(weight * per_level * per_level)
        pull = jnp.sum(weight * per_level * surprise)
        log_likelihood += 0.5 * (pull**2 / precision - jnp.log(precision))
        return Filtered(
            gains, drift, predicted, per_level, log_likelihood, centre + pull / precision, precision**-0.5
        )

    def draw_level_and_path(
        self, key: Array, params: Params, data: Indicated, filtered: Filtered
    ) -> tuple[Params, Array]:
        level_key, path_key = jax.random.split(key)
        mu = filtered.level_mean + filtered.level_sd * random.normal(level_key, ())
        drift = filtered.drift + mu * (1 - params["phi"])
        predicted = filtered.predicted + mu * filtered.per_level
        smoother = scalar_kalman.simulation_smoother(
            filtered.gains, mu, drift, predicted, data.precision * data.measured
        )
        return {**params, "mu": mu}, smoother.draw(path_key)
