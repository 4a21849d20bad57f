"""The loop that advances one chain of any kernel by one chunk."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.platforms import by_platform, repeat
from svjax_kernels.pytrees import Params

END = "end"  # among the daily quantities, the state on the last day


class Kernel(Protocol):
    """A pytree that holds its target and its tuning."""

    def step(self, key: Array, state: Any) -> tuple[Any, Params, dict[str, Array]]:
        """The next state, its free parameters, and the move's statistics."""

    def observe(self, key: Array, state: Any) -> dict[str, Array]:
        """The daily quantities of a state."""


class Chunk(NamedTuple):
    """A row for each draw. The caller knows how many are filled, and which have daily quantities."""

    state: Any
    params: Params
    stats: dict[str, Array]
    daily: dict[str, Array]


def _zeros(shapes: Any, *rows: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*rows, *leaf.shape), leaf.dtype), shapes)


def advance(
    kernel: Kernel, key: Array, state: Any, first: Array, draws: Array, rows: int, observed: Array | None
) -> Chunk:
    """Take `draws` of at most `rows` draws, with the daily quantities of those that `observed` flags.

    A draw's key depends on its iteration alone, so the result does not depend on how a run is cut into chunks.
    """
    move_key, daily_key = jax.random.split(key)
    # Under `jit`, finding the shapes and running the loop share one trace.
    step = jax.jit(lambda key, state: kernel.step(key, state))

    @jax.jit
    def observe(key: Array, state: Any) -> dict[str, Array]:
        daily = {} if observed is None else kernel.observe(key, state)
        # Single precision is far finer than a path's Monte Carlo error, at half the memory.
        return {
            name: v if name == END or name.startswith("state") else v.astype(jnp.float32)
            for name, v in daily.items()
        }

    shapes = *step.eval_shape(key, state)[1:], observe.eval_shape(key, state)

    def draw(row: Array, state: Any) -> tuple[Any, Any]:
        state, params, stats = step(jax.random.fold_in(move_key, first + row), state)
        if observed is None:
            return state, (params, stats, {})

        def if_flagged(key: Array, state: Any) -> dict[str, Array]:
            return lax.cond(observed[row], observe, lambda *_: _zeros(shapes[2]), key, state)

        # An accelerator would stop to send the flag to the host.
        daily = by_platform(if_flagged, observe, jax.random.fold_in(daily_key, first + row), state)
        return state, (params, stats, daily)

    state, filled = repeat(draw, state, draws, rows, _zeros(shapes, rows))
    return Chunk(state, *filled)
