"""A model as the kernels take it up: its starting points, and a template for series that they alone will see."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from svjax.data.series import Data
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.models.returns import ReturnsModel
from svjax_kernels.fitting.templates import Template


def starting_points(model: Model, data: Data, earlier: Values | None = None) -> Values:
    """A row for each. An `earlier` fit's values come first, and the others still look for a better mode."""
    starts = [{**model.starting_values(data), **(earlier or {})}, *model.other_starts(data)]
    return jax.tree.map(lambda *values: np.stack(values), *starts)


def users_start(model: Model, data: Data, start: Mapping[str, Any]) -> Values:
    """With the other parameters moved to make room for those that are given."""
    given = model.checked_start(start, data)
    if not model.constraints():
        return given
    rest = replace(
        model,
        priors={n: p for n, p in model.replaced_priors.items() if n not in given},
        fixed={**model.fixed_values, **given},
    )
    values = rest.starting_values(data)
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
        shuns_zeros=isinstance(model, ReturnsModel),
    )
