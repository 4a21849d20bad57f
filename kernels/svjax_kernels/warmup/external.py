"""The warm-up of a BlackJAX algorithm: find the coordinates, and then tune the step size, window by window."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from svjax_kernels.modes.newton import find_map
from svjax_kernels.pytrees import Params
from svjax_kernels.samplers.external import Algorithm, External, Leaves
from svjax_kernels.targets.flat import FlatTarget
from svjax_kernels.targets.mapped import Target
from svjax_kernels.warmup.base import Tuning, WarmUp, Window, plain_status


@dataclass(frozen=True)
class ExternalWarmUp(WarmUp):
    algorithm: Algorithm
    coordinates: str
    step_size: float
    target_acceptance: float | None

    def init(self, key: Array, target: Target, starts: Params) -> Tuning:
        mapped, modes = find_map(target, starts)
        flat = FlatTarget(mapped.with_baseline(), self.coordinates).standardised(key)
        kernel = External(flat, jnp.array(self.step_size, float), self.algorithm)
        return Tuning(kernel, None, plain_status(jnp.isfinite(jnp.max(modes.log_mass))), modes)

    def start(self, key: Array, tuning: Tuning) -> Leaves:
        return tuning.kernel.start(key)

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        if self.target_acceptance is None:
            return tuning
        rates = window.mean(window.stats["acceptance_rate"])
        # While a chain is stuck, the steps shorten for its sake.
        rate = jnp.where(rates.min() < self.target_acceptance / 10, rates.min(), rates.mean())
        # The sd of the log acceptance ratio is proportional to this probit, and to some power of the step size.
        error, allowed = (ndtri(jnp.clip(own, 1e-3, 0.999) / 2) for own in (rate, self.target_acceptance))
        gain = 0.5 / jnp.maximum(1 + window.number - window.windows / 2, 1) ** 0.7
        step_size = tuning.kernel.step_size * jnp.clip((allowed / error) ** gain, 0.25, 3)
        return tuning._replace(kernel=replace(tuning.kernel, step_size=step_size.astype(float)))
