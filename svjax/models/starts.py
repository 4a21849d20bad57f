"""A model as the kernels take it up: its starting points, and a template for series that they alone will see."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from svjax.data.series import Data
from svjax.exceptions import InputError
from svjax.models.base import Model
from svjax.models.parameters import Values, check_names, constrained_part
from svjax.runtime.precision import float64
from svjax_kernels.adaptation.templates import Template
from svjax_kernels.densities.space import JointPrior, coefficients_from_partials


def checked_start(model: Model, start: Mapping[str, ArrayLike] | None, data: Data | None) -> Values:
    """The user's starting values, for some of the free parameters."""
    free = {p.name: p for p in model.free_parameters(data)}
    start = {} if start is None else start
    check_names("start", start, [*free, *model.fixed_values])
    values = {}
    for name, value in dict(start).items():
        if name in model.fixed_values:
            raise InputError(f"start gives {name}, but the model fixes it")
        parameter = free[name]
        low, high = free[name].resolved_prior().support
        values[name] = parameter.check_value(
            np.full(parameter.shape, value) if np.ndim(value) == 0 else value
        )
        standard = (values[name] - parameter.prior_loc) / parameter.prior_scale
        if not (parameter.lag_sign or parameter.anchor) and not np.all((standard > low) & (standard < high)):
            raise InputError(
                f"start gives {name} = {value!r}, where its prior, {parameter.prior}, has no density"
            )
    return values


def starting_values(model: Model, data: Data, flat: bool = False) -> Values:
    """Inside the priors, or if `flat` just inside the ranges. The constants are included."""
    free = model.free_parameters(data)
    values: dict[str, Any] = {
        p.name: np.full(p.shape, p.start, float) if flat else p.starting_value() for p in free
    }
    if not all(np.all(c.holds({**model.fixed_values, **values})) for c in model.constraints()):
        # The constraints are convex, so the mean of points inside them is inside too.
        inside = constrained_part(model.every_parameter(data), model.fixed_values, model.constraints())[1]
        values.update({name: np.asarray(draws.mean()) for name, draws in inside.items()})
    lagged = {p.name: p.lag_sign for p in free if p.lag_sign and not flat}
    values.update(
        {
            name: np.asarray(coefficients_from_partials(values[name], sign))
            for name, sign in lagged.items()
            if values[name].any()
        }
    )
    known = {**model.constants(data), **model.fixed_values, **values}
    values.update({p.name: values[p.name] + p.anchor.shift(known) for p in free if p.anchor})
    return {**model.complete(values, data), **checked_start(model, model.start, data)}


def other_starts(model: Model, data: Data, flat: bool = False) -> list[Values]:
    """The `rivals`, as far as the fixed values, the priors and the constraints allow."""
    usual = starting_values(model, data, flat)
    free = model.free_parameters(data)
    starts = []
    for changes in model.starts(data, usual):
        moved = {
            p.name: np.full(p.shape, changes[p.name], float)
            if flat or p.anchor
            else replace(p, start=changes[p.name]).starting_value()
            for p in free
            if p.name in changes
        }
        if moved and all(np.all(c.holds({**usual, **moved})) for c in model.constraints()):
            starts.append({**usual, **moved})
    return starts


def starting_points(model: Model, data: Data, earlier: Values | None = None) -> Values:
    """A row for each. An `earlier` fit's values come first, and the others still look for a better mode."""
    others = other_starts(model, data)
    if earlier and model.inputs.is_panel:
        # A panel's search is dear, and its earlier fit has been through the others. Blank rows keep the shapes.
        others = [{name: np.nan * value for name, value in start.items()} for start in others]
    starts = [{**starting_values(model, data), **(earlier or {})}, *others]
    return jax.tree.map(lambda *values: np.stack(values), *starts)


def users_start(model: Model, data: Data, start: Mapping[str, ArrayLike]) -> Values:
    """With the other parameters moved to make room for those that are given."""
    given = checked_start(model, start, data)
    if not model.constraints():
        return given
    rest = replace(
        model,
        priors={n: p for n, p in model.replaced_priors.items() if n not in given},
        fixed={**model.fixed_values, **given},
    )
    values = starting_values(rest, data)
    return {p.name: values[p.name] for p in model.free_parameters(data)}


def template_of(model: Model, blank: Data, days: int, priors_follow: bool) -> Template:
    """Unless `priors_follow` the series, the default priors stay at the scale of the `blank` one."""
    scaled = [
        (parameter, parameter.scaling) for parameter in model.free_parameters(blank) if parameter.scaling
    ]
    values = {parameter.name: scaling for parameter, scaling in scaled}
    priors = {
        parameter.name: parameter.prior_scaling or scaling
        for parameter, scaling in scaled
        if parameter.prior_follows
    }
    if priors_follow:
        values |= model.constant_scalings()
    starts: Any = starting_points(model, blank)
    return Template(
        model.target(blank, days),
        starts,
        tuple(values.items()),
        tuple(priors.items()) if priors_follow else (),
        has_mean=model.has_mean,
        shuns_zeros=model.inputs.are_returns,
    )


# Draws of a model's parameters from their priors.


def prior_table(model: Model, data: Data, generator: np.random.Generator, count: int) -> Values:
    """`count` draws of every parameter and constant, as rows."""
    free = model.free_parameters(data)
    space = model.space(data)
    parts: list[tuple[Values, np.ndarray]] = []
    fixed: Any = {
        name: np.broadcast_to(value, (count, *np.shape(value))) for name, value in space.fixed.items()
    }
    while sum(inside.sum() for _, inside in parts) < count:
        table = {p.name: p.prior_quantile(generator.random((count, *p.shape))) for p in free}
        inside = np.ones(count, bool)
        for constraint in model.constraints():
            inside &= constraint.holds({**fixed, **table})
        parts.append((table, inside))
    values: Any = {
        p.name: np.concatenate([table[p.name][inside] for table, inside in parts])[:count] for p in free
    }
    with float64():
        for p in (p for p in free if p.lag_sign):
            values[p.name] = np.asarray(
                jax.vmap(coefficients_from_partials, (0, None))(values[p.name], p.lag_sign)
            )
    return {name: np.asarray(value) for name, value in space.anchored({**fixed, **values}, 1).items()}


def draw_from_prior(model: Model, data: Data, generator: np.random.Generator, count: int) -> list[Values]:
    table = prior_table(model, data, generator, count)
    return [{name: np.asarray(column[row]) for name, column in table.items()} for row in range(count)]


def joint_prior(model: Model, data: Data) -> JointPrior:
    quantiles: Any = {p.name: p.standard_quantiles() for p in model.free_parameters(data)}
    return JointPrior(model.space(data), quantiles)
