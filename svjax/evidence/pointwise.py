"""Each day's log likelihood at each draw, and a replica of the data from each draw."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from svjax.likelihood.evaluate import has_filter, has_paths
from svjax.likelihood.grid import GridTooFine, grid_refusal, run_grid
from svjax.likelihood.particles import run_particles
from svjax.models.parameters import Values
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64, in_parallel, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.capabilities import CanReplicate, CanSimulate, HasPaths
from svjax_kernels.pytrees import Method, Params

_PARTICLES = 2000


class Pointwise(NamedTuple):
    """As (draw, day). A panel's replicas have a last axis for the series."""

    log_likelihood: np.ndarray
    replicas: np.ndarray | None
    given: str  # what each day's density is conditional on


@dataclass(frozen=True)
class _GivenPaths:
    process: HasPaths

    def __call__(self, key: Array, params: Params, series: Any, h: Array) -> tuple[Array, Array | None]:
        h = self.process.as_paths(params, h)
        return self.process.terms_given(params, series, h), self.process.replicate_given(
            key, params, series, h
        )


@dataclass(frozen=True)
class _Replicate:
    process: CanReplicate | CanSimulate

    def __call__(self, key: Array, params: Params, series: Any) -> Array:
        if isinstance(self.process, CanReplicate):
            return self.process.replicate(key, params, series).reshape(-1)
        return self.process.draw_series(
            key, params, series._replace(observed=series.live, moves=series.live)
        ).y


def _each(function: Any, arguments: list[tuple[Any, ...]]) -> Any:
    with float64():
        program = Runner().compile(function, *arguments[0], optimisation="light")
    return jax.tree.map(lambda *rows: np.stack(rows), *in_parallel(lambda own: program(*own), arguments))


def _one_step_terms(fit: Posterior, values: list[Values], series: Any) -> np.ndarray:
    model = fit.model
    data = fit.data
    if has_filter(model):
        return _each(Method(model.process, "log_likelihood_terms"), [(own, series) for own in values])[
            :, : data.days
        ]
    if grid_refusal(model) is None:
        with suppress(GridTooFine):
            points = run_grid(model, data, values[0]).grid.points
            terms = in_parallel(
                lambda own: run_grid(model, data, own, points).result.log_likelihood_terms, values
            )
            return np.array(terms)[:, : data.days]
    return run_particles(model, data, values, _PARTICLES, fit.seed).log_likelihood_term


def pointwise(fit: Posterior, paths: np.ndarray | None) -> Pointwise:
    """`paths` is (draw, log variance, day), for a model with no filter for them."""
    model = fit.model
    data = fit.data
    count = fit.shape[0] * fit.shape[1]
    held = model.space(data, flat=True).fixed
    free = fit.picked(np.arange(count))
    values: list[Any] = [
        {**held, **{name: np.asarray(v[row]) for name, v in free.items()}} for row in range(count)
    ]
    with float64():
        keys = list(jax.random.split(make_key(data.stream(fit.seed)), count))
        series = jax.device_put(model.target(data, data.days).series)  # type: ignore[attr-defined]
    if has_paths(model):
        assert paths is not None
        rows = [(key, own, series, h.astype(float)) for key, own, h in zip(keys, values, paths, strict=True)]
        terms, replicas = _each(_GivenPaths(model.process), rows)
        return Pointwise(terms, replicas, "the earlier days, the parameters and the log variances")
    replicas = None
    if isinstance(model.process, CanReplicate | CanSimulate):
        replicas = _each(
            _Replicate(model.process), [(key, own, series) for key, own in zip(keys, values, strict=True)]
        )
    return Pointwise(_one_step_terms(fit, values, series), replicas, "the earlier days and the parameters")
