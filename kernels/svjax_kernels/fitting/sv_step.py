"""One exact update of an SV path and its parameters, for residuals that change between calls.

The map is built afresh on every call, from the residuals and from constants alone. A map that depended on the path
being moved, or on earlier calls, would no longer leave the posterior invariant.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.modes.newton import find_map, quick_map
from svjax_kernels.pytrees import Params
from svjax_kernels.samplers.transport import QUARTER_TURN, TransportHMC
from svjax_kernels.targets.mapped import MappedTarget, Position, probe
from svjax_kernels.targets.sv import SVTarget

_STEPS = 4
_FULL_MOVES = 3
_SHORTEST = 1e-2  # of a full trajectory


class SVState(NamedTuple):
    """The log variance `h`, the `params` by name, and the last call's `acceptance_rate`. The rest is constant."""

    h: Array
    params: Params
    acceptance_rate: Array
    space: Any
    anchor: Params  # where each call's search for the mode sets out


def _state_at(mapped: MappedTarget, position: Position, rate: Array, anchor: Params) -> SVState:
    target: Any = mapped.target
    params, _ = target.parameters(mapped.sites, mapped.theta(position))
    h = params["mu"] + target.path(mapped.sites, params, position.latent).factors[0]
    return SVState(h, params, rate, target.space, anchor)


def first_state(target: SVTarget, starts: Params) -> SVState:
    mapped, _ = find_map(target, starts)
    anchor = target.parameters(mapped.sites, mapped.centre)[0]
    return _state_at(mapped, Position(0 * mapped.centre, probe(target)), jnp.ones(()), anchor)


def update(key: Array, state: SVState, target: SVTarget) -> SVState:
    target = replace(target, space=state.space)
    mapped = quick_map(target, state.anchor).with_baseline()
    theta, white = target.coordinates(mapped.sites, {**state.space.fixed, **state.params}, state.h)
    offset = theta - mapped.centre
    whitened = jax.scipy.linalg.solve_triangular(mapped.scale, offset, lower=True) if len(theta) else offset
    length_key, key = jax.random.split(key)
    # After a leap in the residuals the path is far out in the new map's tails, where only a short move is accepted.
    shares = jnp.append(_SHORTEST ** jax.random.uniform(length_key), jnp.ones(_FULL_MOVES))

    def move(chain: Any, row: tuple[Array, Array]) -> tuple[Any, Array]:
        kernel = TransportHMC(mapped, jnp.array(_STEPS), QUARTER_TURN * row[1], _STEPS)
        chain, _, stats = kernel.step(row[0], chain)
        return chain, stats["acceptance_rate"]

    first = mapped.evaluate(Position(whitened, (white,)))
    last, rates = lax.scan(move, first, (jax.random.split(key, len(shares)), shares))
    moved = _state_at(mapped, last.position, rates[1:].mean(), state.anchor)
    # Residuals with no density, such as infinite ones, give NaN, since a traced function cannot raise.
    h, params = jax.tree.map(lambda v: jnp.where(jnp.isfinite(first.logdensity), v, jnp.nan), moved[:2])
    return moved._replace(h=h, params=params)
