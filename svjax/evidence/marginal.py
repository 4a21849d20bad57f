"""The marginal likelihood, by the default bridge or by one of the papers' methods, and the DIC."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from svjax.evidence.bridging import bridge_from_normal, chib
from svjax.evidence.parameter_space import Ellipse, ParameterSpace, bridge, log_average, variance_of_mean
from svjax.exceptions import check_choice, check_count, check_seed, warn
from svjax.likelihood.evaluate import Estimate, Likelihood, has_paths, require_likelihood
from svjax.models.starts import draw_from_prior
from svjax.results.posterior import Posterior
from svjax_kernels.capabilities import HasDynamics, HasPaths, HasVolatilityJumps

_DEGREES = 6
_GEWEKE_MASS = 0.9
_LEAST_EFFECTIVE = 20
_DOUBTFUL_ERROR = 0.5


def _count(points: ParameterSpace, draws: int | None) -> int:
    return draws or (4000 if points.is_cheap else 400)


def _weights_average(log_weights: np.ndarray, method: str) -> Estimate:
    if not (effective := 1 / np.sum(special.softmax(np.nan_to_num(log_weights)) ** 2)) >= _LEAST_EFFECTIVE:
        warn(
            f"method={method!r} rests on {effective:.1f} effective draws, so both the value and its standard error "
            "are unreliable. Raise draws, or use the default method"
        )
    return log_average(log_weights)


def _shape_and_draws(points: ParameterSpace, count: int, degrees: float | None) -> tuple[Ellipse, np.ndarray]:
    """Each chain's first half shapes the ellipse, so that it is independent of the draws from the second."""
    thetas = points.posterior(8000)
    half = thetas.shape[1] // 2
    size = thetas.shape[2]
    stride = max(len(thetas) * half // count, 1)
    return Ellipse(thetas[:, :half].reshape(-1, size), degrees), thetas[:, half::stride]


def _bridge(points: ParameterSpace, draws: int | None) -> Estimate:
    process = points.fit.model.process
    # A path with leaps is too far from any normal, and tempered chains seldom add or remove one.
    if isinstance(process, HasDynamics | HasPaths) and not isinstance(process, HasVolatilityJumps):
        return bridge_from_normal(points.fit, draws, points.seed)
    if not points.is_cheap:
        # A bridge needs the likelihood itself. Importance sampling needs only an unbiased estimate.
        return _importance(points, draws)
    ellipse, thetas = _shape_and_draws(points, _count(points, draws), None)
    proposed, drawn = (
        points.log_joint(rows) - ellipse.log_density(rows)
        for rows in (ellipse.draw(points.generator, _count(points, draws)), np.concatenate(list(thetas)))
    )
    return bridge([proposed, drawn.reshape(len(thetas), -1)])


def _importance(points: ParameterSpace, draws: int | None) -> Estimate:
    ellipse = Ellipse(np.concatenate(list(points.posterior(8000))), _DEGREES)
    thetas = ellipse.draw(points.generator, _count(points, draws))
    return _weights_average(points.log_joint(thetas) - ellipse.log_density(thetas), "importance")


def _prior(points: ParameterSpace, draws: int | None) -> Estimate:
    values = draw_from_prior(points.fit.model, points.fit.data, points.generator, _count(points, draws))
    # The prior roams too widely for a grid.
    return _weights_average(
        points.log_likelihood(values) if points.is_cheap else points.by_particles(values), "prior"
    )


def _gelfand_dey(points: ParameterSpace, draws: int | None) -> Estimate:
    """With Geweke's truncated normal."""
    ellipse, thetas = _shape_and_draws(points, _count(points, draws), None)
    rows = np.concatenate(list(thetas))
    inside = np.sum(ellipse.whiten(rows) ** 2, axis=1) < special.chdtri(ellipse.size, 1 - _GEWEKE_MASS)
    logs = np.full(len(rows), -np.inf)
    logs[inside] = (
        ellipse.log_density(rows[inside]) - np.log(_GEWEKE_MASS) - points.log_joint(rows[inside], True)
    )
    value, error = _weights_average(logs.reshape(len(thetas), -1), "gelfand-dey")
    return Estimate(-value, error)


def _harmonic_mean(points: ParameterSpace, draws: int | None) -> Estimate:
    warn(
        "the harmonic mean usually has infinite variance and comes out too high, whatever its standard error says"
    )
    thetas = points.posterior(_count(points, draws))
    logs = points.log_likelihood(points.values(np.concatenate(list(thetas)))[0], True)
    value, error = log_average(-logs.reshape(len(thetas), -1))
    return Estimate(-value, error)


_METHODS = {
    "bridge": _bridge,
    "chib": chib,
    "importance": _importance,
    "gelfand-dey": _gelfand_dey,
    "prior": _prior,
    "harmonic-mean": _harmonic_mean,
}


def log_marginal_likelihood(
    fit: Posterior, method: str, draws: int | None, particles: int, seed: int
) -> Estimate:
    check_choice("method", method, _METHODS)
    draws = None if draws is None else check_count("draws", draws, 32)
    if method != "bridge" or not has_paths(fit.model):
        require_likelihood(fit.model, f"method={method!r}")
    points = ParameterSpace(fit, check_seed(seed), check_count("particles", particles, 2))
    if not fit.parameter_draws and not has_paths(fit.model):
        return Likelihood(fit.model, fit.data)(fit.model.complete({}, fit.data), seed)
    estimate = _METHODS[method](points, draws)
    if method in ("bridge", "chib") and not estimate.std_error < _DOUBTFUL_ERROR:
        warn(
            f"the log marginal likelihood has a standard error of {estimate.std_error:.2g}; raise draws, or particles"
        )
    return estimate


# The deviance information criterion, on the likelihood with the latent path integrated out.


class DIC(NamedTuple):
    """Lower is better. The standard error is the Monte Carlo one."""

    value: float
    std_error: float
    effective_parameters: float


def deviance_criterion(fit: Posterior, draws: int | None, particles: int, seed: int) -> DIC:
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
    at_centre = Likelihood(fit.model, fit.data, particles=5 * particles)(centre, seed)
    effective = 2 * (at_centre.value - float(logs.mean()))
    error = math.sqrt(16 * variance_of_mean(logs) + 4 * at_centre.std_error**2)
    return DIC(2 * effective - 2 * at_centre.value, error, effective)
