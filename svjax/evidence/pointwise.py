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
from svjax.models.returns import ReturnsModel
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64, in_parallel, make_key
from svjax.runtime.programs import Clock
from svjax_kernels.pytrees import Method, Params

_PARTICLES = 2000


class Pointwise(NamedTuple):
    """As (draw, day). A panel's replicas have a last axis for the series."""

    log_likelihood: np.ndarray
    replicas: np.ndarray | None
    given: str  # what each day's density is conditional on


@dataclass(frozen=True)
class _GivenPaths:
    law: Any

    def __call__(self, key: Array, params: Params, series: Any, h: Array) -> tuple[Array, Array | None]:
        h = self.law.as_paths(params, h) if hasattr(self.law, "as_paths") else h
        can_replicate = hasattr(self.law, "replicate_given")
        replica = self.law.replicate_given(key, params, series, h) if can_replicate else None
        return self.law.terms_given(params, series, h), replica


@dataclass(frozen=True)
class _Replicate:
    law: Any
    method: str

    def __call__(self, key: Array, params: Params, series: Any) -> Array:
        run = getattr(self.law, self.method)(key, params, series)
        return (run.y if hasattr(run, "y") else run[0] if isinstance(run, tuple) else run).reshape(-1)


def _each(function: Any, arguments: list[tuple[Any, ...]]) -> Any:
    with float64():
        program = Clock().compile(function, *arguments[0], polish="light")
    return jax.tree.map(lambda *rows: np.stack(rows), *in_parallel(lambda own: program(*own), arguments))


def _one_step_terms(fit: Posterior, values: list[Values], series: Any) -> np.ndarray:
    model, data = fit.model, fit.data
    if has_filter(model):
        return _each(Method(model.law, "log_likelihood_terms"), [(own, series) for own in values])[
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
    model, data, count = fit.model, fit.data, fit.shape[0] * fit.shape[1]
    held, free = model.space(data, flat=True).fixed, fit.picked(np.arange(count))
    values: list[Any] = [
        {**held, **{name: np.asarray(v[row]) for name, v in free.items()}} for row in range(count)
    ]
    with float64():
        keys = list(jax.random.split(make_key(data.stream(fit.seed)), count))
        series = jax.device_put(model.target(data, data.days).series)  # type: ignore[attr-defined]
    if has_paths(model):
        assert paths is not None
        rows = [(key, own, series, h.astype(float)) for key, own, h in zip(keys, values, paths, strict=True)]
        terms, replicas = _each(_GivenPaths(model.law), rows)
        return Pointwise(terms, replicas, "the earlier days, the parameters and the log variances")
    method, replicas = "replicate" if hasattr(model.law, "replicate") else model.simulates_by, None
    if hasattr(model.law, method):
        whole = (
            series._replace(observed=series.live, moves=series.live)
            if isinstance(model, ReturnsModel)
            else series
        )
        replicas = _each(
            _Replicate(model.law, method), [(key, own, whole) for key, own in zip(keys, values, strict=True)]
        )
    return Pointwise(_one_step_terms(fit, values, series), replicas, "the earlier days and the parameters")
