"""Choosing a grid that holds the log variance, and running the grid filter on it."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.diagnostics.daily import bands_on_grid
from svjax.exceptions import InputError
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.models.sv import SV
from svjax.runtime.precision import float64
from svjax.runtime.programs import Clock
from svjax_kernels.densities.dynamics import AR1
from svjax_kernels.prediction.grid import Grid, OnGrid, spacing
from svjax_kernels.pytrees import Method

_MAX_POINTS = 2048
_NEGLIGIBLE = 1e-7


class GridTooFine(InputError):
    """The log variance moves too little in a day, against its range, for a grid."""


class Gridded(NamedTuple):
    grid: Grid
    values: Values  # with the grid's place
    series: Any
    result: OnGrid


def grid_refusal(model: Model) -> str | None:
    if not isinstance(model, SV):
        return f"{type(model).__name__} models"
    if not isinstance(model.law.dynamics, AR1):
        return f"dynamics={model.dynamics!r}"
    return "arma together with in_mean" if model.in_mean and any(model.arma) else None


def _first_range(model: SV, data: Data, values: Values) -> tuple[float, float]:
    """Where the returns put h, cut to where the dynamics can take it."""
    squares = (data.observed - values.get("const", 0)) ** 2 + 1e-4 * data.scale**2
    local = np.log(np.convolve(squares, np.ones(20) / 20, "valid") if len(squares) >= 20 else squares)
    low, high = local.min() - 3 - values.get("mu_shift", 0), local.max() + 3
    if model.dynamics == "random-walk" or not model.stationary or data.w is not None:
        return low, high
    mu, reach = float(values["mu"]), 6.5 * values["sigma"] / np.sqrt(1 - values["phi"] ** 2)
    return max(min(low, mu - reach / 4), mu - reach), min(max(high, mu + reach / 4), mu + reach)


def _widest_spacing(model: SV, series: Any, values: Values) -> float:
    """Finer than a return, or a second measurement, can resolve."""
    curvature = max(float(model.law.errors.tail_power(values)), 2) ** 2  # type: ignore[arg-type]
    if model.measurement == "realized":
        curvature += 2 / values["sigma_u"] ** 2
    elif model.measurement == "andersen":
        curvature += 2 * np.max(series.measured)
    elif model.measurement:
        curvature += 2 * np.max(np.abs(series.measured)) * values["mu_v"] / values["sigma_v"] ** 2
    return float(curvature**-0.5)


def run_grid(model: Model, data: Data, values: Values, least_points: int = 0) -> Gridded:
    """Widens the grid until its edges hold no probability, or a wider one changes nothing."""
    if refusal := grid_refusal(model):
        raise InputError(f"the grid filter cannot take {refusal}")
    assert isinstance(model, SV)
    series = model.series(data, model.padded_length(data.days))
    (low, high), widest = _first_range(model, data, values), _widest_spacing(model, series, values)
    gap, before = float(spacing(values, widest)), math.nan  # type: ignore[arg-type]
    while (needed := (high - low) / gap) <= _MAX_POINTS:
        # A few sizes, so that nearby parameters share a program.
        points = max(16 * math.ceil(2 ** (math.ceil(3 * math.log2(max(needed, 32))) / 3) / 16), least_points)
        placed = {**values, "grid_centre": np.asarray((low + high) / 2), "grid_widest": np.asarray(widest)}
        grid = Grid(model.law, points)
        with float64():
            result = jax.device_get(Clock().call(Method(grid, "filter"), placed, series))
        # A vague start spreads over the edges, harmlessly, until the first returns are in.
        seen = result.probabilities[
            np.flatnonzero(series.observed)[min(20, len(data.observed) - 1)] : data.days
        ]
        spills = [not seen[:, :, edge].max() < _NEGLIGIBLE for edge in (0, -1)]
        total, width = result.log_likelihood_terms.sum(), points * gap
        if not any(spills) or abs(total - before) < 1e-5:
            return Gridded(grid, placed, series, result)
        centre, before = (low + high) / 2, total
        low, high = centre - width * (0.5 + 0.3 * spills[0]), centre + width * (0.5 + 0.3 * spills[1])
    raise GridTooFine(
        f"these parameters need a grid of over {_MAX_POINTS} points; the particle filter can take them"
    )


def volatility_on_grid(model: Model, data: Data, values: Values, kind: str) -> pd.DataFrame:
    grid, placed, series, result = run_grid(model, data, values)
    if kind == "smoothed":
        with float64():
            result = jax.device_get(Clock().call(Method(grid, "smooth"), placed, series))
    probabilities = np.asarray(result.probabilities)[: data.days]
    table = bands_on_grid(np.asarray(result.h), probabilities, data.y.index)
    return table.assign(regime_1=probabilities[:, 1].sum(axis=1)) if grid.law.switching else table
