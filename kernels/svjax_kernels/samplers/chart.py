"""Coordinates in which a posterior is close to N(0, I), and the posterior as seen in them."""

from dataclasses import field
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.densities.space import Space
from svjax_kernels.pytrees import Params, pytree, squared_norm, total


class Position(NamedTuple):
    parameters: Array
    latent: tuple[Array, ...]


class Target(Protocol):
    """A posterior whose latent variables, if it has any, are already whitened.

    The `guide` is whatever the target needs for that: it may be poor, but it may not change while
    sampling.
    """

    @property
    def space(self) -> Space: ...

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]: ...

    def first_guide(self, params: Params) -> tuple[Any, Array]:
        """A guide, and coordinates to start from that are at or near `params`."""

    def refine_guide(self, guide: Any, theta: Array) -> Any: ...

    def parameters(self, guide: Any, theta: Array) -> tuple[Params, Array]:
        """The parameters, and the log prior density of theta."""

    def log_terms(self, guide: Any, theta: Array, latent: tuple[Array, ...]) -> tuple[Array, Array]:
        """The log prior and a term for each day. Their sum's exponential integrates to the marginal likelihood."""

    def observe(self, key: Array, guide: Any, theta: Array, latent: tuple[Array, ...]) -> dict[str, Array]:
        """The daily quantities of one draw."""


@pytree
class Chart:
    """A target with its parameters whitened too: theta = centre + scale u."""

    target: Target
    guide: Any
    centre: Array
    scale: Array  # lower triangular
    held: Any = field(default_factory=lambda: np.zeros(()))  # 1, with a zero scale, holds theta still
    temperature: Any = None  # the posterior's power in a geometric mean with N(0, I)
    # Each day's term at a typical point. Less these, the sum stays small enough for float32 to resolve.
    baseline: Any = None

    def theta(self, position: Position) -> Array:
        return self.centre + jnp.sum(self.scale * position.parameters, axis=1)

    def log_terms(self, position: Position) -> tuple[Array, Array]:
        return self.target.log_terms(self.guide, self.theta(position), position.latent)

    def log_density(self, position: Position) -> Array:
        """Without the constant log determinant of `scale`."""
        log_prior, terms = self.log_terms(position)
        value = log_prior + total(terms if self.baseline is None else terms - self.baseline)
        value -= 0.5 * self.held * squared_norm(position.parameters)
        if self.temperature is None:
            return value
        return self.temperature * value - 0.5 * (1 - self.temperature) * squared_norm(position)

    def free_parameters(self, position: Position) -> Params:
        return self.target.space.free(self.target.parameters(self.guide, self.theta(position))[0])

    def observe(self, key: Array, position: Position) -> dict[str, Array]:
        return self.target.observe(key, self.guide, self.theta(position), position.latent)
