"""`svjax.mle`: maximum likelihood, with standard errors from the Hessian."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_count, check_seed, listed, warn
from svjax.inference.gridding import GridTooFine, run_grid
from svjax.inference.likelihood import has_filter
from svjax.inference.optimising import Surface
from svjax.inference.preparation import prepare_data
from svjax.inference.runtime import Clock, float64
from svjax.models.base import Model
from svjax.models.parameters import Values, by_label, check_names
from svjax.models.sv import SV
from svjax.results.mle import MLE
from svjax.statespace.linear_models import ARMA
from svjax_kernels.densities.quasi import QuasiLikelihood
from svjax_kernels.densities.space import Space

_REGRIDS = 4
_MAX_REFINEMENT = 3  # of a grid whose kernel is rebuilt every day, at a cost of the square of its points
_WORTH_A_CLIMB = 20  # how far below the best optimum a rival start may lie
_QUASI_OPTIONS = {"errors", "stationary", "dynamics"}


def _check_method(model: Model, data: Data, method: str) -> None:
    check_choice("method", method, ("bfgs", "em", "quasi"))
    if method == "quasi":
        if not isinstance(model, SV):
            raise InputError(f"method='quasi' is for SV models, not {model}")
        parts = {*model.chosen_options(), *data.extras} - _QUASI_OPTIONS - {"w"}
        if parts or model.dynamics not in ("ar1", "random-walk"):
            raise InputError(
                f"method='quasi' sees only log y², so it cannot take {listed(sorted(parts) or [model.dynamics])}"
            )
    elif reason := model.why_no_mle():
        raise InputError(f"mle cannot take {model}: {reason}. svjax.fit estimates it exactly")
    elif method == "em" and (isinstance(model, ARMA) or not hasattr(model.law, "expectations")):
        reason = (
            "its states fix the data, so EM could not move" if isinstance(model, ARMA) else "it has no E step"
        )
        raise InputError(f"method='em' cannot take {model}: {reason}. Use method='bfgs'")


def _values(space: Space, flat: np.ndarray) -> Values:
    return {block.name: flat[space.where(block.name)].reshape(block.shape) for block in space.blocks}


def _best_of(
    surface: Surface, theta: np.ndarray, starts: int, method: str, iterations: int, seed: int
) -> np.ndarray:
    """An optimum on a boundary may be a spike of an unbounded likelihood, so it wins only if it is stationary."""
    climb = surface.expect_and_maximise if method == "em" else surface.climb
    scatter = np.random.default_rng(seed).normal(size=(starts, len(theta))) * (np.arange(starts) > 0)[:, None]
    tops = [climb(start, iterations) for start in theta + 0.7 * scatter if np.isfinite(surface(start).value)]
    if not tops:
        raise InputError("the likelihood is not finite at the starting values; give others with start=")
    points = [surface(top) for top in tops] if tops[1:] else []
    ranks = [
        (np.abs(point.gradient).max() < 0.1, np.nan_to_num(point.value, nan=-np.inf)) for point in points
    ]
    return tops[ranks.index(max(ranks))] if ranks else tops[0]


def _search(
    model: Model, data: Data, first: Values, method: str, starts: int, iterations: int, seed: int
) -> tuple[Surface, np.ndarray]:
    space, series = model.space(data, flat=True), model.series(data, model.padded_length(data.days))
    theta = np.asarray(Clock().call(Space.unconstrain, space, first))
    if not np.isfinite(theta).all():
        raise InputError("start must lie strictly inside each parameter's range")
    if method == "quasi" or has_filter(model):
        surface = Surface(QuasiLikelihood(model.law) if method == "quasi" else model.law, space, series)
        theta = _best_of(surface, theta, starts, method, iterations, seed) if space.size else theta
        if rival := model.rival_start(data, model.starting_values(data, flat=True)):
            other, best = np.asarray(Clock().call(Space.unconstrain, space, rival)), surface(theta).value
            if (
                surface(other).value > best - _WORTH_A_CLIMB
                and surface(other := surface.climb(other, iterations)).value > best
            ):
                theta = other
        return surface, theta
    # The grid that suits the start may not hold the estimate, so it is chosen again until it does.
    planned = run_grid(model, data, first)
    rebuilt = getattr(model, "leverage", False) or data.w is not None
    most_points = _MAX_REFINEMENT * planned.grid.points if rebuilt else np.inf
    for _ in range(_REGRIDS):
        place: Any = {name: planned.values[name] for name in ("grid_centre", "grid_widest")}
        surface = Surface(planned.grid, replace(space, fixed={**space.fixed, **place}), series)
        theta = _best_of(surface, theta, starts, method, iterations, seed) if space.size else theta
        top, starts = surface(theta), 1
        try:
            planned = run_grid(model, data, {**first, **_values(space, top.params)}, planned.grid.points)
        except GridTooFine:
            break
        if abs(planned.result.log_likelihood_terms.sum() - top.value) < 1e-3:
            return surface, theta
        if planned.grid.points > most_points:
            break
    warn(
        "the estimate runs towards sigma = 0 or |rho| = 1, where no grid holds the log variance, so it and "
        "its likelihood are imprecise; svjax.fit needs no grid"
    )
    return surface, theta


def _at_the_top(model: Model, data: Data, method: str, surface: Surface, theta: np.ndarray) -> MLE:
    point, space = surface(theta), surface.space
    information, jacobian, scores = surface.slopes(theta, point)
    inside = ~surface.flat_coordinates(theta, point, information)
    information, jacobian, scores = information[inside][:, inside], jacobian[:, inside], scores[:, inside]
    curved = bool(np.isfinite(information).all() and np.all(np.linalg.eigvalsh(information) > 0))
    inverse = np.linalg.inv(information) if curved else np.full_like(information, np.nan)
    shortfall = point.gradient[inside] @ inverse @ point.gradient[inside] / 2
    known = np.where(np.outer(inside, inside), 1, np.nan)
    covariance, robust = (
        known * (jacobian @ c @ jacobian.T) for c in (inverse, inverse @ scores.T @ scores @ inverse)
    )
    params = _values(space, point.params)
    labels = list(by_label(model.free_parameters(data), params))
    boundary = tuple(name for name, is_inside in zip(labels, inside, strict=True) if not is_inside)
    converged = curved and bool(shortfall < 1e-3)
    if not converged:
        cause = (
            f"the log likelihood could rise by about {shortfall:.2g} more"
            if curved
            else "its Hessian is not negative definite"
        )
        warn(
            f"the optimiser did not converge: {cause}. Raise max_iterations or starts, give start=, or "
            f"simplify the model"
        )
    if boundary:
        warn(
            f"the estimate of {listed(boundary)} is on a boundary, or is not identified, so it has no "
            f"standard error and "
            "the others' hold it fixed. Consider a simpler model, or svjax.fit"
        )
    return MLE(
        model=model,
        data=data,
        method=method,
        params={name: value.copy() if value.ndim else float(value) for name, value in params.items()},
        log_likelihood=point.value,
        # A quasi-likelihood's Hessian is not its information.
        errors=robust if method == "quasi" else covariance,
        robust_errors=robust,
        converged=converged,
        boundary=boundary,
    )


def mle(
    model: Model,
    y: Any,
    *,
    x: Any = None,
    w: Any = None,
    measured: Any = None,
    method: str = "bfgs",
    start: Mapping[str, Any] | None = None,
    starts: int | None = None,
    max_iterations: int = 500,
    seed: int = 0,
    zeros: str = "keep",
) -> MLE:
    """Maximise the likelihood of `model` over its parameters' ranges. Priors play no part.

    Args:
        method: "bfgs"; "em", for the ready state-space models; or "quasi", for SV by the Kalman filter on
            log y², with zeros left out.
        start: values to set out from, for some parameters or all.
        starts: how many searches to run: one from `start`, and the rest from points scattered about it. By
            default, several for the models that have local optima.
    """
    iterations, seed = check_count("max_iterations", max_iterations), check_seed(seed)
    data = prepare_data(model, y, "missing" if method == "quasi" else zeros, x=x, w=w, measured=measured)
    _check_method(model, data, method)
    starts = model.usual_starts if starts is None else check_count("starts", starts)
    first = model.starting_values(data, flat=True)
    if start is not None:
        names = [parameter.name for parameter in model.parameters(data)]
        check_names("start", start, names)
        first = model.complete({**{name: first[name] for name in names}, **start}, data)
    with float64(), np.errstate(all="ignore"):
        return _at_the_top(
            model, data, method, *_search(model, data, first, method, starts, iterations, seed)
        )
