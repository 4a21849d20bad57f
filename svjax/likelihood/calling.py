"""One function for two callers: a user with NumPy or pandas, and a JAX transformation."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.extend.core import get_opaque_trace_state
from numpy.typing import ArrayLike

from svjax.data.labels import TableLike, as_pandas, check_order
from svjax.data.series import MIN_OBSERVATIONS, to_floats
from svjax.exceptions import InputError, listed
from svjax.models.base import Model
from svjax.models.parameters import Parameter, check_names
from svjax.models.preparation import blank_data, check_one_series, data_to_evaluate
from svjax.models.starts import template_of
from svjax.runtime.precision import as_the_kernels_assume, float64, make_key
from svjax_kernels import random
from svjax_kernels.adaptation.templates import Template
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.platforms import T
from svjax_kernels.pytrees import Params


def is_traced() -> bool:
    with jax.core.eval_context():
        top_level = get_opaque_trace_state()
    return get_opaque_trace_state() != top_level


def as_array(values: ArrayLike, name: str) -> Any:
    """A NumPy array if the values are known, so that they can be checked."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return jnp.asarray(values, float)
    return to_floats(values, name)


def is_known(array: ArrayLike) -> bool:
    return isinstance(array, np.ndarray)


def as_observations(y: ArrayLike) -> Any:
    if isinstance(y := as_pandas(y), pd.Series | pd.DataFrame):
        check_order(y.index, "y")
    array = as_array(y, "y")
    if not array.ndim or not len(array):
        raise InputError(f"y must have a row for each day, but its shape is {array.shape}")
    if is_known(array) and np.isinf(array).any():
        raise InputError(
            f"y is infinite in row {np.argwhere(np.isinf(array))[0, 0]}; mark missing values with NaN"
        )
    return array


def index_of(y: ArrayLike) -> pd.Index | None:
    y = as_pandas(y)
    return y.index if isinstance(y, pd.Series | pd.DataFrame) and not is_traced() else None


def dated(values: Any, index: pd.Index | None) -> Any:
    """Every array with one or two axes as a Series or DataFrame, if there are dates to give it."""

    def wrap(array: np.ndarray) -> Any:
        if np.ndim(array) not in (1, 2):
            return array
        return pd.Series(array, index) if array.ndim == 1 else pd.DataFrame(array, index)

    return values if index is None else jax.tree.map(wrap, values)


def _is_key(seed: int | Array) -> bool:
    return isinstance(seed, Array) and (seed.ndim == 1 or jnp.issubdtype(seed.dtype, jax.dtypes.prng_key))


def run(function: Callable[..., Any], *args: Any, seed: int | Array | None = None, **options: Any) -> Any:
    """Call a jitted function. `seed`, a whole number or a JAX key, becomes its first argument."""

    def call(make: Callable[[Any], Any]) -> Any:
        if seed is None:
            return function(*args, **options)
        return function(seed if _is_key(seed) else make(seed), *args, **options)

    if is_traced():
        with as_the_kernels_assume():
            return call(jax.random.key)
    with float64():
        return jax.tree.map(lambda array: np.array(array)[()], call(make_key))


# A model and its data, for a caller who may be tracing.

# Under `with priors_held(True)` the default priors stay at a scale of 1, as when the truth was drawn from them.
priors_held = jax.make_user_context(default_value=False)


def as_series(y: ArrayLike, name: str) -> Array:
    y = jnp.asarray(y, float)
    if y.ndim != 1 or len(y) < MIN_OBSERVATIONS:
        raise InputError(
            f"{name} must be one series of at least {MIN_OBSERVATIONS} days, but its shape is {y.shape}; "
            "use jax.vmap for many"
        )
    return y


@contextmanager
def on_the_host() -> Iterator[None]:
    """For work that is done now, in float64, whatever the caller is tracing."""
    with jax.core.eval_context(), float64():
        yield


def in_callers_precision(tree: T) -> T:
    return jax.tree.map(jnp.asarray, jax.device_get(tree))


def template(model: Model, days: int, length: int, **regressors: TableLike | None) -> Template:
    with on_the_host():
        found = template_of(model, blank_data(model, days, **regressors), length, not priors_held.value)
    return in_callers_precision(found)


def callers_key(key: Array) -> Array:
    """One of svjax's kind, whose normal draws are several times cheaper on a CPU."""
    return random.key_from_words(jax.random.bits(key, (2,), jnp.uint32))


def completed(
    model: Model, parameters: list[Parameter], params: Mapping[str, ArrayLike], space: Space
) -> tuple[Params, Array]:
    """With the fixed values and the constants; and 1, or NaN if a value is out of its range."""
    check_names("params", params, [p.name for p in parameters])
    if missing := [p.name for p in parameters if p.name not in {*params, *model.fixed_values}]:
        raise InputError(f"params has no value for {listed(missing)}")
    values = {**{name: jnp.asarray(params[name], float) for name in params}, **space.fixed}
    is_inside = jnp.array(True)
    for p in parameters:
        if (value := values[p.name]).size != np.prod(p.shape):
            raise InputError(
                f"{p.name} must have the shape {p.shape}, not {value.shape}; use jax.vmap for many"
            )
        values[p.name] = value.reshape(p.shape)
        is_inside &= jnp.all((value >= p.low) & (value <= p.high))
    return values, jnp.where(is_inside, 1, jnp.nan)


def traced_problem(
    model: Model, params: Mapping[str, ArrayLike], y: TableLike, zeros: str, **extras: TableLike | None
) -> tuple[Params, Series, Array]:
    """The `completed` parameters, the series, and 1 or NaN. `params` may be traced, and so may `y`."""
    check_one_series(model, "evaluating a likelihood")
    if isinstance(y, jax.core.Tracer):
        days = len(y := as_series(y, "y"))
        with on_the_host():
            data = blank_data(model, days, **extras)
        problem = template(model, days, days, **extras).fitted_out(y)[0]
    else:
        with on_the_host():
            data = data_to_evaluate(model, np.asarray(y) if isinstance(y, Array) else y, zeros, **extras)
            problem = model.target(data, data.days)
        problem = in_callers_precision(problem)
    values, valid = completed(model, model.every_parameter(data), params, problem.space)
    return values, problem.series, valid


def as_key(seed: int | Array) -> Array:
    return callers_key(cast(Array, seed) if _is_key(seed) else jax.random.key(seed))
