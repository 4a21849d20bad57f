"""A mixture of t laws that learns a posterior of a few parameters, for an independence sampler that crosses modes.

It is fitted by EM to the proposals so far, under importance weights (Cappé, Douc, Guillin, Marin and Robert, 2008).
The largest weights are cut, which tempers the posterior while the mixture is still far from it.
"""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.linalg.small import times

_COMPONENTS = 6
_DEGREES = 8
_UNCUT = 30  # the weights are cut at the largest but so many
_ROUNDS = 8
_POOLED = 5.0  # the points that each component borrows from the whole


class TMixture(NamedTuple):
    shares: Array
    centres: Array
    roots: Array  # of the scale matrices
    inverse_roots: Array

    @classmethod
    def about(cls, key: Array, centre: Array, sds: Array) -> Self:
        centres = centre + 0.5 * sds * random.normal(key, (_COMPONENTS, len(centre)))
        roots, inverses = (jnp.tile(jnp.diag(each), (_COMPONENTS, 1, 1)) for each in (sds, 1 / sds))
        return cls(jnp.full(_COMPONENTS, 1 / _COMPONENTS), centres, roots, inverses)

    def _log_terms(self, x: Array) -> Array:
        squares = jnp.sum(times(self.inverse_roots, (x - self.centres)[:, None]) ** 2, axis=1)
        volumes = jnp.sum(jnp.log(jnp.einsum("kii->ki", self.roots)), axis=1)
        return jnp.log(self.shares) - volumes - (_DEGREES + len(x)) / 2 * jnp.log1p(squares / _DEGREES)

    def log_density(self, x: Array) -> Array:
        """Up to a constant."""
        return jax.nn.logsumexp(self._log_terms(x))

    def draw(self, key: Array) -> Array:
        keys = jax.random.split(key, 3)
        place = jnp.sum(jnp.cumsum(self.shares)[:-1] < random.uniform(keys[0], ()))
        white = random.normal(keys[1], self.centres.shape[1:])
        white *= jnp.sqrt(_DEGREES / random.chi_square(keys[2], _DEGREES, ()))
        return self.centres[place] + times(self.roots[place], white)

    def refitted(self, points: Array, log_weights: Array) -> Self:
        log_weights = jnp.maximum(jnp.nan_to_num(log_weights, nan=-jnp.inf), -1e30)
        weights = jax.nn.softmax(jnp.minimum(log_weights, jnp.sort(log_weights)[-_UNCUT]))
        weights /= weights @ weights  # so that they add up to the effective points
        gaps = points - weights @ points / jnp.sum(weights)
        pooled = (weights * gaps.T) @ gaps / jnp.sum(weights) + 1e-8 * jnp.eye(points.shape[1])

        def improved(_: Array, mixture: Self) -> Self:
            owned = weights * jax.nn.softmax(jax.vmap(mixture._log_terms)(points)).T + 1e-4 * weights
            counts = jnp.sum(owned, axis=1)
            centres = owned @ points / counts[:, None]
            gaps = points - centres[:, None]
            scatter = jnp.einsum("kn,kni,knj->kij", owned, gaps, gaps) + _POOLED * pooled
            roots = jnp.linalg.cholesky(scatter / (counts + _POOLED)[:, None, None])
            shares = counts / jnp.sum(counts) + 0.02
            return type(self)(shares / jnp.sum(shares), centres, roots, jnp.linalg.inv(roots))

        return lax.fori_loop(0, _ROUNDS, improved, self)
