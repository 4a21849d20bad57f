"""Any recursion on a few numbers, with derivatives that stay fast.

Differentiating a scan makes its body too large for a native loop. Here the scan only computes the states.
Its Jacobians are then taken for all days at once, and the derivative is a small linear recurrence.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.linalg.recurrences import carried_recurrence, lag, lead

State = tuple[Array, ...]
Matrix = tuple[State, ...]
Step = Callable[[State, Any, Any], State]


def times(matrix: Matrix, vector: State) -> State:
    return tuple(reduce(jnp.add, (a * x for a, x in zip(row, vector, strict=True))) for row in matrix)


def plus(first: State, second: State) -> State:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def transposed(matrix: Matrix) -> Matrix:
    return tuple(zip(*matrix, strict=True))


def _forward(links: Matrix, drive: State) -> State:
    def step(carry: State, day: tuple[Matrix, State]) -> tuple[State, State]:
        value = plus(carry, day[1])
        return times(day[0], value), value

    return lax.scan(step, tuple(jnp.zeros_like(part[0]) for part in drive), (links, drive))[1]


def _backward(links: Matrix, drive: State) -> State:
    def step(carry: State, day: tuple[Matrix, State]) -> tuple[State, State]:
        value = plus(times(day[0], carry), day[1])
        return value, value

    return lax.scan(step, tuple(jnp.zeros_like(part[0]) for part in drive), (links, drive), reverse=True)[1]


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


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def recursion(step: Step, first: State, days: Any, shared: Any) -> State:
    """x[0] = first and x[t+1] = step(x[t], days[t], shared), for as many t as `days` has rows.

    A state is a tuple of scalars. `step` must act elementwise, and close over no arrays.
    """
    return lax.scan(lambda state, day: (step(state, day, shared), state), first, days)[1]


@recursion.defjvp
def _recursion_jvp(step: Step, primals: Any, tangents: Any) -> tuple[State, State]:
    first, days, shared = primals
    states = recursion(step, first, days, shared)
    columns = [
        jax.jvp(
            lambda x, j=j: step((*states[:j], x, *states[j + 1 :]), days, shared),
            (part,),
            (jnp.ones_like(part),),
        )[1]  # type: ignore[misc]
        for j, part in enumerate(states)
    ]
    _, direct = jax.jvp(partial(step, states), (days, shared), tangents[1:])
    drive = tuple(lag(part, start) for part, start in zip(direct, tangents[0], strict=True))
    return states, coupled_recurrence(transposed(tuple(columns)), drive)
