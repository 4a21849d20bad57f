"""Choosing a grid that holds the log variance, and running the grid filter on it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.diagnostics.daily import bands_on_grid
from svjax.exceptions import InputError
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.runtime.precision import float64
from svjax.runtime.programs import Runner
from svjax_kernels.capabilities import HasGrid
from svjax_kernels.pytrees import Method

if TYPE_CHECKING:
    from svjax_kernels.prediction.grid import Grid, OnGrid


_MAX_POINTS = 2048


def grid_refusal(model: Model) -> str | None:
    return model.process.grid_refusal() if isinstance(model.process, HasGrid) else "a model that is not SV"


class GridTooFine(InputError):
    """The log variance moves too little in a day, against its range, for a grid."""


class Gridded(NamedTuple):
    grid: Grid
    values: Values  # with the grid's place
    series: Any
    result: OnGrid


def run_grid(
    model: Model,
    data: Data,
    values: Values,
    least_points: int = 0,
    *,
    with_cdf: bool = False,
    padded: int = 0,
) -> Gridded:
    """Widens the grid until its edges hold no probability, or a wider one changes nothing."""
    if refusal := grid_refusal(model):
        raise InputError(f"the grid filter cannot take {refusal}")
    series = model.series(data, max(model.padded_length(data.days), padded))
    grid = model.process.grid(0)
    with float64():
        low, high, widest = map(
            float, Runner().call(Method(grid, "extent"), values, series, optimisation="none")
        )
    gap = float(grid.spacing(values, widest))  # type: ignore[arg-type]
    before = math.nan  # type: ignore[arg-type]
    while (needed := (high - low) / gap) <= _MAX_POINTS:
        # A few sizes, so that nearby parameters share a program.
        points = max(16 * math.ceil(2 ** (math.ceil(3 * math.log2(max(needed, 32))) / 3) / 16), least_points)
        placed = {**values, "grid_centre": np.asarray((low + high) / 2), "grid_widest": np.asarray(widest)}
        grid = model.process.grid(points, with_cdf)
        with float64():
            result = jax.device_get(
                Runner().call(Method(grid, "filter"), placed, series, optimisation="native")
            )
        spills = grid.spills(result, series)
        total = result.log_likelihood_terms.sum()
        width = points * gap
        if not any(spills) or abs(total - before) < 1e-5:
            return Gridded(grid, placed, series, result)
        centre = (low + high) / 2
        before = total
        low = centre - width * (0.5 + 0.3 * spills[0])
        high = centre + width * (0.5 + 0.3 * spills[1])
    raise GridTooFine(
        f"these parameters need a grid of over {_MAX_POINTS} points; the particle filter can take them"
    )


def volatility_on_grid(model: Model, data: Data, values: Values, kind: str) -> pd.DataFrame:
    grid, placed, series, result = run_grid(model, data, values)
    if kind == "smoothed":
        with float64():
            result = jax.device_get(Runner().call(Method(grid, "smooth"), placed, series))
    probabilities = np.asarray(result.probabilities)[: data.days]
    table = bands_on_grid(np.asarray(result.h), probabilities, data.y.index)
    return table.assign(regime_1=probabilities[:, 1].sum(axis=1)) if grid.process.switching else table
