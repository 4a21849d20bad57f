"""`svjax.mle`: maximum likelihood, with standard errors from the Hessian."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from svjax.api.plan import RunOptions
from svjax.data.labels import TableLike, label
from svjax.data.series import Data
from svjax.diagnostics.summaries import state_table
from svjax.exceptions import InputError, check_choice, check_count, check_seed, listed, warn_all
from svjax.likelihood.evaluate import volatility_on_grid
from svjax.likelihood.maximum import Optimum, SearchOptions, find_optimum, ordered_for, values_of
from svjax.models.base import Model
from svjax.models.parameters import Values, by_label, check_names, staying_chances
from svjax.models.preparation import check_one_series, prepare_data, without_empty_end
from svjax.models.starts import starting_values
from svjax.results.posterior import format_table
from svjax.runtime.devices import Device, working_on
from svjax.runtime.precision import float64
from svjax.runtime.programs import Runner
from svjax_kernels.capabilities import HasDynamics, HasExpectations, HasRegimes, HasStates, HasVolatilities
from svjax_kernels.mcmc.summaries import BANDS
from svjax_kernels.pytrees import Method

if TYPE_CHECKING:
    from svjax.forecast.ahead import Forecast

# The record of a maximum-likelihood estimate, and what can be read from it.

_KINDS = ("smoothed", "filtered")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Maximum:
    model: Model
    data: Data
    method: str
    params: dict[str, Any]
    log_likelihood: float
    errors: np.ndarray
    robust_errors: np.ndarray
    converged: bool
    boundary: tuple[str, ...]
    search_doubts: tuple[str, ...] = ()

    def doubts(self) -> list[str]:
        """Every reason not to trust this estimate, in the data or the search. `mle` warns of each."""
        return [*self.data.doubts, *self.search_doubts]

    def _by_name(self, covariance: np.ndarray) -> dict[str, float | np.ndarray]:
        sizes = np.cumsum([np.size(value) for value in self.params.values()], dtype=int)
        parts = zip(self.params.items(), np.split(np.sqrt(np.diag(covariance)), sizes), strict=False)
        return {name: part if np.ndim(value) else float(part[0]) for (name, value), part in parts}

    def _scalars(self, values: dict[str, float | np.ndarray]) -> pd.Series:
        return pd.Series(
            {k: float(v) for k, v in by_label(self.model.free_parameters(self.data), values).items()},
            dtype=float,
        )

    @property
    def std_errors(self) -> dict[str, float | np.ndarray]:
        """From the Hessian, by name."""
        return self._by_name(self.errors)

    @property
    def robust_std_errors(self) -> dict[str, float | np.ndarray]:
        """From the sandwich of Bollerslev and Wooldridge, which holds if the error law is wrong."""
        return self._by_name(self.robust_errors)

    def covariance(self, *, robust: bool = False) -> pd.DataFrame:
        labels = self._scalars(self.params).index
        return pd.DataFrame(self.robust_errors if robust else self.errors, labels, labels, copy=True)

    @property
    def aic(self) -> float:
        return 2 * len(self.errors) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(len(self.data.observed)) * len(self.errors) - 2 * self.log_likelihood

    def summary(self) -> pd.DataFrame:
        columns = {
            "estimate": self.params,
            "std_error": self.std_errors,
            "robust_std_error": self.robust_std_errors,
        }
        return pd.DataFrame({name: self._scalars(values) for name, values in columns.items()})

    def _daily(self, capability: type, method: str, kind: str, what: str) -> pd.DataFrame:
        check_choice("kind", kind, _KINDS)
        if not isinstance(self.model.process, capability):
            raise InputError(f"{self.model} has no {what}")
        model = self.model
        data = self.data
        with float64():
            series = model.series(data, model.padded_length(data.days))
            result = Runner().call(Method(model.process, method), model.complete(self.params, data), series)[
                kind
            ]
            return jax.tree.map(lambda part: np.array(part)[: data.days], result)

    def _on_grid(self, kind: str) -> pd.DataFrame:
        check_choice("kind", kind, _KINDS)
        return volatility_on_grid(self.model, self.data, self.model.complete(self.params, self.data), kind)

    def states(self, *, kind: str = "smoothed") -> pd.DataFrame:
        """The mean and 95% band of each state of a linear model, "smoothed" or "filtered"."""
        belief = self._daily(HasStates, "beliefs", kind, "linear states")
        columns = {}
        variances = np.diagonal(belief.cov, axis1=1, axis2=2).clip(0)
        if belief.diffuse is not None:
            variances = np.where(np.diagonal(belief.diffuse, axis1=1, axis2=2) > 1e-8, np.inf, variances)
        for place, (mean, reach) in enumerate(
            zip(belief.mean.T, special.ndtri(0.975) * np.sqrt(variances.T), strict=True)
        ):
            columns.update(
                {
                    f"state {place}": mean,
                    f"state {place} lower": mean - reach,
                    f"state {place} upper": mean + reach,
                }
            )
        return state_table(pd.DataFrame(columns, self.data.y.index), self.model.state_names(self.data))

    def regime_probabilities(self, *, kind: str = "smoothed") -> pd.DataFrame:
        if isinstance(self.model.process, HasDynamics) and "p00" in {*self.params, *self.model.fixed_values}:
            high = self._on_grid(kind)["regime_1"].to_numpy()
            probabilities = np.column_stack([1 - high, high])
        else:
            probabilities = self._daily(HasRegimes, "probabilities", kind, "regimes")
        return pd.DataFrame(probabilities, self.data.y.index).rename_axis(columns="regime")

    def expected_durations(self) -> pd.Series:
        """How many days a spell in each regime lasts on average."""
        if not (staying := staying_chances({**self.model.fixed_values, **self.params})):
            raise InputError(f"{self.model} has no regimes")
        return pd.Series([1 / (1 - chance) for chance in staying]).rename_axis("regime")

    def volatility(self, *, kind: str = "smoothed") -> pd.DataFrame:
        """With the columns of `Fit.volatility`."""
        if isinstance(self.model.process, HasDynamics):
            return self._on_grid(kind)[["mean", *BANDS]]
        chances, sds = self._daily(HasVolatilities, "volatilities", kind, "volatility")
        order = np.argsort(sds, axis=1)
        chances = np.take_along_axis(chances, order, 1)
        sds = np.take_along_axis(sds, order, 1)
        bands = {
            name: np.where(chances[:, 0] >= level, sds[:, 0], sds[:, -1]) for name, level in BANDS.items()
        }
        return pd.DataFrame({"mean": np.sum(chances * sds, axis=1), **bands}, self.data.y.index)

    def __repr__(self) -> str:
        index = self.data.y.index
        name = "quasi-likelihood" if self.method == "quasi" else "likelihood"
        notes = "" if self.converged else "; not converged"
        notes += f"; on a boundary: {', '.join(self.boundary)}" if self.boundary else ""
        head = f"Maximum {name} estimate of {self.model!r}"
        head += f"\n{len(index):,} {self.data.period.noun}s, {label(index, 0)} to {label(index, -1)}"
        return f"{head}\nlog {name} {self.log_likelihood:.4f}{notes}\n\n{format_table(self.summary())}"


# The result of `svjax.mle`.


class MLE(Maximum):
    """A maximum-likelihood estimate. Its daily results and its forecasts take the estimate as the truth.

    Attributes:
        params: each free parameter's estimate, by name.
        log_likelihood: at the estimate.
        converged: whether the search ended at a maximum.
        boundary: the parameters that ended on a boundary, or are not identified.
    """

    def forecast(
        self,
        horizon: int = 10,
        *,
        x: TableLike | None = None,
        w: TableLike | None = None,
        tails: str = "calibrated",
        draws: int = 50_000,
        seed: int = 0,
        device: Device = "auto",
    ) -> Forecast:
        """As `Fit.forecast`, with the uncertainty in today's state but none in the parameters."""
        from svjax.api.plan import Plan
        from svjax.api.results import Fit
        from svjax.api.sampling import draw_posterior
        from svjax.forecast.paths import check_size

        if not self.model.has_forecast:
            raise InputError(f"forecast is for SV, GARCH and HAR models, not {self.model}")
        check_size(horizon, draws)
        priors = {
            name: prior for name, prior in self.model.replaced_priors.items() if name not in self.params
        }
        held = replace(self.model, priors=priors, fixed={**self.model.fixed_values, **self.params})
        options = RunOptions(sampler="transport", draws=1000, seed=seed, zeros="keep", progress=False)
        states = draw_posterior(held, self.data, Plan.checked(held, self.data, options))
        fit = Fit(**vars(replace(states, run_doubts=self.search_doubts)))
        return fit.forecast(horizon, x=x, w=w, tails=tails, draws=draws, seed=seed, device=device)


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
        if set(constraint.names) & set(boundary) and not np.all(nearer.holds(values)):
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


def _completed(model: Model, data: Data, start: Mapping[str, ArrayLike]) -> Values:
    """The parameters that `start` leaves out make room for those that it gives."""
    if model.start is not None:
        return starting_values(model, data, flat=True)
    given = replace(model, priors=None, fixed={**start, **model.fixed_values})
    rest = starting_values(given, data, flat=True)
    return model.complete({**{p.name: rest[p.name] for p in model.every_parameter(data)}, **start}, data)


def mle(
    model: Model,
    y: TableLike,
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
    method: str = "bfgs",
    start: Mapping[str, ArrayLike] | None = None,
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
    search = SearchOptions(
        method, None if starts is None else check_count("starts", starts), iterations, seed
    )
    if start is not None:
        check_names("start", start, [parameter.name for parameter in model.every_parameter(data)])
    model = ordered_for(model, data)
    first = starting_values(model, data, flat=True) if start is None else _completed(model, data, start)
    with working_on(device), float64(), np.errstate(all="ignore"):
        estimate = _at_the_top(model, data, method, find_optimum(model, data, first, search))
    warn_all(estimate.doubts())
    return estimate
