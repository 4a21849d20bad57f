"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

A random walk on the parameters, accepted on a filter's unbiased estimate of the likelihood. The draws are exact for
any number of particles, so long as the present point keeps the estimate that it was accepted on.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax.data.series import Data
from svjax.engine.samplers import Sampler
from svjax.exceptions import check_count
from svjax.models.base import Model
from svjax.runtime.devices import Cost
from svjax_kernels import random
from svjax_kernels.adaptation.warm_up import Tuning, WarmUp, Window, plain_status
from svjax_kernels.capabilities import HasEstimate
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.platforms import batched, select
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


# The warm-up of particle marginal Metropolis-Hastings: adaptive Metropolis, pooled over the adaptation chains.

_FIRST_SD = 0.2
_STEP = 2.4  # posterior sds, over the root of the dimension
_FILTERS = 8  # in each window, to measure the estimate's noise
# the chains' way in is soon forgotten
_EARLY_MEMORY = 0.6
_LATE_MEMORY = 0.92


class WalkMoments(NamedTuple):
    mean: Array
    covariance: Array
    seed: Array


@dataclass(frozen=True)
class ParticleWarmUp(WarmUp[ParticleTarget, WalkState]):
    particles: int

    def _scale(self, covariance: Array) -> Array:
        size = len(covariance)
        floor = 1e-4 * jnp.diag(jnp.diag(covariance))
        return _STEP / math.sqrt(max(size, 1)) * jnp.linalg.cholesky(covariance + floor)

    def init(self, key: Array, target: ParticleTarget, starts: Params) -> Tuning:
        thetas = jax.vmap(target.space.unconstrain)(starts)
        heights = batched(lambda theta: target.estimate(key, theta, self.particles), thetas)
        covariance = _FIRST_SD**2 * jnp.eye(target.space.size)
        seed = jax.random.bits(key, (2,), jnp.uint32)
        kernel = ParticleWalk(target, self._scale(covariance), jnp.zeros(()), self.particles)
        memory = WalkMoments(thetas[jnp.argmax(heights)], covariance, seed)
        return Tuning(kernel, memory, plain_status(jnp.isfinite(jnp.max(heights))))

    def start(self, key: Array, tuning: Tuning) -> WalkState:
        centre = tuning.memory.mean
        return WalkState(
            centre + _FIRST_SD * random.normal(key, centre.shape), jnp.array(-jnp.inf, centre.dtype)
        )

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        old = tuning.memory
        kernel = tuning.kernel
        keep = jnp.where(2 * window.number < window.windows, _EARLY_MEMORY, _LATE_MEMORY).astype(
            old.mean.dtype
        )
        mean = keep * old.mean + (1 - keep) * window.mean(window.stats["coordinates"]).mean(axis=0)
        gaps = window.stats["coordinates"] - mean
        spread = window.mean(gaps[..., None] * gaps[..., None, :]).mean(axis=0)
        covariance = keep * old.covariance + (1 - keep) * spread
        keys = jax.random.split(jax.random.fold_in(random.key_from_words(old.seed), window.number), _FILTERS)
        estimates = batched(lambda key: kernel.target.estimate(key, mean, self.particles), keys)
        variance = jnp.minimum(jnp.nan_to_num(jnp.var(estimates, ddof=1), nan=1e4), 1e4)
        kept = jnp.where(2 * window.number <= window.windows, 0, 0.8).astype(mean.dtype)
        noise = jnp.sqrt(kept * kernel.noise**2 + (1 - kept) * variance)
        kernel = replace(kernel, scale=self._scale(covariance), noise=noise)
        return tuning._replace(kernel=kernel, memory=WalkMoments(mean, covariance, old.seed))


# The sampler for a likelihood that only a particle filter can estimate.

# The sd of the log likelihood's estimate that costs least for each effective draw (Doucet and others, 2015).
_BEST_NOISE = 1.2
_MOST_NOISE = 2.0


@dataclass(frozen=True, kw_only=True)
class ParticleMH(Sampler):
    """Particle marginal Metropolis-Hastings, for a `Custom` model of a `statespace.Nonlinear`.

    Args:
        particles: in each filter. Any number gives exact draws, but with too few the chains stick. The printed fit
            says how many would be most efficient.
    """

    particles: int = 250

    cost: ClassVar = Cost(100, 15, 10_000)
    name: ClassVar = "particle"
    default_warmup: ClassVar = 750
    default_draws: ClassVar = 2000
    wanted_ess: ClassVar = 400

    def __post_init__(self) -> None:
        check_count("particles", self.particles, 2)

    def refusal(self, model: Model, data: Data) -> str | None:
        return None if isinstance(model.process, HasEstimate) else repr(model)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:

        return ParticleWarmUp(self.particles)

    def remark(self, stats: Mapping[str, np.ndarray]) -> str:
        """The estimate's variance falls as the reciprocal of the number of particles."""
        if not (noise := float(stats["likelihood_noise"].mean())):
            return "with no warm-up, the noise of its log likelihood was not measured"
        best = 10 * math.ceil(self.particles * (noise / _BEST_NOISE) ** 2 / 10)
        return (
            f"with {self.particles:,} particles the log likelihood has an sd of {noise:.2g}, so about {best:,} would "
            "be most efficient"
        )

    def doubts(self, stats: Mapping[str, np.ndarray]) -> list[str]:
        if not stats or stats["likelihood_noise"].mean() <= _MOST_NOISE:
            return []
        return [
            f"{self.remark(stats)}. The chains stick on lucky estimates; pass sampler=ParticleMH(particles=...)"
        ]
