"""The warm-up of a Gibbs sampler whose volatilities move side by side: each path's map is refitted, window by
window."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.pytrees import Params
from svjax_kernels.samplers.volatilities import LONGEST, Volatilities
from svjax_kernels.warmup.base import Tuning, WarmUp, Window, plain_status, steps_too_long_by
from svjax_kernels.warmup.gradient import refitted

_TRUST = 40.0  # the draws that the last scale counts as
_ACCEPTANCE = 0.75


@dataclass(frozen=True)
class SweepWarmUp(WarmUp):
    """Its target is itself the kernel, with `volatilities`, `started`, `dispersed` and `shocks`."""

    def init(self, key: Array, target: Any, starts: Params) -> Tuning:
        kernel, state = target.started(jax.tree.map(lambda leaf: leaf[0], starts))
        is_usable = jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(state)))
        return Tuning(kernel, state, plain_status(is_usable))

    def start(self, key: Array, tuning: Tuning) -> Any:
        return tuning.kernel.dispersed(key, tuning.memory)

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        kernel = tuning.kernel
        tuned = []
        each = jax.vmap(kernel.shocks)(window.states)
        for old, shocks, stats in zip(kernel.volatilities, each, window.stats["coordinates"], strict=True):

            def one(own: Volatilities, stats: dict[str, Array]) -> Volatilities:
                alone = window._replace(stats=stats)
                centre, scale, *_ = refitted(own.centre, own.scale, alone, 0, _TRUST)
                length = own.length / jnp.sqrt(steps_too_long_by(alone, _ACCEPTANCE))
                return replace(
                    own, centre=centre, scale=scale, length=jnp.clip(length, LONGEST / 20, LONGEST)
                )

            typical = jax.tree.map(lambda leaf: leaf.mean(axis=0), shocks)
            tuned.append(jax.vmap(one, (0, 2))(old, stats).refined(kernel.space, typical, 4))
        return tuning._replace(kernel=replace(kernel, volatilities=tuple(tuned)))
