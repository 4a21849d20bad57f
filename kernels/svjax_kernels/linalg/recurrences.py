"""The two recurrences that the scalar models are built on.

XLA runs a scan as one native loop only while its body is tiny. So each of these has one carry, and a
derivative that is another such scan; all other arithmetic stays vectorised outside them. Each also has an
associative form, for accelerators.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax_kernels.platforms import S, apart, by_platform, on_a_cpu, pad

# Four days a turn halves the cost of a day; eight would take the body past the size of a native loop.
_UNROLL = 4


def _shifted(x: Array, filler: Array | float, step: int) -> Array:
    if not isinstance(filler, jax.Array):
        return pad(x, step, -step, filler)
    # JAX cannot transpose a pad whose filler varies while the array does not.
    is_new = lax.broadcasted_iota(int, x.shape, 0) == (0 if step > 0 else len(x) - 1)
    return jnp.where(is_new, filler, pad(x, step, -step)).astype(x.dtype)


def lag(x: Array, first: Array | float = 0.0) -> Array:
    """x[t-1], with `first` standing before the start."""
    return _shifted(x, first, 1)


def lead(x: Array, last: Array | float = 0.0) -> Array:
    """x[t+1], with `last` standing after the end."""
    return _shifted(x, last, -1)


def in_turns(
    turn: Callable[..., tuple[Array, list[Array]]], reverse: bool, *days: Array, start: Array | float = 0.0
) -> Array:
    """A scan for a CPU. `turn` takes the carry and a list of a few days from each array, and gives their values.

    The arrays keep their shapes. XLA would fuse a reshape into each loop that reads the result, as a slow gather.
    """
    length = len(days[0])
    width = _UNROLL if days[0].ndim == 1 else 1
    days = tuple(pad(part, 0, -length % width) for part in days)
    order = range(width)[:: -1 if reverse else 1]

    def one(number: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        first = width * (turns - 1 - number if reverse else number)
        parts = (lax.dynamic_slice_in_dim(part, first, width, allow_negative_indices=False) for part in days)
        carry, values = turn(both[0], *([part[day] for day in order] for part in parts))
        block = jnp.stack([values[day] for day in order])
        return carry, lax.dynamic_update_slice_in_dim(both[1], block, first, 0, allow_negative_indices=False)

    turns = len(days[0]) // width
    return lax.fori_loop(0, turns, one, (jnp.full_like(days[0][0], start), jnp.zeros_like(days[0])))[1][
        :length
    ]


@partial(jax.jit, static_argnums=0)
def _compose_lines(reverse: bool, link: Array, drive: Array) -> Array:
    def after(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        return late[0] * early[0], late[0] * early[1] + late[1]

    first = jnp.zeros(drive.shape[1:], drive.dtype)
    return composed_scan(after, lambda line, x: line[0] * x + line[1], first, (link, drive), reverse)


def _scan_lines(reverse: bool, adds_first: bool, link: Array, drive: Array) -> Array:
    """A turn's days are first written as lines in its carry, so that they need not wait for one another."""

    def turn(carry: Array, links: list[Array], drives: list[Array]) -> tuple[Array, list[Array]]:
        lines = [(1, drives[0]) if adds_first else (links[0], drives[0])]
        for day_link, added in zip(links[:-1] if adds_first else links[1:], drives[1:], strict=True):
            lines.append((day_link * lines[-1][0], day_link * lines[-1][1] + added))
        values = [slope * carry + intercept for slope, intercept in lines]
        slope, intercept = (links[-1] * part if adds_first else part for part in lines[-1])
        return slope * carry + intercept, values

    return in_turns(turn, reverse, link, drive)


def _multiply_then_add(link: Array, drive: Array, reverse: bool) -> Array:
    return by_platform(
        on_a_cpu(partial(_scan_lines, reverse, False)), partial(_compose_lines, reverse), link, drive
    )


def _add_then_multiply(link: Array, drive: Array, reverse: bool) -> Array:
    """The transpose of `_multiply_then_add`. It reads the same links, so none has to be shifted."""

    def parallel(link: Array, drive: Array) -> Array:
        return _compose_lines(reverse, lead(link) if reverse else lag(link), drive)

    return by_platform(on_a_cpu(partial(_scan_lines, reverse, True)), parallel, link, drive)


def linear_recurrence(link: Array, drive: Array, *, reverse: bool = False) -> Array:
    """x[t] = link[t] x[t-1] + drive[t], from zero. With `reverse`, x[t+1] takes the place of x[t-1]."""
    link = jnp.broadcast_to(link, drive.shape).astype(drive.dtype)
    neighbour = lead if reverse else lag
    return lax.custom_linear_solve(
        lambda x: x - link * neighbour(x),
        drive,
        solve=lambda _, b: _multiply_then_add(link, b, reverse),
        transpose_solve=lambda _, b: _add_then_multiply(link, b, not reverse),
    )


def carried_recurrence(link: Array, drive: Array) -> Array:
    """x[t] = link[t-1] x[t-1] + drive[t]: the transpose of the reversed `linear_recurrence`."""
    link = jnp.broadcast_to(link, drive.shape).astype(drive.dtype)
    return lax.custom_linear_solve(
        lambda x: x - lag(link * x),
        drive,
        solve=lambda _, b: _add_then_multiply(link, b, False),
        transpose_solve=lambda _, b: _multiply_then_add(link, b, True),
    )


@jax.jit
def _pivots_associative(diagonal: Array, coupling: Array) -> Array:
    """A run of days passes on rest + coupling/(diagonal - x), if x is passed to it. Two runs make one such."""

    def after(early: tuple[Array, ...], late: tuple[Array, ...]) -> tuple[Array, ...]:
        between = 1 / (late[0] - early[2])
        back = early[1] * between
        ahead = late[1] * between
        return early[0] - back, back * ahead, late[2] + ahead

    def passed_on(run: tuple[Array, ...], x: Array) -> Array:
        return run[2] + run[1] / (run[0] - x)

    runs: tuple[Array, ...] = diagonal, coupling, jnp.zeros_like(diagonal)
    return diagonal - composed_scan(after, passed_on, jnp.zeros_like(diagonal[0]), runs, before=True)


def _pivots_in_turn(diagonal: Array, coupling: Array) -> Array:
    """A pivot is a ratio of leading minors, so a turn waits for one division. A unit diagonal keeps them in range."""

    def turn(inverse: Array, couplings: list[Array]) -> tuple[Array, list[Array]]:
        minors = [inverse, jnp.ones_like(inverse)]
        for day_coupling in couplings:
            minors.append(minors[-1] - day_coupling * minors[-2])
        return minors[-2] / minors[-1], [later / earlier for earlier, later in pairwise(minors[1:])]

    return diagonal * in_turns(turn, False, lag(coupling / diagonal) / diagonal)


@jax.custom_jvp
def inverse_pivots(diagonal: Array, coupling: Array) -> Array:
    """1/d[t], where d[t] = diagonal[t] - coupling[t-1]/d[t-1].

    These are the pivots of a symmetric tridiagonal matrix whose squared off-diagonal is `coupling`.
    """

    return 1 / by_platform(on_a_cpu(_pivots_in_turn), _pivots_associative, diagonal, coupling)


@inverse_pivots.defjvp
def _inverse_pivots_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = inverse_pivots(*primals)
    squared = inverse * inverse
    pivots_dot = carried_recurrence(primals[1] * squared, tangents[0] - lag(tangents[1] * inverse))
    return inverse, -squared * pivots_dot


# Recursions for an accelerator, where each kernel costs a launch, and each array that it stores costs traffic.
# The days are cut into blocks. Within a block the steps are written out, so that the compiler fuses them.

M = TypeVar("M")

# the blocks of days, and those of blocks
_WIDTH = 8
_LATER_WIDTH = 16
_STEPS_A_KERNEL = 16


def _length(days: object) -> int:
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
    return jax.tree.map(lambda part, start: where_there_is(1, earlier(part, 1), start), states, first)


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
    state = jax.tree.map(lambda part: jnp.broadcast_to(part, (count, *jnp.shape(part))), first)
    if count > 1:
        # Without the barriers the compiler stores each column apart, and composes the blocks again for each reader.
        maps = apart(maps)
        wholes = reduce(compose, (_column(_in_blocks(maps, width, reverse), place) for place in order))
        maps, wholes = apart((maps, wholes))
        state = composed_scan(compose, apply, first, wholes, reverse, True, _LATER_WIDTH)
        state = apart(state) if count > _LATER_WIDTH else state
    blocks = _in_blocks(maps, width, reverse)
    state = jax.tree.map(lambda part: part[:, None], state)
    # Each day repeats its block's steps up to itself. That is more arithmetic, but nothing in between is stored.
    for place in order:
        moved = apply(jax.tree.map(lambda part, place=place: part[:, place, None], blocks), state)

        def chosen(new: Array, old: Array, place: int = place) -> Array:
            places = lax.broadcasted_iota(np.int32, (1, width, *[1] * (new.ndim - 2)), 1)
            return jnp.where(places <= place - before if reverse else places >= place + before, new, old)

        state = jax.tree.map(chosen, moved, state)

    def by_day(part: Array) -> Array:
        whole = part.reshape(-1, *part.shape[2:])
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
