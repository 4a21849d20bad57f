"""Any recursion on a few numbers, with derivatives that stay fast.

Differentiating a scan makes its body too large for a native loop. Here the scan only computes the states.
Its Jacobians are then taken for all days at once, and the derivative is a small linear recurrence.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.linalg.recurrences import carried_recurrence, composed_scan, lag, lead, stepped_scan
from svjax_kernels.platforms import by_platform

State = tuple[Array, ...]
Matrix = tuple[State, ...]
Step = Callable[[State, Any, Any], State]
Days = TypeVar("Days")
Shared = TypeVar("Shared")
_MOST_IN_BLOCKS = 2  # elements of a state; the written-out steps grow as the cube of this


def times(matrix: Matrix, vector: State) -> State:
    return tuple(reduce(jnp.add, (a * x for a, x in zip(row, vector, strict=True))) for row in matrix)


def plus(first: State, second: State) -> State:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def transposed(matrix: Matrix) -> Matrix:
    return tuple(zip(*matrix, strict=True))


def product(left: Matrix, right: Matrix) -> Matrix:
    return tuple(times(transposed(right), row) for row in left)


@partial(jax.jit, static_argnums=0)
def _compose_maps(reverse: bool, links: Matrix, drive: State) -> State:
    def after(early: tuple[Matrix, State], late: tuple[Matrix, State]) -> tuple[Matrix, State]:
        return product(late[0], early[0]), plus(times(late[0], early[1]), late[1])

    if len(drive) > _MOST_IN_BLOCKS:
        return lax.associative_scan(after, (links, drive), reverse=reverse)[1]
    first = tuple(jnp.zeros_like(part[0]) for part in drive)
    return composed_scan(
        after, lambda line, x: plus(times(line[0], x), line[1]), first, (links, drive), reverse
    )


def _scan(step: Callable[..., tuple[State, State]], reverse: bool, links: Matrix, drive: State) -> State:
    return lax.scan(step, tuple(jnp.zeros_like(part[0]) for part in drive), (links, drive), reverse=reverse)[
        1
    ]


def _forward(links: Matrix, drive: State) -> State:
    def step(carry: State, day: tuple[Matrix, State]) -> tuple[State, State]:
        value = plus(carry, day[1])
        return times(day[0], value), value

    def parallel(links: Matrix, drive: State) -> State:
        return _compose_maps(False, jax.tree.map(lag, links), drive)

    return by_platform(partial(_scan, step, False), parallel, links, drive)


def _backward(links: Matrix, drive: State) -> State:
    def step(carry: State, day: tuple[Matrix, State]) -> tuple[State, State]:
        value = plus(times(day[0], carry), day[1])
        return value, value

    return by_platform(partial(_scan, step, True), partial(_compose_maps, True), links, drive)


def coupled_recurrence(links: Matrix, drive: State, *, reverse: bool = False) -> State:
    """x[t] = links[t-1] x[t-1] + drive[t], or with `reverse` links[t] x[t+1] + drive[t].

    Each element of the matrix and of the vectors is its own array over the days.
    """
    if len(drive) == 1 and not reverse:
        return (carried_recurrence(links[0][0], drive[0]),)

    def neighbours(x: State) -> State:
        return times(links, tuple(map(lead, x))) if reverse else tuple(map(lag, times(links, x)))

    solve, solve_transpose = (_backward, _forward) if reverse else (_forward, _backward)
    return lax.custom_linear_solve(
        lambda x: plus(x, tuple(-part for part in neighbours(x))),
        drive,
        solve=lambda _, b: solve(links, b),
        transpose_solve=lambda _, b: solve_transpose(transposed(links), b),
    )


def recursion(
    step: Step,
    first: State,
    days: Days,
    shared: Shared,
    parallel: Step | None = None,
    in_turn: Step | None = None,
) -> State:
    """x[0] = first and x[t+1] = step(x[t], days[t], shared), for as many t as `days` has rows.

    A state is a tuple of scalars. `step` must act elementwise, and close over no arrays. If the recursion is
    associative, `parallel` takes the same arguments for all days and gives every state, for accelerators. `in_turn`
    does so for a CPU, where there is a quicker way than a scan of `step`.
    """
    return _recursion(step, (in_turn, parallel), first, days, shared)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _recursion(step: Step, forms: tuple[Step | None, Step | None], *arguments: Any) -> State:
    def sequential(first: State, days: Days, shared: Shared) -> State:
        return lax.scan(lambda state, day: (step(state, day, shared), state), first, days)[1]

    def in_blocks(first: State, days: Days, shared: Shared) -> State:
        return stepped_scan(lambda state, day: step(state, day, shared), first, days)

    return by_platform(forms[0] or sequential, forms[1] or in_blocks, *arguments)


def _links(step: Step, states: State, days: Days, shared: Shared) -> Matrix:
    """Each day's derivative of the next state in this one."""

    def column(j: int) -> State:
        def moved(x: Array) -> State:
            return step((*states[:j], x, *states[j + 1 :]), days, shared)

        return jax.jvp(moved, (states[j],), (jnp.ones_like(states[j]),))[1]

    return transposed(tuple(map(column, range(len(states)))))


@_recursion.defjvp
def _recursion_jvp(step: Step, forms: Any, primals: Any, tangents: Any) -> tuple[State, State]:
    first, days, shared = primals
    states = _recursion(step, forms, first, days, shared)
    _, direct = jax.jvp(partial(step, states), (days, shared), tangents[1:])
    drive = tuple(lag(part, start) for part, start in zip(direct, tangents[0], strict=True))
    return states, coupled_recurrence(_links(step, states, days, shared), drive)


def linear_associative(step: Step, first: State, days: Days, shared: Shared) -> State:
    """The `parallel` of a step that is linear in the state."""
    zeros = (jnp.zeros_like(jax.tree.leaves(days)[0]),) * len(first)
    drive = tuple(lag(part, start) for part, start in zip(step(zeros, days, shared), first, strict=True))
    return coupled_recurrence(_links(step, zeros, days, shared), drive)


def ratio_recurrence(first: Array, links: Matrix) -> Array:
    """x[0] = first and x[t+1] = (a x[t] + b)/(c x[t] + d), at once. The links ((a, b), (c, d)) are not negative."""

    def after(early: Matrix, late: Matrix) -> Matrix:
        joined = product(late, early)
        # Only ratios matter, so each product is scaled before it can underflow.
        scale = 1 / reduce(jnp.add, jax.tree.leaves(joined))
        return jax.tree.map(lambda part: part * scale, joined)

    def ratio(link: Matrix, x: Array) -> Array:
        return (link[0][0] * x + link[0][1]) / (link[1][0] * x + link[1][1])

    return composed_scan(after, ratio, first, links, before=True)
