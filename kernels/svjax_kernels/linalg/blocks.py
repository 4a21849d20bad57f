"""Recursions for an accelerator, where each kernel costs a launch, and each array that it stores costs traffic.

The days are cut into blocks. Within a block the steps are written out, so that the compiler fuses them.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax_kernels.platforms import apart

S = TypeVar("S")
M = TypeVar("M")

# the blocks of days, and those of blocks
_WIDTH = 8
_LATER_WIDTH = 16
_STEPS_A_KERNEL = 16


def _length(days: Any) -> int:
    return len(jax.tree.leaves(days)[0])


def _in_blocks(days: M, width: int, at_the_front: bool = False) -> M:
    def cut(part: Array) -> Array:
        spare = -len(part) % width
        widths = [(spare, 0) if at_the_front else (0, spare)] + [(0, 0)] * (part.ndim - 1)
        return jnp.pad(part, widths).reshape(-1, width, *part.shape[1:])

    return jax.tree.map(cut, days)


def _column(blocks: M, place: int) -> M:
    return jax.tree.map(lambda part: part[:, place], blocks)


def _by_doubling(
    compose: Callable[[M, M], M], apply: Callable[[M, S], S], first: S, maps: M, reverse: bool, before: bool
) -> S:
    """Each pass doubles the run of days that a map covers (Hillis and Steele 1986)."""
    days = _length(maps)

    def earlier(part: Array, gap: Array | int) -> Array:
        return jnp.roll(part, -gap if reverse else gap, axis=0)

    def where_there_is(gap: Array | int, new: Array, old: Array) -> Array:
        day = lax.broadcasted_iota(np.int32, new.shape, 0)
        return jnp.where(day < days - gap if reverse else day >= gap, new, old)

    def doubled(maps: M, gap: Array) -> tuple[M, None]:
        longer = compose(jax.tree.map(partial(earlier, gap=gap), maps), maps)
        return jax.tree.map(partial(where_there_is, gap), longer, maps), None

    maps, _ = lax.scan(doubled, maps, 2 ** jnp.arange((days - 1).bit_length(), dtype=np.int32))
    states = apply(maps, first)
    if not before:
        return states
    return jax.tree.map(lambda own, start: where_there_is(1, earlier(own, 1), start), states, first)


def composed_scan(
    compose: Callable[[M, M], M],
    apply: Callable[[M, S], S],
    first: S,
    maps: M,
    reverse: bool = False,
    before: bool = False,
    width: int = _WIDTH,
) -> S:
    """The state after each day's map, or `before` it. `compose(early, late)` makes one map of two.

    Both functions act elementwise.
    """
    if jax.default_backend() == "tpu":
        # It pads a block's few days out to its 128 lanes, and takes many minutes to compile that for a wide panel.
        return _by_doubling(compose, apply, first, maps, reverse, before)
    days = _length(maps)
    width = days if days <= _LATER_WIDTH else width
    order = range(width)[:: -1 if reverse else 1]
    count = -(-days // width)
    state = jax.tree.map(lambda own: jnp.broadcast_to(own, (count, *jnp.shape(own))), first)
    if count > 1:
        # Without the barriers the compiler stores each column apart, and composes the blocks again for each reader.
        maps = apart(maps)
        wholes = reduce(compose, (_column(_in_blocks(maps, width, reverse), place) for place in order))
        maps, wholes = apart((maps, wholes))
        state = composed_scan(compose, apply, first, wholes, reverse, True, _LATER_WIDTH)
        state = apart(state) if count > _LATER_WIDTH else state
    blocks = _in_blocks(maps, width, reverse)
    state = jax.tree.map(lambda own: own[:, None], state)
    # Each day repeats its block's steps up to itself. That is more arithmetic, but nothing in between is stored.
    for place in order:
        moved = apply(jax.tree.map(lambda part, place=place: part[:, place, None], blocks), state)

        def chosen(new: Array, old: Array, place: int = place) -> Array:
            places = lax.broadcasted_iota(np.int32, (1, width, *[1] * (new.ndim - 2)), 1)
            return jnp.where(places <= place - before if reverse else places >= place + before, new, old)

        state = jax.tree.map(chosen, moved, state)

    def by_day(own: Array) -> Array:
        whole = own.reshape(-1, *own.shape[2:])
        return whole[len(whole) - days :] if reverse else whole[:days]

    return jax.tree.map(by_day, state)


def stepped_scan(step: Callable[[S, M], S], first: S, days: M) -> S:
    """The state before each day, for steps that do not compose. The loop keeps only the start of each block."""
    count = _length(days)
    blocks = _in_blocks(days, _STEPS_A_KERNEL)

    def through(state: S, block: M) -> tuple[S, S]:
        steps = (
            jax.tree.map(lambda part, place=place: part[place], block) for place in range(_STEPS_A_KERNEL)
        )
        return reduce(step, steps, state), state

    states = [lax.scan(through, first, blocks)[1]]
    for place in range(_STEPS_A_KERNEL - 1):
        states.append(step(states[-1], _column(blocks, place)))
    return jax.tree.map(lambda *parts: jnp.stack(parts, axis=1).ravel()[:count], *states)
