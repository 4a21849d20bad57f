"""The samplers that only the GARCH models use, and their warm-ups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from svjax.data.series import Data
from svjax.engine.samplers import Sampler
from svjax.exceptions import InputError, check_count, check_number
from svjax.families.garch.process import FilterableProcess, PathDependentProcess
from svjax.families.garch.regimes import BlockGibbs, GibbsHMCKernel, PathTarget, SwitchingState
from svjax.models.base import Model
from svjax.runtime.devices import Cost
from svjax_kernels import random
from svjax_kernels.adaptation.modes import find_map, positive_inverse
from svjax_kernels.adaptation.warm_up import Tuning, WarmUp, Window, plain_status, steps_too_long_by
from svjax_kernels.capabilities import HasRegimePath, HasVolatilities
from svjax_kernels.mcmc.chain import Kernel
from svjax_kernels.mcmc.metropolis import ARMHKernel, TailoredProposal
from svjax_kernels.mcmc.targets import LikelihoodTarget
from svjax_kernels.pytrees import Params

# The warm-ups of the samplers that only the GARCH models use.

_TRAJECTORY = 2.0  # past a quarter turn, which overrelaxes the parameters against the regimes' pull
_MAX_STEPS = 40
_FIRST_STEP_SIZE = 0.15
_MAX_STEP_SIZE = 0.3  # the curvature changes severalfold over a posterior, more than a warm-up sees
_TILT_RATE = 1.5  # the most that a window adds to the log odds of a whole spell
_OPENING_WINDOWS = 6


def _scattered(key: Array, centre: Array, scale: Array) -> Array:
    return centre + scale @ random.normal(key, centre.shape)


@dataclass(frozen=True)
class ARMHWarmUp(WarmUp[LikelihoodTarget, Array]):
    """The proposal stays at the mode, so there is nothing to tune."""

    adaptation_chains: ClassVar = 1

    def init(self, key: Array, target: LikelihoodTarget, starts: Params) -> Tuning:
        mapped, modes = find_map(target, starts)
        proposal = TailoredProposal(mapped.centre, mapped.scale, jnp.linalg.inv(mapped.scale))
        return Tuning(
            ARMHKernel(target, proposal), None, plain_status(jnp.isfinite(modes.log_mass.max())), modes
        )

    def start(self, key: Array, tuning: Tuning) -> Array:
        return _scattered(key, tuning.kernel.proposal.mode, tuning.kernel.proposal.root)


@dataclass(frozen=True)
class _SwitchingWarmUp(WarmUp[LikelihoodTarget, SwitchingState]):
    """The chains set out from about the mode of Klaassen's approximation."""

    def _kernel(self, target: PathTarget, centre: Array, scale: Array) -> Kernel:
        raise NotImplementedError

    def init(self, key: Array, target: LikelihoodTarget, starts: Params) -> Tuning:
        process = cast(PathDependentProcess, target.process)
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

    adaptation_chains: ClassVar = 1

    def _kernel(self, target: PathTarget, centre: Array, scale: Array) -> BlockGibbs:
        return BlockGibbs(target, target.space.constrain(centre)[0], self.block)


def _gibbs_hmc(target: PathTarget, scale: Array, step_size: Array | float, tilt: Array) -> GibbsHMCKernel:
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

    def init(self, key: Array, target: LikelihoodTarget, starts: Params) -> Tuning:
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

    def with_higher_acceptance(self, tuning: Tuning) -> Tuning:
        memory = tuning.memory
        limits = {"acceptance": 1 - 0.2 * (1 - memory["acceptance"]), "longest": memory["step_size"] / 2}
        return tuning._replace(memory={**memory, **limits})


_MAX_K = 9


@dataclass(frozen=True, kw_only=True)
class GibbsHMC(Sampler):
    """For path-dependent MS-GARCH: exact O(T) updates of the regimes, and BlackJAX HMC for the parameters.

    A path of regimes is proposed from Klaassen's approximation. Each run of days on which it differs from the present
    path is accepted or rejected under the exact likelihood, and its effect on later variances is followed until it
    is lost in rounding. A chain would stick in a spell that is seldom proposed, so the warm-up learns a correction
    to each day's odds.

    Args:
        target_acceptance: the warm-up sets HMC's step size for this rate.
    """

    target_acceptance: float = 0.85

    name: ClassVar = "gibbs-hmc"
    cost: ClassVar = Cost(530, 5, 400)  # it decides each run of regimes in turn
    default_warmup: ClassVar = 1000
    default_draws: ClassVar = 1500
    wanted_ess: ClassVar = 400

    def __post_init__(self) -> None:
        check_number("target_acceptance", self.target_acceptance, 0, 1)

    def refusal(self, model: Model, data: Data) -> str | None:
        return None if isinstance(model.process, HasRegimePath) else repr(model)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:

        return GibbsHMCWarmUp(self.target_acceptance)


@dataclass(frozen=True, kw_only=True)
class ARMH(Sampler):
    """The MS-GARCH paper's sampler: accept-reject Metropolis-Hastings about the parameters' mode.

    Neighbouring regimes are drawn together, after Albert and Chib (1993). The transition probabilities come from Beta
    laws, with a correction for the stationary start. Without regimes there is only the step for the parameters, and
    then a random walk that frees a chain from a far tail.

    Args:
        k: in the path-dependent form, regimes are drawn k + 1 days at a time. By default, 2.
    """

    k: int | None = None

    name: ClassVar = "ar-mh"
    cost: ClassVar = Cost(500, 5, 400)
    default_warmup: ClassVar = 500
    default_draws: ClassVar = 2500
    wanted_ess: ClassVar = 400

    def __post_init__(self) -> None:
        if self.k is not None and check_count("k", self.k, 0) > _MAX_K:
            raise InputError(f"k must be at most {_MAX_K}, since each block has 2**(k + 1) paths to weigh")

    def refusal(self, model: Model, data: Data) -> str | None:
        if isinstance(model.process, HasRegimePath):
            return None
        if not (model.inputs.are_returns and isinstance(model.process, HasVolatilities)):
            return repr(model)
        if self.k is not None:
            raise InputError(f"{model} would ignore k: it has no path of regimes to draw")
        return None if model.free_parameters(data) else "a model with nothing free"

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:

        if not isinstance(model.process, HasRegimePath):
            return ARMHWarmUp()
        return BlockGibbsWarmUp(3 if self.k is None else self.k + 1)
