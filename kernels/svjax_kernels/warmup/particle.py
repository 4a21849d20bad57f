"""The warm-up of particle marginal Metropolis-Hastings: adaptive Metropolis, pooled over the pilot chains."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.platforms import batched
from svjax_kernels.pytrees import Params
from svjax_kernels.samplers.particle_mh import ParticleWalk, WalkState
from svjax_kernels.warmup.base import Tuning, WarmUp, Window, plain_status

_FIRST_SD = 0.2
_STEP = 2.4  # posterior sds, over the root of the dimension
_FILTERS = 8  # in each window, to measure the estimate's noise
# the chains' way in is soon forgotten
_EARLY_MEMORY = 0.6
_LATE_MEMORY = 0.92


class Moments(NamedTuple):
    mean: Array
    covariance: Array
    seed: Array


@dataclass(frozen=True)
class ParticleWarmUp(WarmUp):
    particles: int

    def _scale(self, covariance: Array) -> Array:
        size = len(covariance)
        floor = 1e-4 * jnp.diag(jnp.diag(covariance))
        return _STEP / math.sqrt(max(size, 1)) * jnp.linalg.cholesky(covariance + floor)

    def init(self, key: Array, target: Any, starts: Params) -> Tuning:
        thetas = jax.vmap(target.space.unconstrain)(starts)
        heights = batched(lambda theta: target.estimate(key, theta, self.particles), thetas)
        covariance = _FIRST_SD**2 * jnp.eye(target.space.size)
        seed = jax.random.bits(key, (2,), jnp.uint32)
        kernel = ParticleWalk(target, self._scale(covariance), jnp.zeros(()), self.particles)
        memory = Moments(thetas[jnp.argmax(heights)], covariance, seed)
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
        return tuning._replace(kernel=kernel, memory=Moments(mean, covariance, old.seed))
