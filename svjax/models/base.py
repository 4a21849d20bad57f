"""What every model shares: options, priors and fixed values, none of which change once it is made."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd

from svjax import priors as prior_module
from svjax.data.series import Data, to_series
from svjax.exceptions import CheckedOptions, InputError, check_choice, listed
from svjax.models.parameters import (
    Parameter,
    Values,
    build_space,
    by_label,
    check_names,
    constrained_part,
    satisfies,
)
from svjax.priors import Prior
from svjax.runtime.precision import float64, padded_length
from svjax_kernels.densities.scaling import Scaling
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Constraint, Space, coefficients_from_partials
from svjax_kernels.samplers.likelihood_target import LikelihoodTarget
from svjax_kernels.samplers.mapped import Target


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Model(metaclass=CheckedOptions):
    priors: str | Mapping[str, Prior] | None = None
    fixed: Mapping[str, Any] | None = None
    _prior_set: str = "default"

    prior_sets: ClassVar[tuple[str, ...]] = ("default",)
    simulates_by: ClassVar[str] = "simulate"  # a method of the law
    minds_stale_values: ClassVar[bool] = False
    takes_columns: ClassVar[bool] = False  # whether y may have several
    is_joint: ClassVar[bool] = False  # whether y is a panel, each of whose series is checked as one
    later_options: ClassVar[
        tuple[str, ...]
    ] = ()  # saved only when chosen, so that older checkpoints still match
    summary_paths: ClassVar[int] = 1000  # however long the run, daily summaries rest on about this many
    usual_starts: ClassVar[int] = 1  # of `mle`; more where the likelihood has local optima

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
        self._check_constraints(values)

    @abstractmethod
    def declare(self, data: Data | None) -> list[Parameter]:
        """The parameters under the named set of priors. Without data, any that the model could have."""

    @property
    @abstractmethod
    def law(self) -> Any:
        """The kernels' form of this model."""

    @property
    @abstractmethod
    def samplers(self) -> tuple[str, ...]:
        """The first that takes the model is its default."""

    @property
    def takes(self) -> Mapping[str, bool]:
        """Which of `x`, `w` and `measured` the model uses, and whether it needs each."""
        return {}

    def constant_beside(self, regressors: str) -> str | None:
        """The parameter that a constant column of "x" or "w" would duplicate."""
        return None

    def rivals(self, data: Data, usual: Values) -> list[dict[str, Any]]:
        """Changes to the `usual` start that lead to other modes on some data."""
        return []

    @property
    def needs_ordering(self) -> bool:
        """Whether the data have still to choose what numbers the regimes."""
        return False

    @property
    def volatility_names(self) -> tuple[Any, ...]:
        """Of the log variances that a fit summarises."""
        return ()

    def signatures(self, data: Data) -> tuple[float, ...]:
        """Numbers by which to know the model's code again, if the user wrote any."""
        return ()

    def started_at(self, start: Mapping[str, Any] | None) -> Self:
        """For a model that must know the user's starting values to check itself."""
        return self

    def why_no_mle(self) -> str | None:
        return None

    def constraints(self) -> tuple[Constraint, ...]:
        return ()

    def constants(self, data: Data) -> dict[str, Any]:
        """Numbers that the law reads beside the parameters."""
        return {}

    def constant_scalings(self) -> dict[str, Scaling]:
        """Those of the constants that follow the series."""
        return {}

    @property
    def has_mean(self) -> bool:
        """Whether the series' spread is measured about its mean, and not about zero."""
        return bool(getattr(self, "constant", True))

    def values_to_simulate(self, values: Values) -> Values:
        """With whatever a simulation needs in place of the data."""
        return values

    def as_given(self, measured: np.ndarray) -> np.ndarray:
        """A second measurement in the user's units, from the law's."""
        return measured

    def padded_length(self, days: int) -> int:
        return padded_length(days)

    def series(self, data: Data, days: int) -> Series:
        """The data, padded to `days` by missing ones."""

        def column(values: Any, fill: float = 0.0) -> Any:
            padded = np.full(days, fill)
            padded[: data.days] = np.nan_to_num(np.asarray(values, float), nan=fill)
            return padded

        observed, live = column(~np.isnan(data.y.to_numpy())), column(np.ones(data.days))
        x, w = (() if frame is None else tuple(map(column, frame.to_numpy().T)) for frame in (data.x, data.w))
        measured = (
            () if data.measured is None else (column(data.measured, 1.0), column(data.measured.notna()))
        )
        return Series(column(data.y), observed, live, observed * np.r_[live[1:], 0], x, w, *measured)

    def target(self, data: Data, days: int) -> Target:
        """The posterior, with the series padded to `days`."""
        return LikelihoodTarget(self.law, self.space(data), self.series(data, days))

    @property
    def first_step_without_moments(self) -> int | None:
        """The step of a forecast from which the variance and the expected shortfall are infinite, if any."""
        return None

    def ordered_pairs(self) -> list[tuple[str, str]]:
        """Parameters whose order does nothing but number the regimes."""
        return []

    def state_names(self, data: Data) -> tuple[str, ...]:
        return ()

    def transitions(self, params: Mapping[str, Any]) -> list[Any]:
        """Each regime's chance of lasting another day; empty if the model has no regimes."""
        return [params[name] for name in (f"p{j}{j}" for j in range(10)) if name in params]

    def _check_constraints(self, values: Mapping[str, Any]) -> None:
        for constraint in self.constraints():
            if set(constraint.names) <= set(values):
                given = {name: float(np.ravel(values[name])[0]) for name in constraint.names}
                if not satisfies(constraint, given):
                    why = f": {constraint.reason}" if constraint.reason else ""
                    raise InputError(
                        f"{type(self).__name__} needs {constraint.text}, which {given} breaks{why}"
                    )

    def check_data(self, data: Data) -> None:
        """Refuse data that the model cannot use."""

    def data_doubts(self, data: Data) -> list[str]:
        """What the model can use, but probably should not."""
        return []

    @property
    def replaced_priors(self) -> Mapping[str, Prior]:
        return self.priors if isinstance(self.priors, Mapping) else {}

    @property
    def fixed_values(self) -> Mapping[str, Any]:
        return self.fixed or {}

    def with_priors(self, **priors: Prior) -> Self:
        """This model with some priors replaced: `SV(priors="omori").with_priors(mu=Normal(0, 10))`."""
        return replace(self, priors={**self.replaced_priors, **priors})

    def every_parameter(self, data: Data | None) -> list[Parameter]:
        declared, replaced = self.declare(data), self.replaced_priors
        if data is not None and data.priors_from is not None:
            pairs = zip(declared, self.declare(data.priors_from), strict=True)
            declared = [replace(own, prior=other.prior, stretch=other.stretch) for own, other in pairs]
        return [p.with_prior(replaced[p.name]) if p.name in replaced else p for p in declared]

    def free_parameters(self, data: Data | None) -> list[Parameter]:
        return [p for p in self.every_parameter(data) if p.name not in self.fixed_values]

    def space(self, data: Data, flat: bool = False) -> Space:
        return build_space(
            self.every_parameter(data), self.fixed_values, self.constraints(), self.constants(data), flat
        )

    def starting_values(self, data: Data, flat: bool = False) -> Values:
        """Inside the priors, or if `flat` just inside the ranges. The constants are included."""
        free = self.free_parameters(data)
        values: dict[str, Any] = {
            p.name: np.full(p.shape, p.start, float) if flat else p.starting_value() for p in free
        }
        if not all(np.all(satisfies(c, {**self.fixed_values, **values})) for c in self.constraints()):
            # The constraints are convex, so the mean of points inside them is inside too.
            inside = constrained_part(self.every_parameter(data), self.fixed_values, self.constraints())[1]
            values.update({name: np.asarray(draws.mean()) for name, draws in inside.items()})
        lagged = {p.name: p.lag_sign for p in free if p.lag_sign and not flat}
        values.update(
            {
                name: np.asarray(coefficients_from_partials(values[name], sign))
                for name, sign in lagged.items()
                if values[name].any()
            }
        )
        known = {**self.constants(data), **self.fixed_values, **values}
        values.update(
            {p.name: values[p.name] + (1 - known[p.anchor[0]]) * known[p.anchor[1]] for p in free if p.anchor}
        )
        return self.complete(values, data)

    def checked_start(self, start: Mapping[str, Any] | None, data: Data | None) -> Values:
        """The user's starting values, for some of the free parameters."""
        free, start = {p.name: p for p in self.free_parameters(data)}, {} if start is None else start
        check_names("start", start, [*free, *self.fixed_values])
        values = {}
        for name, value in dict(start).items():
            if name in self.fixed_values:
                raise InputError(f"start gives {name}, but the model fixes it")
            own, (low, high) = free[name], free[name].resolved_prior().support
            values[name] = own.check_value(np.full(own.shape, value) if np.ndim(value) == 0 else value)
            standard = (values[name] - own.shift) / own.stretch
            if not (own.lag_sign or own.anchor) and not np.all((standard > low) & (standard < high)):
                raise InputError(
                    f"start gives {name} = {value!r}, where its prior, {own.prior}, has no density"
                )
        return values

    def prior_summary(self, y: Any = None) -> pd.DataFrame:
        """A row for each parameter: its prior, and that prior's median and central 95% interval.

        A prior that `follows_data` is shown at the scale of `y`, or without it at a scale of 1. The quantiles ignore
        any constraint between parameters, and those of `ar` and `ma` are of the partial autocorrelations.
        """
        return self.describe_priors(None if y is None else self.data_for_priors(y))

    def data_for_priors(self, y: Any) -> Data:
        return Data(to_series(y))

    def describe_priors(self, data: Data | None) -> pd.DataFrame:
        rows: dict[str, Any] = {}
        for p in self.every_parameter(data):
            if data is None and p.name in ("delta", "gamma", "eta") and p.labels == ("0",) and self.takes:
                continue  # there are no regressors to speak of
            held = self.fixed_values.get(p.name)
            ends = [p.prior_quantile(level) if held is None else held for level in (0.025, 0.5, 0.975)]
            follows = p.prior_follows and bool(p.scaling or np.any(p.stretch != 1) or np.any(p.shift != 0))
            columns = by_label([p], {p.name: np.array([np.broadcast_to(end, p.shape) for end in ends])})
            text = repr(p.prior) if held is None else "fixed"
            rows |= {name: (text, *values, follows and held is None) for name, values in columns.items()}
        return pd.DataFrame.from_dict(
            rows, "index", columns=["prior", "lower", "median", "upper", "follows_data"]
        )

    def other_starts(self, data: Data, flat: bool = False) -> list[Values]:
        """The `rivals`, as far as the fixed values, the priors and the constraints allow."""
        usual, free, starts = self.starting_values(data, flat), self.free_parameters(data), []
        for changes in self.rivals(data, usual):
            moved = {
                p.name: np.full(p.shape, changes[p.name], float)
                if flat or p.anchor
                else replace(p, start=changes[p.name]).starting_value()
                for p in free
                if p.name in changes
            }
            if moved and all(np.all(satisfies(c, {**usual, **moved})) for c in self.constraints()):
                starts.append({**usual, **moved})
        return starts

    def prior_table(self, data: Data, generator: np.random.Generator, count: int) -> Values:
        """`count` draws of every parameter and constant, as rows."""
        free, space = self.free_parameters(data), self.space(data)
        parts: list[tuple[Values, np.ndarray]] = []
        fixed: Any = {
            name: np.broadcast_to(value, (count, *np.shape(value))) for name, value in space.fixed.items()
        }
        while sum(inside.sum() for _, inside in parts) < count:
            table = {p.name: p.prior_quantile(generator.random((count, *p.shape))) for p in free}
            inside = np.ones(count, bool)
            for constraint in self.constraints():
                inside &= satisfies(constraint, {**fixed, **table})
            parts.append((table, inside))
        values: Any = {
            p.name: np.concatenate([table[p.name][inside] for table, inside in parts])[:count] for p in free
        }
        with float64():
            for p in (p for p in free if p.lag_sign):
                values[p.name] = np.asarray(
                    jax.vmap(coefficients_from_partials, (0, None))(values[p.name], p.lag_sign)
                )
        return {name: np.asarray(value) for name, value in space.anchored({**fixed, **values}, 1).items()}

    def draw_from_prior(self, data: Data, generator: np.random.Generator, count: int) -> list[Values]:
        table = self.prior_table(data, generator, count)
        return [{name: np.asarray(column[row]) for name, column in table.items()} for row in range(count)]

    def complete(self, params: Mapping[str, Any], data: Data) -> Values:
        """The user's values, checked, with the fixed ones and the constants added."""
        parameters = self.every_parameter(data)
        check_names("params", params, [p.name for p in parameters])
        given = {**self.fixed_values, **params}
        if missing := [p.name for p in parameters if p.name not in given]:
            raise InputError(f"params has no value for {listed(missing)}")
        values = {p.name: p.check_value(given[p.name]) for p in parameters}
        for name, value in self.fixed_values.items():
            if not np.allclose(values[name], value, rtol=1e-12, atol=0):
                raise InputError(f"params gives {name} = {params[name]}, but the model fixes it at {value}")
        self._check_constraints(values)
        return {**{name: np.asarray(value, float) for name, value in self.constants(data).items()}, **values}

    def _own_options(self) -> list[Any]:
        return [field for field in fields(self) if field.name not in ("priors", "fixed", "_prior_set")]

    def chosen_options(self) -> dict[str, Any]:
        """The options that are not at their defaults, priors and fixed values aside."""
        return {
            f.name: getattr(self, f.name) for f in self._own_options() if getattr(self, f.name) != f.default
        }

    def to_plain(self) -> dict[str, Any]:
        """A form that JSON can hold."""
        return {
            "class": type(self).__name__,
            "options": {
                field.name: getattr(self, field.name)
                for field in self._own_options()
                if field.name not in self.later_options or getattr(self, field.name) != field.default
            },
            "prior_set": self._prior_set,
            "priors": {name: prior_module.to_plain(prior) for name, prior in self.replaced_priors.items()},
            "fixed": dict(self.fixed_values),
        }

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        priors = {name: prior_module.from_plain(prior) for name, prior in plain["priors"].items()}
        return cls(**plain["options"], priors=priors, fixed=plain["fixed"], _prior_set=plain["prior_set"])

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_plain, (self.to_plain(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_plain() == other.to_plain()

    def __hash__(self) -> int:
        return hash((type(self), *(getattr(self, field.name) for field in self._own_options())))

    def __repr__(self) -> str:
        shown = self.chosen_options()
        if self._prior_set != "default":
            shown["priors"] = self._prior_set
        if self.fixed:
            shown["fixed"] = dict(self.fixed)
        text = f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"
        replaced = ", ".join(f"{name}={prior!r}" for name, prior in self.replaced_priors.items())
        return f"{text}.with_priors({replaced})" if replaced else text
