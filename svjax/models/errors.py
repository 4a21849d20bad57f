"""An error law that the user writes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jax import Array

from svjax import priors as prior_module
from svjax.exceptions import InputError
from svjax.models.parameters import Parameter, from_prior
from svjax.priors import Prior
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax.runtime.tracing import user_fingerprint
from svjax_kernels.densities.errors.base import Shape
from svjax_kernels.densities.errors.users import UsersLaw, integrated_cdf
from svjax_kernels.pytrees import Method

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

    def __init__(self, plain: Mapping[str, Any]) -> None:
        self.plain = dict(plain)

    def log_density(self, *_: Any) -> Array:  # type: ignore[override]
        raise InputError(
            f"a saved fit holds no code, and this needs that of {self}; load it with svjax.load(path, errors=...)"
        )

    sample = log_density  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"{self.plain['name']}()"


def _parameters(priors: Any, law: ErrorLaw) -> list[Parameter]:
    if not isinstance(priors, Mapping) or not all(isinstance(prior, Prior) for prior in priors.values()):
        raise InputError(f"the priors of {law} must be a dict of priors from svjax.priors, by name")
    for name in priors:
        if not str(name).isidentifier() or name in _TAKEN or name.rstrip("12").partition("_")[0] in _TAKEN:
            raise InputError(f"{law} names a parameter {name!r}, which the models use; choose another")
    return [from_prior(name, prior) for name, prior in priors.items()]


def _check(law: ErrorLaw, params: dict[str, Any], log_density: Any, draws: Any, cdf: Any) -> None:
    where = (
        f"{law}"
        + "".join(f", at {name} = {value:.3g}" for name, value in params.items())
        + "," * bool(params)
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
        f"{law}", lambda *own: wrapped.tried(make_key(0), *own), values, _POINTS, _PROBES, np.zeros(_DRAWS)
    )


def _wrapped(law: ErrorLaw, plain: dict[str, Any], fingerprint: str) -> UsersLaw:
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
