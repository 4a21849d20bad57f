"""The deviance information criterion, on the likelihood with the latent path integrated out."""

import math
from typing import NamedTuple

import numpy as np

from svjax.evidence.averages import variance_of_mean
from svjax.evidence.parameter_space import ParameterSpace
from svjax.exceptions import check_count, check_seed
from svjax.likelihood.evaluate import evaluate_likelihood, require_likelihood
from svjax.results.posterior import Posterior


class DIC(NamedTuple):
    """Lower is better. The standard error is the Monte Carlo one."""

    value: float
    std_error: float
    effective_parameters: float


def dic(fit: Posterior, draws: int | None, particles: int, seed: int) -> DIC:
    """The plug-in point is the posterior mean in unconstrained coordinates, which is always a valid one."""
    require_likelihood(fit.model, "dic")
    points = ParameterSpace(fit, check_seed(seed), check_count("particles", particles, 2))
    thetas = points.posterior(
        (2000 if points.is_cheap else 100) if draws is None else check_count("draws", draws, 8)
    )
    logs = points.log_likelihood(points.values(np.concatenate(list(thetas)))[0], True).reshape(
        len(thetas), -1
    )
    centre = points.values(points.posterior(8000).mean(axis=(0, 1))[None])[0][0]
    at_centre = evaluate_likelihood(fit.model, fit.data, centre, None, 5 * particles, seed)
    effective = 2 * (at_centre.value - float(logs.mean()))
    error = math.sqrt(16 * variance_of_mean(logs) + 4 * at_centre.std_error**2)
    return DIC(2 * effective - 2 * at_centre.value, error, effective)
