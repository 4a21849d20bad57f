"""Transport HMC: BlackJAX's HMC in white coordinates, with an integrator that is exact for N(0, I)."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.platforms import by_platform, repeat
from svjax_kernels.pytrees import Params, pytree, squared_norm, static, total
from svjax_kernels.samplers.mapped import MappedTarget, Position, State, pulled_in, standard_normal

QUARTER_TURN = math.pi / 2
MAX_STEPS = 128
_JITTER = 0.2
_LOBATTO_STEPS = range(3, 7)


def splitting(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares of a trajectory taken by each turn and each kick.

    The kicks integrate a small remainder along an exact rotation, so at Gauss-Lobatto nodes they lose a
    third as many proposals as at even ones. Many steps mean a stiff target, where even ones are stabler.
    """
    if steps not in _LOBATTO_STEPS:
        return np.full(steps, 1 / steps), np.r_[0.5, np.ones(steps - 1), 0.5] / steps
    legendre = np.polynomial.Legendre.basis(steps)
    nodes = np.r_[-1, legendre.deriv().roots().real, 1]
    nodes = (nodes - nodes[::-1]) / 2  # to the last bit, since only a symmetric splitting is reversible
    return np.diff(nodes) / 2, 1 / (steps * (steps + 1) * legendre(nodes) ** 2)


@cache
def _splittings() -> np.ndarray:
    """(steps, turn or kick, stage)."""
    table = np.zeros((MAX_STEPS + 1, 2, MAX_STEPS + 1))
    for steps in range(1, MAX_STEPS + 1):
        table[steps, 0, :steps], table[steps, 1, : steps + 1] = splitting(steps)
    return table


def _kinetic_energy(momentum: Position, position: Position | None = None) -> Array:
    """Less its mean, term by term, so that float32 keeps the difference between two energies."""
    return 0.5 * sum((total(part * part - 1) for part in jax.tree.leaves(momentum)), jnp.zeros(()))


def identity_metric(like: Position) -> Any:
    from blackjax.mcmc.metrics import default_metric

    metric = default_metric(jnp.ones(sum(leaf.size for leaf in jax.tree.leaves(like))))
    # BlackJAX's own would flatten the position into one vector on every call.
    return metric._replace(
        sample_momentum=standard_normal,
        kinetic_energy=_kinetic_energy,
    )


def rotating_integrator(steps: Array, trips: int | None) -> Callable[..., Callable[..., Any]]:
    """Rotate exactly under N(0, I), and kick with the remainder. One call covers a whole trajectory."""
    turns, kicks = jnp.asarray(_splittings(), float)[steps]

    def build(log_density: Callable[[Position], Array], _: Any) -> Callable[..., Any]:
        def integrate(state: Any, length: Array) -> Any:
            def kick(stage: Array, state: Any) -> Position:
                size = length * kicks[stage]
                return jax.tree.map(
                    lambda p, u, g: p + size * (g + u), state.momentum, state.position, state.logdensity_grad
                )

            def kick_and_turn(stage: Array, state: Any) -> tuple[Any, None]:
                momentum, angle = kick(stage, state), length * turns[stage]
                cos, sin = jnp.cos(angle), jnp.sin(angle)
                position = jax.tree.map(lambda u, p: cos * u + sin * p, state.position, momentum)
                momentum = jax.tree.map(lambda u, p: cos * p - sin * u, state.position, momentum)
                return type(state)(position, momentum, *jax.value_and_grad(log_density)(position)), None

            state, _ = repeat(kick_and_turn, state, steps, trips)
            return state._replace(momentum=kick(steps, state))

        return integrate

    return build


@pytree
class TransportHMC:
    mapped: MappedTarget
    steps: Array
    length: Array
    trips: int | None = static(
        default=None
    )  # the most steps on an accelerator, where more shorten the trajectory

    def step(self, key: Array, state: State) -> tuple[State, Params, dict[str, Array]]:
        from blackjax.mcmc import hmc

        jitter_key, move_key = jax.random.split(key)
        steps = jnp.asarray(self.steps)
        if trips := self.trips:
            steps = by_platform(lambda steps: steps, lambda steps: jnp.minimum(steps, trips), steps)
        length = (
            self.length
            * steps
            / self.steps
            * jax.random.uniform(jitter_key, minval=1 - _JITTER, maxval=1 + _JITTER)
        )
        # An unevaluated state stays where it is, and accepts its own density.
        length = jnp.where(jnp.isfinite(state.logdensity), length, 0)
        kernel = hmc.build_kernel(integrator=rotating_integrator(steps, self.trips))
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
                info.is_accepted, info.energy, _kinetic_energy(info.momentum) - state.logdensity
            ),
            "n_steps": steps,
            "log_ratio": state.logdensity + 0.5 * squared_norm(state.position),
            "coordinates": state.position.parameters,
        }
        return state, self.mapped.free_parameters(state.position), stats

    def observe(self, key: Array, state: State) -> dict[str, Array]:
        return self.mapped.observe(key, state.position)
