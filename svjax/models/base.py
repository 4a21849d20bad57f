"""What every model shares: options, priors and fixed values, none of which change once it is made."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, Field, dataclass, fields, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from svjax import priors as prior_module
from svjax.data.labels import TableLike
from svjax.data.panel import to_frame
from svjax.data.series import Data, to_series
from svjax.exceptions import CheckedOptions, InputError, check_choice, listed
from svjax.models.parameters import (
    Numbers,
    Parameter,
    Values,
    build_space,
    check_names,
    describe_priors,
    labels_of,
)
from svjax.priors import Prior
from svjax.runtime.precision import padded_length
from svjax.runtime.writing import Plain
from svjax_kernels.adaptation.collapsed import Summed
from svjax_kernels.adaptation.modes import Modes
from svjax_kernels.adaptation.templates import Scaling
from svjax_kernels.capabilities import CanForecast, HasFilter
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Constraint, Space
from svjax_kernels.filters.daily import Daily, ObservationDriven
from svjax_kernels.mcmc.targets import LikelihoodTarget, Target

if TYPE_CHECKING:
    from svjax.api.results import Fit

# What a model takes as data.


@dataclass(frozen=True)
class Inputs:
    """What a model takes as data. svjax checks and cleans the data by it.

    Args:
        kind: "returns", which can be stale and have a value at risk; "levels"; or a realised "variance".
        least_series, most_series: how many columns `y` may have.
        optional, required: which of "x", "w" and "measured" it uses.
        is_conditional: whether lags or a diffuse start use up the first days, which then have no density.
    """

    kind: str = "levels"
    _: KW_ONLY
    least_series: int = 1
    most_series: float = 1
    optional: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    is_conditional: bool = False

    def __post_init__(self) -> None:
        check_choice("kind of inputs", self.kind, ("returns", "levels", "variance"))

    @property
    def extras(self) -> tuple[str, ...]:
        return self.optional + self.required

    @property
    def is_panel(self) -> bool:
        return self.least_series > 1

    @property
    def are_returns(self) -> bool:
        return self.kind == "returns"

    @property
    def has_portfolio(self) -> bool:
        return self.is_panel and self.are_returns


RETURNS_PANEL = Inputs("returns", least_series=2, most_series=math.inf)


__all__ = ["Inputs", "Model", "ObservationDriven"]

# What a run found, as plain values and arrays, so that it can be saved or sent to another host.
Outcome = dict[str, Any]
MODELS: dict[str, type[Model]] = {}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Model(metaclass=CheckedOptions):
    """The base of every model. A subclass is a frozen dataclass, whose fields are its options.

    It needs `declare` and `process`, and `inputs` unless it is of one series in levels. docs/architecture.md shows how.

    Args:
        priors: a dict that replaces some default priors, or the name of a set of them.
        fixed: values at which to hold parameters, by name.
    """

    priors: str | Mapping[str, Prior] | None = None
    fixed: Mapping[str, Any] | None = None
    _prior_set: str = "default"
    _fixed_labels: Mapping[str, list[list[str]]] | None = None  # of the fixed values that came as tables

    prior_sets: ClassVar[tuple[str, ...]] = ("default",)
    start = None  # values to search from, in a model that holds the user's
    summary_paths: ClassVar[int] = 1000  # however long the run, daily summaries rest on about this many
    is_padded_in_backtests: ClassVar[bool] = False  # even if a lone fit is not
    usual_starts: ClassVar[int] = 1  # of `mle`; more where the likelihood has local optima

    if TYPE_CHECKING:
        # A family with results of its own overrides this. It gives `svjax.fit` its type.
        @property
        def fit_class(self) -> type[Fit]: ...

    def __init_subclass__(cls) -> None:
        MODELS[cls.saved_name()] = cls

    @classmethod
    def saved_name(cls) -> str:
        """A user's class goes with its module, so that it is never taken for one of svjax's."""
        return cls.__name__ if cls.__module__.startswith("svjax.") else f"{cls.__module__}.{cls.__qualname__}"

    def __post_init__(self) -> None:
        replaced = {} if self.priors is None else self.priors
        if isinstance(replaced, str):
            check_choice("set of priors", replaced, self.prior_sets)
            object.__setattr__(self, "_prior_set", replaced)
            replaced = {}
        fixed = {} if self.fixed is None else self.fixed
        declared = {p.name: p for p in self.declare(None)}
        check_names("priors", replaced, list(declared))
        check_names("fixed", fixed, list(declared))
        for name, prior in replaced.items():
            if isinstance(prior, type) and issubclass(prior, Prior):
                raise InputError(
                    f"the prior of {name} is the class {prior.__name__} itself; call it with its numbers"
                )
            if not isinstance(prior, Prior):
                raise InputError(
                    f"the prior of {name} must come from svjax.priors, not be {prior!r}. "
                    f"To hold a parameter at a value, pass fixed={{{name!r}: value}}"
                )
            if name in fixed:
                raise InputError(f"{name} is both fixed and given a prior; drop one of the two")
            replace(declared[name], prior=prior).resolved_prior()
        values = {name: declared[name].check_range(value).tolist() for name, value in fixed.items()}
        object.__setattr__(self, "priors", MappingProxyType(dict(replaced)) if replaced else self._prior_set)
        object.__setattr__(self, "fixed", MappingProxyType(values))
        labels = {
            name: labels_of(value) or (self._fixed_labels or {}).get(name) for name, value in fixed.items()
        }
        object.__setattr__(self, "_fixed_labels", {name: axes for name, axes in labels.items() if axes})
        self._check_constraints(values)

    @abstractmethod
    def declare(self, data: Data | None) -> list[Parameter]:
        """The parameters under the named set of priors. Without data, any that the model could have."""

    @property
    @abstractmethod
    def process(self) -> Any:
        """The model's equations, in pure JAX. It is hashable and holds no numbers."""

    @property
    def inputs(self) -> Inputs:
        """What it takes as data."""
        return Inputs()

    @property
    def has_risk(self) -> bool:
        """Whether its forecasts give a value at risk."""
        return isinstance(self.process, Daily) or (self.inputs.has_portfolio)

    @property
    def has_forecast(self) -> bool:
        return self.inputs.is_panel or isinstance(self.process, Daily | CanForecast)

    def monitored(self, data: Data, draws: Values, ends: np.ndarray | None, thin: int) -> Values:
        """What must converge before a run may stop."""
        return draws

    def identify(self, outcome: Outcome, data: Data) -> Outcome:
        """A run's results, with any order or sign that the likelihood leaves open settled."""
        return outcome

    def mode_doubts(self, data: Data, modes: Modes) -> list[str] | None:
        """About the other modes that the search found. None leaves them to be judged by their mass."""
        return None

    def preferred_sampler(self, vmapped: bool) -> str:
        # Chains that run side by side would all wait for the deepest of their NUTS trees.
        return "nuts" if isinstance(self.process, HasFilter) and not vmapped else "transport"

    def summed_form(self, data: Data) -> type[Summed] | None:
        """What sums its latent variables out for the collapsed sampler, if anything can."""
        return None

    def sentences(self) -> list[str]:
        """The model in plain words, as for daily data."""
        return [f"The model is {self!r}."]

    def constant_beside(self, regressors: str) -> str | None:
        """The parameter that a constant column of "x" or "w" would duplicate."""
        return None

    def starts(self, data: Data, usual: Values) -> Sequence[Numbers]:
        """Changes to the `usual` start that lead to other modes on some data."""
        return []

    def log_variances(self, data: Data) -> int:
        """How many paths it has."""
        return len(self.volatility_names)

    def settled(self, data: Data) -> Self:
        """With the options that it leaves to the data filled in, so that an update keeps them."""
        return self

    @property
    def needs_ordering(self) -> bool:
        """Whether the data have still to choose what numbers the regimes."""
        return False

    def ordered_at(self, params: Mapping[str, ArrayLike], days: int) -> Self:
        """With that choice made for a series of so many days from these parameters."""
        return self

    @property
    def volatility_names(self) -> tuple[Hashable, ...]:
        """Of the log variances that a fit summarises."""
        return (0,) if isinstance(self.process, ObservationDriven) else ()

    def code_fingerprint(self, data: Data) -> tuple[float, ...]:
        """Numbers by which to know the model's code again, if the user wrote any."""
        return ()

    @property
    def is_slow(self) -> bool:
        """Whether a default run should stop at the fewest effective draws that raise no doubt."""
        return self.inputs.is_panel

    def started_at(self, start: Mapping[str, ArrayLike] | None) -> Self:
        """For a model that must know the user's starting values to check itself."""
        return self

    def why_no_mle(self) -> str | None:
        return None

    def constraints(self) -> tuple[Constraint, ...]:
        return ()

    def constants(self, data: Data) -> Numbers:
        """Numbers that the process reads beside the parameters."""
        return {}

    def constant_scalings(self) -> dict[str, Scaling]:
        """Those of the constants that follow the series."""
        return {}

    @property
    def has_mean(self) -> bool:
        """Whether the series' spread is measured about its mean, and not about zero."""
        return True

    def as_given(self, measured: np.ndarray) -> np.ndarray:
        """A second measurement in the user's units, from the process's."""
        return measured

    def padded_length(self, days: int) -> int:
        return padded_length(days)

    def series(self, data: Data, days: int) -> Series:
        """The data, padded to `days` by missing ones."""

        def column(values: ArrayLike, fill: float = 0.0) -> Any:
            padded = np.full(days, fill)
            padded[: data.days] = np.nan_to_num(np.asarray(values, float), nan=fill)
            return padded

        observed = column(~np.isnan(data.y.to_numpy()))
        live = column(np.ones(data.days))
        x, w = (() if frame is None else tuple(map(column, frame.to_numpy().T)) for frame in (data.x, data.w))
        measured = (
            () if data.measured is None else (column(data.measured, 1.0), column(data.measured.notna()))
        )
        return Series(column(data.y), observed, live, observed * np.r_[live[1:], 0], x, w, *measured)

    def target(self, data: Data, days: int) -> Target:
        """The posterior, with the series padded to `days`."""
        return LikelihoodTarget(self.process, self.space(data), self.series(data, days))

    @property
    def first_step_without_moments(self) -> int | None:
        """The step of a forecast from which the variance and the expected shortfall are infinite, if any."""
        return None

    def ordered_pairs(self) -> list[tuple[str, str]]:
        """Parameters whose order does nothing but number the regimes."""
        return []

    def state_names(self, data: Data) -> tuple[str, ...]:
        return ()

    def _check_constraints(self, values: Mapping[str, ArrayLike]) -> None:
        for constraint in self.constraints():
            if set(constraint.names) <= set(values):
                given = {name: float(np.ravel(values[name])[0]) for name in constraint.names}
                if not constraint.holds(given):
                    why = f": {constraint.reason}" if constraint.reason else ""
                    raise InputError(
                        f"{type(self).__name__} needs {constraint.text}, which {given} breaks{why}"
                    )

    def check_frame(self, y: pd.DataFrame) -> None:
        """Refuse several series that the model cannot use, before anything is worked out from them."""

    def check_data(self, data: Data) -> None:
        """Refuse data that the model cannot use."""

    def data_doubts(self, data: Data) -> list[str]:
        """What the model can use, but probably should not."""
        return []

    @property
    def replaced_priors(self) -> Mapping[str, Prior]:
        return self.priors if isinstance(self.priors, Mapping) else {}

    @property
    def fixed_values(self) -> Numbers:
        return self.fixed or {}

    def _fixed_in_order(self, parameters: list[Parameter]) -> Numbers:
        """Only the data say in what order the labels come."""
        values = dict(self.fixed_values)
        for p in parameters:
            if labels := (self._fixed_labels or {}).get(p.name):
                values[p.name] = p.check_value(
                    (pd.Series, pd.DataFrame)[len(labels) - 1](values[p.name], *labels)
                )
        return values

    def with_priors(self, **priors: Prior) -> Self:
        """This model with some priors replaced: `SV(priors="omori").with_priors(mu=Normal(0, 10))`."""
        return replace(self, priors={**self.replaced_priors, **priors})

    def every_parameter(self, data: Data | None) -> list[Parameter]:
        declared = self.declare(data)
        replaced = self.replaced_priors
        if data is not None and data.priors_from is not None:
            pairs = zip(declared, self.declare(data.priors_from), strict=True)
            declared = [
                replace(
                    parameter, prior=other.prior, prior_scale=other.prior_scale, prior_loc=other.prior_loc
                )
                for parameter, other in pairs
            ]
        return [p.with_prior(replaced[p.name]) if p.name in replaced else p for p in declared]

    def free_parameters(self, data: Data | None) -> list[Parameter]:
        return [p for p in self.every_parameter(data) if p.name not in self.fixed_values]

    def space(self, data: Data, flat: bool = False) -> Space:
        parameters = self.every_parameter(data)
        return build_space(
            parameters, self._fixed_in_order(parameters), self.constraints(), self.constants(data), flat
        )

    def prior_summary(self, y: TableLike | None = None) -> pd.DataFrame:
        """A row for each parameter: its prior, and that prior's median and central 95% interval.

        A prior that `follows_data` is shown at the scale of `y`, or without it at a scale of 1. The quantiles ignore
        any constraint between parameters, and those of `ar` and `ma` are of the partial autocorrelations.
        """
        data = None if y is None else Data(to_frame(y) if self.inputs.is_panel else to_series(y))
        # Without data there are no regressors to speak of.
        unknown = ("delta", "gamma", "eta") if data is None and self.inputs.extras else ()
        shown = [p for p in self.every_parameter(data) if not (p.name in unknown and p.labels == ("0",))]
        return describe_priors(shown, self.fixed_values if data is None else self._fixed_in_order(shown))

    def complete(self, params: Mapping[str, ArrayLike], data: Data) -> Values:
        """The user's values, checked, with the fixed ones and the constants added."""
        parameters = self.every_parameter(data)
        check_names("params", params, [p.name for p in parameters])
        given = {**(fixed := self._fixed_in_order(parameters)), **params}
        if missing := [p.name for p in parameters if p.name not in given]:
            raise InputError(f"params has no value for {listed(missing)}")
        values = {p.name: p.check_value(given[p.name]) for p in parameters}
        for name, value in fixed.items():
            if not np.allclose(values[name], value, rtol=1e-12, atol=0):
                raise InputError(
                    f"params gives {name} = {np.asarray(params[name])}, but the model fixes it at {value}"
                )
        # Such an order only numbers the regimes, and may be another at the regressors' means than at zero.
        anchored = {p.name for p in parameters if p.anchor}
        self._check_constraints({name: value for name, value in values.items() if name not in anchored})
        return {**{name: np.asarray(value, float) for name, value in self.constants(data).items()}, **values}

    def at_the_means(self, params: Mapping[str, ArrayLike], data: Data) -> Values:
        """With each intercept in the terms of its default prior."""
        known = {**self.constants(data), **self.fixed_values, **params}
        shifts = {p.name: p.anchor.shift(known) for p in self.free_parameters(data) if p.anchor}
        return {name: value - shifts.get(name, 0) for name, value in params.items()}

    def _option_fields(self) -> list[Field]:
        return [
            field for field in fields(self) if field.name not in ("priors", "fixed") and field.name[0] != "_"
        ]

    def chosen_options(self) -> dict[str, object]:
        """The options that are not at their defaults, priors and fixed values aside."""
        return {
            f.name: getattr(self, f.name) for f in self._option_fields() if getattr(self, f.name) != f.default
        }

    def to_plain(self) -> Plain:
        """A form that JSON can hold."""
        return {
            "class": type(self).__name__,
            "options": {field.name: getattr(self, field.name) for field in self._option_fields()},
            "prior_set": self._prior_set,
            "priors": {name: prior_module.to_plain(prior) for name, prior in self.replaced_priors.items()},
            "fixed": dict(self.fixed_values),
            **({"fixed_labels": self._fixed_labels} if self._fixed_labels else {}),
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        priors = {name: prior_module.from_plain(prior) for name, prior in plain["priors"].items()}
        private = {"_prior_set": plain["prior_set"], "_fixed_labels": plain.get("fixed_labels")}
        return cls(**plain["options"], priors=priors, fixed=plain["fixed"], **private)

    def __reduce__(self) -> tuple[object, ...]:
        return self.from_plain, (self.to_plain(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_plain() == other.to_plain()

    def __hash__(self) -> int:
        return hash(
            (type(self), *(value for value in self.to_plain()["options"].values() if isinstance(value, str)))
        )

    def __repr__(self) -> str:
        shown = self.chosen_options()
        if self._prior_set != "default":
            shown["priors"] = self._prior_set
        if self.fixed:
            shown["fixed"] = dict(self.fixed)
        text = f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"
        replaced = ", ".join(f"{name}={prior!r}" for name, prior in self.replaced_priors.items())
        return f"{text}.with_priors({replaced})" if replaced else text
