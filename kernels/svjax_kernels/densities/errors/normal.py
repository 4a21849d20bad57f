"""Standard normal errors."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, ndtr

from svjax_kernels import random
from svjax_kernels.densities.errors.base import ErrorLaw
from svjax_kernels.elementary import LOG_2PI
from svjax_kernels.pytrees import Params


class Normal(ErrorLaw):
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
