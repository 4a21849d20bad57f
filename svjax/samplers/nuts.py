"""NUTS, and the search for its step size."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from svjax.engine.stretch import Arrays
from svjax.exceptions import check_count, check_number
from svjax.samplers.charted import ChartedSampler, Tuner, steps_too_long_by
from svjax_kernels.samplers.chain import Kernel
from svjax_kernels.samplers.chart import Chart


class _StepSizeSearch:
    def __init__(self, sampler: "NUTS", chart: Chart) -> None:
        dimension = chart.target.space.size + sum(shape[0] for shape in chart.target.latent_shapes)
        self.sampler, self.estimates = sampler, [max(dimension, 1) ** -0.25]
        self.step_size: Any = np.float64(self.estimates[0])

    def kernel(self, chart: Chart) -> Kernel:
        from svjax_kernels.samplers import nuts

        return nuts.NUTS(chart, self.step_size, self.sampler.max_depth)

    def learn(self, stats: Arrays, remaining: int) -> None:
        self.estimates.append(self.step_size / steps_too_long_by(stats, self.sampler.target_acceptance))
        self.step_size = np.mean(self.estimates[-1:] if remaining > 4 else self.estimates[-3:])


@dataclass(frozen=True, kw_only=True)
class NUTS(ChartedSampler):
    """BlackJAX's No-U-Turn sampler, with its leapfrog integrator, in the transport sampler's coordinates.

    Args:
        target_acceptance: the warm-up sets the step size for this rate. Raise it if there are divergences.
        max_depth: a draw takes at most 2**max_depth gradients.
        regimes: in switching SV, "summed" out of the target, or drawn by "gibbs" steps between the moves.
    """

    target_acceptance: float = 0.85
    max_depth: int = 10

    name: ClassVar = "nuts"
    default_warmup: ClassVar = 300
    default_draws: ClassVar = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("target_acceptance", self.target_acceptance, 0, 1)
        check_number("max_depth", check_count("max_depth", self.max_depth), 0, 21)

    def tuner(self, chart: Chart) -> Tuner:
        return _StepSizeSearch(self, chart)
