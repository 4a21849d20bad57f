"""What every warm-up provides. All of it is for one series, and pure."""

from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels.adaptation.modes import Modes
from svjax_kernels.mcmc.chain import Chunk, Kernel
from svjax_kernels.platforms import S, T
from svjax_kernels.pytrees import Params

WINDOW = 25  # draws
# Tuning pools this many chains, however many are asked for, so a chain's draws do not depend on the count.
ADAPTATION_CHAINS = 4
_MOST_FIXED_STEPS = 6


class Status(NamedTuple):
    """What the host must know of a series to place it in a batch."""

    is_usable: Array  # whether the density was finite anywhere
    is_tuned: Array  # whether more warm-up would be wasted
    float32_gradient: Array  # whether the kicks may be in float32, under the map's expansion if it has one
    steps: Array  # gradients a draw, or 0 if the kernel has no such number


class Variant(NamedTuple):
    """The form of a kernel that is compiled."""

    expanded: bool = False
    static_length: int | None = None  # the integrator's stages where a loop's length must be fixed
    float32_kicks: bool = False  # whether the kicks may be in float32
    bare: bool = False  # whether to leave out moves that would not keep a tempered posterior
    is_small: bool = False  # whether the run is of few enough days and draws to wait mostly for the compiler


class Tuning(NamedTuple):
    kernel: Any
    memory: Any
    status: Status
    modes: Modes | None = None


class Window(NamedTuple):
    """The adaptation chains' latest draws, as (chain, WINDOW), and their states."""

    params: Params
    stats: dict[str, Array]
    states: Any
    draws: Array  # the rows that are filled
    number: Array
    windows: Array  # in the whole warm-up, at most

    def mean(self, values: Array, skip: Array | int = 0) -> Array:
        """For each chain, over its draws after the first `skip`."""
        used = (jnp.arange(WINDOW) >= skip) & (jnp.arange(WINDOW) < self.draws)
        used = used.reshape(WINDOW, *[1] * (values.ndim - 2))
        return jnp.sum(jnp.where(used, values, 0), axis=1) / jnp.maximum(jnp.sum(used), 1).astype(float)


def plain_status(is_usable: Array | bool = True, steps: Array | int = 0) -> Status:
    return Status(jnp.asarray(is_usable), jnp.array(False), jnp.array(False), jnp.asarray(steps, int))


def steps_too_long_by(window: Window, target_acceptance: Array | float, skip: Array | int = 0) -> Array:
    """The factor by which an integrator's steps should shrink."""
    rates = window.mean(window.stats["acceptance_rate"], skip)
    # The energy error's sd is proportional to this probit, and to the square of the step size.
    error, allowed = (
        jax.scipy.special.ndtri(jnp.clip(rate, 1e-3, 0.9995) / 2)
        for rate in (rates.mean(), target_acceptance)
    )
    factor = jnp.clip(jnp.sqrt(error / allowed), 0.6, 2.0)
    diverging = window.mean(window.stats["diverging"], skip).mean()
    return jnp.where(
        (diverging > 0.015) | (rates.min() < target_acceptance / 2), jnp.maximum(factor, 1.5), factor
    )


@dataclass(frozen=True)
class WarmUp(Generic[T, S]):
    """For targets of type T, and chains whose states are of type S. It is hashable, as part of a program's
    structure."""

    adaptation_chains: ClassVar[int] = ADAPTATION_CHAINS
    stops_early: ClassVar[bool] = False  # whether `is_tuned` ever holds
    can_retune: ClassVar[bool] = False

    def init(self, key: Array, target: T, starts: Params) -> Tuning:
        """`starts` has a row for each point to search from, the usual one first."""
        raise NotImplementedError

    def with_settings(self, tuning: Tuning) -> Tuning:
        """After `init`, with the numbers that are no part of a program. It takes a batch's tunings too."""
        return tuning

    @property
    def faults(self) -> tuple[str, ...]:
        """Reasons to give a series up. If there are any, a state's `fault` is the number of one, from 1, or else 0."""
        return ()

    def start(self, key: Array, tuning: Tuning) -> S:
        """One chain's first state."""
        raise NotImplementedError

    def start_chain(self, key: Array, tuning: Tuning, number: Array) -> S:
        """For a sampler that can go on with each of an earlier fit's chains."""
        return self.start(key, tuning)

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        return tuning

    def carry_over(self, tuning: Tuning, state: S) -> S:
        """A state from before the last `update`, as the present kernel reads it."""
        return state

    def restart_if_stuck(self, chunk: Chunk, draws: Array) -> S:
        """One chain's state after a window of warm-up, moved on if it is stuck."""
        return chunk.state

    def with_higher_acceptance(self, tuning: Tuning) -> Tuning:
        """For a second warm-up, after draws that diverged or stuck."""
        return tuning

    def variant(self, status: Status, is_associative: bool) -> Variant:
        """The program that one series needs, from its status on the host.

        On an accelerator the usual few steps are a loop of fixed length. Any greater number shares one program, whose
        gradients have every digit, since a posterior that needs so many may be one that float32 cannot follow.
        """
        expanded = bool(status.float32_gradient)
        is_easy = is_associative and 0 < status.steps <= _MOST_FIXED_STEPS
        return Variant(
            expanded, int(status.steps) if is_easy else None, float32_kicks=expanded or bool(is_easy)
        )

    def likely_variant(self, tuning: Tuning, days: int) -> Variant:
        """Before the search has ended, from its result's shapes."""
        return Variant()

    def in_one_program(self, target: T, is_associative: bool) -> tuple["WarmUp", Variant]:
        """For a caller that cannot switch between variants."""
        return self, Variant()

    def kernel(self, tuning: Tuning, variant: Variant) -> Kernel:
        return tuning.kernel
