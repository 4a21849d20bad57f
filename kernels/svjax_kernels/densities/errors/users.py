"""An error law whose code the user wrote."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels import random
from svjax_kernels.densities.errors.base import ErrorLaw, Shape
from svjax_kernels.pytrees import Params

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
class UsersLaw(ErrorLaw):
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
