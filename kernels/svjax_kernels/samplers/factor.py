"""A Gibbs sampler for factor SV on a wide panel, where the many series tell the factors closely.

Given the factors the loadings are normal and the paths independent. The factors' sizes and directions, which that alone
would hardly move, have moves of their own.
"""

from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.densities.motion import stationary
from svjax_kernels.densities.space import Space
from svjax_kernels.platforms import batched
from svjax_kernels.processes.factor import FactorProcess, Panel, deviations, draw_factors
from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.samplers.conditionals import draw_normal, roots_of, shift_levels, turn_pairs
from svjax_kernels.samplers.volatilities import Shocks, Volatilities, sweep_stats

_OWN, _SHARED = ("mu", "phi", "sigma"), (None, "factor_phi", "factor_sigma")


class Sweep(NamedTuple):
    params: Params
    h: Array  # (series and then factors, day)
    factors: Array


@pytree
class FactorSweep:
    process: FactorProcess = static()
    space: Space
    series: Panel
    volatilities: tuple[Volatilities, ...] = ()

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((self.process.paths(self.series) * len(self.series.live),),)

    def shocks(self, state: Sweep) -> tuple[Shocks, Shocks]:
        params = {**self.space.fixed, **state.params}
        errors = deviations(params, self.series) - params["loadings"] @ state.factors
        return Shocks(errors**2, self.series.observed), Shocks(state.factors**2, jnp.ones_like(state.factors))

    def started(self, params: Params) -> tuple[Self, Sweep]:
        h = jnp.append(params["mu"], jnp.zeros(self.process.factors))[:, None] + 0 * self.series.live
        state = Sweep(
            self.space.free(params),
            h,
            draw_factors(random.key_from_words(jnp.zeros(2, jnp.uint32)), params, self.series, h),
        )
        tunings = tuple(
            Volatilities.about(names, self.space, params, shocks)
            for names, shocks in zip((_OWN, _SHARED), self.shocks(state), strict=True)
        )
        return replace(self, volatilities=tunings), state._replace(
            h=jnp.vstack([own.mean for own in tunings])
        )

    def dispersed(self, key: Array, state: Sweep) -> Sweep:
        return state._replace(h=state.h + 0.3 * random.normal(key, (len(state.h), 1)))

    def _regress(self, key: Array, params: Params, factors: Array, precisions: Array) -> Params:
        """Each series' loadings, and any constant."""
        names = [name for name in ("loadings", "const") if name in params]
        design = jnp.vstack([factors, jnp.ones((len(names) - 1, factors.shape[1]))])
        widths, means = (
            jnp.column_stack(
                [
                    jnp.broadcast_to(getattr(self.space.prior(name), part), params[name].shape)
                    for name in names
                ]
            )
            for part in ("width", "origin")
        )
        size = len(design)
        grams = (precisions @ (design[:, None] * design).reshape(size**2, -1).T).reshape(-1, size, size)
        roots = roots_of(grams, widths**-2)
        pulls = (precisions * self.series.y) @ design.T + means / widths**2
        drawn = batched(draw_normal, jax.random.split(key, len(roots)), roots, pulls)
        return {**params, **dict(zip(names, (drawn[:, : len(factors)], drawn[:, -1]), strict=False))}

    def _loosen(self, key: Array, params: Params, factors: Array, g: Array) -> tuple[Array, Array, Array]:
        """The loadings, the factors and their log variances, moved in every way that leaves their product alone."""
        keys, weights, count = jax.random.split(key, 3), jnp.exp(-g), len(factors)
        widths = self.space.prior("loadings").width
        rotation = turn_pairs(keys[0], factors, weights)
        factors, standard = rotation @ factors, params["loadings"] / widths @ rotation.T
        for (j, k), white in zip(
            permutations(range(count), 2), random.normal(keys[1], (count * (count - 1),)), strict=True
        ):
            precision = weights[j] @ factors[k] ** 2 + standard[:, j] @ standard[:, j]
            pull = standard[:, k] @ standard[:, j] - weights[j] @ (factors[j] * factors[k])
            shear = pull / precision + white / jnp.sqrt(precision)
            factors, standard = (
                factors.at[j].add(shear * factors[k]),
                standard.at[:, k].add(-shear * standard[:, j]),
            )
        motion, squares = (
            stationary(jnp.zeros(count), params["factor_phi"], params["factor_sigma"]),
            jnp.sum(standard**2, axis=0),
        )
        shifts = shift_levels(
            keys[2], motion, g, lambda x: (len(standard) * x - squares * jnp.exp(x)) / 2, len(standard) / 2
        )
        return (
            standard * widths * jnp.exp(shifts / 2),
            factors * jnp.exp(-shifts / 2)[:, None],
            g - shifts[:, None],
        )

    def step(self, key: Array, state: Sweep) -> tuple[Sweep, Params, dict[str, Any]]:
        keys, params, count = (
            jax.random.split(key, 5),
            {**self.space.fixed, **state.params},
            len(self.series.y),
        )
        factors, (h, g) = draw_factors(keys[0], params, self.series, state.h), jnp.split(state.h, [count])
        params = self._regress(keys[1], params, factors, self.series.observed * jnp.exp(-h))
        params["loadings"], factors, g = self._loosen(keys[2], params, factors, g)
        own, shared = self.shocks(Sweep(params, state.h, factors))
        params, h, own_stats = self.volatilities[0].move(keys[3], self.space, params, h, own)
        params, g, shared_stats = self.volatilities[1].move(keys[4], self.space, params, g, shared)
        free = self.space.free(params)
        return Sweep(free, jnp.vstack([h, g]), factors), free, sweep_stats(own_stats, shared_stats)

    def observe(self, key: Array, state: Sweep) -> dict[str, Array]:
        return {"h": state.h, "end": state.h[:, jnp.sum(self.series.live > 0) - 1]}
