"""What every model shares: options, priors and fixed values, none of which change once it is made."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from svjax import priors as prior_module
from svjax.data.series import Data
from svjax.exceptions import CheckedOptions, InputError, check_choice, listed
from svjax.models.parameters import Parameter, Values, build_space, check_names
from svjax.priors import Prior
from svjax_kernels.densities.priors import Space
from svjax_kernels.samplers.chart import Target


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Model(metaclass=CheckedOptions):
    priors: str | Mapping[str, Prior] | None = None
    fixed: Mapping[str, Any] | None = None
    _prior_set: str = "default"

    prior_sets: ClassVar[tuple[str, ...]] = ("default",)
    samplers: ClassVar[tuple[str, ...]]  # the first that takes the model is its default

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

    @abstractmethod
    def declare(self, data: Data | None) -> list[Parameter]:
        """The parameters under the named set of priors. Without data, any that the model could have."""

    @abstractmethod
    def target(self, data: Data, days: int) -> Target:
        """The posterior, with the series padded to `days` by missing ones."""

    def check_data(self, data: Data) -> None:
        """Refuse data that the model cannot use, and warn of any that it probably should not."""

    @property
    def replaced_priors(self) -> Mapping[str, Prior]:
        return self.priors if isinstance(self.priors, Mapping) else {}

    @property
    def fixed_values(self) -> Mapping[str, Any]:
        return self.fixed or {}

    def with_priors(self, **priors: Prior) -> Self:
        """This model with some priors replaced: `SV(priors="omori").with_priors(mu=Normal(0, 10))`."""
        return replace(self, priors={**self.replaced_priors, **priors})

    def parameters(self, data: Data | None) -> list[Parameter]:
        return [replace(p, prior=self.replaced_priors.get(p.name, p.prior)) for p in self.declare(data)]

    def free_parameters(self, data: Data | None) -> list[Parameter]:
        return [p for p in self.parameters(data) if p.name not in self.fixed_values]

    def space(self, data: Data) -> Space:
        return build_space(self.parameters(data), self.fixed_values)

    def starting_values(self, data: Data) -> Values:
        return self.complete({p.name: p.starting_value() for p in self.free_parameters(data)}, data)

    def complete(self, params: Mapping[str, Any], data: Data | None) -> Values:
        """The user's values, checked, with the fixed ones added."""
        parameters = self.parameters(data)
        check_names("params", params, [p.name for p in parameters])
        given = {**self.fixed_values, **params}
        if missing := [p.name for p in parameters if p.name not in given]:
            raise InputError(f"params has no value for {listed(missing)}")
        values = {p.name: p.check_value(given[p.name]) for p in parameters}
        for name, value in self.fixed_values.items():
            if not np.allclose(values[name], value, rtol=1e-12, atol=0):
                raise InputError(f"params gives {name} = {params[name]}, but the model fixes it at {value}")
        return values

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
            "options": {field.name: getattr(self, field.name) for field in self._own_options()},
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
