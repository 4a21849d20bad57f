"""Gibbs steps for the regimes of switching SV, between moves of a gradient sampler."""

from dataclasses import replace
from typing import Any

import jax
from jax import Array

from svjax_kernels.pytrees import Params, pytree
from svjax_kernels.targets.mapped import State


@pytree
class RegimeGibbs:
    inner: Any  # transport HMC or NUTS, on an `SVTarget`

    def step(self, key: Array, state: State) -> tuple[State, Params, dict[str, Array]]:
        regime_key, move_key = jax.random.split(key)
        mapped = self.inner.mapped
        position = state.position
        regimes = mapped.target.draw_regimes(
            regime_key, mapped.sites, mapped.theta(position), position.latent
        )
        mapped = replace(mapped, target=replace(mapped.target, regimes=regimes))
        # The target has changed, so the state's gradient is stale.
        return replace(self.inner, mapped=mapped).step(move_key, mapped.evaluate(position))

    def observe(self, key: Array, state: State) -> dict[str, Array]:
        return self.inner.observe(key, state)
