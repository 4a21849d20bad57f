"""The loop that advances one chain of any kernel by one chunk."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.pytrees import Params

MAX_DRAWS = 256
MAX_LOOKS = 16


class Kernel(Protocol):
    """A pytree that holds its target and its tuning."""

    def step(self, key: Array, state: Any) -> tuple[Any, Params, dict[str, Array]]:
        """The next state, its free parameters, and the move's statistics."""

    def observe(self, key: Array, state: Any) -> dict[str, Array]:
        """The daily quantities of a state."""


class Chunk(NamedTuple):
    state: Any
    params: Params  # MAX_DRAWS rows each, of which the caller knows how many are filled
    stats: dict[str, Array]
    daily: dict[str, Array]  # MAX_LOOKS rows each


def _rows(shapes: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


def _write(buffers: Any, row: Array, values: Any) -> Any:
    return jax.tree.map(lambda buffer, v: lax.dynamic_update_index_in_dim(buffer, v, row, 0), buffers, values)


def advance(kernel: Kernel, key: Array, state: Any, first: Array, stops: Array, looks: Array) -> Chunk:
    """Take stops[looks] draws, and observe the daily quantities after stops[1], ..., stops[looks] of them.

    stops[0] is 0. Counts are arguments, so one program serves warm-up and every run length. A draw's key
    depends on its iteration alone, so the result does not depend on how a run is cut into chunks.
    """
    # Under `jit`, finding the shapes and running the loop share one trace.
    step = jax.jit(lambda key, state: kernel.step(key, state))
    observe = jax.jit(lambda key, state: kernel.observe(key, state))
    move_key, look_key = jax.random.split(key)

    def draw(row: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, params, stats = step(jax.random.fold_in(move_key, first + row), carry[0])
        return state, _write(carry[1], row, (params, stats))

    def run_to_look(look: Array, chunk: Chunk) -> Chunk:
        carry = chunk.state, (chunk.params, chunk.stats)
        state, (params, stats) = lax.fori_loop(stops[look], stops[look + 1], draw, carry)
        daily = observe(jax.random.fold_in(look_key, first + stops[look + 1]), state)
        return Chunk(state, params, stats, _write(chunk.daily, look, daily))

    params, stats = _rows(step.eval_shape(key, state)[1:], MAX_DRAWS)
    empty = Chunk(state, params, stats, _rows(observe.eval_shape(key, state), MAX_LOOKS))
    return lax.fori_loop(0, looks, run_to_look, empty)
