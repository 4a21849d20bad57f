"""Gibbs steps for the regimes of switching SV, between moves of a gradient sampler."""

from dataclasses import replace
from typing import Any

import jax
from blackjax.mcmc.hmc import HMCState
from jax import Array

from svjax_kernels.pytrees import Params, pytree
from svjax_kernels.samplers import transport


@pytree
class RegimeGibbs:
    inner: Any  # transport HMC or NUTS, on an `SVTarget`

    def step(self, key: Array, state: HMCState) -> tuple[HMCState, Params, dict[str, Array]]:
        (regime_key, move_key), chart, position = jax.random.split(key), self.inner.chart, state.position
        regimes = chart.target.draw_regimes(regime_key, chart.guide, chart.theta(position), position.latent)
        chart = replace(chart, target=replace(chart.target, regimes=regimes))
        # The target has changed, so the state's gradient is stale.
        return replace(self.inner, chart=chart).step(move_key, transport.init(chart, position))

    def observe(self, key: Array, state: HMCState) -> dict[str, Array]:
        return self.inner.observe(key, state)
