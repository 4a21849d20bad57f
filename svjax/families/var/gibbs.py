"""The Gibbs sampler of a VAR with stochastic volatility.

Each path moves with its μ, φ and σ by transport HMC, with its outliers summed out. The coefficients are drawn an
equation at a time, as corrected by Carriero, Chan, Clark and Marcellino (2022). `kappa_other` then moves with every
coefficient held at its place in its conditional law. Missing and censored cells are drawn together, and a shadow rate
is also carried along as its own equation and volatility move.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax.families.var.coefficients import draw_coefficients, draw_impact, draw_kappa
from svjax.families.var.hidden import fill_hidden
from svjax.families.var.outliers import draw_outliers, draw_upheavals
from svjax.families.var.posterior import VARPosterior
from svjax_kernels.adaptation.sweeps import Shocks, Volatilities, sweep_stats
from svjax_kernels.adaptation.warm_up import Window
from svjax_kernels.linalg.small import LARGEST_NATIVE
from svjax_kernels.mcmc.metropolis import (
    random_walk_metropolis,
    shift_levels,
    turn_pairs,
)
from svjax_kernels.platforms import as_part, natively, prefers_associative
from svjax_kernels.pytrees import Params, pytree

_FLOOR = 1e-5  # of a series' scale. A shock of exactly zero would reward h → -∞ without bound


class Sweep(NamedTuple):
    params: Params
    h: Array  # (series, day), after the first lags
    filled: Array  # the hidden cells


@pytree
class VARSweep(VARPosterior):
    volatilities: tuple[Volatilities, ...] = ()

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((self.series.y.size,),)

    def _all(self, state: Sweep) -> Params:
        return {**self.space.fixed, **state.params}

    def _as_shocks(self, params: Params, errors: Array) -> Shocks:
        sizes = params["scales"][:, None] if self.process.is_triangular else 1
        return Shocks(errors**2 + (_FLOOR * sizes) ** 2, self.live + 0 * errors, params.get("nu"))

    def shocks(self, state: Sweep) -> tuple[Shocks, ...]:
        params = self._all(state)
        errors = self.errors(params, self.completed(state.filled))
        return (self._as_shocks(params, self._ordinary(params, errors, state.h)),)[: len(self.volatilities)]

    def _ordinary(self, params: Params, errors: Array, h: Array) -> Array:
        """About what the errors would be without any outliers."""
        shrinkage = np.exp(-self.process.outlier_shifts / 2)
        chances = self.process.kind_chances(
            params, errors, h, self.process.upheaval_chances(params, errors, h)
        )
        return errors * jnp.tensordot(shrinkage, chances, 1)

    def started(self, params: Params) -> tuple[Self, Sweep]:
        errors = self.errors(params, self.series.y)
        level = params.get("mu", jnp.zeros(len(errors)))[:, None] + 1
        shocks = self._as_shocks(params, self._ordinary(params, errors, level))
        filled = self.series.y[self.series.gaps[:, 0], self.series.gaps[:, 1]]
        free = self.space.free(params)
        if self.process.is_constant:
            return self, Sweep(free, params["mu"][:, None] + 0 * shocks.squares, filled)
        tuning = Volatilities.about(
            ("mu" if self.process.is_triangular else None, "phi", "sigma"), self.space, params, shocks
        )
        return replace(self, volatilities=(tuning,)), Sweep(free, tuning.mean, filled)

    def dispersed(self, key: Array, state: Sweep, chain: Array) -> Sweep:
        if self.process.is_constant:
            return state
        params = {**self._all(state), "mu": jnp.zeros(len(state.h))}
        return state._replace(h=state.h + 0.5 * self.process.log_variances(key, params, state.h.shape[1]))

    def adapted(self, window: Window) -> Self:
        groups = zip(
            self.volatilities, window.stats["coordinates"], jax.vmap(self.shocks)(window.states), strict=True
        )
        return replace(
            self,
            volatilities=tuple(
                old.adapted(self.space, window, stats, shocks) for old, stats, shocks in groups
            ),
        )

    def _move_volatilities(
        self, key: Array, params: Params, h: Array, errors: Array, upheavals: Array
    ) -> tuple[Params, Array, Any]:
        """With any outliers and any t's mixing variables summed out."""
        if self.volatilities:
            shocks = self._as_shocks(params, errors)
            if self.process.has_outliers:
                log_chances = self.process.kind_log_chances(params, upheavals).swapaxes(0, 1)
                shocks = shocks._replace(kinds=(jnp.asarray(self.process.outlier_shifts), log_chances))
            params, h, stats = as_part(Volatilities.move)(
                self.volatilities[0], key, self.space, params, h, shocks
            )
            return params, h, sweep_stats(stats)
        if "mu" in self.space.names:

            def log_density(mu: Array) -> Array:
                # Each element's prior, with the others held where they are.
                each = jax.vmap(self.space.prior("mu").log_density_anywhere)(
                    jnp.where(jnp.eye(len(mu)) > 0, mu, params["mu"])
                )
                usual, wild = self.process.log_densities(params, errors, mu[:, None])
                return each + jnp.where(upheavals, wild, usual) @ self.live

            params = {
                **params,
                "mu": random_walk_metropolis(key, log_density, params["mu"], 3.5 / np.sqrt(h.shape[1])),
            }
        return params, params["mu"][:, None] + 0 * h, sweep_stats()

    def _draw_nu(self, key: Array, params: Params, standard: Array) -> Array:
        """With the t's mixing variables summed out."""

        def log_density(x: Array) -> Array:
            log_prior = self.space.prior("nu").log_density_anywhere(nu := 2 + jnp.exp(x)) + x
            return log_prior + jnp.sum(self.process.law.log_density({"nu": nu}, standard) @ self.live)

        step = 15 / np.sqrt(standard.size + 100)
        return 2 + jnp.exp(random_walk_metropolis(key, log_density, jnp.log(params["nu"] - 2), step, 4))

    def _loosen(
        self, key: Array, params: Params, h: Array, y: Array, weights: Array
    ) -> tuple[Params, Array, Array]:
        """Moves along which an unrestricted B is only loosely held: its rows' rotation, and their sizes against h's
        levels."""
        turn_key, key = jax.random.split(key)
        impact = turn_pairs(turn_key, self.errors(params, y), weights) @ params["impact"]
        squares = jnp.sum((impact / self.space.prior("impact").width) ** 2, axis=1) / params["kappa_impact"]
        shifts = shift_levels(
            key,
            self.process.motion(params),
            h,
            lambda x: -(len(h) * x + squares * jnp.exp(-x)) / 2,
            len(h) / 2,
        )[:, None]
        return {**params, "impact": impact * jnp.exp(-shifts / 2)}, h - shifts, weights * jnp.exp(shifts)

    def step(self, key: Array, state: Sweep) -> tuple[Sweep, Params, dict[str, Any]]:
        keys = iter(jax.random.split(key, 10))
        params = self._all(state)
        free = self.space.names
        y = self.completed(state.filled)
        errors = self.errors(params, y)
        filled = state.filled
        is_small = len(params["coefficients"]) <= LARGEST_NATIVE and not prefers_associative()
        params, upheavals = as_part(draw_upheavals)(self, next(keys), params, state.h, errors)
        params, h, stats = self._move_volatilities(next(keys), params, state.h, errors, upheavals)
        params, shifts = as_part(draw_outliers)(self, next(keys), params, h, errors, upheavals)
        if "nu" in free:
            params["nu"] = self._draw_nu(next(keys), params, errors * jnp.exp(-(h + shifts) / 2))
        weights = self.live * self.process.draw_precisions(next(keys), params, errors, h + shifts)
        if "coefficients" in free:
            with natively(is_small):
                params = as_part(draw_coefficients)(self, next(keys), params, y, weights)
        if "impact" in free:
            params["impact"] = as_part(draw_impact)(self, next(keys), params, y, weights)
            if not self.process.is_triangular:
                params, h, weights = self._loosen(next(keys), params, h, y, weights)
            if "kappa_impact" in free:
                standard = params["impact"] / self.space.prior("impact").width
                params["kappa_impact"] = draw_kappa(
                    self, next(keys), params, "kappa_impact", standard.size, jnp.sum(standard**2)
                )
        if len(filled):
            with natively(is_small):
                params, h, filled = as_part(fill_hidden)(self, next(keys), params, h, filled, weights)
        return Sweep(self.space.free(params), h, filled), self.space.free(params), stats

    def observe(self, key: Array, state: Sweep) -> dict[str, Array]:
        """The log variances, with the series below them if any cell is hidden; and what a forecast sets out from."""
        y = self.completed(state.filled)
        h = jnp.pad(state.h, ((0, 0), (self.process.lags, 0)), "edge")
        days = jnp.sum(self.live > 0)
        end = jnp.append(state.h[:, days - 1], lax.dynamic_slice_in_dim(y, days, self.process.lags))
        return {"h": jnp.vstack([h, y.T]) if len(state.filled) else h, "end": end}
