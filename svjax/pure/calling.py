"""Meeting a caller who may be tracing: their series, their keys and their settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from svjax.data.series import MIN_OBSERVATIONS
from svjax.exceptions import InputError
from svjax.models.base import Model
from svjax.models.preparation import blank_data
from svjax.models.starts import template_of
from svjax.runtime.precision import float64
from svjax_kernels import random
from svjax_kernels.fitting.templates import Template


def as_series(y: Any, name: str) -> Array:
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


def in_callers_precision(tree: Any) -> Any:
    return jax.tree.map(jnp.asarray, jax.device_get(tree))


def template(model: Model, days: int, length: int, **regressors: Any) -> Template:
    with on_the_host():
        found = template_of(model, blank_data(model, days, **regressors), length, True)
    return in_callers_precision(found)


def own_key(key: Array) -> Array:
    """One of svjax's kind, whose normal draws are several times cheaper on a CPU."""
    return random.key_from_words(jax.random.bits(key, (2,), jnp.uint32))
