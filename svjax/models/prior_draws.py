"""Draws of a model's parameters from their priors."""

from typing import Any

import jax
import numpy as np

from svjax.data.series import Data
from svjax.models.base import Model
from svjax.models.parameters import Values, satisfies
from svjax.runtime.precision import float64
from svjax_kernels.densities.space import coefficients_from_partials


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
            inside &= satisfies(constraint, {**fixed, **table})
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
