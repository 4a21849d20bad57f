"""`svjax.log_likelihood`: the density of the data, with every latent variable integrated out."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_count, check_seed, warn
from svjax.likelihood.grid import GridTooFine, grid_refusal, run_grid
from svjax.likelihood.particles import run_particles
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.models.preparation import data_to_evaluate
from svjax.runtime.devices import Device, working_on
from svjax.runtime.precision import float64
from svjax.runtime.programs import Runner
from svjax_kernels.capabilities import HasFilter, HasPaths
from svjax_kernels.pytrees import Method

_FILTERS = 8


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


def exact_log_likelihood(model: Model, data: Data, values: Values, least_points: int = 0) -> float:
    if not has_filter(model):
        return float(run_grid(model, data, values, least_points).result.log_likelihood_terms.sum())
    with float64():
        series = model.series(data, model.padded_length(data.days))
        return float(
            np.sum(np.asarray(Runner().call(Method(model.process, "log_likelihood_terms"), values, series)))
        )


def evaluate_likelihood(
    model: Model, data: Data, values: Values, method: str | None = None, particles: int = 5000, seed: int = 0
) -> Estimate:
    require_likelihood(model, "log_likelihood")
    exact = has_filter(model) or grid_refusal(model) is None
    if method == "exact" and not exact:
        raise InputError(f"{model} has no exact filter; method='particle' estimates its likelihood")
    if method in (None, "exact") and exact:
        try:
            return Estimate(exact_log_likelihood(model, data, values), 0.0)
        except GridTooFine:
            if method:
                raise
    if not model.inputs.are_returns:
        raise InputError(f"{model} has an exact filter, and no particle one")
    days = run_particles(
        model,
        data,
        [values] * _FILTERS,
        particles,
        seed,
        guide="auxiliary" if method == "auxiliary" else None,
    )
    totals = days.log_likelihood_term.sum(axis=1)
    estimate = log_mean(totals)
    if math.isfinite(estimate.value) and (spread := float(np.std(np.maximum(totals, -1e100), ddof=1))) > 2:
        warn(
            f"independent particle filters differ by {spread:.1f} in log likelihood, so it may be too "
            f"low; raise particles"
        )
        return estimate._replace(std_error=spread)
    return estimate


def log_likelihood(
    model: Model,
    params: Mapping[str, Any],
    y: Any,
    *,
    x: Any = None,
    w: Any = None,
    measured: Any = None,
    method: str | None = None,
    particles: int = 5000,
    seed: int = 0,
    zeros: str = "auto",
    device: Device = "auto",
) -> Estimate:
    """The log likelihood of `params`, which holds every parameter that the model does not fix.

    Args:
        method: "exact", by a grid or a recursion; "particle"; or "auxiliary", the auxiliary particle filter.
            By default, "exact" where the model allows it.
        particles: in each of the eight independent filters whose spread gives the standard error.
    """
    check_choice("method", method, (None, "exact", "particle", "auxiliary"))
    particles = check_count("particles", particles, 2)
    seed = check_seed(seed)
    data = data_to_evaluate(model, y, zeros, x=x, w=w, measured=measured)
    with working_on(device):
        return evaluate_likelihood(model, data, model.complete(params, data), method, particles, seed)
