"""Carrying factor SV's log variances from day to day, for one draw of the parameters.

Particles collapse in so many dimensions. So each day's belief is projected onto independent normals, which is an
approximation, and the day's density is then estimated by importance sampling from that projection.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.densities.motion import mean_derivatives
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.processes.factor import FactorProcess, Panel, directions
from svjax_kernels.pytrees import Params

_UPDATES, _PROPOSALS = 12, 64


class Beliefs(NamedTuple):
    """Before each day is seen, as (draw, day, path), with the factors' log variances about zero, and any common
    level last."""

    mean: Array
    variance: Array
    log_score: Array  # (draw, day), of all that day's returns together


@dataclass(frozen=True)
class FactorFilter:
    process: FactorProcess

    def _learn(self, params: Params, day: Panel, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Damped Newton steps on the variational bound."""

        def update(_: Array, belief: tuple[Array, Array]) -> tuple[Array, Array]:
            at, spread = belief[0][:, None], jnp.sqrt(belief[1])[:, None]
            slope, curvature = mean_derivatives(
                lambda h: self.process.slope_and_curvature(params, day, h), at, spread
            )
            later = 1 / (1 / variance + jnp.maximum(curvature[:, 0], 0))
            move = later * (slope[:, 0] - (belief[0] - mean) / variance)
            return belief[0] + jnp.clip(0.6 * move, -1, 1), later

        return lax.fori_loop(0, _UPDATES, update, (mean, variance))

    def _score(
        self, key: Array, params: Params, day: Panel, before: tuple[Array, Array], after: tuple[Array, Array]
    ) -> Array:
        h = after[0] + jnp.sqrt(after[1]) * random.normal(key, (_PROPOSALS, len(after[0])))
        repeated = jax.tree.map(lambda part: jnp.repeat(part, _PROPOSALS, axis=-1), day)
        ratios = jnp.sum(normal_log_density(h, *before) - normal_log_density(h, *after), axis=1)
        return jax.nn.logsumexp(ratios + self.process.terms_given(params, repeated, h.T)) - jnp.log(
            _PROPOSALS
        )

    def __call__(self, key: Array, free: Params, held: Params, ends: Array, panel: Panel) -> Beliefs:
        """`ends` has each draw's state on the day before the panel's first, as a fit keeps it."""
        process, count = self.process, self.process.paths(panel)

        def one(key: Array, free: Params, end: Array) -> Beliefs:
            params = {**held, **free}
            motion, lengths = (
                process.motion(params),
                jnp.pad(directions(params)[1], (len(panel.y), int(process.common))),
            )

            def step(belief: tuple[Array, ...], number: Array) -> tuple[tuple[Array, ...], Beliefs]:
                (mean, variance, shock), day = (
                    belief,
                    jax.tree.map(lambda part: part[..., number, None], panel),
                )
                mean, variance = (
                    motion.mu + motion.phi * (mean - motion.mu),
                    motion.phi**2 * variance + motion.sigma**2,
                )
                if process.leverage:
                    lean = params["sigma_common"] * params["rho"]
                    mean, variance = (
                        mean.at[-1].add(lean * shock),
                        variance.at[-1].add(-(shock != 0).astype(float) * lean**2),
                    )
                after = self._learn(params, day, mean, variance)
                score = self._score(jax.random.fold_in(key, number), params, day, (mean, variance), after)
                if process.leverage:
                    at = after[0][:, None]
                    shock = process.market_shocks(
                        params, day, at, process.terms_and_form(params, day, at)[1]
                    )[0]
                return (*after, shock), Beliefs(mean - lengths, variance, score)

            first: tuple[Array, ...] = (
                process.as_paths(params, end[:count, None])[:, 0],
                jnp.zeros(count),
                end[-1],
            )
            return lax.scan(step, first, jnp.arange(len(panel.live)))[1]

        return jax.vmap(one)(jax.random.split(key, len(ends)), free, ends)
