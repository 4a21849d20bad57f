"""Error laws. Each has mean 0 and variance 1. A new one is a subclass here, and a line in `ERROR_LAWS`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, digamma, gammaincc, gammaln, ndtr, polygamma

from svjax_kernels import random
from svjax_kernels.elementary import LOG_2PI, log
from svjax_kernels.pytrees import AnyArray, Params

# What every error law provides. A new one is a subclass in a file of its own, and a line in `ERROR_LAWS`.


class Shape(NamedTuple):
    """A parameter of an error law."""

    name: str
    meaning: str
    low: float
    high: float
    start: float
    prior: dict[str, Any]  # the default, as a saved fit would hold it
    includes_high: bool = False


@dataclass(frozen=True)
class Law(ABC):
    description: ClassVar[str]
    shapes: ClassVar[tuple[Shape, ...]] = ()
    has_power_tails: ClassVar[bool] = False  # and so no exponential moment
    # Whether ε is a normal z times a scale. Under leverage z then moves the volatility, and otherwise ε itself does.
    is_normal_mixture: ClassVar[bool] = False
    has_mixing: ClassVar[bool] = False  # whether that scale is random, as Student's is

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(shape.name for shape in self.shapes)

    @abstractmethod
    def log_density(self, params: Params, error: Array) -> Array: ...

    @abstractmethod
    def cdf(self, params: Params, error: Array) -> Array: ...

    @abstractmethod
    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """ε, and the shock z through which it moves the volatility under leverage."""

    def tail_power(self, params: Params) -> Array | float:
        """The power of |ε| by which the log density first falls. A higher one needs a finer grid."""
        return 2.0

    def straighten(self, params: Params) -> Params:
        """Swap parameters for ones in which the score is nearly linear. It is its own inverse."""
        return params


def symmetric_cdf(error: Array, beyond: Array) -> Array:
    """From the chance of an ε that is larger in size."""
    return jnp.where(error < 0, beyond / 2, 1 - beyond / 2)


# Standard normal errors.


class NormalLaw(Law):
    description = "normal shock"
    is_normal_mixture = True

    def log_density(self, params: Params, error: Array) -> Array:
        return -0.5 * (LOG_2PI + error * error)

    def cdf(self, params: Params, error: Array) -> Array:
        return ndtr(error)

    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array]:
        shock = random.normal(key, shape)
        return shock, shock

    def log_square_moments(self, params: Params) -> tuple[Array, Array]:
        """The mean and variance of log ε², which only the quasi-likelihood needs."""
        return digamma(0.5) + jnp.log(2), jnp.asarray(jnp.pi**2 / 2)


# Student's t errors, scaled to unit variance.

DEGREES = Shape(
    "nu",
    "degrees of freedom; fewer mean heavier tails",
    2,
    jnp.inf,
    12.0,
    {"family": "Gamma", "shape": 2, "rate": 0.1, "shift": 2},
)
_SOFTNESS = 0.01  # rounds off the cube's base, so that it stays positive


class StudentTLaw(Law):
    description = "heavy-tailed shock from Student's t law"
    shapes = (DEGREES,)
    has_power_tails = True
    is_normal_mixture = has_mixing = True

    def log_density(self, params: Params, error: Array) -> Array:
        nu = params["nu"]
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * jnp.log(jnp.pi * (nu - 2))
        return constant - (nu + 1) / 2 * log(1 + error * error * (1 / (nu - 2)))

    def cdf(self, params: Params, error: Array) -> Array:
        nu = params["nu"]
        return symmetric_cdf(error, betainc(nu / 2, 0.5, (nu - 2) / (nu - 2 + error * error)))

    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array]:
        nu = params["nu"]
        shock_key, mixing_key = jax.random.split(key)
        shock = random.normal(shock_key, shape)
        mixing = random.gamma(mixing_key, nu / 2, shape)
        return shock * jnp.sqrt(t_mixing_variance(nu, mixing)), shock

    def log_square_moments(self, params: Params) -> tuple[Array, Array]:
        nu = params["nu"]
        return digamma(0.5) - digamma(nu / 2) + jnp.log(nu - 2), jnp.pi**2 / 2 + polygamma(1, nu / 2)

    def straighten(self, params: Params) -> Params:
        return {**params, "nu": 1 / params["nu"]}


def normal_shock(params: Params, error: Array, mixing: Array) -> Array:
    """ε = z √((ν-2+ε²)/(2g)) with z normal, where the mixing variable g is Gamma((ν+1)/2) whatever ε is."""
    return error * jnp.sqrt(2 * mixing / (params["nu"] - 2 + error * error))


def t_mixing_variance(nu: AnyArray | float, gamma: AnyArray, squares: AnyArray | float = 0.0) -> AnyArray:
    """A unit-variance t is a normal of this variance, where `gamma` is a Gamma(ν/2) draw.

    Given k such errors whose `squares` have this sum, it is a Gamma((ν + k)/2) draw.
    """
    return (nu - 2 + squares) / (2 * gamma)


def gamma_from_white(shape: Array, white: Array) -> tuple[Array, Array]:
    """g from a nearly normal coordinate, by Wilson and Hilferty's cube; and that coordinate's log density."""
    base = 1 - 1 / (9 * shape) + white * (1 / (3 * jnp.sqrt(shape)))
    hypotenuse = jnp.sqrt(base * base + _SOFTNESS)
    mixing = shape * ((base + hypotenuse) / 2) ** 3
    return mixing, shape * log(mixing) - mixing - log(hypotenuse) - gammaln(shape) - 0.5 * jnp.log(shape)


def white_from_gamma(shape: Array, mixing: Array) -> Array:
    root = jnp.exp(log(mixing / shape) / 3)
    return (root - _SOFTNESS / (4 * root) - 1 + 1 / (9 * shape)) * 3 * jnp.sqrt(shape)


# Generalised errors (Asai 1998, eq. 3): `lam` = 0 is the normal law, and 1 is Laplace's.


def _log_gamma_ratio(lam: Array) -> Array:
    return gammaln(1.5 * (1 + lam)) - gammaln(0.5 * (1 + lam))


class GED(Law):
    description = "shock from the generalised error law, whose tails are estimated"
    # Towards -1 the law has hard edges, which no sampler crosses well and no returns show.
    shapes = (
        Shape(
            "lam",
            "weight of the tails: 0 is normal, 1 is Laplace",
            -1,
            1,
            0.2,
            {"family": "Beta", "a": 5, "b": 1.5},
            True,
        ),
    )

    def energy(self, params: Params, squared: Array) -> Array:
        """b(λ)|ε|^(2/(1+λ)), which is Gamma((1+λ)/2) distributed."""
        lam = params["lam"]
        # The floor keeps the gradient finite at a zero return.
        log_squared = log(squared + jnp.finfo(squared.dtype).tiny ** 0.5)
        return jnp.exp((_log_gamma_ratio(lam) + log_squared) * (1 / (1 + lam)))

    def log_density(self, params: Params, error: Array) -> Array:
        lam = params["lam"]
        constant = 0.5 * _log_gamma_ratio(lam) - gammaln(0.5 * (1 + lam)) - jnp.log1p(lam)
        return constant - self.energy(params, error * error)

    def cdf(self, params: Params, error: Array) -> Array:
        return symmetric_cdf(error, gammaincc(0.5 * (1 + params["lam"]), self.energy(params, error * error)))

    def tail_power(self, params: Params) -> Array:
        return 2 / (1 + params["lam"])

    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array]:
        lam = params["lam"]
        half = 0.5 * (1 + lam)
        width_key, place_key = jax.random.split(key)
        # A mixture of uniforms, which unlike the energy's own law does not underflow as λ nears -1.
        width = random.gamma(width_key, 1 + half, shape) ** half * jnp.exp(-0.5 * _log_gamma_ratio(lam))
        error = width * (2 * random.uniform(place_key, shape) - 1)
        return error, error

    def log_square_moments(self, params: Params) -> tuple[Array, Array]:
        power = 1 + params["lam"]
        return power * digamma(power / 2) - _log_gamma_ratio(params["lam"]), power**2 * polygamma(
            1, power / 2
        )


# Hansen's (1994) skewed t: a unit-variance t with its halves stretched by 1 - skew and 1 + skew, then standardised.

_T = StudentTLaw()


def _mean_and_sd(params: Params) -> tuple[Array, Array]:
    """Of the stretched variable."""
    nu = params["nu"]
    skew = params["skew"]
    mean = 4 * skew * jnp.exp(_T.log_density(params, jnp.zeros(()))) * (nu - 2) / (nu - 1)
    return mean, jnp.sqrt(1 + 3 * skew**2 - mean**2)


class SkewT(Law):
    description = "skewed, heavy-tailed shock from Hansen's t law"
    shapes = (
        DEGREES,
        Shape(
            "skew",
            "below 0, large falls outnumber large rises",
            -1,
            1,
            0.0,
            {"family": "Beta", "a": 4, "b": 4},
        ),
    )
    has_power_tails = True

    def _unstretched(self, params: Params, error: Array) -> tuple[Array, Array]:
        """The t variable, and the stretch on its side."""
        mean, sd = _mean_and_sd(params)
        stretch = jnp.where(mean + sd * error < 0, 1 - params["skew"], 1 + params["skew"])
        return (mean + sd * error) / stretch, stretch

    def log_density(self, params: Params, error: Array) -> Array:
        return jnp.log(_mean_and_sd(params)[1]) + _T.log_density(params, self._unstretched(params, error)[0])

    def cdf(self, params: Params, error: Array) -> Array:
        t, stretch = self._unstretched(params, error)
        tail = stretch * _T.cdf(params, -jnp.abs(t))
        return jnp.where(t < 0, tail, 1 - tail)

    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array]:
        size_key, side_key = jax.random.split(key)
        mean, sd = _mean_and_sd(params)
        skew = params["skew"]
        stretch = jnp.where(random.uniform(side_key, shape) < (1 + skew) / 2, 1 + skew, skew - 1)
        error = (stretch * jnp.abs(_T.sample(size_key, params, shape)[0]) - mean) / sd
        return error, error

    def straighten(self, params: Params) -> Params:
        return _T.straighten(params)


# McDonald and Newey's (1988) generalised t. A `power` of 2 is Student's law, and `nu` → ∞ the generalised error's.
# |ε| is a width times x^(1/power), where x is the ratio of gamma variables of shapes 1/power and nu/power.


def _log_width(params: Params) -> Array:
    """It gives ε a variance of 1."""
    p = params["power"]
    nu = params["nu"]
    return (gammaln(1 / p) + gammaln(nu / p) - gammaln(3 / p) - gammaln((nu - 2) / p)) / 2


def _log_ratio(params: Params, error: Array) -> Array:
    # The floor keeps the gradient finite at a zero return.
    log_size = log(error * error + jnp.finfo(error.dtype).tiny ** 0.5) / 2
    return params["power"] * (log_size - _log_width(params))


class GeneralisedT(Law):
    description = "heavy-tailed shock from the generalised t law, whose peak is estimated too"
    shapes = (
        Shape(
            "power",
            "shape of the peak: 2 is Student's, less is sharper",
            0,
            jnp.inf,
            2.0,
            {"family": "Gamma", "shape": 8, "rate": 4},
        ),
        DEGREES,
    )
    has_power_tails = True

    def log_density(self, params: Params, error: Array) -> Array:
        p = params["power"]
        nu = params["nu"]
        constant = (
            jnp.log(p / 2) - _log_width(params) + gammaln((nu + 1) / p) - gammaln(1 / p) - gammaln(nu / p)
        )
        return constant - (nu + 1) / p * jax.nn.softplus(_log_ratio(params, error))

    def cdf(self, params: Params, error: Array) -> Array:
        p = params["power"]
        nu = params["nu"]
        return symmetric_cdf(error, betainc(nu / p, 1 / p, jax.nn.sigmoid(-_log_ratio(params, error))))

    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array]:
        p = params["power"]
        nu = params["nu"]
        keys = jax.random.split(key, 4)
        # A gamma variable of shape a is one of shape a + 1 times a uniform to the power 1/a, which cannot underflow.
        ratio = random.gamma(keys[0], 1 + 1 / p, shape) / random.gamma(keys[1], 1 + nu / p, shape)
        uniforms = (2 * random.uniform(keys[2], shape) - 1) / random.uniform(keys[3], shape) ** (1 / nu)
        error = jnp.exp(_log_width(params)) * ratio ** (1 / p) * uniforms
        return error, error

    def tail_power(self, params: Params) -> Array:
        return params["power"]

    def straighten(self, params: Params) -> Params:
        return {**params, "nu": 1 / params["nu"]}


# An error law whose code the user wrote.

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_REACH = 6.0  # half the log of the furthest distance that is integrated over


def integrated_cdf(log_density: Callable[[Array], Array], error: Array) -> Array:
    """From the nearer tail, so that a small probability keeps its digits."""
    logs = _REACH * (_NODES + 1)
    side = jnp.where(error < 0, -1, 1)[..., None]
    densities = jnp.nan_to_num(jnp.exp(log_density(error[..., None] + side * np.expm1(logs)) + logs))
    tail = jnp.sum(_REACH * _WEIGHTS * densities, axis=-1)
    return jnp.where(error < 0, tail, 1 - tail)


@dataclass(frozen=True, kw_only=True)
class UsersLaw(Law):
    """It is known by what it computes."""

    code: Any = field(compare=False)
    fingerprint: str = ""
    shapes: tuple[Shape, ...] = field(default=(), compare=False)  # type: ignore[misc]
    has_power_tails: bool = False  # type: ignore[misc]
    plain: Any = field(default=None, compare=False)  # what a file holds of it

    description = "shock from the user's own distribution"

    def log_density(self, params: Params, error: Array) -> Array:
        return self.code.log_density(params, error)

    def cdf(self, params: Params, error: Array) -> Array:
        return self.code.cdf(params, error)

    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array]:
        error = jnp.asarray(self.code.sample(random.standard_key(key), params, shape), float)
        return error, error

    def tried(
        self, key: Array, params: Params, points: Array, probes: Array, like: Array
    ) -> tuple[Array, ...]:
        return (
            self.log_density(params, points),
            self.sample(key, params, like.shape)[0],
            self.cdf(params, probes),
        )


ERROR_LAWS: dict[str, Law] = {
    "normal": NormalLaw(),
    "t": StudentTLaw(),
    "ged": GED(),
    "skew-t": SkewT(),
    "generalised-t": GeneralisedT(),
}
