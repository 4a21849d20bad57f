"""Independent proposals for a few parameters, with every latent variable summed out.

A sampler that holds a path moves the parameters only as far as that path allows, and stays in one mode. Here they are
proposed from a mixture that the warm-up spreads over all the modes, and a path is kept only once they are accepted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.adaptation.mixtures import TMixture
from svjax_kernels.adaptation.warm_up import ADAPTATION_CHAINS, WINDOW, Tuning, WarmUp, Window, plain_status
from svjax_kernels.mcmc.targets import Target
from svjax_kernels.platforms import stored
from svjax_kernels.pytrees import Params, pytree

_FIRST_SD = 0.6
# Of the posterior that the proposal learns, so that it covers the tails and the lesser modes.
_FLATTENING = 0.2
_REMEMBERED = 14  # windows
_ENOUGH_EFFECTIVE = 400  # among the remembered proposals

# A path, and whether a grid was too coarse or too narrow for it.
Latent = tuple[Array, Array]


class Summed(Protocol):
    """A pytree that holds a target, and sums its latent variables out."""

    @property
    def target(self) -> Any: ...

    @classmethod
    def about(cls, target: Any, starts: Params) -> tuple[Self, Array]:
        """And rows of coordinates about which to propose at first."""

    def parameters(self, theta: Array) -> tuple[Params, Array]:
        """And the log prior."""

    def weigh(self, key: Array, theta: Array) -> tuple[Array, Callable[[], Latent]]:
        """The log of the posterior density or of an unbiased estimate of it, and what gives the path to go with it."""

    def describe(self, key: Array, params: Params, path: Array) -> dict[str, Array]: ...


class CollapsedState(NamedTuple):
    theta: Array
    log_density: Array
    path: Array
    is_unresolved: Array


@pytree
class CollapsedKernel:
    summed: Summed
    proposal: TMixture

    def step(self, key: Array, state: CollapsedState) -> tuple[CollapsedState, Params, dict[str, Array]]:
        keys = jax.random.split(key, 3)
        theta = stored(self.proposal.draw(keys[0]))
        log_density, latent = self.summed.weigh(keys[1], theta)
        log_weight = log_density - self.proposal.log_density(theta)
        log_ratio = log_weight - state.log_density + self.proposal.log_density(state.theta)
        state = lax.cond(
            random.accept(keys[2], log_ratio),
            lambda: CollapsedState(theta, log_density, *latent()),
            lambda: state,
        )
        stats = {
            "acceptance_rate": jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0))),
            "unresolved": state.is_unresolved,
            "coordinates": jnp.append(theta, jnp.stack([log_density, log_weight])),
        }
        return state, self.summed.target.space.free(self.summed.parameters(state.theta)[0]), stats

    def observe(self, key: Array, state: CollapsedState) -> dict[str, Array]:
        return self.summed.describe(key, self.summed.parameters(state.theta)[0], state.path)


@dataclass(frozen=True)
class CollapsedWarmUp(WarmUp[Target, CollapsedState]):
    """Its memory is the latest proposals, each with its log density and its log weight."""

    kind: type[Summed]

    stops_early: ClassVar = True

    def init(self, key: Array, target: Target, starts: Params) -> Tuning:
        summed, centres = self.kind.about(target, starts)
        memory = jnp.tile(
            jnp.pad(centres[0], (0, 2), constant_values=-jnp.inf),
            (_REMEMBERED * ADAPTATION_CHAINS * WINDOW, 1),
        )
        kernel = CollapsedKernel(summed, TMixture.about(key, centres, _FIRST_SD))
        return Tuning(kernel, memory, plain_status(jnp.isfinite(jnp.sum(centres))))

    def start(self, key: Array, tuning: Tuning) -> CollapsedState:
        """Its first proposal is accepted."""
        kernel = tuning.kernel
        blank = 0 * kernel.summed.target.series.y
        return CollapsedState(kernel.proposal.draw(key), jnp.array(-jnp.inf), blank, jnp.array(False))

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        latest = window.stats["coordinates"]
        latest = latest.at[..., -2:].add(jnp.where(jnp.arange(WINDOW) < window.draws, 0, -jnp.inf)[:, None])
        latest = latest.reshape(-1, latest.shape[-1])
        memory = jnp.vstack([tuning.memory[len(latest) :], latest])
        log_densities, log_weights = jnp.maximum(jnp.nan_to_num(memory[:, -2:].T, nan=-jnp.inf), -1e30)
        log_weights -= _FLATTENING * log_densities
        proposal = tuning.kernel.proposal.refitted(
            memory[:, :-2], (1 - _FLATTENING) * log_densities, log_weights
        )
        effective = 1 / jnp.sum(jax.nn.softmax(log_weights) ** 2)
        is_tuned = (window.number >= _REMEMBERED) & (effective > _ENOUGH_EFFECTIVE)
        status = tuning.status._replace(is_tuned=is_tuned)
        return Tuning(replace(tuning.kernel, proposal=proposal), memory, status)
