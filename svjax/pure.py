"""Pure functions of a key and arrays, for your own `jit`, `vmap` and `scan`. They work in the caller's precision."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from svjax.data.series import MIN_OBSERVATIONS
from svjax.exceptions import InputError, check_count
from svjax.models.base import Model
from svjax.models.preparation import blank_data, check_one_series
from svjax.models.starts import template_of
from svjax.runtime.precision import float64
from svjax.samplers.choice import choose_sampler
from svjax_kernels import random
from svjax_kernels.fitting import whole
from svjax_kernels.fitting.templates import Template
from svjax_kernels.warmup.gradient import GradientWarmUp

__all__ = ["sampler"]

Draws = dict[str, Array]


def _as_series(y: Any, name: str) -> Array:
    y = jnp.asarray(y, float)
    if y.ndim != 1 or len(y) < MIN_OBSERVATIONS:
        raise InputError(
            f"{name} must be one series of at least {MIN_OBSERVATIONS} days, but its shape is {y.shape}; "
            "use jax.vmap for many"
        )
    return y


def _template(model: Model, days: int) -> Template:
    with jax.ensure_compile_time_eval(), float64():
        template = jax.device_get(
            template_of(model, blank_data(model, days), model.padded_length(days), True)
        )
    return jax.tree.map(jnp.asarray, template)


def _own_key(key: Array) -> Array:
    """One of svjax's kind, whose normal draws are several times cheaper on a CPU."""
    return random.key_from_words(jax.random.bits(key, (2,), jnp.uint32))


def sampler(
    model: Model, *, chains: int = 4, warmup: int | None = None, draws: int = 1000
) -> Callable[[Array, Any], tuple[Draws, Draws]]:
    """A whole fit as a function `sample(key, y)`, which gives the draws and the statistics as dicts of (chain, draw).

    NaN in `y` is a missing day, and the default priors take their scale from `y`. The run has a fixed length and
    raises no doubt: check its draws with `svjax.diagnostics`, and its "diverging" statistic. Series under one
    `vmap` need keys of their own.
    """
    check_one_series(model, "svjax.pure.sampler")
    if needed := [name for name, is_needed in model.takes.items() if is_needed]:
        raise InputError(f"{model} needs {needed[0]}=, and a pure sampler takes y alone; use svjax.fit")
    if model.needs_ordering:
        raise InputError(f"a pure sampler cannot choose how {model} numbers its regimes; give it ordered_by=")
    chosen = choose_sampler(model, blank_data(model, None), None, side_by_side=True)
    chains, draws = check_count("chains", chains), check_count("draws", draws)
    warmup = chosen.default_warmup // 2 if warmup is None else check_count("warmup", warmup, 0)
    warm_up = chosen.warm_up(model, warmup)
    if isinstance(warm_up, GradientWarmUp):
        warm_up = replace(warm_up, expands=False)

    @jax.jit
    def traced(key: Array, y: Array) -> tuple[Draws, Draws]:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return whole.sample(
                warm_up, _own_key(key), *_template(model, len(y)).fitted_out(y), chains, warmup, draws
            )

    def sample(key: Array, y: Any) -> tuple[Draws, Draws]:
        return traced(key, _as_series(y, "y"))

    return sample
