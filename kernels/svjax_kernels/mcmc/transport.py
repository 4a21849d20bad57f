"""Transport HMC and NUTS: BlackJAX's samplers in white coordinates. The first's integrator is exact for N(0, I)."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax_kernels.mcmc.targets import MappedTarget, Position, State, pulled_in, standard_normal
from svjax_kernels.platforms import associative, by_platform, natively, prefers_associative, repeat
from svjax_kernels.pytrees import Params, in_float32, pytree, squared_norm, static, total

if TYPE_CHECKING:
    from blackjax.mcmc.integrators import IntegratorState
    from blackjax.mcmc.metrics import Metric


# Transport HMC: BlackJAX's HMC in white coordinates, with an integrator that is exact for N(0, I).

QUARTER_TURN = math.pi / 2
MAX_STEPS = 128
_JITTER = 0.2
# The turns and kicks of Blanes, Casas and Sanz-Serna's (2014) schemes, which are made to lose few HMC proposals.
_SCHEMES = {
    1: ((1.0,), (0.5, 0.5)),
    2: ((0.5, 0.5), (0.21178, 0.57644, 0.21178)),
    3: ((0.29620, 0.40760, 0.29620), (0.11888, 0.38112, 0.38112, 0.11888)),
    4: ((0.19167, 0.30833, 0.30833, 0.19167), (0.07135, 0.26855, 0.32020, 0.26855, 0.07135)),
}


def _stages(steps: int) -> list[int]:
    """Schemes whose steps add up, in an order that reads the same backwards, as reversibility needs."""
    if steps in _SCHEMES:
        return [steps]
    if steps == 5:
        return [2, 1, 2]
    rest = {6: [3, 3], 7: [2, 3, 2], 8: [4, 4], 11: [4, 3, 4]}.get(steps)
    return rest or [3, *_stages(steps - 6), 3]


def splitting(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares of a trajectory taken by each turn and each kick."""
    turns = np.zeros(0)
    kicks = np.zeros(1)
    for size in _stages(steps):
        stage_turns, stage_kicks = (np.array(part) * size / steps for part in _SCHEMES[size])
        turns = np.r_[turns, stage_turns]
        kicks = np.r_[kicks[:-1], kicks[-1] + stage_kicks[0], stage_kicks[1:]]
    return turns, kicks


@cache
def _splittings() -> np.ndarray:
    """(steps, turn or kick, stage)."""
    table = np.zeros((MAX_STEPS + 1, 2, MAX_STEPS + 1))
    for steps in range(1, MAX_STEPS + 1):
        table[steps, 0, :steps], table[steps, 1, : steps + 1] = splitting(steps)
    return table


def kinetic_energy(momentum: Position, position: Position | None = None) -> Array:
    """Less its mean, term by term, so that float32 keeps the difference between two energies."""
    return 0.5 * sum((total(part * part - 1) for part in jax.tree.leaves(momentum)), jnp.zeros(()))


def identity_metric(like: Position) -> Metric:
    from blackjax.mcmc.metrics import default_metric

    metric = default_metric(jnp.ones(sum(leaf.size for leaf in jax.tree.leaves(like))))
    # BlackJAX's own would flatten the position into one vector on every call.
    return metric._replace(
        sample_momentum=standard_normal,
        kinetic_energy=kinetic_energy,
    )


def _kick_gradient(kick_target: MappedTarget, position: Position) -> Position:
    is_double = kick_target.centre.dtype == jnp.float64
    position = position if is_double else in_float32(position)
    with jax.enable_x64(is_double):
        gradient = jax.grad(kick_target.log_density)(position)
    return jax.tree.map(lambda part: part.astype(float), gradient)


def rotating_integrator(
    steps: Array | int, static_length: int | None, kick_target: MappedTarget | None = None
) -> Callable[..., Callable[..., IntegratorState]]:
    """Rotate exactly under N(0, I), and kick with the remainder. One call covers a whole trajectory.

    The kicks may follow a `kick_target` density: HMC is exact under any force that depends on the position alone.
    """
    if isinstance(steps, int):
        turns, kicks = (jnp.asarray(shares, float) for shares in splitting(steps))
    else:
        turns, kicks = jnp.asarray(_splittings(), float)[steps]

    def build(log_density: Callable[[Position], Array], _: object) -> Callable[..., IntegratorState]:
        def integrate(state: IntegratorState, length: Array) -> IntegratorState:
            def kick(stage: Array | int, state: IntegratorState) -> Position:
                # Between turns, a kick that is a little too long best makes up for the curve of the path.
                size = length * kicks[stage] * (1 + (length / steps) ** 2 / 16)
                return jax.tree.map(
                    lambda p, u, g: p + size * (g + u), state.momentum, state.position, state.logdensity_grad
                )

            def kick_and_turn(stage: Array, state: IntegratorState) -> tuple[IntegratorState, None]:
                momentum = kick(stage, state)
                angle = length * turns[stage]
                cos = jnp.cos(angle)
                sin = jnp.sin(angle)
                position = jax.tree.map(lambda u, p: cos * u + sin * p, state.position, momentum)
                momentum = jax.tree.map(lambda u, p: cos * p - sin * u, state.position, momentum)
                if kick_target is None:
                    return type(state)(position, momentum, *jax.value_and_grad(log_density)(position)), None
                return type(state)(
                    position, momentum, state.logdensity, _kick_gradient(kick_target, position)
                ), None

            state, _ = repeat(kick_and_turn, state, steps, static_length)
            if kick_target is not None:
                state = state._replace(logdensity=log_density(state.position))
            return state._replace(momentum=kick(steps, state))

        return integrate

    return build


def trajectory(
    kick_target: MappedTarget, position: Position, momentum: Position, steps: int, length: Array
) -> tuple[Position, Position]:
    """The last position and momentum, for a caller that accepts or rejects them by a density of its own."""
    from blackjax.mcmc.integrators import IntegratorState

    start = IntegratorState(position, momentum, jnp.zeros(()), _kick_gradient(kick_target, position))
    end = rotating_integrator(steps, steps, kick_target)(lambda _: jnp.zeros(()), None)(start, length)
    return end.position, end.momentum


@pytree
class TransportHMC:
    mapped: MappedTarget
    steps: Array
    length: Array
    # The steps that an accelerator takes. If more are wanted, the trajectory is shorter.
    static_length: int | None = static(default=None)
    # For the kicks, which then leave the density itself to the trajectory's end.
    kick_target: MappedTarget | None = None

    @property
    def _runs_natively(self) -> bool:
        """That form takes longer to compile, so it is for the long runs that take float32 kicks, and for panels."""
        return (self.kick_target is not None or self.mapped.target.suits_lanes) and not prefers_associative()

    def state_at(self, position: Position) -> State:
        """After another move. Its gradient must be the very force that the later kicks use."""
        with natively(self._runs_natively):
            if self.kick_target is None:
                return self.mapped.evaluate(position)
            return State(
                position, self.mapped.log_density(position), _kick_gradient(self.kick_target, position)
            )

    def step(self, key: Array, state: State) -> tuple[State, Params, dict[str, Array]]:
        with natively(self._runs_natively):
            return self._step(key, state)

    def _step(self, key: Array, state: State) -> tuple[State, Params, dict[str, Array]]:
        from blackjax.mcmc import hmc

        jitter_key, move_key = jax.random.split(key)
        steps: Any = jnp.asarray(self.steps)
        if static_length := self.static_length:
            steps = (
                static_length
                if associative.value
                else by_platform(lambda wanted: wanted, lambda wanted: 0 * wanted + static_length, steps)
            )
        jitter = jax.random.uniform(jitter_key, minval=1 - _JITTER, maxval=1 + _JITTER)
        length = self.length * jnp.minimum(steps / self.steps, 1) * jitter
        # An unevaluated state stays where it is, and accepts its own density.
        length = jnp.where(jnp.isfinite(state.logdensity), length, 0)
        kernel = hmc.build_kernel(integrator=rotating_integrator(steps, self.static_length, self.kick_target))
        moved, info = kernel(
            move_key,
            hmc.HMCState(*state),
            self.mapped.log_density,
            length,
            identity_metric(state.position),
            1,
        )
        state = pulled_in(State(*moved))
        stats = {
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            # BlackJAX gives the proposal's, even if that was rejected.
            "energy": jnp.where(
                info.is_accepted, info.energy, kinetic_energy(info.momentum) - state.logdensity
            ),
            "n_steps": jnp.asarray(steps, int),
            "log_ratio": state.logdensity + 0.5 * squared_norm(state.position),
            "coordinates": state.position.parameters,
        }
        if self.mapped.target.has_ridges:
            stats["forces"] = state.logdensity_grad.parameters
        return state, self.mapped.free_parameters(state.position), stats

    def observe(self, key: Array, state: State) -> dict[str, Array]:
        with natively(self._runs_natively):
            return self.mapped.observe(key, state.position)


# BlackJAX's No-U-Turn sampler in white coordinates.


@pytree
class NUTSKernel:
    mapped: MappedTarget
    step_size: Array
    max_depth: int = static()

    def step(self, key: Array, state: State) -> tuple[State, Params, dict[str, Array]]:
        from blackjax.mcmc import hmc, nuts

        state = lax.cond(
            jnp.isfinite(state.logdensity), lambda: state, lambda: self.mapped.evaluate(state.position)
        )
        kernel = nuts.build_kernel()
        metric = identity_metric(state.position)
        moved, info = kernel(
            key, hmc.HMCState(*state), self.mapped.log_density, self.step_size, metric, self.max_depth
        )
        state = pulled_in(State(*moved))
        stats = {
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
            "reached_max_tree_depth": (info.num_trajectory_expansions >= self.max_depth) & ~info.is_turning,
            "coordinates": state.position.parameters,
        }
        return state, self.mapped.free_parameters(state.position), stats

    def observe(self, key: Array, state: State) -> dict[str, Array]:
        return self.mapped.observe(key, state.position)
