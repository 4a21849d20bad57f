"""Switching SV with the path and the regimes summed out together, on a grid.

The data can be put down to slow regimes under a quick path, or to quick regimes under a slow one. Those are two modes,
which the collapsed sampler crosses.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax.families.sv.grid import local_range
from svjax.families.sv.target import SVTarget
from svjax_kernels import random
from svjax_kernels.adaptation.collapsed import Latent
from svjax_kernels.densities.motion import stationary
from svjax_kernels.filters import two_regimes
from svjax_kernels.mcmc.paths import level_given
from svjax_kernels.platforms import apart, stored
from svjax_kernels.pytrees import Params, pytree

_POINTS = 80
_REACH = 5.0  # in the path's stationary sds
# In sds of a step. The grid's error in a step's variance is then under 1%, and at 1 under 1e-6.
_WIDEST_GAP = 1.5
_LEAST_LEVEL_SD = 0.1


class _Filtered(NamedTuple):
    log_density: Array
    x: Array  # the grid
    steps: Array  # the chances from each point to each
    switches: Array
    masses: Array  # (day, regime, point), each day's up to a factor
    is_coarse: Array

    def draw_path(self, key: Array) -> Array:
        """The points' places, backwards from the last day."""
        arrivals = apart(self.steps.T)

        def step(weights: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
            masses, uniforms = day
            masses = stored(masses * weights)
            low, high = masses @ jnp.ones(_POINTS, masses.dtype)
            regime = (uniforms[0] * (low + high) > low).astype(int)
            running = masses[regime] @ np.triu(np.ones((_POINTS, _POINTS), np.float32))
            place = jnp.sum(running[:-1] < uniforms[1] * running[-1])
            return self.switches[:, regime, None] * arrivals[place], place

        days = self.masses, apart(random.uniform(key, (len(self.masses), 2)).astype(jnp.float32))
        return lax.scan(step, jnp.ones_like(self.masses[0]), days, reverse=True)[1]


@pytree
class SummedOnGrid:
    """Its path is the log variance less the level and the regime's shift."""

    target: SVTarget
    span: tuple[Array, Array]  # of the log variances that the data allow
    level: Array  # about their mean

    @classmethod
    def about(cls, target: SVTarget, starts: Params) -> tuple[Self, Array]:
        params = jax.tree.map(lambda leaf: leaf[0], starts)
        series = target.series
        low, high = local_range(params, series)
        squares = target.process.mean.errors(params, series) ** 2
        level = series.observed @ jnp.log(squares + jnp.exp(low) / 20) / jnp.sum(series.observed) + 1.1
        return cls(target, (low - 2, high + 3), level), target.first_sites(params)[1][None]

    def parameters(self, theta: Array) -> tuple[Params, Array]:
        """And the log prior. mu's coordinate counts its sds given the rest, which grow as phi nears 1."""
        space = self.target.space
        params, log_prior = space.constrain(theta)
        if "mu" not in space.names or any((prior := space.prior("mu")).bounded):
            return params, log_prior
        level = self.level - params["mu_shift"] * two_regimes.stationary_share(params)
        summary = jnp.stack([level, level, level, jnp.sum(self.target.series.observed)])
        motion = stationary(params["mu"], params["phi"], params["sigma"])
        mean, sd = level_given(motion, summary, prior.median, prior.spread**2)
        sd = jnp.sqrt(sd**2 + _LEAST_LEVEL_SD**2)
        mu = mean + sd * params["mu"]
        log_prior += prior.log_density(mu) - prior.log_density(params["mu"]) + jnp.log(sd)
        return {**params, "mu": mu}, log_prior

    def _filtered(self, key: Array, theta: Array) -> _Filtered:
        """The grid is shifted at random, so that the drawn paths lie on no lattice."""
        process = self.target.process
        series = self.target.series
        params, log_prior = stored(self.parameters(theta))
        variance = process.autoregression.first_variance(params)
        reach = _REACH * jnp.sqrt(variance)
        low = jnp.clip(self.span[0] - params["mu"] - params["mu_shift"], -reach, reach / 2)
        gap = (jnp.clip(self.span[1] - params["mu"], low + reach / 8, reach) - low) / _POINTS
        x = stored(low + gap * (jnp.arange(_POINTS) + random.uniform(key, ())))
        steps = jax.nn.softmax(-(((x - params["phi"] * x[:, None]) / params["sigma"]) ** 2) / 2)
        high = two_regimes.following_share(params, jnp.arange(2.0))
        share = two_regimes.stationary_share(params)
        first = jnp.stack([1 - share, share])[:, None] * jnp.exp(-(x**2) / (2 * variance))
        first *= gap * lax.rsqrt(2 * jnp.pi * variance)
        h = apart(process.log_variance(params, (x,), jnp.arange(2.0)[:, None]).ravel())
        # Single precision serves a filter that is rescaled each day. The floor keeps clear of slow subnormal numbers.
        narrow, steps, switches, first = apart(
            jax.tree.map(
                lambda part: part.astype(jnp.float32),
                (
                    {**params, "h": h},
                    jnp.where(steps > 1e-16, steps, 0),
                    jnp.stack([1 - high, high], axis=1),
                    first,
                ),
            )
        )
        inverse_sds = apart(jnp.exp(-narrow["h"] / 2))

        def step(predicted: Array, day: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            error, observed = day
            logs = process.errors.log_density(narrow, error * inverse_sds) - (narrow["h"] - narrow["mu"]) / 2
            masses = stored(predicted * jnp.exp(observed * logs).astype(jnp.float32).reshape(2, -1))
            total = masses.ravel() @ jnp.ones(2 * _POINTS, jnp.float32)
            masses = masses / total + 1e-20
            mixed = (stored(masses[0] * switches[0, to] + masses[1] * switches[1, to]) for to in range(2))
            return jnp.stack([row @ steps for row in mixed]), (masses, total)

        days = process.mean.errors(params, series).astype(jnp.float32), series.observed.astype(jnp.float32)
        masses, totals = lax.scan(step, first, apart(days))[1]
        log_likelihood = (
            series.live @ jnp.log(totals.astype(x.dtype)) - jnp.sum(series.observed) * params["mu"] / 2
        )
        return _Filtered(
            log_prior + log_likelihood, x, steps, switches, masses, gap > _WIDEST_GAP * params["sigma"]
        )

    def weigh(self, key: Array, theta: Array) -> tuple[Array, Callable[[], Latent]]:
        grid_key, path_key = jax.random.split(key)
        found = self._filtered(grid_key, theta)

        def latent() -> Latent:
            places = found.draw_path(path_key)
            at_an_edge = jnp.any((self.target.series.observed > 0) & (places % (_POINTS - 1) == 0))
            return found.x[places], found.is_coarse | at_an_edge

        return found.log_density, latent

    def describe(self, key: Array, params: Params, path: Array) -> dict[str, Array]:
        return self.target.describe(key, params, (path,))
