"""Reading a traced function: what it computes, and the mistakes that JAX lets pass in silence."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun, jaxprs_in_params
from numpy.typing import ArrayLike
from scipy import special

from svjax.exceptions import InputError
from svjax.runtime.precision import float64
from svjax_kernels.platforms import T

_STEPPED = {"lt", "le", "gt", "ge", "le_to", "lt_to", "argmax", "argmin", "floor", "ceil", "round", "sign"}


def fingerprint(function: Callable[..., object], *args: object) -> str:
    """Of the operations, and of every number and array that the function reads at present."""
    # JAX keeps its traces by the function's identity, and this one must be new.
    traced = jax.jit(lambda *args: function(*args)).trace(*args)
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for constant in traced.jaxpr.consts:
        is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def _spoilt(dtype: np.dtype) -> float:
    return np.nan if jnp.issubdtype(dtype, jnp.inexact) else np.array(-1).astype(dtype).item()


def _as_call(function: Callable[..., object], equation: JaxprEqn) -> JaxprEqn:
    """An equation that computes the same variables by `function`."""
    shapes = (jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in equation.invars)  # type: ignore[attr-defined]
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


def _call_rewritten(rule: Callable[[JaxprEqn], JaxprEqn], function: Callable[..., T], *args: object) -> T:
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


def within_bounds(function: Callable[..., Array], *args: object) -> Array:
    """As `function(*args)`, but with NaN for a read past an array's end, which JAX would take from its last place."""
    return _call_rewritten(_in_bounds, function, *args)


def without_gradient(values: T, reason: str) -> T:
    """The same values. Differentiating through them is refused, with the `reason`."""

    @jax.custom_jvp
    def guarded(values: T) -> T:
        return values

    @guarded.defjvp
    def refuse(*_: object) -> NoReturn:
        raise InputError(reason)

    return guarded(values)


def smooth_or_refused(function: Callable[..., T], reason: str) -> Callable[..., T]:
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
        reads = [isinstance(variable, Var) and variable in from_y for variable in equation.invars]
        if not any(reads):
            continue
        from_y.update(equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            inner_reads = {var for var, is_read in zip(inner.invars, reads, strict=False) if is_read}
            if found := _crossing(inner, inner_reads, days):
                return found
        if equation.primitive.name in ("add", "sub", "mul", "div"):
            shapes = [variable.aval.shape for variable in (*equation.invars, *equation.outvars)]  # type: ignore[attr-defined]
            *axes, result = (shape.count(days) for shape in shapes)
            # A whole matrix times y is a weighted sum of its lags.
            is_weighted = equation.primitive.name == "mul" and max(axes) > 1
            if result > 1 and not is_weighted and (1, True) in zip(axes, reads, strict=True):
                return tuple(shapes[:2])
    return None


def crossed_days(function: Callable[..., Array], y: Any, *rest: object) -> tuple[tuple[int, ...], ...] | None:
    """The shapes with which `function(y, *rest)` sets each day's y against every other day, if it does."""
    if len(y) in [size for leaf in jax.tree.leaves((y[0], rest)) for size in np.shape(leaf)[-1:]]:
        return None  # another axis is as long as the days
    jaxpr = jax.make_jaxpr(lambda *args: function(*args))(y, *rest).jaxpr
    return _crossing(jaxpr, {jaxpr.invars[0]}, len(y))


@contextmanager
def explaining(what: str, advice: str = "") -> Iterator[None]:
    """Tracing finds most mistakes in a user's code."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the user's code may raise anything
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise InputError(
            f"{what} failed when JAX traced it, with {cause}. It must be written in jax.numpy{advice}"
        ) from error


def user_fingerprint(what: str, function: Callable[..., object], *args: object, advice: str = "") -> str:
    with explaining(what, advice), float64():
        return fingerprint(function, *args)


# A log density as a table: plain numbers, which can be saved and can cross `jit`.
# The knots are evenly spaced in asinh((v - centre)/width), where v is the value's unbounded coordinate. So they are
# dense where the mass is, and still reach 10¹² widths out.

_KNOTS = np.linspace(-30.0, 30.0, 16_385)  # as far as the kernels' TABLE_REACH
_FLOOR = -1e30
_ROUNDS = 12
_MAX_ERROR = 1e-3  # in total variation


def _values(knots: np.ndarray, placing: Sequence[float]) -> np.ndarray:
    low, high, centre, width = placing
    free = centre + width * np.sinh(knots)
    if math.isfinite(low) and math.isfinite(high):
        return low + (high - low) * special.expit(free)
    grown = np.exp(np.clip(free if math.isfinite(low) else -free, -700, 700))
    return low + grown if math.isfinite(low) else high - grown if math.isfinite(high) else free


def _masses(table: np.ndarray, placing: Sequence[float]) -> np.ndarray:
    """Of each cell between two knots."""
    with np.errstate(divide="ignore", under="ignore"):
        return np.exp((table[1:] + table[:-1]) / 2 + np.log(np.diff(_values(_KNOTS, placing))))


def _evaluated(
    log_density: Callable[[np.ndarray], ArrayLike], knots: np.ndarray, placing: Sequence[float]
) -> np.ndarray:
    points = _values(knots, placing)
    inside = (points > placing[0]) & (points < placing[1])
    logs = np.full(len(points), _FLOOR)
    try:
        with np.errstate(all="ignore"):
            logs[inside] = np.asarray(log_density(points[inside]), float)
    except Exception as error:  # the user's code may raise anything
        raise InputError(
            f"log_density must give a number for each element of an array, but: {error}"
        ) from error
    return np.where(np.isfinite(logs), np.maximum(logs, _FLOOR), _FLOOR)


def tabulate(
    log_density: Callable[[np.ndarray], ArrayLike], low: float, high: float
) -> tuple[np.ndarray, tuple[float, float]]:
    """The normalised table, and the knots' centre and width. Each round places them by the last one's quartiles."""
    placing = low, high, 0.0, 1.0
    for turn in range(_ROUNDS + 1):
        table = _evaluated(log_density, _KNOTS, placing)
        with np.errstate(divide="ignore"):
            cells = (table[1:] + table[:-1]) / 2 + np.log(np.diff(_values(_KNOTS, placing)))
        if not cells.max() > _FLOOR / 10:
            raise InputError("log_density is not finite anywhere between low and high")
        log_total = special.logsumexp(cells)
        masses = np.exp(cells - log_total)
        if turn < _ROUNDS:
            first, last = np.searchsorted(np.cumsum(masses), [0.25, 0.75])
            lower, upper = placing[2] + placing[3] * np.sinh(_KNOTS[[first, min(last + 1, len(masses))]])
            placing = low, high, (lower + upper) / 2, min((upper - lower) / 2, 1e100)
    points = _values(_KNOTS, placing)
    if masses[np.abs(points[1:]) > 1e99].sum() + masses[:300].sum() + masses[-300:].sum() > _MAX_ERROR:
        raise InputError("log_density has no finite integral; a prior must be proper. Give it low= and high=")
    between = _evaluated(log_density, (_KNOTS[1:] + _KNOTS[:-1]) / 2, placing) - log_total
    with np.errstate(divide="ignore", over="ignore"):
        true_masses = np.exp(between + np.log(np.diff(points)))
    if np.abs(true_masses - masses).sum() > _MAX_ERROR / 10:
        raise InputError(
            "log_density jumps, or is too rough to tabulate. If its support ends, give low= or high="
        )
    return table - log_total, placing[2:]


@lru_cache(maxsize=16)
def _cumulated(table: tuple[float, ...], placing: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    levels = np.r_[0, np.cumsum(_masses(np.array(table), placing))]
    return _values(_KNOTS, placing), levels / levels[-1]


def table_cdf(x: np.ndarray, table: tuple[float, ...], placing: tuple[float, ...]) -> np.ndarray:
    return np.interp(x, *_cumulated(table, placing))


def table_quantile(
    probability: np.ndarray, table: tuple[float, ...], placing: tuple[float, ...]
) -> np.ndarray:
    return np.interp(probability, *_cumulated(table, placing)[::-1])
