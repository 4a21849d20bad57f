"""Transport HMC: BlackJAX's HMC in a chart, with an integrator that is exact for N(0, I)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc.hmc import HMCState
from blackjax.mcmc.integrators import IntegratorState
from blackjax.mcmc.metrics import Metric
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.pytrees import Params, pytree, squared_norm, total
from svjax_kernels.samplers.chart import Chart, Position

QUARTER_TURN = math.pi / 2
_JITTER = 0.2


class Schedule(NamedTuple):
    """A symmetric splitting of one trajectory, as shares of its length. Entries past `steps` are idle."""

    steps: Array
    turns: Array
    kicks: Array  # one more than the turns


def standard_normal(key: Array, like: Position) -> Position:
    leaves, structure = jax.tree.flatten(like)
    keys = jax.random.split(key, len(leaves))
    return jax.tree.unflatten(
        structure, [random.normal(k, leaf.shape) for k, leaf in zip(keys, leaves, strict=True)]
    )


def _kinetic_energy(momentum: Position, position: Position | None = None) -> Array:
    """Less its mean, term by term, so that float32 keeps the difference between two energies."""
    return 0.5 * sum((total(part * part - 1) for part in jax.tree.leaves(momentum)), jnp.zeros(()))


def identity_metric(like: Position) -> Metric:
    metric = blackjax.mcmc.metrics.default_metric(jnp.ones(sum(leaf.size for leaf in jax.tree.leaves(like))))
    # BlackJAX's own would flatten the position into one vector on every call.
    return metric._replace(
        sample_momentum=standard_normal,
        kinetic_energy=_kinetic_energy,
    )


def rotating_integrator(schedule: Schedule) -> Callable[..., Callable[..., IntegratorState]]:
    """Rotate exactly under N(0, I), and kick with the remainder. One call covers a whole trajectory."""

    def build(log_density: Callable[[Position], Array], _: Any) -> Callable[..., IntegratorState]:
        def integrate(state: IntegratorState, length: Array) -> IntegratorState:
            def kick(stage: Array, state: IntegratorState) -> Position:
                size = length * schedule.kicks[stage]
                return jax.tree.map(
                    lambda p, u, g: p + size * (g + u), state.momentum, state.position, state.logdensity_grad
                )

            def kick_and_turn(stage: Array, state: IntegratorState) -> IntegratorState:
                momentum, angle = kick(stage, state), length * schedule.turns[stage]
                cos, sin = jnp.cos(angle), jnp.sin(angle)
                position = jax.tree.map(lambda u, p: cos * u + sin * p, state.position, momentum)
                momentum = jax.tree.map(lambda u, p: cos * p - sin * u, state.position, momentum)
                return IntegratorState(position, momentum, *jax.value_and_grad(log_density)(position))

            state = lax.fori_loop(0, schedule.steps, kick_and_turn, state)
            return state._replace(momentum=kick(schedule.steps, state))

        return integrate

    return build


def init(chart: Chart, position: Position) -> HMCState:
    return blackjax.hmc.init(position, chart.log_density)


@pytree
class TransportHMC:
    chart: Chart
    schedule: Schedule
    length: Array

    def step(self, key: Array, state: HMCState) -> tuple[HMCState, Params, dict[str, Array]]:
        jitter_key, move_key = jax.random.split(key)
        length = self.length * jax.random.uniform(jitter_key, minval=1 - _JITTER, maxval=1 + _JITTER)
        kernel = blackjax.hmc.build_kernel(integrator=rotating_integrator(self.schedule))
        state, info = kernel(
            move_key, state, self.chart.log_density, length, identity_metric(state.position), 1
        )
        stats = {
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            # BlackJAX gives the proposal's, even if that was rejected.
            "energy": jnp.where(
                info.is_accepted, info.energy, _kinetic_energy(info.momentum) - state.logdensity
            ),
            "n_steps": self.schedule.steps,
            "log_ratio": state.logdensity + 0.5 * squared_norm(state.position),
            "coordinates": self.chart.theta(state.position),
        }
        return state, self.chart.free_parameters(state.position), stats

    def observe(self, key: Array, state: HMCState) -> dict[str, Array]:
        return self.chart.observe(key, state.position)
