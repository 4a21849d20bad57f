"""Student's t errors, scaled to unit variance."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, digamma, gammaln, polygamma

from svjax_kernels import random
from svjax_kernels.densities.errors.base import ErrorLaw, Shape, symmetric_cdf
from svjax_kernels.elementary import log
from svjax_kernels.pytrees import Params

DEGREES = Shape(
    "nu",
    "degrees of freedom; fewer mean heavier tails",
    2,
    jnp.inf,
    12.0,
    {"family": "Gamma", "shape": 2, "rate": 0.1, "shift": 2},
)
_SOFTNESS = 0.01  # rounds off the cube's base, so that it stays positive


class StudentT(ErrorLaw):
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
        return shock * jnp.sqrt((nu - 2) / (2 * mixing)), shock

    def log_square_moments(self, params: Params) -> tuple[Array, Array]:
        nu = params["nu"]
        return digamma(0.5) - digamma(nu / 2) + jnp.log(nu - 2), jnp.pi**2 / 2 + polygamma(1, nu / 2)

    def straighten(self, params: Params) -> Params:
        return {**params, "nu": 1 / params["nu"]}


def normal_shock(params: Params, error: Array, mixing: Array) -> Array:
    """ε = z √((ν-2+ε²)/(2g)) with z normal, where the mixing variable g is Gamma((ν+1)/2) whatever ε is."""
    return error * jnp.sqrt(2 * mixing / (params["nu"] - 2 + error * error))


def gamma_from_white(shape: Array, white: Array) -> tuple[Array, Array]:
    """g from a nearly normal coordinate, by Wilson and Hilferty's cube; and that coordinate's log density."""
    base = 1 - 1 / (9 * shape) + white * (1 / (3 * jnp.sqrt(shape)))
    hypotenuse = jnp.sqrt(base * base + _SOFTNESS)
    mixing = shape * ((base + hypotenuse) / 2) ** 3
    return mixing, shape * log(mixing) - mixing - log(hypotenuse) - gammaln(shape) - 0.5 * jnp.log(shape)


def white_from_gamma(shape: Array, mixing: Array) -> Array:
    root = jnp.exp(log(mixing / shape) / 3)
    return (root - _SOFTNESS / (4 * root) - 1 + 1 / (9 * shape)) * 3 * jnp.sqrt(shape)
