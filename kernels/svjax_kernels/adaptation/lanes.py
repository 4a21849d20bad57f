"""An exact move of many SV paths with their parameters, given t shocks. Each path is one lane of a CPU's vectors.

Each path takes a short trajectory of transport HMC, and is accepted by itself, so the steps do not shrink as the panel
grows. Every observed day has the same precision in the map, a t's Fisher information, and the sites' information comes
from the shocks alone. So the map needs no search. The kicks are in float32.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.adaptation.sweeps import Shocks, shock_terms
from svjax_kernels.adaptation.warm_up import Window, steps_too_long_by
from svjax_kernels.densities.motion import AR1Params, stationary, sum_over_paths
from svjax_kernels.densities.space import Space
from svjax_kernels.linalg.tridiagonal import (
    PathPrior,
    Transported,
    from_lanes,
    prior_in_lanes,
    pulled_back,
    to_lanes,
    with_spare_lanes,
)
from svjax_kernels.mcmc.paths import level_given
from svjax_kernels.mcmc.transport import splitting
from svjax_kernels.platforms import apart, prefers_associative, stored
from svjax_kernels.pytrees import Params, in_float32, pytree, static

_STEPS = 3
_SCORING_ROUNDS = 2
_LONGEST = 1.7  # a trajectory, of which π/2 would give an independent draw
_ACCEPTANCE = 0.8
_FRESH_SHARE = 0.35  # of a window's draws in the moments
_FIRST_VARIANCE = 0.05


class Moments(NamedTuple):
    """Of some coordinates, along the last axis."""

    mean: Array
    covariance: Array

    @classmethod
    def of(cls, draws: Array, least_variance: Array | float) -> Self:
        """From (draw, ..., coordinate) values."""
        gaps = draws - draws.mean(axis=0)
        covariance = jnp.mean(gaps[..., None] * gaps[..., None, :], axis=0)
        return cls(draws.mean(axis=0), covariance + least_variance * jnp.eye(draws.shape[-1]))

    def blended(self, window: Window, draws: Array) -> Self:
        """With a window's (chain, draw, ..., coordinate) values."""
        mean = window.mean(draws).mean(axis=0)
        gaps = draws - mean
        covariance = window.mean(gaps[..., None] * gaps[..., None, :]).mean(axis=0)
        return jax.tree.map(
            lambda old, new: old + _FRESH_SHARE * (new - old), self, type(self)(mean, covariance)
        )


def _atanh(x: Array) -> Array:
    """JAX's own cannot be part of a native function."""
    return (jnp.log1p(x) - jnp.log1p(-x)) / 2


def _slopes(shocks: Shocks, h: Array) -> Array:
    return jax.grad(lambda h: jnp.sum(shock_terms(shocks, h)))(h)


@pytree
class Lanes:
    """The tuning, with a row for each path. `groups` has the names of mu, phi and sigma for each run of paths."""

    groups: tuple[tuple[str, str, str], ...] = static()
    moments: Moments  # of atanh(phi) and log(sigma)
    length: Array

    def motion(self, params: Params) -> AR1Params:
        return stationary(
            *(jnp.concatenate([params[n] for n in names], -1) for names in zip(*self.groups, strict=True))
        )

    def coordinates(self, params: Params) -> Array:
        _, phi, sigma, _ = self.motion(params)
        return jnp.stack([_atanh(phi), jnp.log(sigma)], axis=-1)

    @classmethod
    def about(cls, groups: tuple[tuple[str, str, str], ...], draws: Params, are_posterior: Array) -> Self:
        """From draws of a like posterior, or else from copies of one plausible point."""
        blank: Any = None
        coordinates = cls(groups, blank, blank).coordinates(draws)
        moments = Moments.of(coordinates, jnp.where(are_posterior, 1e-4, _FIRST_VARIANCE))
        return cls(groups, moments, jnp.full(coordinates.shape[1], 1.2))

    def adapted(self, window: Window, coordinates: Array, chances: Array) -> Self:
        """From the window's `coordinates` and its chances of acceptance, each as (chain, draw, path, ...)."""

        def excess(chances: Array) -> Array:
            stats = {"acceptance_rate": chances, "diverging": 0 * chances}
            return steps_too_long_by(window._replace(stats=stats), _ACCEPTANCE)

        length = jnp.clip(self.length / jax.vmap(excess, 2)(chances), _LONGEST / 20, _LONGEST)
        return replace(self, moments=self.moments.blended(window, coordinates), length=length)

    def move(
        self, key: Array, space: Space, params: Params, h: Array, shocks: Shocks
    ) -> tuple[Params, Array, Array]:
        """All the parameters, the (path, day) log variances, and each path's chance of acceptance."""
        keys = jax.random.split(key, 4)
        posterior = _Posterior.given(self, space, params, shocks)
        count = len(h)
        first = posterior.standardised(self.motion(params))
        start = Transported.from_path(posterior.prior(first)[0], *posterior.sites, to_lanes(h))
        momentum = (
            posterior.is_free * random.normal(keys[0], first.shape),
            to_lanes(random.normal(keys[1], h.shape)),
        )
        length = self.length * (0.8 + 0.4 * random.uniform(keys[2], (count,)))
        (last, white), last_momentum = _trajectory(
            in_float32(posterior), (first, start.white), momentum, length
        )
        end = Transported.from_white(posterior.prior(last)[0], *posterior.sites, white)
        log_ratio = posterior.log_weight(last, end, last_momentum) - posterior.log_weight(
            first, start, momentum
        )
        is_taken = random.accept(keys[3], log_ratio)
        moved = {
            name: jnp.where(is_taken[rows], values[rows], params[name])
            for names, values in zip(posterior.roles, posterior.motion(last)[0][:3], strict=True)
            for name, rows in names
        }
        chances = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
        return {**params, **moved}, jnp.where(is_taken[:, None], from_lanes(end.h, count), h), chances


@pytree
class _Posterior:
    """Of each path and its parameters, given its shocks. A position is (mu, phi and sigma; path), standardised."""

    tuning: Lanes
    space: Space
    params: Params  # of which only the fixed ones and the shapes are read
    shocks: Shocks  # in lanes
    level: Array  # about each path's mean
    sites: tuple[Array, Array]  # the precision and the information

    @classmethod
    def given(cls, tuning: Lanes, space: Space, params: Params, shocks: Shocks) -> Self:
        """The sites come by Fisher's scoring, from a level path."""
        nu = shocks.nu
        assert nu is not None
        count = len(shocks.squares)
        shocks = shocks._replace(squares=to_lanes(shocks.squares), live=to_lanes(shocks.live))
        days = jnp.maximum(sum_over_paths(shocks.live), 1)
        precision = shocks.live * (nu / (2 * nu + 6))
        level = 2 * jnp.log(sum_over_paths(shocks.live * jnp.sqrt(shocks.squares)) / days + 1e-30) + 0.4
        atanh_phi, log_sigma = tuning.moments.mean.T
        usual = PathPrior.of(*stationary(level[:count], jnp.tanh(atanh_phi), jnp.exp(log_sigma)))
        lanes, narrow, weights = in_float32((prior_in_lanes(usual), shocks, precision))

        def information(h: Array) -> Array:
            return apart(_slopes(narrow, h) + weights * h)

        def scored(_: Array, h: Array) -> Array:
            return Transported.from_white(lanes, weights, information(h), jnp.zeros_like(h)).h

        h = lax.fori_loop(0, _SCORING_ROUNDS, scored, jnp.broadcast_to(lanes.level, weights.shape))
        level = (sum_over_paths(shocks.live * h) / days)[:count]
        return cls(tuning, space, params, shocks, level, (precision, information(h).astype(precision.dtype)))

    @property
    def roles(self) -> list[list[tuple[str, slice]]]:
        """For mu, phi and sigma: each group's name for it, and that group's paths."""
        edges = np.cumsum([0, *(len(self.params[names[0]]) for names in self.tuning.groups)])
        rows = list(map(slice, edges[:-1], edges[1:]))
        return [list(zip(names, rows, strict=True)) for names in zip(*self.tuning.groups, strict=True)]

    @property
    def is_free(self) -> np.ndarray:
        flags = [
            [[name in self.space.names] * len(self.params[name]) for name, _ in role] for role in self.roles
        ]
        return np.array([np.concatenate(of_role) for of_role in flags])

    @property
    def _root(self) -> tuple[Array, Array, Array]:
        """The lower triangle of the covariance's Cholesky factor."""
        (first, both), (_, second) = self.tuning.moments.covariance.transpose(1, 2, 0)
        return jnp.sqrt(first), both * lax.rsqrt(first), jnp.sqrt(second - both**2 / first)

    def _level_given(self, motion: AR1Params) -> tuple[Array, Array]:
        """About mu's mean and sd given phi and sigma."""

        def of_priors(part: str) -> Array:
            priors = [
                self.space.prior(name) if name in self.space.names else None for name, _ in self.roles[0]
            ]
            ones = [jnp.ones_like(self.params[name]) for name, _ in self.roles[0]]
            return jnp.concatenate([getattr(p, part, 1) * one for p, one in zip(priors, ones, strict=True)])

        days = jnp.maximum(jnp.sum(self.shocks.live, axis=0), 1)[: len(self.level)]
        smoothed = jnp.stack([self.level, self.level, self.level, days])
        return level_given(motion, smoothed, of_priors("median"), of_priors("spread") ** 2)

    def standardised(self, motion: AR1Params) -> Array:
        first, both, second = self._root
        atanh_phi, log_sigma = self.tuning.moments.mean.T
        phi = jnp.where(self.is_free[1], (_atanh(motion.phi) - atanh_phi) / first, 0)
        sigma = (jnp.log(motion.sigma) - log_sigma - both * phi) / second
        mean, sd = self._level_given(motion)
        return jnp.where(self.is_free, jnp.stack([(motion.mu - mean) / sd, phi, sigma]), 0)

    def motion(self, position: Array) -> tuple[AR1Params, Array]:
        """And the log Jacobian of the free parameters."""
        first, both, second = self._root
        atanh_phi, log_sigma = self.tuning.moments.mean.T
        held = self.tuning.motion(self.params)
        phi = jnp.where(self.is_free[1], jnp.tanh(atanh_phi + first * position[1]), held.phi)
        sigma = jnp.where(
            self.is_free[2], jnp.exp(log_sigma + both * position[1] + second * position[2]), held.sigma
        )
        motion = stationary(held.mu, *stored((phi, sigma)))
        mean, sd = self._level_given(motion)
        mu = jnp.where(self.is_free[0], mean + sd * position[0], held.mu)
        slopes = jnp.where(self.is_free[0], sd, 1) * (1 - phi**2) * sigma
        return motion._replace(mu=stored(mu)), jnp.log(slopes)

    def prior(self, position: Array) -> tuple[PathPrior, Array]:
        """The paths' prior in lanes, and the terms of the log density that do not depend on the paths."""
        motion, log_density = self.motion(position)

        def log_priors(name: str, values: Array) -> Array:
            if name not in self.space.names:
                return jnp.zeros_like(values)
            prior = self.space.prior(name)
            return jnp.where(
                (values > prior.low) & (values < prior.high), prior.log_densities(values), -jnp.inf
            )

        for role, values in zip(self.roles, motion[:3], strict=True):
            log_density += jnp.concatenate([log_priors(name, values[rows]) for name, rows in role])
        steps = len(self.shocks.live) - 1
        log_density -= jnp.log(motion.first_variance) / 2 + steps * jnp.log(motion.sigma)
        return prior_in_lanes(PathPrior.of(*motion)), log_density

    def log_weight(self, position: Array, point: Transported, momentum: tuple[Array, Array]) -> Array:
        """Minus each path's energy."""
        days = sum_over_paths(point.terms + shock_terms(self.shocks, point.h) - momentum[1] ** 2 / 2)
        return self.prior(position)[1] + days[: len(self.level)] - jnp.sum(momentum[0] ** 2, axis=0) / 2

    def gradient(self, position: Array, white: Array) -> tuple[Array, Array]:
        def log_density(position: Array, white: Array) -> Array:
            lanes, rest = self.prior(position)
            point = Transported.from_white(lanes, *self.sites, white)
            return jnp.sum(rest) + jnp.sum(point.terms + shock_terms(self.shocks, point.h))

        if prefers_associative():
            return jax.grad(log_density, (0, 1))(position, white)
        (lanes, rest), pull_back = jax.vjp(self.prior, position)
        point = Transported.from_white(lanes, *self.sites, white)
        lanes_bar, _, white_bar = pulled_back(
            point, _slopes(self.shocks, point.h), jnp.ones(len(white), white.dtype)
        )
        return pull_back((lanes_bar, jnp.ones_like(rest)))[0], white_bar


_Pair = tuple[Array, Array]  # for the parameters, and for the paths in lanes


def _trajectory(
    posterior: _Posterior, position: _Pair, momentum: _Pair, length: Array
) -> tuple[_Pair, _Pair]:
    """Exact turns under N(0, I), and kicks with the rest of the gradient. Only the gradient is in float32."""
    turns, kicks = splitting(_STEPS)
    lengths = length, with_spare_lanes(length)

    def stage(state: Any, shares: Array) -> tuple[Any, None]:
        kick, turn = shares
        parameters, paths = posterior.gradient(*in_float32(state[0]))
        moved = []
        for x, p, force, size in zip(*state, (posterior.is_free * parameters, paths), lengths, strict=True):
            cos, sin = stored((jnp.cos(turn * size), jnp.sin(turn * size)))
            p = p + kick * size * (force + x)
            moved.append((cos * x + sin * p, cos * p - sin * x))
        return tuple(zip(*moved, strict=True)), None

    return lax.scan(stage, (position, momentum), jnp.asarray(np.c_[kicks, np.r_[turns, 0]], length.dtype))[0]
