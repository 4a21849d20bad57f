"""A model's posterior, likelihood and simulation as pure functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from svjax.data.labels import TableLike
from svjax.data.series import Data
from svjax.engine.samplers import has_gradient
from svjax.exceptions import InputError, check_choice, check_count, warn_all
from svjax.likelihood.calling import (
    as_series,
    callers_key,
    completed,
    in_callers_precision,
    on_the_host,
    template,
    traced_problem,
)
from svjax.likelihood.evaluate import TRACED_POINTS, grid_refusal, has_filter, traced_exactly
from svjax.likelihood.maximum import ordered_for
from svjax.models.base import Model
from svjax.models.preparation import blank_data, blank_panel, check_model, check_one_series, prepare_data
from svjax.models.starts import joint_prior, starting_points
from svjax.runtime.precision import as_the_kernels_assume
from svjax.runtime.programs import Runner
from svjax_kernels.adaptation.modes import find_map
from svjax_kernels.capabilities import CanSimulate, Drawn
from svjax_kernels.densities.space import JointPrior
from svjax_kernels.mcmc.summaries import is_a_log_variance
from svjax_kernels.mcmc.targets import COORDINATES, FlatTarget, MappedTarget
from svjax_kernels.pytrees import Params, pytree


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


def _prepared(model: Model, y: ArrayLike, extras: dict[str, Any]) -> Data:
    data = prepare_data(model, np.asarray(y) if isinstance(y, Array) else y, "keep", **extras)
    warn_all(data.doubts)
    return data


@partial(jax.jit, static_argnums=1)
def _flattened(mapped: MappedTarget, coordinates: str) -> FlatTarget:
    return FlatTarget(mapped.with_baseline(), coordinates).standardised()


def prior(
    model: Model,
    y: ArrayLike | None = None,
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
) -> JointPrior:
    """The prior of a fit of `model` to `y`, with `sample(key)`, `log_density(params)` and `constrain(theta)`.

    Args:
        y: the series whose scale the default priors follow. It may be traced. Without it that scale is 1.
    """
    check_one_series(model, "svjax.pure.prior")
    extras = {"x": x, "w": w, "measured": measured}
    if y is not None and not isinstance(y, jax.core.Tracer):
        with on_the_host():
            found = joint_prior(model, _prepared(model, y, extras))
        return in_callers_precision(found)
    days = None if y is None else len(y := as_series(y, "y"))
    with on_the_host():
        found = joint_prior(model, blank_data(model, days, **extras))
    if y is None:
        return in_callers_precision(found)
    with as_the_kernels_assume():
        space = template(model, len(y), len(y), **extras).fitted_out(y)[0].space
    return JointPrior(space, in_callers_precision(found.quantiles))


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
            parameters and the log variances themselves; or "non-centred", for the log variances' shocks. These two
            are shifted and rescaled, so that all three are those that `samplers.BlackJAX` works in.
    """
    check_model(model)
    check_choice("coordinates", coordinates, COORDINATES)
    if not has_gradient(model):
        raise InputError(f"{model} has no density with a gradient; svjax.fit has a sampler for it")
    if isinstance(y, jax.core.Tracer):
        if model.inputs.is_panel or model.needs_ordering or not (x is w is measured is None):
            raise InputError(
                "a traced y must be one series with no regressors, and any ordered_by= must be given"
            )
        with as_the_kernels_assume():
            mapped, _ = find_map(*template(model, len(y := as_series(y, "y")), len(y)).fitted_out(y))
    else:
        with on_the_host():
            data = _prepared(model, y, {"x": x, "w": w, "measured": measured})
            model = ordered_for(model, data)
            problem = model.target(data, data.days), starting_points(model, data)
            mapped, modes = jax.device_get(Runner().call(find_map, *problem, optimisation="light"))
        if not np.isfinite(np.max(modes.log_mass)):
            raise InputError(
                "the posterior density is not finite at the start; check the priors and fixed values"
            )
        mapped = in_callers_precision(mapped)
    with as_the_kernels_assume():
        return Target(_flattened(mapped, coordinates))


def log_likelihood(
    model: Model,
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
    points: int = TRACED_POINTS,
) -> Callable[..., Array]:
    """The exact log likelihood as a function of `(params, y)`, which is differentiable in `params`.

    It is NaN at a value out of its range. An SV model's comes from a grid of so many `points`, and is NaN if they
    cannot hold the log variance, as happens when sigma is tiny and phi is near 1.
    """
    check_one_series(model, "svjax.pure.log_likelihood")
    points = check_count("points", points, 16)
    if not has_filter(model) and grid_refusal(model):
        raise InputError(
            f"no filter gives the likelihood of {model} exactly; svjax.log_likelihood estimates it, under jit too"
        )

    def evaluate(params: Mapping[str, ArrayLike], y: ArrayLike) -> Array:
        with as_the_kernels_assume():
            values, series, valid = traced_problem(model, params, y, "keep", x=x, w=w, measured=measured)
            return valid * traced_exactly(model, values, series, points)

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
            values, valid = completed(model, model.every_parameter(data), params, space)
            drawn = model.process.draw_series(callers_key(key), values, series)
            return jax.tree.map(lambda part: valid * part, drawn)

    return simulate
