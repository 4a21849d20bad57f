"""The warm-ups of the SV papers' Gibbs samplers. Their steps climb from an anchor, which follows the chains."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.densities.log_chi_square import OFFSETS
from svjax_kernels.platforms import batched, select
from svjax_kernels.pytrees import Params
from svjax_kernels.samplers.sv_gibbs.leveraged import LeveragedMultiMove
from svjax_kernels.samplers.sv_gibbs.mixture import MOTION, MixtureKernel, MixtureState
from svjax_kernels.samplers.sv_gibbs.mixture_model import MixtureModel
from svjax_kernels.samplers.sv_gibbs.multi_move import MultiMoveKernel
from svjax_kernels.samplers.sv_gibbs.single_move import SingleMoveKernel
from svjax_kernels.samplers.sv_gibbs.steps import GibbsState, dispersed_start
from svjax_kernels.samplers.tailored import Proposal
from svjax_kernels.targets.sv import SVTarget
from svjax_kernels.warmup.base import Tuning, WarmUp, Window, plain_status

_DAYS_PER_KNOT = 40
_SETTLING_SHARE = 0.25
_UNCORRECTED_SHARE = 0.2
_LOW_ACCEPTANCE = 0.6
_MAX_NEWTON_STEPS = 4


def _usual(starts: Params) -> Params:
    return jax.tree.map(lambda leaf: leaf[0], starts)


def _moved_anchor(target: SVTarget, anchor: Params, window: Window, pilots: int) -> Params:
    """A mean of the draws that weighs each window by its number. In the coordinates, a mean is a valid point."""
    space = target.space
    if not space.size:
        return anchor
    thetas = jax.vmap(jax.vmap(space.unconstrain))(window.params)
    latest = window.mean(thetas, window.draws // 4)[:pilots].mean(axis=0)
    weight = 2 / (window.number + 2)
    moved = space.constrain(weight * latest + (1 - weight) * space.unconstrain(anchor))[0]
    return select(jnp.all(jnp.isfinite(latest)), {**anchor, **space.free(moved)}, anchor)


@dataclass(frozen=True)
class SingleMoveWarmUp(WarmUp):
    pilots: ClassVar = 1

    def init(self, key: Array, target: SVTarget, starts: Params) -> Tuning:
        return Tuning(SingleMoveKernel(target, _usual(starts)), None, plain_status())

    def start(self, key: Array, tuning: Tuning) -> GibbsState:
        return dispersed_start(tuning.kernel.target, key, tuning.kernel.anchor)

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        kernel = tuning.kernel
        return tuning._replace(
            kernel=replace(kernel, anchor=_moved_anchor(kernel.target, kernel.anchor, window, 1))
        )


@dataclass(frozen=True)
class MultiMoveWarmUp(SingleMoveWarmUp):
    knots: int | None
    settles: bool  # whether there is a warm-up to leave the inexact opening moves in

    def init(self, key: Array, target: SVTarget, starts: Params) -> Tuning:
        knots = max(len(target.series.y) // _DAYS_PER_KNOT, 1) if self.knots is None else self.knots
        kind = LeveragedMultiMove if target.process.dynamics.leverage else MultiMoveKernel
        return Tuning(
            kind(target, _usual(starts), knots, settling=jnp.array(self.settles)), None, plain_status()
        )

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        kernel = super().update(tuning, window).kernel
        return tuning._replace(
            kernel=replace(kernel, settling=window.number + 1 < _SETTLING_SHARE * window.windows)
        )


def _typical_proposal(kernel: MixtureKernel, states: MixtureState) -> Proposal:
    """At the anchor, with the curvature averaged over the chains' indicators."""
    theta = kernel.model.target.space.only(MOTION, kernel.anchor).unconstrain(kernel.anchor)
    if not (size := len(theta)):
        return Proposal(theta, jnp.eye(0), jnp.eye(0))
    nudge = 1e-5 if theta.dtype == jnp.float64 else 1e-2
    points = theta + nudge * jnp.eye(size + 1, size)
    gradients = batched(
        lambda state: batched(lambda point: kernel.gradient(state, point), points), states
    ).mean(axis=0)
    curvature = (gradients[-1] - gradients[:-1]) / nudge
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(curvature + curvature.T) / 2)
    roots = jnp.sqrt(jnp.maximum(jnp.abs(values), 0.25))
    return Proposal(theta, vectors / roots, (vectors * roots).T)


@dataclass(frozen=True)
class MixtureWarmUp(WarmUp):
    components: int
    parameter_step: str
    exact: bool
    settles: bool

    def init(self, key: Array, target: SVTarget, starts: Params) -> Tuning:
        series = target.series
        offset = OFFSETS[self.components] * jnp.sum(series.y**2) / jnp.sum(series.observed)
        model = MixtureModel(target, offset, self.components)
        switches = jnp.array(_MAX_NEWTON_STEPS), jnp.array(not self.settles)
        kernel = MixtureKernel(
            model, _usual(starts), Proposal(*[jnp.zeros(0)] * 3), *switches, self.parameter_step, self.exact
        )
        state = self._start(key, kernel)
        typical = _typical_proposal(kernel, jax.tree.map(lambda leaf: leaf[None], state))
        steps = jnp.array(1 if self.parameter_step == "tailored" else 3)
        return Tuning(replace(kernel, typical=typical), steps, plain_status())

    def _start(self, key: Array, kernel: MixtureKernel) -> MixtureState:
        path_key, indicator_key = jax.random.split(key)
        return kernel.init(indicator_key, dispersed_start(kernel.model.target, path_key, kernel.anchor))

    def start(self, key: Array, tuning: Tuning) -> MixtureState:
        return self._start(key, tuning.kernel)

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        kernel = tuning.kernel
        steps = tuning.memory
        if "parameter_acceptance_rate" in window.stats:
            is_poor = kernel.correcting & (
                window.mean(window.stats["parameter_acceptance_rate"]).mean() < _LOW_ACCEPTANCE
            )
            steps = jnp.minimum(steps + is_poor, _MAX_NEWTON_STEPS)
        is_settled = window.number + 1 >= _UNCORRECTED_SHARE * window.windows
        kernel = replace(
            kernel,
            anchor=_moved_anchor(kernel.model.target, kernel.anchor, window, self.pilots),
            newton_steps=jnp.where(is_settled, steps, _MAX_NEWTON_STEPS),
            correcting=is_settled,
        )
        return Tuning(replace(kernel, typical=_typical_proposal(kernel, window.states)), steps, tuning.status)
