"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

A random walk on the parameters, accepted on a filter's unbiased estimate of the likelihood. The draws are exact for
any number of particles, so long as the present point keeps the estimate that it was accepted on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.capabilities import HasEstimate
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.platforms import select
from svjax_kernels.pytrees import Params, pytree, static


@pytree
class ParticleTarget:
    process: HasEstimate = static()
    space: Space
    series: Series

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ()

    def estimate(self, key: Array, theta: Array, particles: int) -> Array:
        """Of the log posterior density of theta."""
        params, log_prior = self.space.constrain(theta)
        value = log_prior + jnp.sum(self.process.estimate_terms(key, params, self.series, particles))
        return jnp.where(jnp.isfinite(value), value, -jnp.inf).astype(theta.dtype)


class WalkState(NamedTuple):
    theta: Array
    log_density: Array


@pytree
class ParticleWalk:
    target: ParticleTarget
    scale: Array  # of a step, lower triangular
    noise: Array  # the sd of the estimated log likelihood, at the posterior's centre
    particles: int = static()

    def step(self, key: Array, state: WalkState) -> tuple[WalkState, Params, dict[str, Array]]:
        step_key, filter_key, accept_key = jax.random.split(key, 3)
        theta = state.theta + self.scale @ random.normal(step_key, state.theta.shape)
        proposed = WalkState(theta, self.target.estimate(filter_key, theta, self.particles))
        log_ratio = proposed.log_density - state.log_density
        state = select(random.accept(accept_key, log_ratio), proposed, state)
        stats = {
            "move_rate": jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0))),
            "likelihood_noise": self.noise,
            "coordinates": state.theta,
        }
        return state, self.target.space.free(self.target.space.constrain(state.theta)[0]), stats

    def observe(self, key: Array, state: WalkState) -> dict[str, Array]:
        return {}
