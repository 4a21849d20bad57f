"""A model's posterior, likelihood and simulation as pure functions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from svjax.data.labels import TableLike
from svjax.data.series import MIN_OBSERVATIONS, Data
from svjax.engine.samplers import has_gradient
from svjax.exceptions import InputError, check_choice, check_count, listed, warn_all
from svjax.likelihood.evaluate import grid_refusal
from svjax.likelihood.maximum import ordered_for
from svjax.models.base import Model
from svjax.models.parameters import Parameter, check_names
from svjax.models.preparation import blank_data, blank_panel, check_model, check_one_series, prepare_data
from svjax.models.starts import starting_points, template_of
from svjax.runtime.precision import as_the_kernels_assume, float64
from svjax.runtime.programs import Runner
from svjax_kernels import random
from svjax_kernels.adaptation.modes import find_map
from svjax_kernels.adaptation.templates import Template
from svjax_kernels.capabilities import CanSimulate, Drawn, HasFilter
from svjax_kernels.densities.space import Space
from svjax_kernels.mcmc.summaries import is_a_log_variance
from svjax_kernels.mcmc.targets import COORDINATES, FlatTarget
from svjax_kernels.platforms import T
from svjax_kernels.pytrees import Params, pytree

# Meeting a caller who may be tracing: their series, their keys and their settings.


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
        found = template_of(model, blank_data(model, days, **regressors), length, True)
    return in_callers_precision(found)


def callers_key(key: Array) -> Array:
    """One of svjax's kind, whose normal draws are several times cheaper on a CPU."""
    return random.key_from_words(jax.random.bits(key, (2,), jnp.uint32))


@pytree
class Target:
    """A posterior as a density of one flat array: the free parameters first, and then the latent variables.

    It is a pytree, so it can pass in and out of `jit` and `vmap`.
    """

    _flat: FlatTarget

    @property
    def size(self) -> int:
        """The length of a position."""
        return self._flat.size

    def _checked(self, position: Array) -> Array:
        if jnp.shape(position) != (self.size,):
            raise InputError(
                f"a position has the shape {(self.size,)}, not {jnp.shape(position)}; use jax.vmap for many"
            )
        return jnp.asarray(position)

    def initial_position(self, key: Array) -> Array:
        """A draw from a normal approximation to the posterior."""
        with as_the_kernels_assume():
            return self._flat.draw_position(callers_key(key))

    def log_density(self, position: Array) -> Array:
        """The log posterior, up to a constant."""
        with as_the_kernels_assume():
            return self._flat.log_density(self._checked(position))

    def parameters(self, position: Array) -> Params:
        """The free parameters in the model's own terms, by name."""
        with as_the_kernels_assume():
            return self._flat.parameters(self._checked(position))

    def path(self, position: Array, key: Array | None = None) -> Array:
        """The log variance by day; several have a second axis. Regimes are drawn, so give each position its `key`."""
        with as_the_kernels_assume():
            daily = self._flat.observe(
                callers_key(jax.random.key(0) if key is None else key), self._checked(position)
            )
        if not (paths := [values for name, values in daily.items() if is_a_log_variance(name)]):
            raise InputError("this model has no log variance")
        return paths[0].T if len(paths) == 1 else jnp.stack(paths, axis=-1)


def _is_traced(y: ArrayLike) -> bool:
    return isinstance(y, jax.core.Tracer)


def _prepared(model: Model, y: ArrayLike, estimating: bool, extras: dict[str, Any]) -> Data:
    data = prepare_data(
        model, np.asarray(y) if isinstance(y, Array) else y, "keep", estimating=estimating, **extras
    )
    warn_all(data.doubts)
    return data


def target(
    model: Model,
    y: ArrayLike,
    *,
    coordinates: str = "transport",
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
) -> Target:
    """The posterior of `model` given `y`, for any sampler that takes a log density. NaN is a missing day.

    Args:
        y: as for `svjax.fit`. One series without regressors may also be traced, under `jit` or `vmap`.
        coordinates: "transport", in which the posterior is nearly N(0, I); "centred", for the unconstrained
            parameters and the log variances themselves; or "non-centred", for the log variances' shocks.
    """
    check_model(model)
    check_choice("coordinates", coordinates, COORDINATES)
    if not has_gradient(model):
        raise InputError(f"{model} has no density with a gradient; svjax.fit has a sampler for it")
    if _is_traced(y):
        if model.inputs.is_panel or model.needs_ordering or not (x is w is measured is None):
            raise InputError(
                "a traced y must be one series with no regressors, and any ordered_by= must be given"
            )
        with as_the_kernels_assume():
            mapped, _ = find_map(*template(model, len(y := as_series(y, "y")), len(y)).fitted_out(y))
    else:
        with on_the_host():
            data = _prepared(model, y, True, {"x": x, "w": w, "measured": measured})
            model = ordered_for(model, data)
            problem = model.target(data, data.days), starting_points(model, data)
            mapped, modes = jax.device_get(Runner().call(find_map, *problem, optimisation="light"))
        if not np.isfinite(np.max(modes.log_mass)):
            raise InputError(
                "the posterior density is not finite at the start; check the priors and fixed values"
            )
        mapped = in_callers_precision(mapped)
    with as_the_kernels_assume():
        return Target(FlatTarget(jax.jit(type(mapped).with_baseline)(mapped), coordinates))


def _completed(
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


def log_likelihood(
    model: Model,
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
    points: int = 256,
) -> Callable[..., Array]:
    """The exact log likelihood as a function of `(params, y)`, which is differentiable in `params`.

    It is NaN at a value out of its range. An SV model's comes from a grid of so many `points`, and is NaN if they
    cannot hold the log variance, as happens when sigma is tiny and phi is near 1.
    """
    check_one_series(model, "svjax.pure.log_likelihood")
    has_filter = isinstance(model.process, HasFilter)
    points = check_count("points", points, 16)
    if not has_filter and grid_refusal(model):
        raise InputError(f"no filter gives the likelihood of {model} exactly")

    def evaluate(params: Mapping[str, ArrayLike], y: ArrayLike) -> Array:
        with as_the_kernels_assume():
            if _is_traced(y):
                days = len(y := as_series(y, "y"))
                seen = None if measured is None else np.asarray(measured, float)
                blank = template(model, days, days, x=x, w=w, measured=seen)
                with on_the_host():
                    data = blank_data(model, days, x=x, w=w, measured=seen)
                problem = blank.fitted_out(y)[0]
            else:
                with on_the_host():
                    data = _prepared(model, y, False, {"x": x, "w": w, "measured": measured})
                    problem = model.target(data, data.days)
                problem = in_callers_precision(problem)
            values, valid = _completed(model, model.every_parameter(data), params, problem.space)
            if has_filter:
                return valid * jnp.sum(model.process.log_likelihood_terms(values, problem.series))
            return valid * model.process.grid(points).log_likelihood(values, problem.series)

    return evaluate


def simulator(
    model: Model, n: int, *, x: TableLike | None = None, w: TableLike | None = None
) -> Callable[[Array, Mapping[str, ArrayLike]], Drawn]:
    """A function of `(key, params)` that draws `n` days. Its result has the series `y`, and the log variance `h`.

    Both are NaN at a value out of its range. `h` is None in a model that has none.
    """
    check_model(model)
    if not isinstance(model.process, CanSimulate):
        raise InputError(f"{model} cannot simulate; a Custom model needs simulate=")
    n = check_count("n", n)

    def simulate(key: Array, params: Mapping[str, ArrayLike]) -> Drawn:
        with on_the_host():
            data = blank_panel(model, n, params) if model.inputs.is_panel else blank_data(model, n, x=x, w=w)
            space = model.space(data, flat=True)
            series = model.series(data.rows(slice(n)), n)
        with as_the_kernels_assume():
            space, series = in_callers_precision((space, series))
            values, valid = _completed(model, model.every_parameter(data), params, space)
            drawn = model.process.draw_series(callers_key(key), values, series)
            return jax.tree.map(lambda part: valid * part, drawn)

    return simulate
