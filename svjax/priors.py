"""Prior distributions: `svjax.SV(priors={"phi": Beta(20, 1.5), "sigma": Squared(InverseGamma(2.5, 0.025))})`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, MISSING, InitVar, dataclass, field, fields, replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from svjax.exceptions import InputError, check_number
from svjax.runtime.tracing import table_cdf, table_quantile, tabulate
from svjax.runtime.writing import Plain

__all__ = [
    "Beta",
    "Density",
    "Exponential",
    "Gamma",
    "HalfCauchy",
    "HalfNormal",
    "InverseGamma",
    "LogNormal",
    "Normal",
    "Prior",
    "Squared",
    "StudentT",
    "Truncated",
    "Uniform",
]


class _Family(NamedTuple):
    """A family in its standard form, as functions of the shapes a and b."""

    support: tuple[float, float]
    log_normaliser: Any
    cdf: Any
    quantile: Any


_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_FAMILIES = {
    "normal": _Family(
        (-math.inf, math.inf),
        lambda a, b: _LOG_ROOT_2PI,
        lambda z, a, b: special.ndtr(z),
        lambda p, a, b: special.ndtri(p),
    ),
    "uniform": _Family((0, 1), lambda a, b: 0.0, lambda z, a, b: z, lambda p, a, b: p),
    "beta": _Family(
        (0, 1),
        special.betaln,
        lambda z, a, b: special.betainc(a, b, z),
        lambda p, a, b: special.betaincinv(a, b, p),
    ),
    "gamma": _Family(
        (0, math.inf),
        lambda a, b: math.lgamma(a),
        lambda z, a, b: special.gammainc(a, z),
        lambda p, a, b: special.gammaincinv(a, p),
    ),
    "inverse-gamma": _Family(
        (0, math.inf),
        lambda a, b: math.lgamma(a),
        lambda z, a, b: special.gammaincc(a, 1 / z),
        lambda p, a, b: 1 / special.gammainccinv(a, p),
    ),
    "log-normal": _Family(
        (0, math.inf),
        lambda a, b: _LOG_ROOT_2PI + math.log(a),
        lambda z, a, b: special.ndtr(np.log(z) / a),
        lambda p, a, b: np.exp(a * special.ndtri(p)),
    ),
    "student-t": _Family(
        (-math.inf, math.inf),
        lambda a, b: special.betaln(a / 2, 0.5) + 0.5 * math.log(a),
        lambda z, a, b: special.stdtr(a, z),
        lambda p, a, b: special.stdtrit(a, p),
    ),
    "table": _Family((-math.inf, math.inf), lambda a, b: 0.0, table_cdf, table_quantile),
}


@dataclass(frozen=True)
class Resolved:
    """Any prior, in one form: a standard family that is moved, stretched, maybe of a square, and cut."""

    family: str
    a: Any = 1.0
    b: Any = 1.0
    origin: float = 0.0
    width: float = 1.0
    squared: bool = False
    cut: tuple[float, float] = (-math.inf, math.inf)

    def _from_standard(self, z: float | np.ndarray) -> np.ndarray:
        value = self.origin + self.width * np.asarray(z)
        return np.sqrt(np.maximum(value, 0)) if self.squared else value

    def _uncut_cdf(self, x: ArrayLike) -> np.ndarray:
        family = _FAMILIES[self.family]
        z = ((np.square(x) if self.squared else np.asarray(x)) - self.origin) / self.width
        with np.errstate(divide="ignore"):
            return family.cdf(np.clip(z, *family.support), self.a, self.b)

    @property
    def support(self) -> tuple[float, float]:
        low, high = (float(self._from_standard(z)) for z in _FAMILIES[self.family].support)
        return max(low, self.cut[0]), min(high, self.cut[1])

    @property
    def mass(self) -> float:
        low, high = self.support
        return float(self._uncut_cdf(high) - self._uncut_cdf(low)) if low < high else 0.0

    @property
    def log_constant(self) -> float:
        normaliser = _FAMILIES[self.family].log_normaliser(self.a, self.b)
        return -normaliser - math.log(self.width) - math.log(self.mass)

    def cdf(self, x: ArrayLike) -> np.ndarray:
        return (self._uncut_cdf(np.clip(x, *self.support)) - self._uncut_cdf(self.support[0])) / self.mass

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        uncut = self._uncut_cdf(self.support[0]) + self.mass * np.asarray(probability)
        return self._from_standard(_FAMILIES[self.family].quantile(uncut, self.a, self.b))


class Prior(ABC):
    """The base class of the priors here. A prior on a vector applies to each element. `Density` makes another."""

    @abstractmethod
    def _resolve(self, low: float, high: float) -> Resolved:
        """For a parameter that ranges over (low, high)."""

    def __repr__(self) -> str:
        """As the user would write it."""
        shown = [
            option
            for option in fields(cast(Any, self))
            if option.repr and getattr(self, option.name) != option.default
        ]
        parts = []
        for option in shown:
            value = getattr(self, option.name)
            parts.append(
                ("" if option.default is MISSING else f"{option.name}=")
                + (f"{value:.6g}" if isinstance(value, float) else repr(value))
            )
        return f"{type(self).__name__}({', '.join(parts)})"

    def _require(self, *names: str, above: float = -math.inf) -> None:
        for name in names:
            number = check_number(f"{type(self).__name__}'s {name}", getattr(self, name), above)
            object.__setattr__(self, name, number)


def _check_interval(prior: Any) -> None:
    prior._require(*(name for name in ("low", "high") if getattr(prior, name) is not None))
    if prior.low is not None and prior.high is not None and prior.low >= prior.high:
        raise InputError(f"{type(prior).__name__} needs low < high, not {prior.low} and {prior.high}")


def _interval(prior: Any, low: float, high: float) -> tuple[float, float]:
    return low if prior.low is None else prior.low, high if prior.high is None else prior.high


def _stretched(prior: Any, low: float, high: float) -> Plain:
    low, high = _interval(prior, low, high)
    if not 0 < high - low < math.inf:
        raise InputError(f"{prior} needs a bounded interval, not ({low:g}, {high:g}): give its low and high")
    return {"origin": low, "width": high - low}


def _check_inner(prior: Any) -> None:
    if not isinstance(prior.prior, Prior):
        raise InputError(f"{type(prior).__name__} takes a prior from svjax.priors, not {prior.prior!r}")


@dataclass(frozen=True, repr=False)
class Normal(Prior):
    mean: float
    sd: float

    def __post_init__(self) -> None:
        self._require("mean")
        self._require("sd", above=0)

    def _resolve(self, low: float, high: float) -> Resolved:
        return Resolved("normal", origin=self.mean, width=self.sd)


@dataclass(frozen=True, repr=False)
class HalfNormal(Prior):
    """The size of a N(0, scale²) draw."""

    scale: float

    def __post_init__(self) -> None:
        self._require("scale", above=0)

    def _resolve(self, low: float, high: float) -> Resolved:
        return Resolved("normal", width=self.scale, cut=(0, math.inf))


@dataclass(frozen=True, repr=False)
class StudentT(Prior):
    """`centre` plus `scale` times a draw from Student's t with `df` degrees of freedom."""

    df: float
    centre: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        self._require("centre")
        self._require("df", "scale", above=0)

    def _resolve(self, low: float, high: float) -> Resolved:
        return Resolved("student-t", self.df, origin=self.centre, width=self.scale)


@dataclass(frozen=True, repr=False)
class HalfCauchy(Prior):
    """The size of a Cauchy draw. Its median is `scale`."""

    scale: float

    def __post_init__(self) -> None:
        self._require("scale", above=0)

    def _resolve(self, low: float, high: float) -> Resolved:
        return Resolved("student-t", 1.0, width=self.scale, cut=(0, math.inf))


@dataclass(frozen=True, repr=False)
class Density(Prior):
    """Any prior, from its log density up to a constant: `Density(scipy.stats.laplace(0, 1).logpdf)`.

    The function takes a NumPy array. It is normalised and tabulated here, so a saved fit holds the prior whole.

    Args:
        low, high: the ends of its support, where it has any.
    """

    log_density: InitVar[Callable[[np.ndarray], np.ndarray] | None]
    _: KW_ONLY
    low: float | None = None
    high: float | None = None
    _table: tuple[tuple[float, ...], ...] = field(default=(), repr=False)

    def __post_init__(self, log_density: Any) -> None:
        _check_interval(self)
        table = self._table or tabulate(log_density, *_interval(self, -math.inf, math.inf))
        object.__setattr__(self, "_table", tuple(tuple(map(float, part)) for part in table))

    def _resolve(self, low: float, high: float) -> Resolved:
        ends = _interval(self, -math.inf, math.inf)
        return Resolved("table", self._table[0], (*ends, *self._table[1]), cut=ends)


@dataclass(frozen=True, repr=False)
class LogNormal(Prior):
    """The parameter's logarithm is N(mean, sd²)."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        self._require("mean")
        self._require("sd", above=0)

    def _resolve(self, low: float, high: float) -> Resolved:
        return Resolved("log-normal", self.sd, width=math.exp(self.mean))


@dataclass(frozen=True, repr=False)
class Uniform(Prior):
    """Over (low, high); an end left out is that of the parameter's range."""

    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        _check_interval(self)

    def _resolve(self, low: float, high: float) -> Resolved:
        return Resolved("uniform", **_stretched(self, low, high))


@dataclass(frozen=True, repr=False)
class Beta(Prior):
    """Stretched over the parameter's range, or (low, high). On `phi`, it is the law of (φ+1)/2."""

    a: float
    b: float
    _: KW_ONLY
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        self._require("a", "b", above=0)
        _check_interval(self)

    def _resolve(self, low: float, high: float) -> Resolved:
        return Resolved("beta", self.a, self.b, **_stretched(self, low, high))


@dataclass(frozen=True, repr=False)
class Gamma(Prior):
    """The law of the parameter less `shift`, with mean shape/rate."""

    shape: float
    rate: float
    _: KW_ONLY
    shift: float = 0.0

    def __post_init__(self) -> None:
        self._require("shape", "rate", above=0)
        self._require("shift")

    def _resolve(self, low: float, high: float) -> Resolved:
        return Resolved("gamma", self.shape, origin=self.shift, width=1 / self.rate)


@dataclass(frozen=True, repr=False)
class Exponential(Prior):
    """The law of the parameter less `shift`, with mean 1/rate."""

    rate: float
    _: KW_ONLY
    shift: float = 0.0

    def __post_init__(self) -> None:
        self._require("rate", above=0)
        self._require("shift")

    def _resolve(self, low: float, high: float) -> Resolved:
        return Resolved("gamma", origin=self.shift, width=1 / self.rate)


@dataclass(frozen=True, repr=False)
class InverseGamma(Prior):
    shape: float
    scale: float

    def __post_init__(self) -> None:
        self._require("shape", "scale", above=0)

    def _resolve(self, low: float, high: float) -> Resolved:
        return Resolved("inverse-gamma", self.shape, width=self.scale)


@dataclass(frozen=True, repr=False)
class Squared(Prior):
    """`prior` is the law of the parameter's square, as in the papers' priors on σ²."""

    prior: Prior

    def __post_init__(self) -> None:
        _check_inner(self)

    def _resolve(self, low: float, high: float) -> Resolved:
        inner = self.prior._resolve(max(low, 0) ** 2, high**2)
        if inner.squared or inner.support[0] < 0:
            raise InputError(f"Squared needs a prior on positive values that is not itself squared: {self}")
        return replace(inner, squared=True, cut=(math.sqrt(inner.support[0]), math.sqrt(inner.support[1])))


@dataclass(frozen=True, repr=False)
class Truncated(Prior):
    """`prior` cut to (low, high) and renormalised. An end left out is that of the parameter's range."""

    prior: Prior
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        _check_inner(self)
        _check_interval(self)

    def _resolve(self, low: float, high: float) -> Resolved:
        inner = self.prior._resolve(low, high)
        low, high = _interval(self, low, high)
        cut = replace(inner, cut=(max(low, inner.cut[0]), min(high, inner.cut[1])))
        if not cut.mass > 1e-12:
            raise InputError(f"{self.prior} has next to no mass in ({low:g}, {high:g})")
        return cut


def to_plain(prior: Any) -> Plain:
    """A form that JSON can hold."""
    values = {option.name: getattr(prior, option.name) for option in fields(prior)}
    if "prior" in values:
        values["prior"] = to_plain(values["prior"])
    return {"family": type(prior).__name__, **values}


def from_plain(plain: Plain) -> Prior:
    values: dict[str, Any] = {
        name: from_plain(v) if name == "prior" else v for name, v in plain.items() if name != "family"
    }
    if plain["family"] == "Density":
        return Density(None, **values)
    return {cls.__name__: cls for cls in Prior.__subclasses__()}[plain["family"]](**values)
