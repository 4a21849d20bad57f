"""Choosing between the two forms of a recursion.

A scan is fastest on a CPU. On an accelerator each of its steps is a kernel launch, so the associative form,
whose depth is the logarithm of the series' length, takes its place.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")

# `with associative(flag)` settles the choice for this thread, which also spares tracing the other form.
associative = jax.make_user_context(default_value=None)


def by_platform(sequential: Callable[..., T], at_once: Callable[..., T], *args: Any) -> T:
    """The form that suits the platform which the program is lowered for."""
    if associative.value is None:
        return lax.platform_dependent(*args, cpu=sequential, default=at_once)
    return (at_once if associative.value else sequential)(*args)


def prefers_associative() -> bool:
    """For the matrix filters, where differentiating both forms would multiply the time to compile."""
    return jax.default_backend() != "cpu" if associative.value is None else associative.value


def stored(arrays: T) -> T:
    """The same arrays. They and their cotangents are computed once, not again inside each loop that reads them.

    XLA copies cheap arithmetic into every reader, however long the chain of it, but never copies a division.
    """
    return jax.tree.map(lambda array: array / lax.optimization_barrier(jnp.ones_like(array)), arrays)


def batched(function: Callable[..., T], *args: Any, side_by_side: bool | None = None) -> T:
    """`function` over the first axis: by `vmap`, or on a CPU in turn, where `vmap` takes a scan off its native loop."""
    if prefers_associative() if side_by_side is None else side_by_side:
        return jax.vmap(function)(*args)
    if len(jax.tree.leaves(args)[0]) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], args)))
    return lax.map(lambda row: function(*row), args)
