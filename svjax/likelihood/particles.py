"""Running a particle filter on one of the library's own models of returns."""

from dataclasses import dataclass
from functools import partial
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
from svjax_kernels.filters import nonlinear, particle, redraw
from svjax_kernels.processes.daily import Daily
from svjax_kernels.pytrees import Params

_COLLAPSED_ESS = 2.5
_FARTHEST = 7  # standard deviations of the log variance that a cloud keeps in reach


def warn_if_collapsed(ess: np.ndarray, index: pd.Index, particles: int) -> None:
    if (collapsed := np.flatnonzero(~(ess >= min(_COLLAPSED_ESS, particles / 10)))).size:
        day = collapsed[0]
        others = f" and on {collapsed.size - 1} later days" * (collapsed.size > 1)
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
    process: Daily
    particles: int
    guide: str | None
    with_cdf: bool
    picks: int  # draws of the log variance to keep for each day

    def _braced(self, params: Params, old: Any, log_weights: Array, *_: Any) -> Array:
        """Spreads half of the cloud evenly over the upper tail of the log variance, where a crash will need it."""
        h = jnp.nan_to_num(self.process.today_log_variance(params, old))
        spread = nonlinear.moments(h, jnp.exp(log_weights))
        height = jnp.clip((h - spread["mean"]) * jax.lax.rsqrt(spread["variance"] + 1e-12), 0, _FARTHEST)
        rarity = height**2 / 2
        return jnp.logaddexp(0, rarity - jax.nn.logsumexp(log_weights + rarity))

    def __call__(self, key: Array, stream: Array, params: Params, series: Series) -> particle.Day:
        key = jax.random.fold_in(key, stream)

        def store(state: Any, weights: Array) -> Array | None:
            if not self.picks:
                return None
            return self.process.today_log_variance(params, state)[redraw.resample(key, weights, self.picks)]

        model = self.process.for_particles(params, series, self.with_cdf)
        days = jnp.arange(len(series.y), dtype=float)
        guides = {
            None: None,
            "auxiliary": particle.looking_ahead(model),
            "braced": partial(self._braced, params),
        }
        return particle.resampling_filter(key, model, days, self.particles, store, guide=guides[self.guide])


def run_particles(
    model: Model,
    data: Data,
    values: list[Values],
    particles: int,
    seed: int,
    *,
    guide: str | None = None,
    with_cdf: bool = False,
    picks: int = 0,
    quiet: bool = False,
    padded: int = 0,
) -> Any:
    """An independent filter for each set of values, as a `particle.Day` of NumPy arrays (filter, day, ...)."""
    with float64():
        key = make_key(data.stream(seed))
        series = jax.device_put(model.series(data, max(model.padded_length(data.days), padded)))
        function = _Filter(model.process, particles, guide, with_cdf, picks)
        program = Runner().compile(function, key, np.int64(0), values[0], series)
    runs = in_parallel(lambda i: program(key, np.int64(i), values[i], series), range(len(values)))
    days = jax.tree.map(lambda *parts: np.stack(parts)[:, : data.days], *runs)
    if not quiet:
        warn_if_collapsed(np.median(days.ess, axis=0), data.y.index, particles)
    return days
