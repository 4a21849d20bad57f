"""Counting how often a user's algorithm evaluates a density, whatever loops and branches it takes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

_MARK = "svjax position"


def marked(position: Array) -> Array:
    """Each position that passes through here is counted."""
    return checkpoint_name(position, _MARK)


def _has_mark(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "name":
        return equation.params["name"] == _MARK
    return any(_has_mark(inner) for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns)


def _while(params: dict[str, Any], count: Array, inputs: list[Any]) -> tuple[Array, list[Any]]:
    split = params["cond_nconsts"]
    end = params["cond_nconsts"] + params["body_nconsts"]

    def test(count: Array, carry: list[Any]) -> tuple[Array, Array, list[Any]]:
        count, (goes_on,) = _run(params["cond_jaxpr"], count, inputs[:split] + carry)
        return goes_on, count, carry

    def trip(state: tuple[Array, Array, list[Any]]) -> tuple[Array, Array, list[Any]]:
        return test(*_run(params["body_jaxpr"], state[1], inputs[split:end] + state[2]))

    return lax.while_loop(lambda state: state[0], trip, test(count, inputs[end:]))[1:]


def _scan(equation: JaxprEqn, count: Array, inputs: list[Any]) -> tuple[Array, list[Any]]:
    body = equation.params["jaxpr"]

    def whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        """How many pass as they are, and not a row at a time. JAX's own names for these differ by version."""
        return sum(variable.aval.ndim == aval.ndim for variable, aval in zip(outer, inner, strict=True))

    carried = whole(equation.outvars, body.out_avals)
    end = whole(equation.invars, body.in_avals)

    def trip(state: tuple[Array, list[Any]], rows: list[Any]) -> tuple[tuple[Array, list[Any]], list[Any]]:
        count, outputs = _run(body, state[0], inputs[: end - carried] + state[1] + rows)
        return (count, outputs[:carried]), outputs[carried:]

    start = count, inputs[end - carried : end]
    (count, carry), rows = lax.scan(
        trip, start, inputs[end:], equation.params["length"], equation.params["reverse"]
    )
    return count, carry + rows


def _apply(equation: JaxprEqn, count: Array, inputs: list[Any]) -> tuple[Array, list[Any]]:
    name = equation.primitive.name
    params = equation.params
    if name == "name":
        return count + inputs[0].size, inputs
    if name == "while":
        return _while(params, count, inputs)
    if name == "scan":
        return _scan(equation, count, inputs)
    if name == "cond":
        return lax.switch(
            inputs[0], [partial(_run, branch) for branch in params["branches"]], count, inputs[1:]
        )
    return _run(params.get("jaxpr") or params["call_jaxpr"], count, inputs)


def _run(traced: Any, count: Array, inputs: list[Any]) -> tuple[Array, list[Any]]:
    jaxpr = getattr(traced, "jaxpr", traced)
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(traced, "consts", ()), *inputs], strict=True)
    )

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        if _has_mark(equation):
            count, outputs = _apply(equation, count, read(equation.invars))
        else:
            outputs = equation.primitive.bind(
                *read(equation.invars), **equation.primitive.get_bind_params(equation.params)
            )
            outputs = outputs if equation.primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return count, read(jaxpr.outvars)


def counted(function: Callable[[], Any]) -> tuple[Any, Array]:
    """The function's result, and how many numbers passed through `marked` on the way."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    count, outputs = _run(traced, jnp.zeros((), int), [])
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), count
