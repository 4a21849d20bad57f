"""`svjax.log_likelihood`: the density of the data, with every latent variable integrated out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from scipy import special

from svjax.data.labels import TableLike, label
from svjax.data.series import Data
from svjax.diagnostics.summaries import bands_on_grid
from svjax.exceptions import InputError, check_choice, check_count, check_seed, warn
from svjax.likelihood.calling import as_key, is_traced, traced_problem
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.models.preparation import data_to_evaluate
from svjax.runtime.devices import Device, working_on
from svjax.runtime.precision import as_the_kernels_assume, float64, in_parallel, make_key
from svjax.runtime.programs import Runner
from svjax.runtime.tracing import without_gradient
from svjax_kernels.capabilities import HasFilter, HasPaths
from svjax_kernels.densities.series import Series
from svjax_kernels.filters import particle
from svjax_kernels.filters.daily import Daily, Today
from svjax_kernels.filters.particle import moments, resample
from svjax_kernels.platforms import batched
from svjax_kernels.pytrees import Method, Params

if TYPE_CHECKING:
    from svjax.families.sv.grid import Grid, OnGrid

_FILTERS = 8
_MOST_SPREAD = 2  # of their log likelihoods, beyond which their mean is unreliable
TRACED_POINTS = 256  # of a grid whose size cannot follow the parameters


class Estimate(NamedTuple):
    """A number with its Monte Carlo standard error, which is zero if the number is exact."""

    value: float
    std_error: float

    def __float__(self) -> float:
        return self.value


def log_mean(log_values: np.ndarray) -> Estimate:
    """The log of the mean of independent, unbiased estimates."""
    value = float(special.logsumexp(log_values) - math.log(len(log_values)))
    if not math.isfinite(value):
        return Estimate(value, math.nan)
    return Estimate(value, float(np.exp(log_values - value).std(ddof=1) / math.sqrt(len(log_values))))


def has_filter(model: Model) -> bool:
    """Whether a recursion gives the likelihood with no grid and no particles."""
    return isinstance(model.process, HasFilter)


def has_paths(model: Model) -> bool:
    """Whether its likelihood is known only given its log variances."""
    return isinstance(model.process, HasPaths)


def require_likelihood(model: Model, what: str) -> None:
    if not has_filter(model) and not model.inputs.are_returns:
        raise InputError(
            f"{what} needs the likelihood with every latent state summed out, which no filter gives for {model}"
        )


def _is_exact(model: Model, method: str | None) -> bool:
    """It refuses a method that the model does not have."""
    require_likelihood(model, "log_likelihood")
    is_exact = method in (None, "exact") and (has_filter(model) or grid_refusal(model) is None)
    if method == "exact" and not is_exact:
        raise InputError(f"{model} has no exact filter; method='particle' estimates its likelihood")
    if not (is_exact or model.inputs.are_returns):
        raise InputError(f"{model} has an exact filter, and no particle one")
    return is_exact


@dataclass(frozen=True)
class Likelihood:
    """Of a model's data, with every latent variable summed out: by a recursion, on a grid, or by particles."""

    model: Model
    data: Data
    method: str | None = None  # as in `log_likelihood`
    particles: int = 5000

    def __post_init__(self) -> None:
        _is_exact(self.model, self.method)

    @property
    def is_exact(self) -> bool:
        return _is_exact(self.model, self.method)

    def _by_recursion(self, draws: list[Values]) -> np.ndarray:
        with float64():
            series = jax.device_put(self.model.series(self.data, self.model.padded_length(self.data.days)))
            program = Runner().compile(Method(self.model.process, "log_likelihood_terms"), draws[0], series)
            return np.array([np.asarray(program(values, series))[: self.data.days] for values in draws])

    def _on_grids(self, draws: list[Values]) -> list[np.ndarray | None]:
        """None where no grid will do. The others are no coarser than the first, so that most share its program."""

        def run(values: Values, least_points: int = 0) -> Gridded | None:
            with suppress(GridTooFine):
                return run_grid(self.model, self.data, values, least_points)
            return None

        def terms(found: Gridded | None) -> np.ndarray | None:
            return None if found is None else np.asarray(found.result.log_likelihood_terms)[: self.data.days]

        first = run(draws[0])
        points = first.grid.points if first else 0
        return [terms(first), *in_parallel(lambda values: terms(run(values, points)), draws[1:])]

    def by_particles(self, draws: list[Values], seed: int, quiet: bool = False) -> np.ndarray:
        guide = "auxiliary" if self.method == "auxiliary" else None
        return run_particles(
            self.model, self.data, draws, self.particles, seed, guide=guide, quiet=quiet
        ).log_likelihood_term

    def terms(self, draws: list[Values], seed: int, quiet: bool = False) -> np.ndarray:
        """As (draw, day). Unless it is exact, the exponential of a row's sum is an unbiased estimate."""
        if not self.is_exact:
            return self.by_particles(draws, seed, quiet)
        if has_filter(self.model):
            return self._by_recursion(draws)
        rows = self._on_grids(draws)
        too_fine = [values for values, row in zip(draws, rows, strict=True) if row is None]
        estimates = iter(self.by_particles(too_fine, seed, quiet) if too_fine else ())
        return np.array([next(estimates) if row is None else row for row in rows])

    def __call__(self, values: Values, seed: int) -> Estimate:
        if self.is_exact and has_filter(self.model):
            return Estimate(float(self._by_recursion([values]).sum()), 0.0)
        if self.is_exact:
            with nullcontext() if self.method else suppress(GridTooFine):
                return Estimate(
                    float(run_grid(self.model, self.data, values).result.log_likelihood_terms.sum()), 0.0
                )
        totals = self.by_particles([values] * _FILTERS, seed).sum(axis=1)
        estimate = log_mean(totals)
        if (
            math.isfinite(estimate.value)
            and (spread := float(np.std(np.maximum(totals, -1e100), ddof=1))) > _MOST_SPREAD
        ):
            warn(
                f"independent particle filters differ by {spread:.1f} in log likelihood, so it may be too "
                "low; raise particles"
            )
            return estimate._replace(std_error=spread)
        return estimate


def traced_exactly(model: Model, values: Params, series: Series, points: int = TRACED_POINTS) -> Array:
    if has_filter(model):
        return jnp.sum(model.process.log_likelihood_terms(values, series))
    return model.process.grid(points).log_likelihood(values, series)


def _traced_estimate(
    model: Model, values: Params, series: Series, method: str | None, particles: int, key: Array
) -> tuple[Array, Array]:
    if _is_exact(model, method):
        return traced_exactly(model, values, series), jnp.zeros(())
    values = without_gradient(values, "a built-in model's particle likelihood has no consistent gradient")
    run = _Filter(model.process, particles, "auxiliary" if method == "auxiliary" else None, False, 0)
    totals = batched(
        lambda stream: run(key, stream, values, series).log_likelihood_term.sum(), jnp.arange(_FILTERS)
    )
    value = jax.nn.logsumexp(totals) - math.log(_FILTERS)
    spread = jnp.std(totals, ddof=1)
    return value, jnp.where(
        spread > _MOST_SPREAD, spread, jnp.exp(totals - value).std(ddof=1) / math.sqrt(_FILTERS)
    )


def log_likelihood(
    model: Model,
    params: Mapping[str, ArrayLike],
    y: TableLike,
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
    method: str | None = None,
    particles: int = 5000,
    seed: int | Array = 0,
    zeros: str = "auto",
    device: Device = "auto",
) -> Estimate:
    """The log likelihood of `params`, which holds every parameter that the model does not fix.

    Under `jit` or `vmap` the result holds JAX arrays, `seed` may be a key, and a grid has 256 points, as in
    `pure.log_likelihood`. Only an exact likelihood has a gradient.

    Args:
        method: "exact", by a grid or a recursion; "particle"; or "auxiliary", the auxiliary particle filter.
            By default, "exact" where the model allows it.
        particles: in each of the eight independent filters whose spread gives the standard error.
    """
    check_choice("method", method, (None, "exact", "particle", "auxiliary"))
    particles = check_count("particles", particles, 2)
    if is_traced():
        with as_the_kernels_assume():
            values, series, valid = traced_problem(model, params, y, zeros, x=x, w=w, measured=measured)
            value, error = _traced_estimate(model, values, series, method, particles, as_key(seed))
            return Estimate(valid * value, valid * error)  # type: ignore[arg-type]
    seed = check_seed(seed)  # type: ignore[arg-type]
    data = data_to_evaluate(model, y, zeros, x=x, w=w, measured=measured)
    with working_on(device):
        return Likelihood(model, data, method, particles)(model.complete(params, data), seed)


# Choosing a grid that holds the log variance, and running the grid filter on it.

_MAX_POINTS = 2048


@runtime_checkable
class HasGrid(Protocol):
    """Its log variance may be summed out on a grid."""

    def grid_refusal(self) -> str | None:
        """The part of the model that prevents it, if there is one."""

    def grid(self, points: int, with_cdf: bool = False) -> Grid: ...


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


# Running a particle filter on one of the library's own models of returns.

_COLLAPSED_ESS = 2.5
_FARTHEST = 7  # standard deviations of the log variance that a cloud keeps in reach


def warn_if_collapsed(ess: np.ndarray, index: pd.Index, particles: int) -> None:
    if (collapsed := np.flatnonzero(~(ess >= min(_COLLAPSED_ESS, particles / 10)))).size:
        day = collapsed[0]
        others = f" and on {collapsed.size - 1} later days" if collapsed.size > 1 else ""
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

    def _braced(self, params: Params, old: Today, log_weights: Array, *_: object) -> Array:
        """Spreads half of the cloud evenly over the upper tail of the log variance, where a crash will need it."""
        h = jnp.nan_to_num(self.process.today_log_variance(params, old))
        spread = moments(h, jnp.exp(log_weights))
        height = jnp.clip((h - spread["mean"]) * jax.lax.rsqrt(spread["variance"] + 1e-12), 0, _FARTHEST)
        rarity = height**2 / 2
        return jnp.logaddexp(0, rarity - jax.nn.logsumexp(log_weights + rarity))

    def __call__(self, key: Array, stream: Array, params: Params, series: Series) -> particle.Day:
        key = jax.random.fold_in(key, stream)

        def store(state: Today, weights: Array) -> Array | None:
            if not self.picks:
                return None
            return self.process.today_log_variance(params, state)[resample(key, weights, self.picks)]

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
