"""One function for two callers: a user with NumPy or pandas, and a JAX transformation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.extend.core import get_opaque_trace_state
from numpy.typing import ArrayLike

from svjax.data.labels import as_pandas, check_order
from svjax.data.series import to_floats
from svjax.exceptions import InputError
from svjax.runtime.precision import as_the_kernels_assume, float64, make_key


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


def run(function: Callable[..., Any], *args: Any, seed: int | Array | None = None, **options: Any) -> Any:
    """Call a jitted function. `seed`, a whole number or a JAX key, becomes its first argument."""

    def call(make: Callable[[Any], Any]) -> Any:
        if seed is None:
            return function(*args, **options)
        is_key = isinstance(seed, jax.Array) and (
            seed.ndim == 1 or jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)
        )
        return function(seed if is_key else make(seed), *args, **options)

    if is_traced():
        with as_the_kernels_assume():
            return call(jax.random.key)
    with float64():
        return jax.tree.map(lambda array: np.array(array)[()], call(make_key))
