"""Running a particle filter on one of the library's own models of returns."""

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from svjax.data.series import Data, label
from svjax.exceptions import warn
from svjax.inference.gridding import GridTooFine, grid_refusal, run_grid
from svjax.inference.runtime import Clock, float64, in_parallel, make_key
from svjax.models.base import Model
from svjax.models.garch import GARCH
from svjax.models.parameters import Values
from svjax.results.daily import discrete_quantiles, summarise_daily
from svjax_kernels.densities.daily_law import DailyLaw
from svjax_kernels.densities.series import Series
from svjax_kernels.filters import particle, redraw
from svjax_kernels.pytrees import Params

if TYPE_CHECKING:
    from svjax.results.fit import Fit

_COLLAPSED_ESS = 2.5
_FILTERED_DRAWS, _PICKS = 16, 64


def warn_if_collapsed(ess: np.ndarray, index: pd.Index, particles: int) -> None:
    if (collapsed := np.flatnonzero(~(ess >= min(_COLLAPSED_ESS, particles / 10)))).size:
        day, others = collapsed[0], f" and on {collapsed.size - 1} later days" * (collapsed.size > 1)
        cause = (
            f"to {ess[day]:.1f} effective particles of {particles:,}"
            if ess[day]
            else "with no particle of any weight"
        )
        warn(
            f"the particle cloud collapsed at {label(index, day)}{others}, {cause}. The results from there on are "
            "doubtful: check that day's observation and the parameters, or use more particles"
        )


@dataclass(frozen=True)
class _Filter:
    law: DailyLaw
    particles: int
    auxiliary: bool
    with_cdf: bool
    picks: int  # draws of the log variance to keep for each day

    def __call__(self, key: Array, stream: Array, params: Params, series: Series) -> particle.Day:
        key = jax.random.fold_in(key, stream)

        def store(state: Any, weights: Array) -> Array | None:
            if not self.picks:
                return None
            return self.law.today_log_variance(params, state)[redraw.resample(key, weights, self.picks)]

        model, days = (
            self.law.for_particles(params, series, self.with_cdf),
            jnp.arange(len(series.y), dtype=float),
        )
        return particle.resampling_filter(key, model, days, self.particles, store, auxiliary=self.auxiliary)


def run_particles(
    model: Model,
    data: Data,
    values: list[Values],
    particles: int,
    seed: int,
    *,
    auxiliary: bool = False,
    with_cdf: bool = False,
    picks: int = 0,
    quiet: bool = False,
) -> Any:
    """An independent filter for each set of values, as a `particle.Day` of NumPy arrays (filter, day, ...)."""
    with float64():
        key, series = make_key(seed), jax.device_put(model.series(data, model.padded_length(data.days)))
        function = _Filter(model.law, particles, auxiliary, with_cdf, picks)
        program = Clock().compile(function, key, np.int64(0), values[0], series)
    runs = in_parallel(lambda i: program(key, np.int64(i), values[i], series), range(len(values)))
    days = jax.tree.map(lambda *parts: np.stack(parts)[:, : data.days], *runs)
    if not quiet:
        warn_if_collapsed(np.median(days.ess, axis=0), data.y.index, particles)
    return days


def _picks_on_grid(model: Model, data: Data, draws: list[Values]) -> np.ndarray:
    """Evenly spaced quantiles, staggered between the draws so that together they are even too."""
    points = run_grid(model, data, draws[0]).grid.points

    def quantiles(place: int) -> np.ndarray:
        result = run_grid(model, data, draws[place], points).result
        levels = (np.arange(_PICKS) + (place + 0.5) / len(draws)) / _PICKS
        return discrete_quantiles(np.asarray(result.h), np.asarray(result.probabilities)[: data.days], levels)

    return np.stack(in_parallel(quantiles, range(len(draws))))


def filtered_volatility(fit: "Fit") -> pd.DataFrame:
    model, data, picks = fit.model, fit.data, None
    free, held = fit.picked(fit.spaced_places(_FILTERED_DRAWS)), model.space(data, flat=True).fixed
    draws: list[Any] = [
        {**held, **{name: v[row] for name, v in free.items()}} for row in range(_FILTERED_DRAWS)
    ]
    if isinstance(model, GARCH):  # the past alone sets its volatility
        return fit.volatility()
    if grid_refusal(model) is None:
        with suppress(GridTooFine):
            picks = _picks_on_grid(model, data, draws)
    if picks is None:
        picks = run_particles(model, data, draws, 2000, fit.seed, picks=_PICKS).stored
    return summarise_daily({"h": picks.transpose(0, 2, 1)}, data.y.index, None)
