"""Transport HMC, and the search for its number of steps."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from svjax.engine.stretch import Arrays
from svjax.exceptions import check_count, check_number
from svjax.samplers.charted import ChartedSampler, Tuner, steps_too_long_by
from svjax_kernels.samplers.chain import Kernel
from svjax_kernels.samplers.chart import Chart
from svjax_kernels.samplers.sv_target import SVTarget

MAX_STEPS = 128
_MIN_STEPS, _FIRST_STEPS = 3, 6
_MAX_LOBATTO_STEPS = 6


def splitting(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares of a trajectory taken by each turn and each kick.

    The kicks integrate a small remainder along an exact rotation, so at Gauss-Lobatto nodes they lose a
    third as many proposals as at even ones. Many steps mean a stiff target, where even ones are stabler.
    """
    if not _MIN_STEPS <= steps <= _MAX_LOBATTO_STEPS:
        return np.full(steps, 1 / steps), np.r_[0.5, np.ones(steps - 1), 0.5] / steps
    nodes = np.r_[-1, special.roots_jacobi(steps - 1, 1, 1)[0], 1]
    return np.diff(nodes) / 2, 1 / (steps * (steps + 1) * special.eval_legendre(steps, nodes) ** 2)


def _quarter_turns(chart: Chart) -> float:
    """Where the map fits loosely the parameters turn slowly, and a longer trajectory gains more than it costs."""
    target = chart.target
    return 1.25 if isinstance(target, SVTarget) and not target.law.dynamics.has_close_map else 1.0


class _StepSearch:
    """Looks for the fewest steps that reach the target acceptance rate."""

    def __init__(self, sampler: "Transport") -> None:
        self.sampler, self.steps = sampler, sampler.steps or _FIRST_STEPS
        self.estimates: list[float] = []

    def kernel(self, chart: Chart) -> Kernel:
        from svjax_kernels.samplers.transport import QUARTER_TURN, Schedule, TransportHMC

        turns, kicks = (np.pad(shares, (0, MAX_STEPS - self.steps)) for shares in splitting(self.steps))
        numbers: list[Any] = [
            np.int64(self.steps),
            turns,
            kicks,
            np.float64(QUARTER_TURN * _quarter_turns(chart)),
        ]
        return TransportHMC(chart, Schedule(*numbers[:3]), numbers[3])

    def learn(self, stats: Arrays, remaining: int) -> None:
        if self.sampler.steps:
            return
        self.estimates.append(self.steps * steps_too_long_by(stats, self.sampler.target_acceptance))
        recent = self.estimates[-1:] if remaining > 4 else self.estimates[-3:]
        self.steps = int(np.clip(math.ceil(np.mean(recent)), _MIN_STEPS, MAX_STEPS))


@dataclass(frozen=True, kw_only=True)
class Transport(ChartedSampler):
    """HMC on the parameters and the path together, in coordinates that make them nearly N(0, I).

    Args:
        target_acceptance: the warm-up finds the fewest steps that reach this rate. Raise it if there
            are divergences.
        steps: gradients per draw, to override that search.
        regimes: in switching SV, "summed" out of the target, or drawn by "gibbs" steps between the moves.
    """

    target_acceptance: float = 0.85
    steps: int | None = None

    name: ClassVar = "transport"
    default_warmup: ClassVar = 300
    default_draws: ClassVar = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("target_acceptance", self.target_acceptance, 0, 1)
        if self.steps is not None:
            check_number("steps", check_count("steps", self.steps), 0, MAX_STEPS + 1)

    def tuner(self, chart: Chart) -> Tuner:
        return _StepSearch(self)
