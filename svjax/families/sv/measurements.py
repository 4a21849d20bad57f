"""Second measurements of volatility."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from svjax_kernels import random
from svjax_kernels.densities.space import mean_level
from svjax_kernels.elementary import LOG_2PI, log, normal_log_density
from svjax_kernels.pytrees import Params


@dataclass(frozen=True)
class Measurement(ABC):
    parameters: ClassVar[tuple[str, ...]]
    relative: ClassVar[bool] = True  # it sees h - μ, not h

    @abstractmethod
    def log_density(self, params: Params, measured: Array, h: Array) -> Array: ...

    @abstractmethod
    def slope_and_curvature(self, params: Params, measured: Array, h: Array) -> tuple[Array, Array]:
        """The log density's derivative in h, and a positive stand-in for minus its second."""

    @abstractmethod
    def sample(self, key: Array, params: Params, h: Array) -> Array: ...


class TauchenPitts(Measurement):
    parameters = ("mu_v", "sigma_v")

    def log_density(self, params: Params, measured: Array, h: Array) -> Array:
        x = h - mean_level(params)
        sigma = params["sigma_v"]
        flow = jnp.exp(x)
        return -0.5 * (LOG_2PI + x + (measured - params["mu_v"] * flow) ** 2 / (sigma**2 * flow)) - jnp.log(
            sigma
        )

    def slope_and_curvature(self, params: Params, measured: Array, h: Array) -> tuple[Array, Array]:
        flow = jnp.exp(h - mean_level(params))
        weight = 0.5 / params["sigma_v"] ** 2
        falling = weight * measured**2 / flow
        rising = weight * params["mu_v"] ** 2 * flow
        return falling - rising - 0.5, falling + rising

    def sample(self, key: Array, params: Params, h: Array) -> Array:
        flow = jnp.exp(h - mean_level(params))
        return params["mu_v"] * flow + params["sigma_v"] * jnp.sqrt(flow) * random.normal(key, h.shape)


class Andersen(Measurement):
    parameters = ("m0", "m1")

    def _informed(self, params: Params, h: Array) -> Array:
        return params["m1"] * jnp.exp(h - mean_level(params))

    def log_density(self, params: Params, measured: Array, h: Array) -> Array:
        rate = params["m0"] + self._informed(params, h)
        return measured * log(rate) - rate - gammaln(measured + 1)

    def slope_and_curvature(self, params: Params, measured: Array, h: Array) -> tuple[Array, Array]:
        informed = self._informed(params, h)
        share = informed / (params["m0"] + informed)
        return measured * share - informed, share**2 * (measured + params["m0"] + informed) / 2

    def sample(self, key: Array, params: Params, h: Array) -> Array:
        return jax.random.poisson(random.standard_key(key), params["m0"] + self._informed(params, h)).astype(
            float
        )


class Realized(Measurement):
    """`measured` is the logarithm of the realised variance."""

    parameters = ("xi", "sigma_u")
    relative = False

    def log_density(self, params: Params, measured: Array, h: Array) -> Array:
        return normal_log_density(measured, params["xi"] + h, params["sigma_u"] ** 2)

    def slope_and_curvature(self, params: Params, measured: Array, h: Array) -> tuple[Array, Array]:
        precision = 1 / params["sigma_u"] ** 2
        return (measured - params["xi"] - h) * precision, jnp.broadcast_to(precision, h.shape)

    def sample(self, key: Array, params: Params, h: Array) -> Array:
        return params["xi"] + h + params["sigma_u"] * random.normal(key, h.shape)


MEASUREMENTS: dict[str, Measurement] = {
    "tauchen-pitts": TauchenPitts(),
    "andersen": Andersen(),
    "realized": Realized(),
}
