"""`svjax.mle`: maximum likelihood, with standard errors from the Hessian."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from svjax.api.results.estimate import MLE
from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_count, check_seed, listed, warn_all
from svjax.likelihood.maximum import Optimum, Search, find_optimum, values_of
from svjax.likelihood.ordering import ordered_for
from svjax.models.base import Model
from svjax.models.parameters import Values, by_label, check_names, satisfies
from svjax.models.preparation import check_one_series, prepare_data, without_empty_end
from svjax.models.starts import starting_values
from svjax.runtime.devices import Device, working_on
from svjax.runtime.precision import float64
from svjax_kernels.capabilities import HasDynamics, HasExpectations

# a rival optimum's shortfall, and its squared distance in standard errors
_CLOSE = 0.5
_APART = 25.0
_QUASI_OPTIONS = {"errors", "stationary", "dynamics"}


def _check_method(model: Model, data: Data, method: str) -> None:
    check_choice("method", method, ("bfgs", "em", "quasi"))
    process = model.process
    options = model.chosen_options()
    if method == "quasi":
        if not isinstance(process, HasDynamics):
            raise InputError(f"method='quasi' is for SV models, not {model}")
        parts = {*options, *data.extras} - _QUASI_OPTIONS - {"w"}
        if options.get("errors", "t") not in ("t", "ged"):
            parts.add(f"errors={options['errors']}")
        if parts or options.get("dynamics", "random-walk") != "random-walk":
            raise InputError(
                f"method='quasi' sees only log y², so it cannot take {listed(sorted(parts) or [options['dynamics']])}"
            )
    elif reason := model.why_no_mle():
        raise InputError(f"mle cannot take {model}: {reason}. svjax.fit estimates it exactly")
    elif method == "em" and not (isinstance(process, HasExpectations) and process.has_noise):
        has_step = isinstance(process, HasExpectations)
        reason = "its states fix the data, so EM could not move" if has_step else "it has no E step"
        raise InputError(f"method='em' cannot take {model}: {reason}. Use method='bfgs'")


def _boundary_doubts(model: Model, params: Values, boundary: tuple[str, ...]) -> list[str]:
    if not boundary:
        return []
    values = {**model.fixed_values, **params}
    cause = "is on a boundary, or is not identified"
    for constraint in model.constraints():
        nearer = replace(constraint, limit=constraint.limit - 1e-4)
        if set(constraint.names) & set(boundary) and not np.all(satisfies(nearer, values)):
            edge = re.sub("[<≥]", "=", constraint.text)
            cause = f"is on the boundary {edge}" + (f" ({constraint.reason})" if constraint.reason else "")
    return [
        f"the estimate of {listed(boundary)} {cause}, so it has no standard error and the others' hold it fixed. "
        "Consider a simpler model, or svjax.fit"
    ]


def _rival_doubts(optimum: Optimum, labels: list[str], errors: np.ndarray) -> list[str]:
    """Another optimum that is nearly as high, far off, and across a valley."""
    top = optimum.surface(optimum.theta)
    for theta in optimum.others:
        other = optimum.surface(theta)
        distances = np.nan_to_num((other.params - top.params) ** 2 / np.diag(errors))
        if 0 <= top.value - other.value < _CLOSE and distances.max() > _APART:
            place = int(distances.argmax())
            between = optimum.surface((theta + optimum.theta) / 2)
            if between.value < other.value - 0.5:
                return [
                    f"the likelihood has a second mode, only {top.value - other.value:.2g} lower, with {labels[place]} "
                    f"at {other.params[place]:.3g} in place of {top.params[place]:.3g}; the errors leave it out"
                ]
    return []


def _at_the_top(model: Model, data: Data, method: str, optimum: Optimum) -> MLE:
    surface = optimum.surface
    theta = optimum.theta
    doubts = []
    point = surface(theta)
    space = surface.space
    information, jacobian, scores = surface.slopes(theta, point)
    inside = ~surface.flat_coordinates(theta, point, information)
    information = information[inside][:, inside]
    jacobian = jacobian[:, inside]
    scores = scores[:, inside]
    curved = bool(np.isfinite(information).all() and np.all(np.linalg.eigvalsh(information) > 0))
    inverse = np.linalg.inv(information) if curved else np.full_like(information, np.nan)
    shortfall = point.gradient[inside] @ inverse @ point.gradient[inside] / 2
    known = np.where(np.outer(inside, inside), 1, np.nan)
    covariance, robust = (
        known * (jacobian @ c @ jacobian.T) for c in (inverse, inverse @ scores.T @ scores @ inverse)
    )
    params = values_of(space, point.params)
    labels = list(by_label(model.free_parameters(data), params))
    boundary = tuple(name for name, is_inside in zip(labels, inside, strict=True) if not is_inside)
    converged = curved and bool(shortfall < 1e-3)
    if not converged:
        cause = (
            f"the log likelihood could rise by about {shortfall:.2g} more"
            if curved
            else "its Hessian is not negative definite"
        )
        doubts.append(
            f"the optimiser did not converge: {cause}. Raise max_iterations or starts, give start=, or "
            f"simplify the model"
        )
    if not optimum.is_precise:
        doubts.append(
            "the estimate runs towards sigma = 0 or |rho| = 1, where no grid holds the log variance, so it and "
            "its likelihood are imprecise; svjax.fit needs no grid"
        )
    doubts += _boundary_doubts(model, params, boundary) or _rival_doubts(optimum, labels, covariance)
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
        search_doubts=tuple(doubts),
    )


def _completed(model: Model, data: Data, start: Mapping[str, Any]) -> Values:
    """The parameters that `start` leaves out make room for those that it gives."""
    if model.start is not None:
        return starting_values(model, data, flat=True)
    given = replace(model, priors=None, fixed={**start, **model.fixed_values})
    rest = starting_values(given, data, flat=True)
    return model.complete({**{p.name: rest[p.name] for p in model.every_parameter(data)}, **start}, data)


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
    zeros: str = "auto",
    device: Device = "auto",
) -> MLE:
    """Maximise the likelihood of `model` over its parameters' ranges. Priors play no part.

    Args:
        method: "bfgs"; "em", for the ready state-space models; or "quasi", for SV by the Kalman filter on
            log y², with zeros left out.
        start: values to set out from, for some parameters or all.
        starts: how many searches set out from `start` and from points scattered about it. Unless it is 1,
            others set out from where the model is known to have local optima.
    """
    iterations = check_count("max_iterations", max_iterations)
    seed = check_seed(seed)
    check_one_series(model, "mle")
    model = model.started_at(start)
    given = without_empty_end(model, y, x=x, w=w, measured=measured)
    data = prepare_data(model, zeros="missing" if method == "quasi" else zeros, **given)
    _check_method(model, data, method)
    search = Search(method, None if starts is None else check_count("starts", starts), iterations, seed)
    if start is not None:
        check_names("start", start, [parameter.name for parameter in model.every_parameter(data)])
    model = ordered_for(model, data)
    first = starting_values(model, data, flat=True) if start is None else _completed(model, data, start)
    with working_on(device), float64(), np.errstate(all="ignore"):
        estimate = _at_the_top(model, data, method, find_optimum(model, data, first, search))
    warn_all(estimate.doubts())
    return estimate
