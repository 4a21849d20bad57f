"""The loop that advances one chain of any kernel by one chunk."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from svjax_kernels.mcmc.targets import State
from svjax_kernels.platforms import S, T, associative, repeat
from svjax_kernels.pytrees import Params

END = "end"  # among the daily quantities, the state on the last day
FOR_TUNING = ("coordinates", "forces")  # the statistics that only a warm-up reads


class Kernel(Protocol[S]):
    """A pytree that holds its target and its tuning."""

    def step(self, key: Array, state: S) -> tuple[S, Params, dict[str, Array]]:
        """The next state, its free parameters, and the move's statistics."""

    def observe(self, key: Array, state: S) -> dict[str, Array]:
        """The daily quantities of a state."""


class Chunk(NamedTuple):
    """A row for each draw. The caller knows how many are filled, and which have daily quantities."""

    state: Any
    params: Params
    stats: dict[str, Array]
    daily: Any  # on an accelerator, the states themselves


def _zeros(shapes: T, *rows: int) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros((*rows, *leaf.shape), leaf.dtype), shapes)


def _to_observe(state: Any) -> Any:
    """Storing a gradient beside each position would double the traffic."""
    return state._replace(logdensity=None, logdensity_grad=None) if isinstance(state, State) else state  # type: ignore[arg-type]


def daily_quantities(kernel: Kernel, key: Array, iteration: Array, state: S) -> dict[str, Array]:
    """`key` is the chain's. Single precision is far finer than a path's Monte Carlo error, at half the memory."""
    daily = kernel.observe(jax.random.fold_in(jax.random.split(key)[1], iteration), state)
    return {
        name: v if name == END or name.startswith("state") else v.astype(jnp.float32)
        for name, v in daily.items()
    }


def advance(
    kernel: Kernel,
    key: Array,
    state: S,
    first: Array,
    draws: Array | int,
    rows: int,
    observed: Array | None,
) -> Chunk:
    """Take `draws` of at most `rows` draws, with the daily quantities of those that `observed` flags.

    A draw's key depends on its iteration alone, so the result does not depend on how a run is cut into chunks. An
    accelerator would stop to send each flag to the host. So it keeps the states, and the caller observes those it
    wants.
    """
    move_key = jax.random.split(key)[0]
    # Under `jit`, finding the shapes and running the loop share one trace.
    step = jax.jit(lambda key, state: kernel.step(key, state))
    numbers = _zeros(step.eval_shape(key, state)[1:])
    if associative.value:

        def packed(row: Array, state: S) -> tuple[S, tuple]:
            """Storing each number of a row apart would take a launch for each."""
            state, *found = step(jax.random.fold_in(move_key, first + row), state)
            return state, (ravel_pytree(found)[0], {} if observed is None else _to_observe(state))

        state, (table, trail) = repeat(packed, state, draws, rows)
        params, stats = jax.vmap(ravel_pytree(numbers)[1])(table)
        return Chunk(state, params, stats, trail)

    @jax.jit
    def observe(iteration: Array, state: S) -> dict[str, Array]:
        return {} if observed is None else daily_quantities(kernel, key, iteration, state)

    nothing = observe.eval_shape(first + jnp.zeros((), int), state)

    def draw(row: Array, state: S) -> tuple[S, tuple]:
        state, params, stats = step(jax.random.fold_in(move_key, first + row), state)
        if observed is None:
            return state, (params, stats, {})
        return state, (
            params,
            stats,
            lax.cond(observed[row], observe, lambda *_: _zeros(nothing), first + row, state),
        )

    state, filled = repeat(draw, state, draws, rows, _zeros((*numbers, nothing), rows))
    return Chunk(state, *filled)
