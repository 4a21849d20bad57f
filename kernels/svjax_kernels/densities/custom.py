"""A likelihood that the user wrote."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.densities.motion import Motion, differenced_derivatives, stationary, volatility_columns
from svjax_kernels.pytrees import Params


@jax.tree_util.register_static
@dataclass(frozen=True)
class UserCode:
    """It is known by what it computes, since the arrays that a function reads may change between two fits."""

    function: Callable[..., Array] = field(compare=False)
    fingerprint: str
    sees_gaps: bool = True  # if not, it gets stand-in values on the missing days, whose terms are dropped


class CustomSeries(NamedTuple):
    y: Array  # (day,) or (day, series)
    observed: Array
    live: Array
    moves: Array
    code: UserCode
    measured: None = None

    def call(self, params: Params, *rest: Any) -> Array:
        if self.code.sees_gaps:
            return self.code.function(params, jnp.where(self.observed > 0, self.y, jnp.nan), *rest)
        is_seen = self.observed.reshape(len(self.y), -1).max(axis=1) > 0
        return jnp.where(is_seen, self.code.function(params, self.y, *rest), 0)


@dataclass(frozen=True)
class CustomLikelihood:
    """With no log variances."""

    def log_likelihood_terms(self, params: Params, series: Any) -> Array:
        return series.call(params, jnp.zeros((len(series.y), 0))).astype(series.y.dtype)

    def describe(self, key: Array, params: Params, series: Any) -> dict[str, Array]:
        return {}


@dataclass(frozen=True)
class CustomLaw:
    """Among the paths the autoregressions come first, whatever the user's order."""

    is_walk: tuple[bool, ...]

    @property
    def _order(self) -> np.ndarray:
        return np.argsort(self.is_walk, kind="stable")

    def paths(self, series: Any) -> int:
        return len(self.is_walk)

    def motion(self, params: Params) -> Motion:
        sigma, count = jnp.ravel(params["sigma"])[self._order], self.is_walk.count(False)
        parts = (
            [stationary(jnp.ravel(params["mu"]), jnp.ravel(params["phi"]), sigma[:count])] if count else []
        )
        if any(self.is_walk):
            start, variance = (jnp.ravel(params[name]) for name in ("walk_start", "walk_variance"))
            parts.append(Motion(start, jnp.ones_like(start), sigma[count:], variance))
        return jax.tree.map(lambda *own: jnp.concatenate(own), *parts)

    def as_given(self, h: Array) -> Array:
        """In the user's order."""
        return h if sorted(self.is_walk) == list(self.is_walk) else h[np.argsort(self._order)]

    def as_paths(self, params: Params, h: Array) -> Array:
        return h[self._order]

    def terms_given(self, params: Params, series: Any, h: Array) -> Array:
        return series.call(params, self.as_given(h).T).astype(h.dtype)

    def slope_and_curvature(self, params: Params, series: Any, h: Array) -> tuple[Array, Array]:
        return differenced_derivatives(lambda h: self.terms_given(params, series, h), h)

    def describe(self, key: Array, params: Params, series: Any, h: Array) -> dict[str, Array]:
        return volatility_columns(self.as_given(h))
