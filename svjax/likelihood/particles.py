"""Running a particle filter on one of the library's own models of returns."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from svjax.data.labels import label
from svjax.data.series import Data
from svjax.exceptions import warn
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.runtime.precision import float64, in_parallel, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.densities.series import Series
from svjax_kernels.filters import particle, redraw
from svjax_kernels.processes.daily import DailyProcess
from svjax_kernels.pytrees import Params

_COLLAPSED_ESS = 2.5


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
    process: DailyProcess
    particles: int
    auxiliary: bool
    with_cdf: bool
    picks: int  # draws of the log variance to keep for each day

    def __call__(self, key: Array, stream: Array, params: Params, series: Series) -> particle.Day:
        key = jax.random.fold_in(key, stream)

        def store(state: Any, weights: Array) -> Array | None:
            if not self.picks:
                return None
            return self.process.today_log_variance(params, state)[redraw.resample(key, weights, self.picks)]

        model, days = (
            self.process.for_particles(params, series, self.with_cdf),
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
        key, series = (
            make_key(data.stream(seed)),
            jax.device_put(model.series(data, model.padded_length(data.days))),
        )
        function = _Filter(model.process, particles, auxiliary, with_cdf, picks)
        program = Runner().compile(function, key, np.int64(0), values[0], series)
    runs = in_parallel(lambda i: program(key, np.int64(i), values[i], series), range(len(values)))
    days = jax.tree.map(lambda *parts: np.stack(parts)[:, : data.days], *runs)
    if not quiet:
        warn_if_collapsed(np.median(days.ess, axis=0), data.y.index, particles)
    return days
