"""Any recursion on a few numbers, with derivatives that stay fast.

Differentiating a scan makes its body too large for a native loop. Here the scan only computes the states.
Its Jacobians are then taken for all days at once, and the derivative is a small linear recurrence.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.linalg.recurrences import carried_recurrence, lag

State = tuple[Array, ...]
Step = Callable[[State, Any, Any], State]


def _times(links: tuple[State, ...], vector: State) -> State:
    return tuple(
        sum((a * x for a, x in zip(row[1:], vector[1:], strict=True)), row[0] * vector[0]) for row in links
    )


def _plus(first: State, second: State) -> State:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def _coupled_recurrence(links: tuple[State, ...], drive: State) -> State:
    """x[t] = links[t-1] x[t-1] + drive[t], with each element of the matrix and vectors as its own array."""
    if len(drive) == 1:
        return (carried_recurrence(links[0][0], drive[0]),)
    zeros = tuple(jnp.zeros_like(part[0]) for part in drive)

    def forward(carry: State, day: tuple[Any, State]) -> tuple[State, State]:
        value = _plus(carry, day[1])
        return _times(day[0], value), value

    def backward(carry: State, day: tuple[Any, State]) -> tuple[State, State]:
        value = _plus(_times(day[0], carry), day[1])
        return value, value

    return lax.custom_linear_solve(
        lambda x: _plus(x, tuple(-lag(part) for part in _times(links, x))),
        drive,
        solve=lambda _, b: lax.scan(forward, zeros, (links, b))[1],
        transpose_solve=lambda _, b: lax.scan(
            backward, zeros, (tuple(zip(*links, strict=True)), b), reverse=True
        )[1],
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
    return states, _coupled_recurrence(tuple(zip(*columns, strict=True)), drive)
