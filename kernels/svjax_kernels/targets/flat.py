"""A posterior as a density of one flat array, which is what any other sampler takes."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels import random
from svjax_kernels.platforms import batched
from svjax_kernels.pytrees import Params, pytree, static, total
from svjax_kernels.targets.mapped import Latent, MappedTarget, Position, Target

_POINTS_FOR_SCALES = 64


@pytree
class FlatTarget:
    """The parameters come first, and then the latent variables."""

    mapped: MappedTarget
    coordinates: str = static()
    shift: Any = None  # with the scale, what turns a position into those coordinates
    scale: Array | None = None

    @property
    def _target(self) -> Target:
        return self.mapped.target.in_coordinates(self.coordinates)

    @property
    def _sizes(self) -> list[int]:
        return [self._target.space.size, *map(math.prod, self._target.latent_shapes)]

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def _parts(self, flat: Array) -> Position:
        parameters, *latent = jnp.split(flat, np.cumsum(self._sizes)[:-1])
        return Position(parameters, tuple(latent))

    def _point(self, position: Array) -> tuple[Array, Latent]:
        parts = self._parts(position if self.scale is None else self.shift + self.scale * position)
        return self.mapped.theta(parts) if self.coordinates == "transport" else parts.parameters, parts.latent

    def draw_position(self, key: Array) -> Array:
        """From the normal approximation that the transport map makes."""
        flat = random.normal(key, (self.size,))
        if self.coordinates != "transport":
            white = self._parts(flat)
            mapped = self.mapped
            theta, latent = mapped.target.converted(
                self.coordinates, mapped.sites, mapped.theta(white), white.latent
            )
            flat = jnp.concatenate([theta, *latent])
        return flat if self.scale is None else (flat - self.shift) / self.scale

    def log_density(self, position: Array) -> Array:
        log_prior, terms = self._target.log_terms(self.mapped.sites, *self._point(position))
        return log_prior + total(terms if self.mapped.baseline is None else terms - self.mapped.baseline)

    def parameters(self, position: Array) -> Params:
        return self._target.free_parameters(self.mapped.sites, *self._point(position))

    def observe(self, key: Array, position: Array) -> dict[str, Array]:
        return self._target.observe(key, self.mapped.sites, *self._point(position))

    def standardised(self, key: Array) -> "FlatTarget":
        """With each coordinate's scale between its marginal and its conditional sd, as a diagonal mass matrix has."""
        if self.coordinates == "transport":
            return self
        points = batched(self.draw_position, jax.random.split(key, _POINTS_FOR_SCALES))
        slopes = batched(jax.grad(self.log_density), points)
        scale = jnp.sqrt(
            jnp.nanmedian(jnp.abs(points - points.mean(0)), 0) / jnp.nanmedian(jnp.abs(slopes), 0)
        )
        return replace(self, shift=points.mean(axis=0), scale=scale)
