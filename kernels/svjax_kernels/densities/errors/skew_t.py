"""Hansen's (1994) skewed t: a unit-variance t with its halves stretched by 1 - skew and 1 + skew, then standardised."""

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.densities.errors.base import ErrorLaw, Shape
from svjax_kernels.densities.errors.student_t import DEGREES, StudentT
from svjax_kernels.pytrees import Params

_T = StudentT()


def _mean_and_sd(params: Params) -> tuple[Array, Array]:
    """Of the stretched variable."""
    nu = params["nu"]
    skew = params["skew"]
    mean = 4 * skew * jnp.exp(_T.log_density(params, jnp.zeros(()))) * (nu - 2) / (nu - 1)
    return mean, jnp.sqrt(1 + 3 * skew**2 - mean**2)


class SkewT(ErrorLaw):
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
