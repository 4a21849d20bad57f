"""Pure functions of a key and arrays, for your own `jit`, `vmap` and `scan`. They work in the caller's precision."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from svjax.data.series import MIN_OBSERVATIONS
from svjax.exceptions import InputError, check_count, listed
from svjax.models.base import Model
from svjax.models.preparation import blank_data, check_one_series
from svjax.models.starts import template_of
from svjax.models.sv import SV
from svjax.runtime.precision import float64
from svjax.samplers.choice import choose_sampler
from svjax_kernels import random
from svjax_kernels.fitting import sv_step as stepping
from svjax_kernels.fitting import whole
from svjax_kernels.fitting.sv_step import SVState
from svjax_kernels.fitting.templates import Template
from svjax_kernels.warmup.gradient import GradientWarmUp

__all__ = ["sampler", "sv_step"]

Draws = dict[str, Array]


def _as_series(y: Any, name: str) -> Array:
    y = jnp.asarray(y, float)
    if y.ndim != 1 or len(y) < MIN_OBSERVATIONS:
        raise InputError(
            f"{name} must be one series of at least {MIN_OBSERVATIONS} days, but its shape is {y.shape}; "
            "use jax.vmap for many"
        )
    return y


def _template(model: Model, days: int, length: int) -> Template:
    with jax.core.eval_context(), float64():
        template = jax.device_get(template_of(model, blank_data(model, days), length, True))
    return jax.tree.map(jnp.asarray, template)


@contextmanager
def _as_the_kernels_assume() -> Iterator[None]:
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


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
        with _as_the_kernels_assume():
            return whole.sample(
                warm_up,
                _own_key(key),
                *_template(model, len(y), model.padded_length(len(y))).fitted_out(y),
                chains,
                warmup,
                draws,
            )

    def sample(key: Array, y: Any) -> tuple[Draws, Draws]:
        return traced(key, _as_series(y, "y"))

    return sample


def _check_steppable(model: Any) -> None:
    check_one_series(model, "svjax.pure.sv_step")
    if not isinstance(model, SV):
        raise InputError(f"sv_step is for SV models, not {model}")
    refused = sorted(set(model.chosen_options()) - {"errors", "leverage", "dynamics", "stationary"})
    if model.dynamics not in ("ar1", "random-walk"):
        refused.append(f"dynamics={model.dynamics}")
    if model.law.mixing_names:
        refused.append("t errors with leverage")
    if refused:
        raise InputError(
            f"sv_step moves one path given residuals of mean zero, so it cannot take {listed(refused)}"
        )


def sv_step(model: SV) -> tuple[Callable[[Any], SVState], Callable[[Array, SVState, Any], SVState]]:
    """`init(residuals)` and `step(key, state, residuals)`: an exact update of h and its parameters, for a Gibbs loop.

    The state has `h`, `params` and `acceptance_rate`. The residuals may differ at every call, and NaN is a missing
    day. Default priors take their scale from the residuals that `init` gets, and keep it. `step` is fastest when its
    residuals are like those.
    """
    _check_steppable(model)

    def problem(residuals: Array) -> tuple[Any, Draws]:
        return _template(model, len(residuals), len(residuals)).fitted_out(residuals)

    @jax.jit
    def traced_init(residuals: Array) -> SVState:
        with _as_the_kernels_assume():
            return stepping.first_state(*problem(residuals))

    @jax.jit
    def traced_step(key: Array, state: SVState, residuals: Array) -> SVState:
        with _as_the_kernels_assume():
            return stepping.update(_own_key(key), state, problem(residuals)[0])

    def init(residuals: Any) -> SVState:
        return traced_init(_as_series(residuals, "residuals"))

    def step(key: Array, state: SVState, residuals: Any) -> SVState:
        if (residuals := _as_series(residuals, "residuals")).shape != state.h.shape:
            raise InputError(
                f"residuals has the shape {residuals.shape}, but the state's h has {state.h.shape}"
            )
        return traced_step(key, state, residuals)

    return init, step
