"""A sampler for switching SV that sums the path and the regimes out together, on a grid.

The data can be put down to slow regimes under a quick path, or to quick regimes under a slow one. Those are two modes,
and a sampler that holds a path stays in one. Here the parameters are proposed from a mixture that spans both, and a
path is drawn only once they are accepted.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from svjax.data.series import Data
from svjax.engine.samplers import Sampler
from svjax.families.sv.grid import local_range
from svjax.families.sv.process import SVProcess
from svjax.families.sv.target import SVTarget
from svjax.models.base import Model
from svjax.runtime.devices import Cost
from svjax_kernels import random
from svjax_kernels.adaptation.mixtures import TMixture
from svjax_kernels.adaptation.warm_up import ADAPTATION_CHAINS, WINDOW, Tuning, WarmUp, Window, plain_status
from svjax_kernels.densities.motion import stationary
from svjax_kernels.filters import two_regimes
from svjax_kernels.mcmc.paths import level_given
from svjax_kernels.platforms import apart, stored
from svjax_kernels.pytrees import Params, pytree

_POINTS = 80
_REACH = 5.0  # in the path's stationary sds
_WIDEST_GAP = (
    1.5  # in sds of a step. The grid's error in a step's variance is then under 1%, and at 1 under 1e-6
)
_LEAST_LEVEL_SD = 0.1
# Of the posterior that the proposal learns, so that it covers the tails and the lesser mode.
_FLATTENING = 0.2
_REMEMBERED = 14  # windows
_MOST_PARAMETERS = 9
_MOST_UNRESOLVED = 0.02  # of the draws


class CollapsedState(NamedTuple):
    theta: Array
    log_density: Array
    x: Array  # the path, less its level and its regime's shift
    is_unresolved: Array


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
class CollapsedKernel:
    target: SVTarget
    proposal: TMixture
    span: tuple[Array, Array]  # of the log variances that the data allow
    level: Array  # about their mean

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
        mu = mean + (sd := jnp.sqrt(sd**2 + _LEAST_LEVEL_SD**2)) * params["mu"]
        return {**params, "mu": mu}, log_prior + prior.log_density(mu) - prior.log_density(
            params["mu"]
        ) + jnp.log(sd)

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

    def step(self, key: Array, state: CollapsedState) -> tuple[CollapsedState, Params, dict[str, Array]]:
        keys = jax.random.split(key, 4)
        theta = stored(self.proposal.draw(keys[0]))
        found = self._filtered(keys[1], theta)
        log_weight = found.log_density - self.proposal.log_density(theta)
        log_ratio = log_weight - state.log_density + self.proposal.log_density(state.theta)

        def moved() -> CollapsedState:
            places = found.draw_path(keys[2])
            at_an_edge = jnp.any((self.target.series.observed > 0) & (places % (_POINTS - 1) == 0))
            return CollapsedState(theta, found.log_density, found.x[places], found.is_coarse | at_an_edge)

        state = lax.cond(random.accept(keys[3], log_ratio), moved, lambda: state)
        stats = {
            "acceptance_rate": jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0))),
            "unresolved": state.is_unresolved,
            "coordinates": jnp.append(theta, log_weight - _FLATTENING * found.log_density),
        }
        return state, self.target.space.free(self.parameters(state.theta)[0]), stats

    def observe(self, key: Array, state: CollapsedState) -> dict[str, Array]:
        return self.target.describe(key, self.parameters(state.theta)[0], (state.x,))


@dataclass(frozen=True)
class CollapsedWarmUp(WarmUp[SVTarget, CollapsedState]):
    """Its memory is the latest proposals, each with its log weight."""

    def init(self, key: Array, target: SVTarget, starts: Params) -> Tuning:
        params = jax.tree.map(lambda leaf: leaf[0], starts)
        centre = target.first_sites(params)[1]
        low, high = local_range(params, target.series)
        series = target.series
        squares = target.process.mean.errors(params, series) ** 2
        level = series.observed @ jnp.log(squares + jnp.exp(low) / 20) / jnp.sum(series.observed) + 1.1
        proposal = TMixture.about(key, centre, jnp.full(len(centre), 0.6))
        memory = jnp.tile(jnp.append(centre, -jnp.inf), (_REMEMBERED * ADAPTATION_CHAINS * WINDOW, 1))
        kernel = CollapsedKernel(target, proposal, (low - 2, high + 3), level)
        return Tuning(kernel, memory, plain_status(jnp.isfinite(low + high + jnp.sum(centre))))

    def start(self, key: Array, tuning: Tuning) -> CollapsedState:
        """Its first proposal is accepted."""
        kernel = tuning.kernel
        return CollapsedState(
            kernel.proposal.draw(key), jnp.array(-jnp.inf), 0 * kernel.target.series.y, jnp.array(False)
        )

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        latest = window.stats["coordinates"]
        latest = latest.at[..., -1].add(jnp.where(jnp.arange(WINDOW) < window.draws, 0, -jnp.inf))
        latest = latest.reshape(-1, latest.shape[-1])
        memory = jnp.vstack([tuning.memory[len(latest) :], latest])
        proposal = tuning.kernel.proposal.refitted(memory[:, :-1], memory[:, -1])
        return tuning._replace(kernel=replace(tuning.kernel, proposal=proposal), memory=memory)


def suits(model: Model) -> bool:
    """Each day's step must be alike, and its density must read only its return and its log variance."""
    process = model.process
    if not (
        isinstance(process, SVProcess) and process.switching and process.autoregression.starts_stationary
    ):
        return False
    return not (process.dynamics.leverage or process.jumps or process.measurement or process.mean.in_mean)


@dataclass(frozen=True, kw_only=True)
class Collapsed(Sampler):
    """For switching SV without leverage: independent proposals for the parameters, with all else summed out."""

    name: ClassVar = "collapsed"
    cost: ClassVar = Cost(200, 15, 1200)
    default_warmup: ClassVar = 400
    default_draws: ClassVar = 1000
    wanted_ess: ClassVar = 400

    def refusal(self, model: Model, data: Data) -> str | None:
        if not suits(model) or data.w is not None:
            return repr(model) + " with w" * suits(model)
        return None if 0 < model.space(data).size <= _MOST_PARAMETERS else "so many free parameters, or none"

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        return CollapsedWarmUp()

    def doubts(self, stats: Mapping[str, np.ndarray]) -> list[str]:
        if (share := np.mean(stats.get("unresolved", 0))) <= _MOST_UNRESOLVED:
            return []
        return [
            f'in {share:.0%} of the draws the grid was too coarse or too narrow for the path; try sampler="transport"'
        ]
