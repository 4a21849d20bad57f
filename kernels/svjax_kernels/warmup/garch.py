"""The warm-ups of the samplers that only the GARCH models use."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.modes.newton import find_map, positive_inverse
from svjax_kernels.processes.msgarch import FilterableProcess
from svjax_kernels.pytrees import Params
from svjax_kernels.samplers.ar_mh import ARMHKernel
from svjax_kernels.samplers.regimes.msgarch import BlockGibbs, GibbsHMCKernel, PathTarget, SwitchingState
from svjax_kernels.samplers.tailored import Proposal
from svjax_kernels.targets.likelihood import LikelihoodTarget
from svjax_kernels.warmup.base import Tuning, WarmUp, Window, plain_status, steps_too_long_by

_TRAJECTORY = 2.0  # past a quarter turn, which overrelaxes the parameters against the regimes' pull
_MAX_STEPS = 40
_FIRST_STEP_SIZE = 0.15
_MAX_STEP_SIZE = 0.3  # the curvature changes severalfold over a posterior, more than a warm-up sees
_TILT_RATE = 1.5  # the most that a window adds to the log odds of a whole spell
_OPENING_WINDOWS = 6


def _scattered(key: Array, centre: Array, scale: Array) -> Array:
    return centre + scale @ random.normal(key, centre.shape)


@dataclass(frozen=True)
class ARMHWarmUp(WarmUp):
    """The proposal stays at the mode, so there is nothing to tune."""

    pilots: ClassVar = 1

    def init(self, key: Array, target: LikelihoodTarget, starts: Params) -> Tuning:
        mapped, modes = find_map(target, starts)
        proposal = Proposal(mapped.centre, mapped.scale, jnp.linalg.inv(mapped.scale))
        return Tuning(
            ARMHKernel(target, proposal), None, plain_status(jnp.isfinite(modes.log_mass.max())), modes
        )

    def start(self, key: Array, tuning: Tuning) -> Array:
        return _scattered(key, tuning.kernel.proposal.mode, tuning.kernel.proposal.root)


@dataclass(frozen=True)
class _SwitchingWarmUp(WarmUp):
    """The chains set out from about the mode of Klaassen's approximation."""

    def _kernel(self, target: PathTarget, centre: Array, scale: Array) -> Any:
        raise NotImplementedError

    def init(self, key: Array, target: Any, starts: Params) -> Tuning:
        process = target.process
        space = target.space
        series = target.series
        approximate = LikelihoodTarget(
            FilterableProcess(process.errors, process.mean, "klaassen"), space, series
        )
        mapped, modes = find_map(approximate, starts)
        kernel = self._kernel(PathTarget(process, space, series), mapped.centre, mapped.scale)
        memory = {"centre": mapped.centre, "scale": mapped.scale, "refusals": jnp.zeros_like(series.y)}
        memory["step_size"] = jnp.array(_FIRST_STEP_SIZE, float)
        return Tuning(kernel, memory, plain_status(jnp.isfinite(modes.log_mass.max())))

    def start(self, key: Array, tuning: Tuning) -> SwitchingState:
        regime_key, theta_key = jax.random.split(key)
        theta = _scattered(theta_key, tuning.memory["centre"], tuning.memory["scale"])
        return tuning.kernel.target.start(regime_key, theta)


@dataclass(frozen=True)
class BlockGibbsWarmUp(_SwitchingWarmUp):
    block: int

    pilots: ClassVar = 1

    def _kernel(self, target: PathTarget, centre: Array, scale: Array) -> BlockGibbs:
        return BlockGibbs(target, target.space.constrain(centre)[0], self.block)


def _gibbs_hmc(target: PathTarget, scale: Array, step_size: Any, tilt: Array) -> GibbsHMCKernel:
    steps = jnp.minimum(jnp.ceil(_TRAJECTORY / step_size), _MAX_STEPS)
    return GibbsHMCKernel(
        target, scale, jnp.minimum(step_size, _TRAJECTORY / steps).astype(float), steps.astype(int), tilt
    )


@dataclass(frozen=True)
class GibbsHMCWarmUp(_SwitchingWarmUp):
    target_acceptance: float

    can_retune: ClassVar = True

    def _kernel(self, target: PathTarget, centre: Array, scale: Array) -> GibbsHMCKernel:
        return _gibbs_hmc(target, scale, _FIRST_STEP_SIZE, jnp.zeros_like(target.series.y))

    def init(self, key: Array, target: Any, starts: Params) -> Tuning:
        tuning = super().init(key, target, starts)
        limits = {
            "acceptance": jnp.array(self.target_acceptance, float),
            "longest": jnp.array(_MAX_STEP_SIZE, float),
        }
        status = tuning.status._replace(steps=tuning.kernel.steps)
        return tuning._replace(memory={**tuning.memory, **limits}, status=status)

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        kernel = tuning.kernel
        memory = tuning.memory
        refusals = window.states.refusals.mean(axis=0)
        # A chain sticks in a spell that is seldom proposed. Tilting within a window would bias it.
        tilt = kernel.tilt + _TILT_RATE * jnp.minimum((refusals - memory["refusals"]) / window.draws, 1)
        scale = kernel.scale
        step_size = memory["step_size"]
        if kernel.target.space.size:
            factor = steps_too_long_by(window, memory["acceptance"])
            factor = jnp.where(window.number < _OPENING_WINDOWS, factor, jnp.sqrt(factor))
            step_size = jnp.minimum(step_size / factor, memory["longest"])
            # The gradient's second moment is the mean curvature given the regimes.
            slopes = window.stats["coordinates"]
            share = jnp.where(window.number < _OPENING_WINDOWS, 0.7, 0.2)
            second = window.mean(slopes[..., None] * slopes[..., None, :]).mean(axis=0)
            curvature = share * second + (1 - share) * jnp.eye(len(scale))
            is_learning = (window.number > 1) & (window.number < window.windows - 4)
            scale = jnp.where(
                is_learning, scale @ jnp.linalg.cholesky(positive_inverse(curvature, 1e-3)), scale
            )
        kernel = _gibbs_hmc(kernel.target, scale, step_size, tilt)
        memory = {**memory, "refusals": refusals, "step_size": step_size}
        return Tuning(kernel, memory, tuning.status._replace(steps=kernel.steps))

    def with_more_care(self, tuning: Tuning) -> Tuning:
        memory = tuning.memory
        limits = {"acceptance": 1 - 0.2 * (1 - memory["acceptance"]), "longest": memory["step_size"] / 2}
        return tuning._replace(memory={**memory, **limits})
