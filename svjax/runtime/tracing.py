"""Reading a traced function: what it computes, and the mistakes that JAX lets pass in silence."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun, jaxprs_in_params

from svjax.exceptions import InputError
from svjax.runtime.precision import float64


def fingerprint(function: Callable[..., Any], *args: Any) -> str:
    """Of the operations, and of every number and array that the function reads at present."""
    # JAX keeps its traces by the function's identity, and this one must be new.
    traced = jax.jit(lambda *args: function(*args)).trace(*args)
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for constant in traced.jaxpr.consts:
        is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def _spoilt(dtype: Any) -> Any:
    return np.nan if jnp.issubdtype(dtype, jnp.inexact) else np.array(-1).astype(dtype).item()


def _slice_in_bounds(equation: JaxprEqn) -> JaxprEqn:
    sizes = equation.params["slice_sizes"]

    @jax.jit
    def checked(array: Array, *starts: Array) -> Array:
        fits = [
            (at >= 0) & (at + size <= end) for at, size, end in zip(starts, sizes, array.shape, strict=True)
        ]
        return jnp.where(
            jnp.all(jnp.array(fits)), lax.dynamic_slice(array, starts, sizes), _spoilt(array.dtype)
        )

    shapes = (jax.ShapeDtypeStruct(own.aval.shape, own.aval.dtype) for own in equation.invars)  # type: ignore[attr-defined]
    call = jax.make_jaxpr(checked)(*shapes).eqns[0]
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _in_bounds(value: Any) -> Any:
    """A jaxpr, or an equation's parameter, in which a read past an array's end spoils its result."""
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=_in_bounds(value.jaxpr))
    if type(value) is tuple:
        return tuple(map(_in_bounds, value))
    if not isinstance(value, Jaxpr):
        return value
    equations = []
    for equation in value.eqns:
        name, params = equation.primitive.name, {key: _in_bounds(own) for key, own in equation.params.items()}
        dtype = equation.outvars[0].aval.dtype if name in ("gather", "dynamic_slice") else None  # type: ignore[attr-defined]
        if dtype is not None and not jnp.issubdtype(dtype, jax.dtypes.prng_key):
            if name == "dynamic_slice":
                equations.append(_slice_in_bounds(equation))
                continue
            if params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
                params |= {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": _spoilt(dtype)}
        equations.append(equation.replace(params=params))
    return value.replace(eqns=equations)


def within_bounds(function: Callable[..., Array], *args: Any) -> Array:
    """As `function(*args)`, but with NaN for a read past an array's end, which JAX would take from its last place."""
    traced = jax.make_jaxpr(lambda *args: function(*args))(*args)
    return jaxpr_as_fun(_in_bounds(traced))(*jax.tree.leaves(args))[0]


def _crossing(jaxpr: Jaxpr, from_y: set[Var], days: int) -> tuple[tuple[int, ...], ...] | None:
    for equation in jaxpr.eqns:
        reads = [isinstance(own, Var) and own in from_y for own in equation.invars]
        if not any(reads):
            continue
        from_y.update(equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            own = {var for var, is_read in zip(inner.invars, reads, strict=False) if is_read}
            if found := _crossing(inner, own, days):
                return found
        if equation.primitive.name in ("add", "sub", "mul", "div"):
            shapes = [own.aval.shape for own in (*equation.invars, *equation.outvars)]  # type: ignore[attr-defined]
            *axes, result = (shape.count(days) for shape in shapes)
            # A whole matrix times y is a weighted sum of its lags.
            is_weighted = equation.primitive.name == "mul" and max(axes) > 1
            if result > 1 and not is_weighted and (1, True) in zip(axes, reads, strict=True):
                return tuple(shapes[:2])
    return None


def crossed_days(function: Callable[..., Array], y: Any, *rest: Any) -> tuple[tuple[int, ...], ...] | None:
    """The shapes with which `function(y, *rest)` sets each day's y against every other day, if it does."""
    if len(y) in [size for leaf in jax.tree.leaves((y[0], rest)) for size in np.shape(leaf)[-1:]]:
        return None  # another axis is as long as the days
    jaxpr = jax.make_jaxpr(lambda *args: function(*args))(y, *rest).jaxpr
    return _crossing(jaxpr, {jaxpr.invars[0]}, len(y))


def user_fingerprint(what: str, function: Callable[..., Any], *args: Any, advice: str = "") -> str:
    """Tracing finds most mistakes in a user's code."""
    try:
        with float64():
            return fingerprint(function, *args)
    except InputError:
        raise
    except Exception as error:  # the user's code may raise anything
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise InputError(
            f"{what} failed when JAX traced it, with {cause}. It must be written in jax.numpy{advice}"
        ) from error
