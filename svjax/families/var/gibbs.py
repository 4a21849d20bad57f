"""The Gibbs sampler of a VAR with stochastic volatility. docs/var.md describes its steps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from svjax.families.var.process import VARProcess, VARSeries
from svjax_kernels import random
from svjax_kernels.adaptation.sweeps import Shocks, Volatilities, shock_terms, sweep_stats
from svjax_kernels.adaptation.warm_up import Window
from svjax_kernels.densities.errors import StudentTLaw
from svjax_kernels.densities.space import VAR_CONSTANTS, Space
from svjax_kernels.mcmc.metropolis import (
    cholesky_factors,
    draw_normal,
    random_walk_metropolis,
    shift_levels,
    turn_pairs,
)
from svjax_kernels.platforms import batched
from svjax_kernels.pytrees import Params, pytree, static

_FLOOR = 1e-5  # of a series' scale. A shock of exactly zero would reward h → -∞ without bound


class Sweep(NamedTuple):
    params: Params
    h: Array  # (series, day), after the first lags
    filled: Array  # the missing cells


def _at_the_means(params: Params, coefficients: Array, sign: int) -> Array:
    """The coefficients of the centred design; or with a sign of -1, the way back."""
    if "design_means" not in params:
        return coefficients
    return coefficients - sign * VAR_CONSTANTS.shift({**params, "coefficients": coefficients})


@pytree
class VARSweep:
    """The priors of the coefficients and of B in `space` are those at kappas of 1, and of the centred design."""

    process: VARProcess = static()
    space: Space
    series: VARSeries
    volatilities: tuple[Volatilities, ...] = ()

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((self.series.y.size,),)

    def _y(self, filled: Array) -> Array:
        return self.series.y.at[self.series.gaps[:, 0], self.series.gaps[:, 1]].set(filled)

    def _all(self, state: Sweep) -> Params:
        return {**self.space.fixed, **state.params}

    def _errors(self, params: Params, y: Array) -> Array:
        return self.process.impact(params) @ self.process.residuals(params, y, self.series.x).T

    def _as_shocks(self, params: Params, errors: Array) -> Shocks:
        sizes = params["scales"][:, None] if self.process.is_triangular else 1
        return Shocks(errors**2 + (_FLOOR * sizes) ** 2, jnp.ones_like(errors), params.get("nu"))

    def shocks(self, state: Sweep) -> tuple[Shocks, ...]:
        params = self._all(state)
        return (self._as_shocks(params, self._errors(params, self._y(state.filled))),)[
            : len(self.volatilities)
        ]

    def started(self, params: Params) -> tuple[Self, Sweep]:
        shocks = self._as_shocks(params, self._errors(params, self.series.y))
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

    def _kinds(self, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Which coefficients each kappa shrinks."""
        count = shape[1]
        row = np.arange(shape[0])[:, None] - 1
        is_lag = (row >= 0) & (row < count * self.process.lags)
        is_own = row % count == np.arange(count)
        return {"kappa_own": is_lag & is_own, "kappa_other": is_lag & ~is_own}

    def _coefficient_precisions(self, params: Params) -> Array:
        precisions = 1 / self.space.prior("coefficients").width ** 2
        for name, is_shrunk in self._kinds(params["coefficients"].shape).items():
            precisions = jnp.where(is_shrunk, precisions / params[name], precisions)
        return precisions

    def equation_weights(self, impact: Array) -> Array:
        """How each structural error (row) loads on each equation's residual (column)."""
        return impact

    def _centred_design(self, params: Params, y: Array) -> Array:
        return self.process.design(y, self.series.x) - params.get("design_means", 0)

    def _draw_coefficients(self, key: Array, params: Params, y: Array, weights: Array) -> Array:
        """An equation at a time, given all the others (Carriero, Chan, Clark and Marcellino, 2022)."""
        design = self._centred_design(params, y)
        impact = self.process.impact(params)
        loads = self.equation_weights(impact)
        prior = self._coefficient_precisions(params).T
        grams = jnp.einsum("tk,jt,tl->jkl", design, (loads**2).T @ weights, design)
        roots = cholesky_factors(grams, prior)
        gaps = (self.space.prior("coefficients").origin - _at_the_means(params, params["coefficients"], 1)).T

        def equation(errors: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            key, root, information, load, column = row
            change = draw_normal(key, root, information + (load @ (weights * errors)) @ design)
            return errors - column[:, None] * (design @ change), change

        rows = jax.random.split(key, len(roots)), roots, prior * gaps, loads.T, impact.T
        changes = lax.scan(equation, self._errors(params, y), rows)[1].T
        return params["coefficients"] + _at_the_means(params, changes, -1)

    def _draw_kappa(self, key: Array, params: Params, name: str, count: int, squares: Array) -> Array:
        """Given so many coefficients, whose squares sum to this at a kappa of 1."""

        def log_density(x: Array) -> Array:
            return (
                self.space.prior(name).log_density_anywhere(jnp.exp(x))
                + (1 - count / 2) * x
                - squares * jnp.exp(-x) / 2
            )

        return jnp.exp(
            random_walk_metropolis(key, log_density, jnp.log(params[name]), 2.5 / np.sqrt(count / 2 + 1))
        )

    def _shrink(self, key: Array, params: Params, name: str, y: Array, weights: Array) -> Params:
        """A kappa given its coefficients, and then together with them, which is quicker where the data say little."""
        prior = self.space.prior("coefficients")
        key, stretch_key = jax.random.split(key)
        is_shrunk = self._kinds(params["coefficients"].shape)[name]
        gaps = jnp.where(is_shrunk, params["coefficients"] - prior.origin, 0)
        kappa = self._draw_kappa(key, params, name, is_shrunk.sum(), jnp.sum((gaps / prior.width) ** 2))
        explained = self.process.impact(params) @ (self._centred_design(params, y) @ gaps).T / jnp.sqrt(kappa)
        precision = jnp.sum(weights * explained**2)
        information = jnp.sum(weights * explained * self._errors(params, y)) + precision * jnp.sqrt(kappa)

        def log_density(root: Array) -> Array:
            log_prior = self.space.prior(name).log_density_anywhere(root**2) + jnp.log(jnp.maximum(root, 0))
            return log_prior + root * (information - precision * root / 2)

        root = random_walk_metropolis(
            stretch_key,
            log_density,
            jnp.sqrt(kappa),
            2.5 * lax.rsqrt(precision + 4 / self.space.prior(name).median),
        )
        return {
            **params,
            name: root**2,
            "coefficients": params["coefficients"]
            + (root / jnp.sqrt(kappa) - 1) * _at_the_means(params, gaps, -1),
        }

    def _draw_impact(self, key: Array, params: Params, y: Array, weights: Array) -> Array:
        residuals = self.process.residuals(params, y, self.series.x)
        count = len(weights)
        grams = jnp.einsum("tk,it,tl->ikl", residuals, weights, residuals)
        keys = jax.random.split(key, count)
        prior = 1 / (params["kappa_impact"] * self.space.prior("impact").width ** 2)
        if self.process.is_triangular:
            below = np.tril_indices(count, -1)
            is_free = np.tri(count, k=-1)
            roots = cholesky_factors(
                grams * is_free[:, :, None] * is_free[:, None], jnp.ones((count, count)).at[below].set(prior)
            )
            return batched(draw_normal, keys, roots, -jnp.einsum("iki->ik", grams) * is_free)[below]

        def row(impact: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
            """det B is linear in a row, so along one whitened direction the row's density is a chi's."""
            place, root, white, length = inputs
            along = solve_triangular(root, jnp.linalg.solve(impact, jnp.eye(count)[place]), lower=True)
            along /= jnp.linalg.norm(along)
            white += (length - white @ along) * along
            return impact.at[place].set(solve_triangular(root, white, lower=True, trans=1)), None

        lengths = jnp.sqrt(2 * random.gamma(keys[0], jnp.asarray((len(residuals) + 1) / 2), (count,)))
        roots = cholesky_factors(grams, prior)
        return lax.scan(
            row, params["impact"], (jnp.arange(count), roots, random.normal(keys[1], (count, count)), lengths)
        )[0]

    def _fill(self, key: Array, params: Params, filled: Array, weights: Array) -> Array:
        """All the missing cells together. Each enters the errors of its own day, and of the `lags` that follow."""
        days, columns = self.series.gaps.T
        lags = self.process.lags
        impact = self.process.impact(params)
        count = len(impact)
        effects = jnp.concatenate(
            [jnp.eye(count)[None], -params["coefficients"][1 : 1 + lags * count].reshape(lags, count, count)]
        )
        ages = jnp.arange(lags, len(self.series.y)) - days[:, None]
        loads = jnp.where(
            ((ages >= 0) & (ages <= lags))[..., None],
            (effects @ impact.T)[ages.clip(0, lags), columns[:, None]],
            0,
        )
        loads = loads.reshape(len(days), -1)
        flat = weights.T.ravel()
        prior = self.series.gap_precisions
        information = prior * (self.series.y[days, columns] - filled) - loads @ (
            flat * self._errors(params, self._y(filled)).T.ravel()
        )
        return filled + draw_normal(
            key, jnp.linalg.cholesky((loads * flat) @ loads.T + jnp.diag(prior)), information
        )

    def _move_volatilities(
        self, key: Array, params: Params, h: Array, shocks: Shocks
    ) -> tuple[Params, Array, Any]:
        if self.volatilities:
            params, h, stats = self.volatilities[0].move(key, self.space, params, h, shocks)
            return params, h, sweep_stats(stats)
        if "mu" in self.space.names:

            def log_density(mu: Array) -> Array:
                # Each element's prior, with the others held where they are.
                each = jax.vmap(self.space.prior("mu").log_density_anywhere)(
                    jnp.where(jnp.eye(len(mu)) > 0, mu, params["mu"])
                )
                return each + shock_terms(shocks, mu[:, None]).sum(axis=1)

            params = {
                **params,
                "mu": random_walk_metropolis(key, log_density, params["mu"], 3.5 / np.sqrt(h.shape[1])),
            }
        return params, params["mu"][:, None] + 0 * h, sweep_stats()

    def _weights(self, key: Array, params: Params, h: Array, errors: Array) -> tuple[Params, Array]:
        """Each error's precision. A t's degrees of freedom are drawn first, with its mixing variables summed out."""
        if not self.process.has_t_errors:
            return params, jnp.exp(-h)
        key, nu_key = jax.random.split(key)
        standard = errors * jnp.exp(-h / 2)
        if "nu" in self.space.names:

            def log_density(x: Array) -> Array:
                log_prior = self.space.prior("nu").log_density_anywhere(nu := 2 + jnp.exp(x)) + x
                return log_prior + jnp.sum(StudentTLaw().log_density({"nu": nu}, standard))

            params = {
                **params,
                "nu": 2
                + jnp.exp(
                    random_walk_metropolis(
                        nu_key, log_density, jnp.log(params["nu"] - 2), 15 / np.sqrt(h.size + 100), 4
                    )
                ),
            }
        mixing = random.gamma(key, (params["nu"] + 1) / 2, h.shape)
        return params, jnp.exp(-h) * 2 * mixing / (params["nu"] - 2 + standard**2)

    def _loosen(
        self, key: Array, params: Params, h: Array, y: Array, weights: Array
    ) -> tuple[Params, Array, Array]:
        """Moves along which an unrestricted B is only loosely held: its rows' rotation, and their sizes against h's
        levels."""
        turn_key, key = jax.random.split(key)
        impact = turn_pairs(turn_key, self._errors(params, y), weights) @ params["impact"]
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
        keys = iter(jax.random.split(key, 9))
        params = self._all(state)
        free = self.space.names
        y = self._y(state.filled)
        errors = self._errors(params, y)
        filled = state.filled
        params, h, stats = self._move_volatilities(
            next(keys), params, state.h, self._as_shocks(params, errors)
        )
        params, weights = self._weights(next(keys), params, h, errors)
        if "coefficients" in free:
            params["coefficients"] = self._draw_coefficients(next(keys), params, y, weights)
            for name in (name for name in ("kappa_own", "kappa_other") if name in free):
                params = self._shrink(next(keys), params, name, y, weights)
        if "impact" in free:
            params["impact"] = self._draw_impact(next(keys), params, y, weights)
            if not self.process.is_triangular:
                params, h, weights = self._loosen(next(keys), params, h, y, weights)
            if "kappa_impact" in free:
                standard = params["impact"] / self.space.prior("impact").width
                params["kappa_impact"] = self._draw_kappa(
                    next(keys), params, "kappa_impact", standard.size, jnp.sum(standard**2)
                )
        if len(filled):
            filled = self._fill(next(keys), params, filled, weights)
        return Sweep(self.space.free(params), h, filled), self.space.free(params), stats

    def observe(self, key: Array, state: Sweep) -> dict[str, Array]:
        """The log variances, with the series below them if any cell is missing; and what a forecast sets out from."""
        y = self._y(state.filled)
        h = jnp.pad(state.h, ((0, 0), (self.process.lags, 0)), "edge")
        end = jnp.concatenate([h[:, -1], y[-self.process.lags :].ravel()])
        return {"h": jnp.vstack([h, y.T]) if len(state.filled) else h, "end": end}
