"""Each day's volatility given the days up to it, averaged over a posterior."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.diagnostics.daily import daily_columns, discrete_quantiles
from svjax.likelihood.grid import GridTooFine, grid_refusal, run_grid
from svjax.likelihood.particles import run_particles
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.results.posterior import Posterior
from svjax.runtime.precision import in_parallel
from svjax_kernels.fitting.daily import summarise_paths

_FILTERED_DRAWS = 16
_PICKS = 64


def _picks_on_grid(model: Model, data: Data, draws: list[Values]) -> np.ndarray:
    """Evenly spaced quantiles, staggered between the draws so that together they are even too."""
    points = run_grid(model, data, draws[0]).grid.points

    def quantiles(place: int) -> np.ndarray:
        result = run_grid(model, data, draws[place], points).result
        levels = (np.arange(_PICKS) + (place + 0.5) / len(draws)) / _PICKS
        return discrete_quantiles(np.asarray(result.h), np.asarray(result.probabilities)[: data.days], levels)

    return np.stack(in_parallel(quantiles, range(len(draws))))


def filtered_volatility(fit: Posterior) -> pd.DataFrame:
    model = fit.model
    data = fit.data
    picks = None
    free = fit.picked(fit.spaced_places(_FILTERED_DRAWS))
    held = model.space(data, flat=True).fixed
    draws: list[Any] = [
        {**held, **{name: v[row] for name, v in free.items()}} for row in range(_FILTERED_DRAWS)
    ]
    if fit.has_known_volatility:  # the past alone sets its volatility
        return fit.smoothed_volatility()
    if grid_refusal(model) is None:
        with suppress(GridTooFine):
            picks = _picks_on_grid(model, data, draws)
    if picks is None:
        picks = run_particles(
            model, data, draws, 2000, fit.seed, guide="braced", picks=_PICKS, quiet=True
        ).stored
    return pd.DataFrame(
        daily_columns(summarise_paths({"h": np.concatenate(list(picks), axis=1)})), data.y.index
    )
