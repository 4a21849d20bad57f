"""Choosing between the two forms of a recursion.

A scan is fastest on a CPU. On an accelerator each of its steps is a kernel launch, so the associative form,
whose depth is the logarithm of the series' length, takes its place.
"""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

T = TypeVar("T")
S = TypeVar("S")

# `with associative(flag)` settles the choice for this thread, which also spares tracing the other form.
associative = jax.make_user_context(default_value=None)
lanes_in_turn = jax.make_user_context(default_value=False)
# Under `with natively(True)`, code takes the form that is fastest inside one native function on a CPU.
natively = jax.make_user_context(default_value=False)
# Where the compiler has been set up for it, this makes a part of a program such a function.
native_part: ContextVar[Callable[..., Any] | None] = ContextVar("native_part", default=None)


def by_platform(sequential: Callable[..., T], parallel: Callable[..., T], *args: object) -> T:
    """The form that suits the platform which the program is lowered for."""
    if associative.value is None:
        return lax.platform_dependent(*args, cpu=sequential, default=parallel)
    return (parallel if associative.value else sequential)(*args)


def as_part(function: Callable[..., T]) -> Callable[..., T]:
    """A native function of its own, where the compiler has been set up for that. Several are compiled side by side."""
    return (native_part.get() or (lambda same: same))(function)


def on_a_cpu(scan: Callable[..., T]) -> Callable[..., T]:
    """Under `with lanes_in_turn(True)`, a `vmap` takes this scan's lanes one by one, each as a native loop."""
    return sequential_vmap(scan) if lanes_in_turn.value else scan


def prefers_associative() -> bool:
    """For the matrix filters, where differentiating both forms would multiply the time to compile."""
    return jax.default_backend() != "cpu" if associative.value is None else associative.value


def select(condition: Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def stored(arrays: T) -> T:
    """The same arrays. On a CPU they and their cotangents are computed once, not again inside each loop that reads
    them.

    Its compiler copies cheap arithmetic into every reader, however long the chain of it, but never copies a division.
    An accelerator's weighs that against the traffic.
    """

    if prefers_associative() and jax.default_backend() != "cpu":
        return arrays
    return jax.tree.map(lambda array: array / lax.optimization_barrier(jnp.ones_like(array)), arrays)


def apart(arrays: T) -> T:
    """The same arrays, which no kernel may fuse through. A CPU's compiler drops a barrier, but keeps a conditional."""

    def behind_a_branch(arrays: T) -> T:
        is_true = lax.optimization_barrier(jnp.array(True))
        return lax.cond(is_true, lambda same: same, lambda same: jax.tree.map(jnp.zeros_like, same), arrays)

    if associative.value is False:
        return behind_a_branch(arrays)
    return lax.platform_dependent(arrays, cpu=behind_a_branch, default=lax.optimization_barrier)


def split_rows(rows: Array, places: list[int]) -> list[Array]:
    """In a native function, a slice's derivative would be a pad that stops its reader from being vectorised."""
    return apart(jnp.split(apart(rows), places)) if natively.value else jnp.split(rows, places)


def batched(function: Callable[..., T], *args: object, vmapped: bool | None = None) -> T:
    """`function` over the first axis: by `vmap`, or on a CPU in turn, where `vmap` takes a scan off its native loop."""
    if prefers_associative() if vmapped is None else vmapped:
        return jax.vmap(function)(*args)
    if len(jax.tree.leaves(args)[0]) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], args)))
    return lax.map(lambda row: function(*row), args)


def repeat(
    body: Callable[[Array, T], tuple[T, S]],
    carry: T,
    count: Array | int,
    static_length: int | None,
    rows: S | None = None,
) -> tuple[T, S]:
    """`count` turns of `body`, each of which also gives a row of `rows`.

    An accelerator sends a loop's predicate to the host on every turn, unless the number of turns is fixed. So
    there, if `static_length` is given, it takes that many and discards those past `count`.
    """
    body = jax.jit(body) if associative.value is None else body  # so that the two forms share one trace

    def turn(number: Array, both: tuple[T, S]) -> tuple[T, S]:
        carry, row = body(number, both[0])
        return carry, jax.tree.map(
            lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, number, 0), both[1], row
        )

    def as_counted(carry: T) -> tuple[T, S]:
        return lax.fori_loop(0, jnp.asarray(count, int), turn, (carry, rows))

    def masked(carry: T, number: Array) -> tuple[T, S]:
        following, row = body(number, carry)
        is_whole = isinstance(count, int) and count == static_length
        return following if is_whole else select(number < count, following, carry), row

    if static_length is None:
        return as_counted(carry)
    return by_platform(as_counted, lambda carry: lax.scan(masked, carry, jnp.arange(static_length)), carry)


def repeat_until(
    is_done: Callable[[T], Array], body: Callable[[Array, T], T], carry: T, most: int, static_length: int
) -> T:
    """At `most` so many turns on a CPU. An accelerator takes `static_length`, and discards those that were not
    needed."""
    body = jax.jit(body) if associative.value is None else body

    def as_needed(carry: T) -> T:
        return lax.while_loop(
            lambda both: (both[0] < most) & ~is_done(both[1]),
            lambda both: (both[0] + 1, body(*both)),
            (jnp.array(0, int), carry),
        )[1]

    def as_fixed(carry: T) -> T:
        return lax.scan(
            lambda carry, number: (select(is_done(carry), carry, body(number, carry)), None),
            carry,
            jnp.arange(static_length),
        )[0]

    return by_platform(as_needed, as_fixed, carry)


# Padding that can be kept out of the loops around it.
# XLA fuses a pad into its neighbours as a branch, which stops their loop from being vectorised. Under `with
# natively(True)` a conditional keeps each one out, at some cost in compiling.


def pad(x: Array, before: int, after: int, filler: float = 0.0) -> Array:
    """Along the first axis. A negative width cuts."""
    if not (before or after):
        return x

    def padded(x: Array) -> Array:
        return lax.pad(x, jnp.asarray(filler, x.dtype), [(before, after, 0)] + [(0, 0, 0)] * (x.ndim - 1))

    if not natively.value:
        return padded(x)
    return lax.cond(lax.optimization_barrier(jnp.array(True)), padded, lambda x: jnp.zeros_like(padded(x)), x)
