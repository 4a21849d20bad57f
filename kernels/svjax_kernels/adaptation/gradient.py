"""The warm-up of the gradient samplers: find the map, then refit its scale and the step size, window by window.

On a long series the parameters move little, so the map is nearly quadratic in them. That expansion takes its place if
it fits well, and is given up if the warm-up diverges. Kicks are in float32 under an expansion, on other long series
and for panels, until the chains stick or need very many steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.adaptation.modes import Modes, find_map
from svjax_kernels.adaptation.warm_up import (
    WINDOW,
    Status,
    Tuning,
    Variant,
    WarmUp,
    Window,
    steps_too_long_by,
)
from svjax_kernels.capabilities import SuitsFloat32
from svjax_kernels.linalg.small import solve_lower
from svjax_kernels.mcmc.chain import Chunk, Kernel
from svjax_kernels.mcmc.targets import (
    CanExpand,
    Expansion,
    LowRank,
    MappedTarget,
    MapSample,
    Position,
    State,
    Target,
    monomials,
    standard_normal,
    unevaluated,
)
from svjax_kernels.mcmc.transport import QUARTER_TURN, NUTSKernel, TransportHMC
from svjax_kernels.platforms import batched, select
from svjax_kernels.pytrees import Params, in_float32

# Few numbers of steps, so that series can share a batch without waiting for one another.
STEPS = (3, 4, 6, 7, 9, 12, 15, 18, 24, 33, 45, 63, 90, 126)
# the draws that the mode's curvature counts as, and the weight that a window keeps
_TRUST = 30.0
_MEMORY = 0.8
_SETTLING = 5  # draws left out of the first window, while the chains leave their starting points
_CALM_WINDOWS = 2
_MAX_EXPANDED_DIVERGENCES = 1
# the second for each quarter turn
_EASY_STEPS = 9
_MOST_FLOAT32_STEPS = 30
_STEPS_A_TURN = 2.6
_DAYS_TO_EXPECT_AN_EXPANSION = 1200
_MANY_PARAMETERS = 25
_RIDGE = 1.3  # a coordinate's spread times its force, which is 1 in a normal
_MANY_DAYS = 2048  # from which kicks in float32 repay their compiling
_SHORT_DAYS = 500
_HARD_STEPS = 8  # the usual steps of a hard model
_BUDGET_REJECTIONS = 1.6
_STUCK = 0.1  # a chain's acceptance rate over a window
_CAREFUL_SHARE = 0.2  # of the rejections that were allowed before


class AdaptationState(NamedTuple):
    centre: Array  # with the scale, the coordinates that the chains' states are still in
    scale: Array
    is_remapped: Array  # whether their densities are another map's
    weight: Array  # the draws behind the present scale
    inverse_step: Array  # the steps wanted, or the reciprocal of a step size
    target_acceptance: Array
    calm_windows: Array  # the latest ones in a row
    divergences: Array


def refitted(
    centre: Array, scale: Array, window: Window, skip: Array | int, trust: Array | float
) -> tuple[Array, Array, Array, Array]:
    """A centre and scale moved towards the draws'. Also their number, and whether they fitted the old ones."""
    moving = window.mean(window.stats["acceptance_rate"]) >= _STUCK
    count = jnp.sum(moving) * jnp.maximum(window.draws - skip, 0)
    if not len(centre):
        return centre, scale, count, jnp.array(True)
    white = window.stats["coordinates"]
    weights = moving / jnp.maximum(jnp.sum(moving), 1)
    share = count / (count + trust)
    mean = weights @ window.mean(white, skip)
    second = jnp.tensordot(weights, window.mean(white[..., None] * white[..., None, :], skip), 1)
    shift = mean
    if "forces" in window.stats:
        # Along a curved ridge the draws' own spread would force short steps on everything, and mix no faster for it.
        # So take about the geometric mean of that spread and of the one given the paths, which the forces show.
        force = 1.25 * weights @ window.mean(jnp.abs(window.stats["forces"]), skip)
        narrowing = jnp.clip(jax.lax.rsqrt(force * jnp.sqrt(jnp.diag(second)) / _RIDGE + 1e-9), 0.1, 1)
        second = second * jnp.outer(narrowing, narrowing)
        mean = mean * narrowing
    covariance = share * second + (1 - share) * jnp.eye(len(mean)) - share**2 * jnp.outer(mean, mean)
    # A window's draws can tell a few parameters' correlations, but only the spreads of many.
    known = 1 / (1 + (len(mean) / _MANY_PARAMETERS) ** 4)
    covariance = known * covariance + (1 - known) * jnp.diag(jnp.diag(covariance))
    did_fit = jnp.all(moving) & jnp.all(jnp.diag(second) < 2.5)
    return centre + share * scale @ shift, scale @ jnp.linalg.cholesky(covariance), count, did_fit


def _needs_float64(mapped: MappedTarget, window: Window, divergences: Array, steps: Array) -> Array:
    """Whether the posterior reaches beyond where an expansion holds, or needs more digits than float32 has."""
    if has_expansion(mapped):
        return divergences > _MAX_EXPANDED_DIVERGENCES + 0.5
    is_stuck = window.mean(window.stats["acceptance_rate"], 1).max() < _STUCK / 10
    return (is_stuck & (window.draws > _SETTLING)) | (
        steps > _MOST_FLOAT32_STEPS * mapped.target.quarter_turns(mapped.sites)
    )


@dataclass(frozen=True)
class GradientWarmUp(WarmUp[Target, State]):
    target_acceptance: float
    gibbs_regimes: bool
    expands: bool = True  # whether to fit an expansion, which only a caller that can switch programs can use

    stops_early: ClassVar = True
    can_retune: ClassVar = True

    def _first_inverse_step(self, mapped: MappedTarget) -> Array | float:
        raise NotImplementedError

    def _kernel(self, mapped: MappedTarget, inverse_step: Array) -> Kernel:
        raise NotImplementedError

    def _steps(self, kernel: Any) -> Array:
        return jnp.array(0)

    def _present_inverse_step(self, kernel: Any) -> Array:
        raise NotImplementedError

    def _is_easy(self, old: Any, new: Any) -> Array:
        """Whether a window with the `old` kernel vouches for the `new` one."""
        raise NotImplementedError

    def _tries_float32_anyway(self, mapped: MappedTarget) -> bool:
        """Whether kicks in float32 are worth a try though the map has no expansion."""
        return False

    def _tuning(
        self, mapped: MappedTarget, memory: AdaptationState, status: Status, modes: Modes | None
    ) -> Tuning:
        kernel = self._kernel(mapped, memory.inverse_step)
        return Tuning(kernel, memory, status._replace(steps=self._steps(kernel)), modes)

    def init(self, key: Array, target: Target, starts: Params) -> Tuning:
        mapped, modes = find_map(target, starts)
        mapped = mapped.with_baseline()
        no = jnp.array(False)
        zero = jnp.zeros(())
        mapped, float32_gradient = expand(mapped) if self.expands else (mapped, no)
        float32_gradient |= self.expands and self._tries_float32_anyway(mapped)
        numbers = (
            zero + _TRUST,
            zero + self._first_inverse_step(mapped),
            zero + self.target_acceptance,
            zero,
            zero,
        )
        status = Status(jnp.isfinite(jnp.max(modes.log_mass)), no, float32_gradient, jnp.array(0))
        return self._tuning(mapped, AdaptationState(mapped.centre, mapped.scale, no, *numbers), status, modes)

    def start(self, key: Array, tuning: Tuning) -> State:
        """An overdispersed draw from the map's approximation."""
        mapped = tuning.kernel.mapped
        white = standard_normal(
            key, Position(mapped.centre, tuple(map(jnp.zeros, mapped.target.latent_shapes)))
        )
        return unevaluated(
            white._replace(parameters=(2 if len(mapped.centre) < _MANY_PARAMETERS else 1) * white.parameters)
        )

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        old = tuning.kernel
        memory = tuning.memory
        status = tuning.status
        skip = jnp.where(window.number == 0, jnp.minimum(_SETTLING, window.draws // 2), 0)
        centre, scale, count, did_fit = refitted(
            old.mapped.centre, old.mapped.scale, window, skip, memory.weight
        )
        mapped = replace(old.mapped, centre=centre, scale=scale)
        wanted = self._present_inverse_step(old) * steps_too_long_by(window, memory.target_acceptance, skip)
        # Early windows jump to what they find; late ones average, since a short window misses rare trouble.
        is_late = (window.number >= 3) & (window.number >= window.windows - 4)
        inverse_step = jnp.where(is_late, (wanted + 2 * memory.inverse_step) / 3, wanted)
        diverged = jnp.sum(window.mean(window.stats["diverging"], skip)) * (window.draws - skip)
        divergences = memory.divergences + diverged
        float32_gradient = status.float32_gradient & ~_needs_float64(mapped, window, divergences, wanted)
        is_remapped = float32_gradient != status.float32_gradient
        is_calm = did_fit & (diverged == 0) & self._is_easy(old, self._kernel(mapped, inverse_step))
        calm_windows = jnp.where(is_calm, memory.calm_windows + 1, 0)
        memory = AdaptationState(
            old.mapped.centre,
            old.mapped.scale,
            is_remapped,
            _TRUST + _MEMORY * (memory.weight - _TRUST + count),
            inverse_step,
            memory.target_acceptance,
            calm_windows,
            divergences,
        )
        # A chain that has once diverged gets the whole warm-up.
        is_tuned = (calm_windows >= _CALM_WINDOWS) & (divergences == 0)
        status = status._replace(is_tuned=is_tuned, float32_gradient=float32_gradient)
        return self._tuning(mapped, memory, status, tuning.modes)

    def carry_over(self, tuning: Tuning, state: State) -> State:
        """The same point under a new centre and scale, which leave its log density as it was."""
        memory = tuning.memory
        mapped = tuning.kernel.mapped
        position = state.position
        gradient = state.logdensity_grad
        if mapped.target.space.size:
            theta = memory.centre + memory.scale @ position.parameters
            slope = solve_lower(memory.scale.T[::-1, ::-1], gradient.parameters[::-1])[::-1]
            position = position._replace(parameters=solve_lower(mapped.scale, theta - mapped.centre))
            gradient = gradient._replace(parameters=mapped.scale.T @ slope)
        return State(position, jnp.where(memory.is_remapped, -jnp.inf, state.logdensity), gradient)

    def restart_if_stuck(self, chunk: Chunk, draws: Array) -> State:
        """A chain that started far out may be where no step is short enough. It sets out again from nearer in."""
        state = chunk.state
        rates = jnp.where(jnp.arange(WINDOW) < draws, chunk.stats["acceptance_rate"], 0)
        nearer = state.position.parameters / jnp.maximum(jnp.linalg.norm(state.position.parameters), 2)
        restarted = unevaluated(state.position._replace(parameters=nearer))
        return select((jnp.sum(rates) < _STUCK * draws) & (draws > _SETTLING), restarted, state)

    def with_higher_acceptance(self, tuning: Tuning) -> Tuning:
        memory = tuning.memory
        mapped = tuning.kernel.mapped
        no = jnp.array(False)
        memory = memory._replace(
            centre=mapped.centre,
            scale=mapped.scale,
            is_remapped=jnp.array(True),
            inverse_step=2 * self._present_inverse_step(tuning.kernel),
            target_acceptance=1 - _CAREFUL_SHARE * (1 - memory.target_acceptance),
            divergences=memory.divergences + 1,
        )
        return self._tuning(
            mapped, memory, tuning.status._replace(is_tuned=no, float32_gradient=no), tuning.modes
        )

    def likely_variant(self, tuning: Tuning, days: int) -> Variant:
        mapped = tuning.kernel.mapped
        float32_gradient = self._tries_float32_anyway(mapped) or (
            has_expansion(mapped) and days >= _DAYS_TO_EXPECT_AN_EXPANSION
        )
        return Variant(float32_gradient, float32_kicks=float32_gradient)

    def in_one_program(self, target: Target, is_associative: bool) -> tuple[WarmUp, Variant]:
        return replace(self, expands=False), Variant()

    def _in_variant(self, kernel: Any, variant: Variant) -> Kernel:
        return kernel

    def kernel(self, tuning: Tuning, variant: Variant) -> Kernel:
        kernel = tuning.kernel
        if not variant.expanded:
            kernel = replace(kernel, mapped=with_exact_map(kernel.mapped))
        if self.gibbs_regimes:  # each draw of them changes the target, which a float32 copy would not follow
            return kernel.mapped.target.with_regime_draws(
                self._in_variant(kernel, variant._replace(float32_kicks=False))
            )
        return self._in_variant(kernel, variant)


def _for_kicks(mapped: MappedTarget) -> MappedTarget | None:
    """In float32, except for a user's likelihood, which may need every digit."""
    if mapped.centre.dtype != jnp.float64:
        return None
    return in_float32(mapped) if isinstance(mapped.target.process, SuitsFloat32) else mapped


def _usual_steps(target: Target) -> int:
    """What such a model needs on so many days, before any data are seen."""
    return target.usual_steps + 2 * (
        len(target.series.live) < _SHORT_DAYS and target.usual_steps < _HARD_STEPS
    )


@dataclass(frozen=True)
class TransportWarmUp(GradientWarmUp):
    """Looks for the fewest steps that reach the target acceptance rate."""

    steps: int | None = None
    budget: int | None = (
        None  # the steps that are taken whatever is wanted; it is then the length that is tuned
    )

    def in_one_program(self, target: Target, is_associative: bool) -> tuple[WarmUp, Variant]:
        static_length = self.steps or _usual_steps(target)
        unexpanded = replace(self, expands=False)
        if not is_associative or self.steps:
            return unexpanded, Variant(static_length=static_length, float32_kicks=is_associative)
        # A shorter trajectory loses more than a few more rejections do.
        allowed = 1 - _BUDGET_REJECTIONS * (1 - self.target_acceptance)
        return replace(unexpanded, budget=static_length, target_acceptance=allowed), Variant(
            static_length=static_length, float32_kicks=True
        )

    def _first_inverse_step(self, mapped: MappedTarget) -> Array | float:
        return jnp.maximum(mapped.target.first_steps, self._fewest_steps(mapped))

    def _tries_float32_anyway(self, mapped: MappedTarget) -> bool:
        if mapped.target.pegs:  # they need more digits
            return False
        is_long = mapped.target.series.y.shape[-1] >= _MANY_DAYS or mapped.target.suits_lanes
        return is_long and isinstance(mapped.target.process, SuitsFloat32) and not has_expansion(mapped)

    def _fewest_steps(self, mapped: MappedTarget) -> Array | float:
        """Longer steps lose the tails, even where the acceptance rate does not show it."""
        return _STEPS_A_TURN * mapped.target.quarter_turns(mapped.sites)

    def _kernel(self, mapped: MappedTarget, inverse_step: Array) -> TransportHMC:
        ladder = jnp.array(STEPS)
        inverse_step = jnp.maximum(inverse_step, self._fewest_steps(mapped))
        steps = ladder[jnp.minimum(jnp.sum(ladder < inverse_step), len(STEPS) - 1)]
        length = jnp.array(QUARTER_TURN * mapped.target.quarter_turns(mapped.sites), float)
        if self.budget:
            return TransportHMC(mapped, jnp.maximum(inverse_step, self.budget).astype(float), length)
        return TransportHMC(mapped, jnp.array(self.steps, int) if self.steps else steps, length)

    def _steps(self, kernel: TransportHMC) -> Array:
        return kernel.steps.astype(int)

    def _in_variant(self, kernel: TransportHMC, variant: Variant) -> Kernel:
        # In a small run of an easy model, kicks in float32 take longer to compile than they save.
        is_quick = variant.is_small and kernel.mapped.target.usual_steps < _HARD_STEPS
        kernel = replace(
            kernel,
            static_length=variant.static_length,
            kick_target=_for_kicks(kernel.mapped) if variant.float32_kicks and not is_quick else None,
        )
        return kernel if variant.bare else kernel.mapped.target.with_moves(kernel)

    def _present_inverse_step(self, kernel: TransportHMC) -> Array:
        return kernel.steps.astype(float)

    def _is_easy(self, old: TransportHMC, new: TransportHMC) -> Array:
        return (new.steps <= old.steps + 1) & (old.steps <= _EASY_STEPS)


@dataclass(frozen=True)
class NUTSWarmUp(GradientWarmUp):
    max_depth: int = 10

    def _first_inverse_step(self, mapped: MappedTarget) -> Array | float:
        return (
            max(mapped.target.space.size + sum(shape[0] for shape in mapped.target.latent_shapes), 1) ** 0.25
        )

    def _kernel(self, mapped: MappedTarget, inverse_step: Array) -> NUTSKernel:
        return NUTSKernel(mapped, 1 / inverse_step, self.max_depth)

    def _present_inverse_step(self, kernel: NUTSKernel) -> Array:
        return 1 / kernel.step_size

    def _is_easy(self, old: NUTSKernel, new: NUTSKernel) -> Array:
        return (jnp.abs(jnp.log(new.step_size / old.step_size)) < 0.2) & (
            old.step_size * self._first_inverse_step(old.mapped) > 0.6
        )


# Fitting the quadratic that stands in for a map, and judging whether it will do.

_REACH = 1.3  # of the design, in posterior standard deviations
_POINTS_A_TERM = 4
_MAX_INPUTS = 9
_MAX_MISFIT = 0.3
_MAX_SD_OF_LOG_SIGMA = 0.2  # beyond it the posterior has a long tail towards σ = 0, outside the design
_MIN_DAYS = 700  # on fewer the quadratic seldom fits, and finding that out costs compiling


def _low_rank(terms: Array, arrays: tuple[Array, ...], rank: int) -> tuple[LowRank, list[Array]]:
    """Reduced-rank regression of (point, day) arrays on the terms. Also gives the residuals."""
    basis, triangle = jnp.linalg.qr(terms - terms.mean(axis=0))
    fitted = [basis.T @ array for array in arrays]
    leading = jnp.linalg.eigh(sum(part @ part.T for part in fitted))[1][:, ::-1][:, :rank]
    combinations = jax.scipy.linalg.solve_triangular(triangle, leading).T
    weights = terms @ combinations.T
    slopes = tuple(leading.T @ part for part in fitted)
    intercepts = tuple(a.mean(axis=0) - weights.mean(axis=0) @ s for a, s in zip(arrays, slopes, strict=True))
    residuals = [
        a - first - weights @ rest for a, first, rest in zip(arrays, intercepts, slopes, strict=True)
    ]
    return LowRank(combinations, intercepts, slopes), residuals


def fit_expansion(samples: MapSample) -> tuple[Expansion, Array]:
    """The misfit is about the squared distance, in white coordinates, from a point to where the exact map puts it."""
    centre = samples.inputs.mean(axis=0)
    spread = samples.inputs.std(axis=0)
    size = samples.inputs.shape[1]
    terms = monomials((samples.inputs - centre) / spread)
    means, (shift,) = _low_rank(terms, samples.means, size + 2)
    root, errors = _low_rank(terms, samples.root, size)
    squares = [0.5 * shift**2, 20 * jnp.diff(shift) ** 2, *(3 * error**2 for error in errors)]
    return Expansion(centre, 1 / spread, means, root), sum(map(jnp.sum, squares), jnp.zeros(())) / len(terms)


def has_expansion(mapped: MappedTarget) -> bool:
    return isinstance(mapped.target, CanExpand) and mapped.sites.expansion is not None


def with_exact_map(mapped: MappedTarget) -> MappedTarget:
    return replace(mapped, sites=mapped.sites._replace(expansion=None)) if has_expansion(mapped) else mapped


def expand(mapped: MappedTarget) -> tuple[MappedTarget, Array]:
    """With an expansion of its map if it can have one, and whether that is nearly as good as the map."""
    target = mapped.target
    if not isinstance(target, CanExpand) or not 0 < (size := target.map_input_size) <= _MAX_INPUTS:
        return mapped, jnp.array(False)
    if len(target.series.y) < _MIN_DAYS:
        return mapped, jnp.array(False)
    points = _POINTS_A_TERM * (size + 1) * (size + 2) // 4
    half = np.random.default_rng(0).standard_normal((points, target.space.size))
    thetas = mapped.centre + _REACH * jnp.asarray(np.vstack([half, -half])) @ mapped.scale.T
    expansion, misfit = fit_expansion(batched(lambda theta: target.sample_map(mapped.sites, theta), thetas))
    is_close = misfit < _MAX_MISFIT
    if "sigma" in target.space.names:
        is_close &= jnp.linalg.norm(mapped.scale[target.space.where("sigma")]) <= _MAX_SD_OF_LOG_SIGMA
    return replace(mapped, sites=mapped.sites._replace(expansion=expansion)), is_close
