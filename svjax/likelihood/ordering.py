"""Choosing what numbers a Markov model's regimes, so that the ordering does not cut the posterior."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from svjax.data.series import Data
from svjax.likelihood.maximum import Search, find_optimum, values_of
from svjax.models.base import Model
from svjax.models.starts import starting_values
from svjax.runtime.precision import float64
from svjax_kernels.processes.markov import transition_matrix

_CLEAR_SDS = 5.0


def ordered_at(model: Model, params: Mapping[str, Any], days: int) -> Model:
    """By the means if such a series would part them clearly, and otherwise by whichever it would part better."""
    if not model.needs_ordering:
        return model
    regimes: int = model.regimes  # type: ignore[attr-defined]
    means, sigmas = (np.array([params[f"{name}{j}"] for j in range(regimes)]) for name in ("mean", "sigma"))
    with float64():
        transition = np.asarray(transition_matrix(dict(params), regimes))
    visits = np.maximum(days * np.linalg.matrix_power(transition, 4096).mean(axis=0), 1)

    def separation(values: np.ndarray, variances: np.ndarray) -> float:
        order = np.argsort(values)
        return float(np.min(np.diff(values[order]) / np.sqrt(variances[order][1:] + variances[order][:-1])))

    by_mean = separation(means, sigmas**2 / visits)
    by_variance = separation(np.log(sigmas), 0.5 / visits)
    return replace(model, ordered_by="mean" if by_mean > min(by_variance, _CLEAR_SDS) else "variance")  # type: ignore[call-arg]


def ordered_for(model: Model, data: Data) -> Model:
    """The model with its ordering settled at the likelihood's highest point. Most models come back as they are."""
    if not model.needs_ordering:
        return model
    first = starting_values(model, data, flat=True)
    with float64(), np.errstate(all="ignore"):
        surface, theta, *_ = find_optimum(model, data, first, Search("bfgs", None, 200, 0))
        params = {**first, **values_of(surface.space, surface(theta).params)}
    return ordered_at(model, model.at_the_means(params, data), len(data.observed))
