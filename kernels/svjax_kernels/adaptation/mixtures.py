"""A mixture of t laws that learns a posterior of a few parameters, for an independence sampler that crosses modes.

It is fitted by EM to the proposals so far, under importance weights (Cappé, Douc, Guillin, Marin and Robert, 2008).
The largest weights are cut, which tempers the posterior while the mixture is still far from it. EM only creeps beyond
the points that it has, so one component is put where a quadratic through their log densities says the mass lies.
"""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.adaptation.modes import positive_inverse
from svjax_kernels.linalg.small import times

_COMPONENTS = 6
_DEGREES = 8
_UNCUT = 30  # the weights are cut at the largest but so many
_ROUNDS = 8
_POOLED = 5.0  # the points that each component borrows from the whole
_HIGHEST = 100  # the points that count in full in the quadratic
_REACH = 3.0  # of that quadratic, in the points' sds
_SCOUTS_SHARE = 0.25


def _by_quadratic(white: Array, log_densities: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the normal that fits the highest of these points best."""
    heights = jnp.maximum(log_densities - jnp.sort(log_densities)[-_HIGHEST], -100)
    rows = jnp.pad(white, ((0, 0), (1, 0)), constant_values=1)
    terms = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
    weighted = terms.T * jnp.exp(jnp.minimum(heights, 0) / 2)
    form = jnp.linalg.solve(weighted @ terms + 1e-2 * jnp.eye(len(weighted)), weighted @ heights)
    form = 2 * form.reshape(rows.shape[1], -1)
    covariance = positive_inverse(-form[1:, 1:], _REACH**-2)
    step = covariance @ form[0, 1:]
    return step / jnp.maximum(jnp.linalg.norm(step) / _REACH, 1), covariance


class TMixture(NamedTuple):
    shares: Array
    centres: Array
    roots: Array  # of the scale matrices
    inverse_roots: Array

    @classmethod
    def about(cls, key: Array, points: Array, sd: float) -> Self:
        """The components take the rows of `points` in turn."""
        size = points.shape[1]
        centres = jnp.resize(points, (_COMPONENTS, size)) + sd / 2 * random.normal(key, (_COMPONENTS, size))
        units = jnp.tile(jnp.eye(size), (_COMPONENTS, 1, 1))
        return cls(jnp.full(_COMPONENTS, 1 / _COMPONENTS), centres, sd * units, units / sd)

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

    def refitted(self, points: Array, log_densities: Array, log_weights: Array) -> Self:
        weights = jax.nn.softmax(jnp.minimum(log_weights, jnp.sort(log_weights)[-_UNCUT]))
        weights /= weights @ weights  # so that they add up to the effective points
        mean = weights @ points / jnp.sum(weights)
        gaps = points - mean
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

        shares, centres, roots, _ = lax.fori_loop(0, _ROUNDS, improved, self)
        root = jnp.linalg.cholesky(pooled)
        step, covariance = _by_quadratic(jnp.linalg.solve(root, gaps.T).T, log_densities)
        roots = roots.at[0].set(root @ jnp.linalg.cholesky(covariance))
        shares = jnp.append(_SCOUTS_SHARE, (1 - _SCOUTS_SHARE) * shares[1:] / jnp.sum(shares[1:]))
        return type(self)(shares, centres.at[0].set(mean + root @ step), roots, jnp.linalg.inv(roots))
