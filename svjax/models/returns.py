"""What the SV and GARCH models share: an error law, a mean, and the way they read returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from svjax import priors as prior_module
from svjax.data.calendar import time_of_day_doubts
from svjax.data.series import Data, price_doubts
from svjax.data.suspects import reversal_doubts
from svjax.exceptions import InputError, check_choice, check_count, check_flag
from svjax.models.base import Inputs, Model
from svjax.models.catalogue import centring_constants
from svjax.models.parameters import Numbers, Parameter, from_prior
from svjax.priors import Prior
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax.runtime.tracing import user_fingerprint
from svjax.runtime.writing import Plain
from svjax_kernels.adaptation.templates import SIZE_OF_ZERO
from svjax_kernels.densities import errors as laws
from svjax_kernels.densities.errors import ERROR_LAWS, Shape, UsersLaw, integrated_cdf
from svjax_kernels.densities.series import Mean, Series
from svjax_kernels.pytrees import Method

MAX_LAGS = 12


@dataclass(frozen=True, eq=False)
class Simulation:
    """Returns `y`, and the true log variance `h` behind them. The rest are None unless the model has them."""

    y: np.ndarray
    h: np.ndarray
    regimes: np.ndarray | None = None
    jumps: np.ndarray | None = None
    measured: np.ndarray | None = None


def check_orders(name: str, orders: object) -> tuple[int, int]:
    if not isinstance(orders, tuple | list) or len(orders) != 2:
        raise InputError(f"{name} must be a pair (p, q), not {orders!r}")
    p, q = (check_count(f"each order in {name}", order, 0) for order in orders)
    if max(p, q) > MAX_LAGS:
        raise InputError(f"each order in {name} must be at most {MAX_LAGS}, not {orders!r}")
    return p, q


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ReturnsModel(Model):
    errors: str | ErrorLaw = "normal"
    mean: str = "zero"
    arma: tuple[int, int] = (0, 0)
    in_mean: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.errors, type) and issubclass(self.errors, ErrorLaw):
            raise InputError(f"errors is the class itself; call it, as in {self.errors.__name__}()")
        if not isinstance(self.errors, ErrorLaw):
            check_choice("errors", self.errors, ERROR_LAWS)
        check_choice("mean", self.mean, ("zero", "constant"))
        object.__setattr__(self, "arma", check_orders("arma", (0, 0) if self.arma is None else self.arma))
        self._check_flags("in_mean")
        self._check_combination()
        super().__post_init__()

    @cached_property
    def error_law(self) -> laws.Law:
        return ERROR_LAWS[self.errors] if isinstance(self.errors, str) else checked_law(self.errors)

    def code_fingerprint(self, data: Data) -> tuple[float, ...]:
        known = vars(self.error_law).get("fingerprint")
        if known and isinstance(self.errors, ErrorLaw) and known != law_fingerprint(self.errors):
            raise InputError(f"{self.errors} has changed since the model was made; make the model again")
        return ()

    def to_plain(self) -> Plain:
        plain = super().to_plain()
        plain["options"]["errors"] = vars(self.error_law).get("plain", self.errors)
        return plain

    @classmethod
    def from_plain(cls, plain: Plain, law: ErrorLaw | None = None) -> Self:
        errors = plain["options"]["errors"]
        errors = errors if isinstance(errors, str) else law or SavedLaw(errors)
        return super().from_plain({**plain, "options": {**plain["options"], "errors": errors}})

    def __reduce__(self) -> tuple[object, ...]:
        return self.from_plain, (self.to_plain(), self.errors)

    def sentences(self) -> list[str]:
        return [
            f"Each day's return is its mean plus that day's volatility times a {self.error_law.description}."
        ]

    def _check_combination(self) -> None:
        """Refuse parts that do not go together."""

    def _check_flags(self, *names: str) -> None:
        for name in names:
            object.__setattr__(self, name, check_flag(name, getattr(self, name)))

    @property
    def has_mean(self) -> bool:
        return self.mean == "constant"

    @property
    def volatility_names(self) -> tuple[Hashable, ...]:
        return (0,)

    @property
    def mean_equation(self) -> Mean:
        return Mean(self.mean == "constant", *self.arma, self.in_mean)

    @property
    def inputs(self) -> Inputs:
        return Inputs("returns", optional=("x",))

    def mean_names(self, data: Data | None) -> tuple[str, ...]:
        return self.mean_equation.parameters(data is None or data.x is not None)

    def constant_beside(self, regressors: str) -> str | None:
        return "const" if self.mean == "constant" else None

    def constants(self, data: Data) -> Numbers:
        return centring_constants(data, "x", self.has_mean)

    def data_doubts(self, data: Data) -> list[str]:
        return price_doubts(data) + reversal_doubts(data.y) + time_of_day_doubts(data)

    def series(self, data: Data, days: int) -> Series:
        series = super().series(data, days)
        y: Any = np.where(series.y == 0, SIZE_OF_ZERO * data.scale * series.observed, series.y)
        return series._replace(y=y)


# An error law that the user writes.

_STEPS, _STEP = np.linspace(-14, 14, 56_001, retstep=True)
_POINTS = np.sinh(_STEPS) + 1e-9  # dense near zero, and reaching far into a heavy tail
_PROBES = np.array([-2.0, -0.3, 1.0])
# a right sampler's distribution function is this far off once in 4 million
_DRAWS = 20_000
_MOST_GAP = 0.02
_TAKEN = {
    "mu",
    "phi",
    "sigma",
    "rho",
    "d",
    "omega",
    "alpha",
    "beta",
    "gamma",
    "eta",
    "const",
    "delta",
    "ar",
    "ma",
}
_TAKEN |= {"b", "kappa", "xi", "m0", "m1", "p00", "p11", "h", "chain", "draw", "time"}


class ErrorLaw(ABC):
    """Your own distribution of the shocks, as in `SV(errors=Logistic())`. See docs/extending.md.

    It must have mean 0 and variance 1 at every value of its parameters. Write its methods in `jax.numpy`.

    Attributes:
        priors: a prior for each of its parameters, by name. A prior's support is that parameter's range.
    """

    priors: ClassVar[Mapping[str, Prior]] = {}

    @abstractmethod
    def log_density(self, params: Mapping[str, Array], error: Array) -> Array:
        """At each element of `error`."""

    @abstractmethod
    def sample(self, key: Array, params: Mapping[str, Array], shape: tuple[int, ...]) -> Array:
        """Independent draws."""

    def cdf(self, params: Mapping[str, Array], error: Array) -> Array:
        """The distribution function, for residuals. By default the density is integrated."""
        return integrated_cdf(lambda points: self.log_density(params, points), error)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class SavedLaw(ErrorLaw):
    """What a file holds of one: its name, its priors, and numbers by which to know it again."""

    def __init__(self, plain: Plain) -> None:
        self.plain = dict(plain)

    def log_density(self, *_: object) -> Array:  # type: ignore[override]
        raise InputError(
            f"a saved fit holds no code, and this needs that of {self}; load it with svjax.load(path, errors=...)"
        )

    sample = log_density  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"{self.plain['name']}()"


def _parameters(priors: object, law: ErrorLaw) -> list[Parameter]:
    if not isinstance(priors, Mapping) or not all(isinstance(prior, Prior) for prior in priors.values()):
        raise InputError(f"the priors of {law} must be a dict of priors from svjax.priors, by name")
    for name in priors:
        if not str(name).isidentifier() or name in _TAKEN or name.rstrip("12").partition("_")[0] in _TAKEN:
            raise InputError(f"{law} names a parameter {name!r}, which the models use; choose another")
    return [from_prior(name, prior) for name, prior in priors.items()]


def _check(
    law: ErrorLaw, params: Numbers, log_density: np.ndarray, draws: np.ndarray, cdf: np.ndarray
) -> None:
    where = (
        f"{law}"
        + "".join(f", at {name} = {value:.3g}" for name, value in params.items())
        + ("," if params else "")
    )
    if np.shape(log_density) != _POINTS.shape or np.shape(draws) != (_DRAWS,):
        raise InputError(
            f"{where} must give a log density for each error, and draws of the shape that is asked for"
        )
    if np.isnan(log_density[np.abs(_POINTS) < 50]).any():
        raise InputError(f"{where} has a log density of NaN; outside its support it must be -inf")
    mass = np.nan_to_num(np.exp(log_density)) * np.cosh(_STEPS) * _STEP
    for what, power, wanted in (("a total probability", 0, 1), ("a mean", 1, 0), ("a variance", 2, 1)):
        if not abs((found := mass @ _POINTS**power) - wanted) < (0.02 if power == 2 else 2e-3):
            raise InputError(f"{where} has {what} of {found:.4g}, where it must have {wanted}")
    below = mass.cumsum()
    if not np.max(np.abs(np.searchsorted(np.sort(draws), _POINTS) / _DRAWS - below)) < _MOST_GAP:
        raise InputError(f"{where} has a sample whose draws do not follow its log_density")
    if not np.allclose(cdf, np.interp(_PROBES, _POINTS, below), 0, 5e-3):
        raise InputError(f"{where} has a cdf that is not the integral of its density")


def law_fingerprint(law: ErrorLaw) -> str:
    wrapped = UsersLaw(code=law)
    values = dict.fromkeys(law.priors, 1.0)
    return user_fingerprint(
        f"{law}",
        lambda *arguments: wrapped.tried(make_key(0), *arguments),
        values,
        _POINTS,
        _PROBES,
        np.zeros(_DRAWS),
    )


def _wrapped(law: ErrorLaw, plain: Plain, fingerprint: str) -> UsersLaw:
    priors = {name: prior_module.from_plain(prior) for name, prior in plain["priors"].items()}
    shapes = tuple(
        Shape(p.name, f"shape of {law}", p.low, p.high, float(p.start), plain["priors"][p.name])
        for p in _parameters(priors, law)
    )
    return UsersLaw(
        code=law,
        fingerprint=fingerprint,
        shapes=shapes,
        has_power_tails=plain["has_power_tails"],
        plain=plain,
    )


def checked_law(law: ErrorLaw) -> UsersLaw:
    """Tried at its priors' medians, and on either side of them."""
    if isinstance(law, SavedLaw):
        return _wrapped(law, law.plain, "")
    parameters = _parameters(law.priors, law)
    fingerprint = law_fingerprint(law)
    numbers = []
    for level in (0.7, 0.3, 0.5) if parameters else (0.5,):
        params = {p.name: np.float64(p.prior_quantile(level)) for p in parameters}
        with float64():
            tried = Runner().call(
                Method(UsersLaw(code=law, fingerprint=fingerprint), "tried"),
                make_key(0),
                params,
                _POINTS,
                _PROBES,
                np.zeros(_DRAWS),
                optimisation="none",
            )
        log_density, *rest = map(np.asarray, tried)
        _check(law, params, log_density, *rest)
        numbers += [f"{value:.6g}" for value in log_density[np.searchsorted(_POINTS, [-3, -0.5, 1.5])]]
    plain = {
        "name": type(law).__name__,
        "priors": {name: prior_module.to_plain(prior) for name, prior in law.priors.items()},
        "has_power_tails": bool(np.fmax(log_density[0], log_density[-1]) > -1e4),
        "numbers": numbers,
    }
    return _wrapped(law, plain, fingerprint)
