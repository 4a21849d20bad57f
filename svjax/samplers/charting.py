"""Finding a chart: a centre and scale for the parameters, and a guide for the latent variables."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from svjax.exceptions import InputError
from svjax.models.parameters import Values
from svjax.runtime.precision import Clock
from svjax_kernels.samplers.chart import Chart, Position, Target

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_FIRST_REFINEMENTS = 12
_MAX_ROUNDS = 60
_MAX_MOVE = 0.5
_MAX_SD = 2.0
_SETTLED_SDS = 0.02


def _first_guide(target: Target, params: Any) -> tuple[Any, Array]:
    return target.first_guide(params)


def _refine_guide(target: Target, guide: Any, theta: Array) -> Any:
    return target.refine_guide(guide, theta)


def evaluate(clock: Clock, chart: Chart, position: Position) -> Any:
    """A BlackJAX state: the position, with its log density and gradient."""
    from svjax_kernels.samplers.transport import init

    return clock.prepare(init, chart, position)


def _covariance(objective: Objective, theta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The inverse curvature, made positive. Differencing the gradient spares compiling a Hessian."""
    nudge = 1e-5
    curvature = np.array(
        [(gradient - objective(theta + nudge * axis)[1]) / nudge for axis in np.eye(len(theta))]
    )
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature + curvature.T, posinf=0, neginf=0) / 2)
    return (vectors / np.maximum(np.abs(values), _MAX_SD**-2)) @ vectors.T


def _newton_step(objective: Objective, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    value, gradient = objective(theta)
    if not np.isfinite(value + gradient.sum()):
        raise InputError(
            "the posterior density is not finite at the starting values; check that the priors and "
            "fixed values suit the data's scale"
        )
    covariance = _covariance(objective, theta, gradient)
    move = covariance @ gradient
    move *= _MAX_MOVE / max(np.abs(move).max(), _MAX_MOVE)
    for _ in range(12):
        if objective(theta + move)[0] > value:
            return move, covariance
        move /= 2
    return 0 * move, covariance


def find_chart(clock: Clock, target: Target, start: Values) -> Chart:
    """Alternate Newton steps on the parameters with refinements of the guide, until both settle."""
    target = jax.device_put(target)
    guide, first = clock.prepare(_first_guide, target, start)
    theta, size = np.asarray(first), target.space.size
    zeros: Any = np.zeros(size)
    identity: Any = np.eye(size)
    noise = (
        tuple(np.random.default_rng(0).standard_normal((len(target.latent_shapes), *target.latent_shapes[0])))
        if target.latent_shapes
        else ()
    )
    # The latent coordinates are nearly standard normal, so an antithetic pair nearly integrates them out.
    probes = jax.device_put([noise, tuple(-part for part in noise)] if noise else [()])

    def objective(theta: Any) -> tuple[float, np.ndarray]:
        chart = Chart(target, guide, zeros, identity)
        states = [evaluate(clock, chart, Position(theta, probe)) for probe in probes]
        gradient = np.mean([np.asarray(state.logdensity_grad.parameters) for state in states], axis=0)
        return float(np.mean([float(state.logdensity) for state in states])), gradient

    def refined(guide: Any, times: int) -> Any:
        for _ in range(times if noise else 0):
            guide = clock.prepare(_refine_guide, target, guide, theta)
        return guide

    guide, covariance = refined(guide, _FIRST_REFINEMENTS), identity
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ROUNDS if size else 0):
            move, covariance = _newton_step(objective, theta)
            theta = theta + move
            guide = refined(guide, 3)
            if np.all(np.abs(move) < _SETTLED_SDS * np.sqrt(np.diag(covariance))):
                break
    centre: Any = theta
    scale: Any = np.linalg.cholesky(covariance)
    return Chart(target, guide, centre, scale)


def _daily_terms(chart: Chart, position: Position) -> Array:
    return chart.log_terms(position)[1]


def with_baseline(clock: Clock, chart: Chart) -> Chart:
    """The chart for float32, whose log density is measured from that of a typical point."""
    white: list[Any] = [
        np.random.default_rng(0).standard_normal(shape) for shape in chart.target.latent_shapes
    ]
    position = Position(0 * chart.centre, tuple(white))
    return replace(chart, baseline=np.asarray(clock.prepare(_daily_terms, chart, position)))


def refit_chart(chart: Chart, theta: np.ndarray, trust: float = 30.0) -> Chart:
    """Move the centre and scale towards those of the draws `theta`. The old ones count as `trust` draws."""
    if not theta.size:
        return chart
    share = len(theta) / (len(theta) + trust)
    centre, scale = np.asarray(chart.centre), np.asarray(chart.scale)
    covariance = share * np.atleast_2d(np.cov(theta.T, ddof=0)) + (1 - share) * scale @ scale.T
    factor: Any = np.linalg.cholesky(covariance)
    return replace(chart, centre=centre + share * (theta.mean(axis=0) - centre), scale=factor)


def carry_over(old: Chart, new: Chart, state: Any) -> Any:
    """The same point in a chart with a new centre and scale, which leave its log density as it was."""
    theta = np.asarray(old.centre) + np.asarray(old.scale) @ np.asarray(state.position.parameters)
    white = np.linalg.solve(np.asarray(new.scale), theta - np.asarray(new.centre))
    slope = new.scale.T @ np.linalg.solve(old.scale.T, np.asarray(state.logdensity_grad.parameters))
    return state._replace(
        position=state.position._replace(parameters=white),
        logdensity_grad=state.logdensity_grad._replace(parameters=slope),
    )


def starting_state(clock: Clock, chart: Chart, generator: np.random.Generator) -> Any:
    """An overdispersed draw from the chart's approximation, pulled in if the posterior has no density there."""
    shapes = [(chart.target.space.size,), *chart.target.latent_shapes]
    white: list[Any] = [generator.standard_normal(shape) for shape in shapes]
    for shrink in (1.0, 0.5, 0.1, 0.0):
        state = evaluate(
            clock, chart, Position(2 * shrink * white[0], tuple(shrink * part for part in white[1:]))
        )
        if np.isfinite(float(state.logdensity)):
            break
    return state
