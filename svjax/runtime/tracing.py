"""Reading a traced function: what it computes, and the mistakes that JAX lets pass in silence."""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun, jaxprs_in_params

from svjax.exceptions import InputError
from svjax.runtime.precision import float64

_STEPPED = {"lt", "le", "gt", "ge", "le_to", "lt_to", "argmax", "argmin", "floor", "ceil", "round", "sign"}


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


def _as_call(function: Callable[..., Any], equation: JaxprEqn) -> JaxprEqn:
    """An equation that computes the same variables by `function`."""
    shapes = (jax.ShapeDtypeStruct(own.aval.shape, own.aval.dtype) for own in equation.invars)  # type: ignore[attr-defined]
    call = jax.make_jaxpr(jax.jit(function))(*shapes).eqns[0]
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _rewritten(value: Any, rule: Callable[[JaxprEqn], JaxprEqn]) -> Any:
    """A jaxpr, or an equation's parameter, with `rule` applied to each equation at every depth."""
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[rule(e.replace(params=_rewritten(e.params, rule))) for e in value.eqns])
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=_rewritten(value.jaxpr, rule))
    if type(value) is dict:
        return {key: _rewritten(part, rule) for key, part in value.items()}
    return tuple(_rewritten(part, rule) for part in value) if type(value) is tuple else value


def _call_rewritten(rule: Callable[[JaxprEqn], JaxprEqn], function: Callable[..., Any], *args: Any) -> Any:
    traced, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(_rewritten(traced, rule))())


def _in_bounds(equation: JaxprEqn) -> JaxprEqn:
    name = equation.primitive.name
    params = equation.params
    dtype = equation.outvars[0].aval.dtype if name in ("gather", "dynamic_slice") else None  # type: ignore[attr-defined]
    if dtype is None or jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return equation
    if name == "gather":
        filling = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": _spoilt(dtype)}
        is_unchecked = params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
        return equation.replace(params=params | filling) if is_unchecked else equation

    def checked(array: Array, *starts: Array) -> Array:
        sizes = params["slice_sizes"]
        fits = [
            (at >= 0) & (at + size <= end) for at, size, end in zip(starts, sizes, array.shape, strict=True)
        ]
        return jnp.where(jnp.all(jnp.array(fits)), lax.dynamic_slice(array, starts, sizes), _spoilt(dtype))

    return _as_call(checked, equation)


def within_bounds(function: Callable[..., Array], *args: Any) -> Array:
    """As `function(*args)`, but with NaN for a read past an array's end, which JAX would take from its last place."""
    return _call_rewritten(_in_bounds, function, *args)


def without_gradient(values: Any, reason: str) -> Any:
    """The same values. Differentiating through them is refused, with the `reason`."""

    @jax.custom_jvp
    def guarded(values: Any) -> Any:
        return values

    @guarded.defjvp
    def refuse(*_: Any) -> Any:
        raise InputError(reason)

    return guarded(values)


def smooth_or_refused(function: Callable[..., Any], reason: str) -> Callable[..., Any]:
    """The same function, which refuses a gradient that passes into a comparison or a rounding. JAX would drop it."""

    def guard(equation: JaxprEqn) -> JaxprEqn:
        name = equation.primitive.name
        params = equation.params
        is_cast = name == "convert_element_type" and not jnp.issubdtype(params["new_dtype"], jnp.inexact)
        if name not in _STEPPED and not is_cast:
            return equation
        return _as_call(
            lambda *given: equation.primitive.bind(*without_gradient(given, reason), **params), equation
        )

    return partial(_call_rewritten, guard, function)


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
