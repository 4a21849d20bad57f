"""Carrying factor SV's log variances from day to day, for one draw of the parameters.

Particles collapse on a wide panel. So each day's belief is projected onto a normal, which is an approximation, and the
day's density is then estimated by importance sampling from that projection. The normal keeps each path's correlation
with the common level. Without that the level would seem well known, and would rise too slowly in a crisis.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax.families.factor.process import FactorProcess, Panel, directions
from svjax_kernels import random
from svjax_kernels.densities.motion import AR1Params, mean_derivatives
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.pytrees import Params

_UPDATES = 12
_PROPOSALS = 64
_STILL = 1e-6  # the daily step of the level in a model that has none


class FactorBelief(NamedTuple):
    """The level comes last. Given it, the other paths are independent, with these variances."""

    mean: Array
    variance: Array
    lean: Array  # each path's regression on the level, and zero for the level itself

    def at(self, parts: Array) -> Array:
        """From independent parts of those variances, along the last axis."""
        return self.mean + parts + self.lean * parts[..., -1:]

    def opening(self, key: Array) -> Array:
        h = self.at(jnp.sqrt(self.variance) * random.normal(key, self.mean.shape))
        return h.at[:-1].add(h[-1])

    def log_density(self, h: Array) -> Array:
        gaps = h - self.mean
        return jnp.sum(normal_log_density(gaps - self.lean * gaps[..., -1:], 0.0, self.variance), axis=-1)

    def stepped(self, motion: AR1Params, drift: Array) -> "FactorBelief":
        """`drift` is the level's."""
        before = self.variance[-1]
        after = self.variance[-1] + motion.sigma[-1] ** 2
        unexplained = self.variance + self.lean**2 * before * (1 - before / after)
        mean = motion.step(self.mean, 0.0)
        return FactorBelief(
            mean.at[-1].add(drift),
            motion.phi**2 * unexplained + motion.sigma**2,
            motion.phi * self.lean * before / after,
        )


def _newton_step(prior: FactorBelief, h: Array, slope: Array, curvature: Array) -> FactorBelief:
    """The belief if the day's log likelihood were quadratic about `h`.

    Its curvature is diagonal in the whole log variances, less what a shared noise takes: that of a t's scale.
    """
    variances = prior.variance[:-1]
    level_variance = prior.variance[-1]
    lean = prior.lean[:-1]
    path_curvature = jnp.maximum(curvature[:-1], 0)
    together = jnp.maximum(curvature[-1], 1e-9)
    noise = jnp.sqrt(jnp.maximum(1 / together - 1 / (jnp.sum(path_curvature) + 1e-9), 0))
    # The two shared parts are the level and that noise, and each whole log variance loads on both.
    loads = jnp.column_stack([1 + lean, noise + 0 * lean])
    gains = path_curvature * variances / (1 + path_curvature * variances)
    (a, b), (_, d) = jnp.diag(jnp.array([1 / level_variance, 1])) + loads.T @ (
        loads * (path_curvature * (1 - gains))[:, None]
    )
    shared = jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)
    gaps = h - prior.mean
    gradients = slope[:-1] - (gaps[:-1] - lean * gaps[-1]) / variances
    level_gradient = slope[-1] + lean @ slope[:-1] - gaps[-1] / level_variance
    moves = shared @ (jnp.array([level_gradient, 0]) - (gains * gradients) @ loads)
    responses = jnp.column_stack([lean, 0 * lean]) - gains[:, None] * loads
    left = variances * (1 - gains)
    move = jnp.append(left * gradients + responses @ moves, moves[0])
    # The noise is forgotten, so what it explained of each path becomes the path's own variance.
    variance = jnp.append(left + responses[:, 1] ** 2 / d, shared[0, 0])
    return FactorBelief(
        h + jnp.clip(0.6 * move, -1, 1), variance, jnp.append(responses @ shared[0] / shared[0, 0], 0)
    )


@dataclass(frozen=True)
class FactorFilter:
    process: FactorProcess

    @property
    def _with_level(self) -> FactorProcess:
        return replace(self.process, common=True)

    def _learn(self, params: Params, day: Panel, prior: FactorBelief) -> FactorBelief:
        """Damped Newton steps on the variational bound."""

        def update(_: Array, belief: FactorBelief) -> FactorBelief:
            slope, curvature = mean_derivatives(
                lambda parts: self._with_level.slope_and_curvature(params, day, belief.at(parts)[:, None]),
                0 * belief.mean,
                jnp.sqrt(belief.variance),
            )
            return _newton_step(prior, belief.mean, slope[:, 0], curvature[:, 0])

        return lax.fori_loop(0, _UPDATES, update, prior)

    def _proposals(
        self, key: Array, params: Params, day: Panel, before: FactorBelief, after: FactorBelief
    ) -> tuple[Array, Array]:
        """Draws of the day's paths, and log weights whose exponentials add up to an estimate of the day's density."""
        h = after.at(jnp.sqrt(after.variance) * random.normal(key, (_PROPOSALS, len(after.mean))))
        repeated = jax.tree.map(lambda part: jnp.repeat(part, _PROPOSALS, axis=-1), day)
        terms = (
            self._with_level.terms_given(params, repeated, h.T) + before.log_density(h) - after.log_density(h)
        )
        return h, terms - jnp.log(_PROPOSALS)

    def _at_end(self, params: Params, end: Array, panel: Panel) -> FactorBelief:
        h = self.process.as_paths(params, end[: self.process.paths(panel), None])[:, 0]
        h = h if self.process.common else jnp.append(h, 0)
        return FactorBelief(h, 0 * h, 0 * h)

    def _stepped(self, params: Params, belief: FactorBelief, shock: Array) -> FactorBelief:
        """`shock` is the market's on the day before."""
        motion = self._with_level.motion({"sigma_common": jnp.array(_STILL), **params})
        rho = params["rho"] * (shock != 0) if self.process.leverage else jnp.zeros(())
        rest = motion._replace(sigma=motion.sigma.at[-1].multiply(jnp.sqrt(1 - rho**2)))
        return belief.stepped(rest, motion.sigma[-1] * rho * shock)

    def _one_draw(self, key: Array, params: Params, end: Array, panel: Panel) -> tuple[FactorBelief, Array]:
        process = self._with_level
        lengths = jnp.pad(directions(params)[1], (len(panel.y), 1))

        def step(
            carry: tuple[FactorBelief, Array], number: Array
        ) -> tuple[tuple[FactorBelief, Array], tuple[FactorBelief, Array]]:
            belief, shock = carry
            day = jax.tree.map(lambda part: part[..., number, None], panel)
            after = self._learn(params, day, before := self._stepped(params, belief, shock))
            terms = self._proposals(jax.random.fold_in(key, number), params, day, before, after)[1]
            if process.leverage:
                at = after.mean[:, None]
                shock = process.market_shocks(params, day, at, process.terms_and_form(params, day, at)[1])[0]
            return (after, shock), (before._replace(mean=before.mean - lengths), jax.nn.logsumexp(terms))

        return lax.scan(step, (self._at_end(params, end, panel), end[-1]), jnp.arange(len(panel.live)))[1]

    def __call__(self, key: Array, params: Params, ends: Array, panel: Panel) -> tuple[FactorBelief, Array]:
        """For each draw and day: the belief before it, with the factors' log variances about zero, and its log score.

        `ends` has each draw's state on the day before the panel's first, as a fit keeps it.
        """
        return jax.vmap(self._one_draw, (0, 0, 0, None))(
            jax.random.split(key, len(ends)), params, ends, panel
        )
