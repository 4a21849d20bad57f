"""Generalised errors (Asai 1998, eq. 3): `lam` = 0 is the normal law, and 1 is Laplace's."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaincc, gammaln, polygamma

from svjax_kernels import random
from svjax_kernels.densities.errors.base import ErrorLaw, Shape, symmetric_cdf
from svjax_kernels.elementary import log
from svjax_kernels.pytrees import Params


def _log_gamma_ratio(lam: Array) -> Array:
    return gammaln(1.5 * (1 + lam)) - gammaln(0.5 * (1 + lam))


class GED(ErrorLaw):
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
