"""The predictive distributions that ArviZ's `loo`, `compare` and plots read, and simulation from the prior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from svjax.api.plan import Plan, options_of
from svjax.api.sampling import draw_posterior
from svjax.data.labels import TableLike, as_pandas
from svjax.engine.chains import key_words
from svjax.exceptions import InputError, check_count, check_seed
from svjax.likelihood.evaluate import (
    Likelihood,
    has_filter,
)
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.models.preparation import blank_data, check_one_series, prepare_data
from svjax.models.starts import prior_table
from svjax.results.posterior import Posterior
from svjax.runtime.devices import Device, working_on
from svjax.runtime.precision import float64, in_parallel, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.adaptation.templates import Simulate
from svjax_kernels.capabilities import CanReplicate, CanSimulate, HasEstimate, HasPaths
from svjax_kernels.densities.series import Series
from svjax_kernels.pytrees import Params

# Each day's log likelihood at each draw, and a replica of the data from each draw.

_PARTICLES = 2000


class Pointwise(NamedTuple):
    """As (draw, day). A panel's replicas have a last axis for the series."""

    log_likelihood: np.ndarray
    replicas: np.ndarray | None
    given: str  # what each day's density is conditional on


@dataclass(frozen=True)
class _GivenPaths:
    process: HasPaths

    def __call__(self, key: Array, params: Params, series: Series, h: Array) -> tuple[Array, Array | None]:
        h = self.process.as_paths(params, h)
        return self.process.terms_given(params, series, h), self.process.replicate_given(
            key, params, series, h
        )


@dataclass(frozen=True)
class _Replicate:
    process: CanReplicate | CanSimulate

    def __call__(self, key: Array, params: Params, series: Series) -> Array:
        if isinstance(self.process, CanReplicate):
            return self.process.replicate(key, params, series).reshape(-1)
        return self.process.draw_series(
            key, params, series._replace(observed=series.live, moves=series.live)
        ).y


def _each(function: Any, arguments: list[tuple[Any, ...]]) -> Any:
    with float64():
        program = Runner().compile(function, *arguments[0], optimisation="light")
    return jax.tree.map(lambda *rows: np.stack(rows), *in_parallel(lambda row: program(*row), arguments))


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
        rows = [
            (key, params, series, h.astype(float)) for key, params, h in zip(keys, values, paths, strict=True)
        ]
        terms, replicas = _each(_GivenPaths(model.process), rows)
        return Pointwise(terms, replicas, "the earlier days, the parameters and the log variances")
    replicas = None
    if isinstance(model.process, CanReplicate | CanSimulate):
        replicas = _each(
            _Replicate(model.process),
            [(key, params, series) for key, params in zip(keys, values, strict=True)],
        )
    return Pointwise(
        Likelihood(model, data, particles=_PARTICLES).terms(values, fit.seed),
        replicas,
        "the earlier days and the parameters",
    )


# A fit with the groups that ArviZ's `loo`, `compare` and predictive plots read; and simulation from the prior.

_CHEAP_DRAWS = 4000
_DEAR_DRAWS = 1000


def _thinned(fit: Posterior, kept: slice) -> Posterior:
    draws, stats = ({name: v[:, kept] for name, v in part.items()} for part in (fit.draws, fit.sample_stats))
    has_every_path = fit.paths is not None and not fit.model.inputs.is_panel
    return replace(
        fit,
        draws=draws,
        sample_stats=stats,
        paths=fit.paths[:, kept] if has_every_path else fit.paths,  # type: ignore[index]
    )


def has_paths(model: Model) -> bool:
    """Whether it has a likelihood given its log variances."""
    return hasattr(model.process, "terms_given")


def _with_paths(fit: Posterior, each: int) -> Posterior:
    """A fit that did not keep its paths draws again, from where it stands."""
    if fit.paths is not None:
        return fit
    options = replace(
        options_of(fit), draws=min(each, fit.shape[1]), keep_paths=True, superchains=None, progress=False
    )
    return draw_posterior(
        fit.model, fit.data, Plan.checked(fit.model, fit.data, options, fit.typical_values())
    )


def _draws_and_paths(fit: Posterior, draws: int | None) -> tuple[Posterior, np.ndarray | None]:
    usual = _CHEAP_DRAWS if has_filter(fit.model) else _DEAR_DRAWS
    each = max((usual if draws is None else check_count("draws", draws)) // fit.shape[0], 1)
    if fit.model.inputs.is_panel:
        paths: Any = fit.paths
        if len(paths) < fit.shape[0]:
            raise InputError(
                f"this fit kept the paths of only {len(paths)} of its chains; fit it with keep_paths=True"
            )
        return _thinned(fit, slice(fit.path_thin - 1, None, fit.path_thin)), np.concatenate(list(paths))
    fit = _with_paths(fit, each) if has_paths(fit.model) else fit
    fit = _thinned(fit, slice(None, None, -(-fit.shape[1] // each)))
    if not has_paths(fit.model):
        return fit, None
    return fit, np.reshape(fit.paths, (-1, fit.data.days, len(fit.model.volatility_names))).swapaxes(1, 2)  # type: ignore[arg-type]


def to_predictive_arviz(fit: Posterior, draws: int | None) -> Any:
    import xarray as xr

    from svjax.results.storage import arviz_groups, as_arviz

    if fit.model.inputs.is_panel and not has_paths(fit.model):
        raise InputError(
            f"{fit.model} has no pointwise likelihood to keep; rank such models by svjax.backtest"
        )
    if isinstance(fit.model.process, HasEstimate):
        raise InputError(
            "a Nonlinear model's likelihood is only estimated, so it has no pointwise values to keep"
        )
    fit, paths = _draws_and_paths(fit, draws)
    terms, replicas, given = pointwise(fit, paths)
    groups = arviz_groups(fit)
    is_scored = fit.data.y.notna().to_numpy().reshape(fit.data.days, -1).any(axis=1)
    if (fit.model.inputs.is_panel or not fit.model.inputs.are_returns) and len(terms) > 1:
        # The days that a diffuse start or a lag uses up have no density.
        is_scored &= np.ptp(terms, axis=0) > 1e-12
    observed = groups["observed_data"] = groups["observed_data"].isel(time=is_scored)
    run = {axis: groups["sample_stats"][axis].to_numpy() for axis in ("chain", "draw")}

    def group(values: np.ndarray, **attributes: str) -> xr.Dataset:
        shaped = values[:, is_scored].reshape(*fit.shape, -1, *values.shape[2:])
        axes = (*run, "time", "series")[: shaped.ndim]
        return xr.Dataset({"y": (axes, shaped)}, {**run, "time": observed["time"].to_numpy()}, attributes)

    groups["log_likelihood"] = group(terms, given=given)
    if replicas is not None:
        groups["posterior_predictive"] = group(replicas)
    return as_arviz(groups)


@dataclass(frozen=True, eq=False)
class PriorSimulation:
    """The result of `svjax.simulate_prior`.

    Attributes:
        params: each free parameter's draws, by name.
        y: a series from each draw, as (draw, day). A `Custom` model has none without `simulate`.
    """

    params: Mapping[str, np.ndarray]
    y: np.ndarray | None


def simulate_prior(
    model: Model,
    y: TableLike | None = None,
    *,
    n: int | None = None,
    draws: int = 200,
    x: TableLike | None = None,
    w: TableLike | None = None,
    seed: int = 0,
    device: Device = "auto",
) -> PriorSimulation:
    """Draw parameters from the priors, and a series from each draw, to see what the priors imply.

    Args:
        y: the series whose scale the default priors follow, and whose length is the default `n`. Without it that
            scale is 1.
        n: the days in a series. By default as many as `y` or the regressors have, or else 1,000.
    """
    check_one_series(model, "simulate_prior")
    draws = check_count("draws", draws)
    generator = np.random.default_rng(check_seed(seed))
    data = blank_data(model, n, x=x, w=w)
    if y is not None:
        stand_in: dict[str, Any] = (
            {"measured": 1 + np.arange(len(as_pandas(y))) % 2} if "measured" in model.inputs.required else {}
        )
        data = prepare_data(model, y, x=x, w=w, **stand_in)
    table: Values = prior_table(model, data, generator, draws)
    params = {p.name: table[p.name] for p in model.free_parameters(data)}
    if not isinstance(model.process, CanSimulate):
        return PriorSimulation(params, None)
    if n is not None and n != data.days and (x is not None or w is not None):
        raise InputError(f"n is {n}, but the regressors have {data.days} rows")
    blank = replace(
        data, y=pd.Series(np.resize([1.0, -1.0], n or data.days)), measured=None, code_fingerprint=()
    )
    with working_on(device, draws), float64():
        words = key_words(generator.integers(2**63, size=draws).tolist())
        series = model.series(blank, blank.days)
        simulate = Simulate(model.process)
        return PriorSimulation(params, np.array(Runner().call(simulate, words, table, series)[0]))
