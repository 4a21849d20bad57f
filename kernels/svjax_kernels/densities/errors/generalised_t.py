"""McDonald and Newey's (1988) generalised t. A `power` of 2 is Student's law, and `nu` → ∞ the generalised error's.

|ε| is a width times x^(1/power), where x is the ratio of gamma variables of shapes 1/power and nu/power.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, gammaln

from svjax_kernels import random
from svjax_kernels.densities.errors.base import ErrorLaw, Shape, symmetric_cdf
from svjax_kernels.densities.errors.student_t import DEGREES
from svjax_kernels.elementary import log
from svjax_kernels.pytrees import Params


def _log_width(params: Params) -> Array:
    """It gives ε a variance of 1."""
    p = params["power"]
    nu = params["nu"]
    return (gammaln(1 / p) + gammaln(nu / p) - gammaln(3 / p) - gammaln((nu - 2) / p)) / 2


def _log_ratio(params: Params, error: Array) -> Array:
    # The floor keeps the gradient finite at a zero return.
    log_size = log(error * error + jnp.finfo(error.dtype).tiny ** 0.5) / 2
    return params["power"] * (log_size - _log_width(params))


class GeneralisedT(ErrorLaw):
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
