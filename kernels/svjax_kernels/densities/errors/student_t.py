"""Student's t errors, scaled to unit variance."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, gammaln

from svjax_kernels import random
from svjax_kernels.densities.errors.base import ErrorLaw
from svjax_kernels.elementary import log
from svjax_kernels.pytrees import Params


class StudentT(ErrorLaw):
    parameters = ("nu",)

    def log_density(self, params: Params, squared: Array) -> Array:
        nu = params["nu"]
        constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * jnp.log(jnp.pi * (nu - 2))
        return constant - (nu + 1) / 2 * log(1 + squared * (1 / (nu - 2)))

    def cdf(self, params: Params, error: Array) -> Array:
        nu = params["nu"]
        tail = 0.5 * betainc(nu / 2, 0.5, (nu - 2) / (nu - 2 + error * error))
        return jnp.where(error < 0, tail, 1 - tail)

    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> tuple[Array, Array]:
        nu = params["nu"]
        shock_key, mixing_key = jax.random.split(key)
        shock = random.normal(shock_key, shape)
        mixing = random.gamma(mixing_key, nu / 2, shape)
        return shock * jnp.sqrt((nu - 2) / (2 * mixing)), shock

    def straighten(self, params: Params) -> Params:
        return {**params, "nu": 1 / params["nu"]}
