"""The SV papers' Gibbs samplers as users choose them, and their warm-ups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from svjax.data.series import Data
from svjax.engine.samplers import Sampler
from svjax.exceptions import InputError, check_choice, check_count, check_flag
from svjax.families.sv.gibbs import GibbsState, SingleMoveKernel, dispersed_start
from svjax.families.sv.mixture import MIXTURES, MOTION, OFFSETS, MixtureKernel, MixtureModel, MixtureState
from svjax.families.sv.multi_move import LeveragedMultiMove, MultiMoveKernel
from svjax.families.sv.target import SVTarget
from svjax.models.base import Model
from svjax.priors import Normal
from svjax.runtime.devices import Cost
from svjax_kernels.adaptation.warm_up import Tuning, WarmUp, Window, plain_status
from svjax_kernels.capabilities import HasDynamics
from svjax_kernels.mcmc.metropolis import TailoredProposal
from svjax_kernels.platforms import batched, select
from svjax_kernels.pytrees import Params

# The warm-ups of the SV papers' Gibbs samplers. Their steps climb from an anchor, which follows the chains.

_DAYS_PER_KNOT = 40
_SETTLING_SHARE = 0.25
_UNCORRECTED_SHARE = 0.2
_LOW_ACCEPTANCE = 0.6
_MAX_NEWTON_STEPS = 4


def _usual(starts: Params) -> Params:
    return jax.tree.map(lambda leaf: leaf[0], starts)


def _moved_anchor(target: SVTarget, anchor: Params, window: Window, adaptation_chains: int) -> Params:
    """A mean of the draws that weighs each window by its number. In the coordinates, a mean is a valid point."""
    space = target.space
    if not space.size:
        return anchor
    thetas = jax.vmap(jax.vmap(space.unconstrain))(window.params)
    latest = window.mean(thetas, window.draws // 4)[:adaptation_chains].mean(axis=0)
    weight = 2 / (window.number + 2)
    moved = space.constrain(weight * latest + (1 - weight) * space.unconstrain(anchor))[0]
    return select(jnp.all(jnp.isfinite(latest)), {**anchor, **space.free(moved)}, anchor)


@dataclass(frozen=True)
class SingleMoveWarmUp(WarmUp[SVTarget, GibbsState]):
    adaptation_chains: ClassVar = 1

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


def _typical_proposal(kernel: MixtureKernel, states: MixtureState) -> TailoredProposal:
    """At the anchor, with the curvature averaged over the chains' indicators."""
    theta = kernel.model.target.space.only(MOTION, kernel.anchor).unconstrain(kernel.anchor)
    if not (size := len(theta)):
        return TailoredProposal(theta, jnp.eye(0), jnp.eye(0))
    nudge = 1e-5 if theta.dtype == jnp.float64 else 1e-2
    points = theta + nudge * jnp.eye(size + 1, size)
    gradients = batched(
        lambda state: batched(lambda point: kernel.gradient(state, point), points), states
    ).mean(axis=0)
    curvature = (gradients[-1] - gradients[:-1]) / nudge
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(curvature + curvature.T) / 2)
    roots = jnp.sqrt(jnp.maximum(jnp.abs(values), 0.25))
    return TailoredProposal(theta, vectors / roots, (vectors * roots).T)


@dataclass(frozen=True)
class MixtureWarmUp(WarmUp[SVTarget, MixtureState]):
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
            model,
            _usual(starts),
            TailoredProposal(*[jnp.zeros(0)] * 3),
            *switches,
            self.parameter_step,
            self.exact,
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
            anchor=_moved_anchor(kernel.model.target, kernel.anchor, window, self.adaptation_chains),
            newton_steps=jnp.where(is_settled, steps, _MAX_NEWTON_STEPS),
            correcting=is_settled,
        )
        return Tuning(replace(kernel, typical=_typical_proposal(kernel, window.states)), steps, tuning.status)


_LOG_CONCAVE = {"errors='t'", "errors='ged'"}  # in h, as the proposals assume


def unsupported_part(model: Model, data: Data, supported: set[str]) -> str | None:
    """`supported` holds whole options, such as "errors='t'", or the names of those that may take any value."""
    if not isinstance(model.process, HasDynamics):
        return repr(model)
    parts = [f"{name}={value!r}" for name, value in model.chosen_options().items()] + list(data.extras)
    return next((part for part in parts if not {part, part.partition("=")[0]} & supported), None)


@dataclass(frozen=True, kw_only=True)
class _GibbsSampler(Sampler):
    wanted_ess: ClassVar = 400
    takes_padding: ClassVar = False


@dataclass(frozen=True, kw_only=True)
class SingleMove(_GibbsSampler):
    """Each h_t by accept-reject under a log-normal bound (Asai 1998; Omori and Watanabe 2007, section 4.1).

    Every second day moves at once, since those days are independent given the others. The steps for μ, φ and σ are
    conjugate, with a Metropolis correction under other priors. λ, ν and γ are proposed about their conditional mode.
    The regression and ARMA coefficients are one block where Asai has three, and the errors before the sample are
    zero where he estimates one.

    Here, as in `MultiMove` and `Mixture`, a proposal about a mode is a t with 8 degrees of freedom, since a normal's
    thin tails can trap a chain. An accept-reject loop that runs out of tries keeps its old value, which is exact.
    """

    name: ClassVar = "single-move"
    cost: ClassVar = Cost(1000, 0, 80)  # its rejection loops wait for the host
    default_warmup: ClassVar = 5000
    default_draws: ClassVar = 25000

    def refusal(self, model: Model, data: Data) -> str | None:
        return unsupported_part(model, data, {*_LOG_CONCAVE, "mean", "arma", "stationary", "x", "w"})

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:

        return SingleMoveWarmUp()


@dataclass(frozen=True, kw_only=True)
class MultiMove(_GibbsSampler):
    """Watanabe and Omori's block sampler, or under leverage Omori and Watanabe's (2007, sections 4.2.3 and 5.1).

    Each block's mode is found by repeated smoothing, and the simulation smoother proposes the block in an
    accept-reject Metropolis-Hastings step. The term for a block's end, their equations 33-34, is included. A long
    block can stick at a rough starting path, so the first quarter of the warm-up uses blocks of six days. Under
    leverage each return's shock is made linear in h about the mode; φ, σ and ρ then move together, and μ after them.

    Args:
        knots: how many random knots cut the path into blocks. By default, one for every 40 days.
    """

    knots: int | None = None

    name: ClassVar = "multi-move"
    default_warmup: ClassVar = 1000
    default_draws: ClassVar = 10000

    def __post_init__(self) -> None:
        if self.knots is not None:
            check_count("knots", self.knots, 0)

    def refusal(self, model: Model, data: Data) -> str | None:
        if self.knots is not None and self.knots > data.days - 2:
            raise InputError(
                f"{self.knots} knots are too many for {data.days} days; the most is {data.days - 2}"
            )
        if model.chosen_options().get("leverage") is True:
            part = unsupported_part(model, data, {"leverage=True"})
            return part and f"leverage=True with {part}"
        return unsupported_part(model, data, _LOG_CONCAVE)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:

        return MultiMoveWarmUp(self.knots, warmup > 0)


@dataclass(frozen=True, kw_only=True)
class Mixture(_GibbsSampler):
    """Kim, Shephard and Chib's sampler, with Omori, Chib, Shephard and Nakajima's leverage.

    It draws each day's normal component of log ε², then φ, σ and ρ with μ and the path integrated out, and then the
    path by de Jong and Shephard's smoother. The defaults of `parameter_step` and `exact` depart from the papers.
    Under leverage the accept step could hold a path for thousands of sweeps, so each sweep ends with exact
    random-walk moves of single days.

    Args:
        components: 10 or 7 normals for log ε².
        parameter_step: how (φ, σ, ρ) move given the indicators. "tailored" proposes about their mode, with
            a curvature learnt in the warm-up, and one time in twenty by a random walk; "tailored-hessian"
            takes the Hessian on every sweep, as the paper does, at several times the cost; "nuts" is NUTS
            within Gibbs.
        exact: correct the approximation in an accept step. If False, the draws are the paper's
            approximate ones, and `Fit.weights` holds their importance weights.
    """

    components: int = 10
    parameter_step: str = "tailored"
    exact: bool = True

    name: ClassVar = "mixture"
    default_warmup: ClassVar = 500
    default_draws: ClassVar = 5000

    def __post_init__(self) -> None:
        check_choice("number of components", self.components, MIXTURES)
        check_choice("parameter_step", self.parameter_step, ("tailored", "tailored-hessian", "nuts"))
        check_flag("exact", self.exact)

    def refusal(self, model: Model, data: Data) -> str | None:
        for parameter in model.free_parameters(data) if isinstance(model.process, HasDynamics) else ():
            if parameter.name == "mu" and not isinstance(parameter.prior, Normal):
                return f"the prior {parameter.prior} on mu, since it integrates out only a normal one"
        return unsupported_part(model, data, {"errors='t'", "leverage=True"})

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:

        return MixtureWarmUp(self.components, self.parameter_step, self.exact, warmup > 0)
