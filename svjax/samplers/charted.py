"""The warm-up that the gradient samplers share: windows of draws that refine a chart."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy import special

from svjax.data.series import Data
from svjax.engine.runner import PILOT_CHAINS, Runner
from svjax.engine.stretch import Arrays
from svjax.exceptions import InputError, check_choice
from svjax.models.base import Model
from svjax.samplers.base import Sampler
from svjax.samplers.charting import (
    carry_over,
    evaluate,
    find_chart,
    refit_chart,
    starting_state,
    with_baseline,
)
from svjax.samplers.expanding import exact_chart, expand_chart
from svjax_kernels.samplers.chain import Kernel
from svjax_kernels.samplers.chart import Chart

_WINDOWS = 12
_MARGIN = 50.0
_MAX_EXPANDED_DIVERGENCES = 1
_REFIT_AFTER = (3, 6, 9)
_SETTLING_WINDOWS = 2  # left out of the refits: the chains are still leaving their starting points


class Tuner(Protocol):
    def kernel(self, chart: Chart) -> Kernel: ...

    def learn(self, stats: Arrays, remaining: int) -> None:
        """From one window of the pilot chains, with `remaining` windows to go."""


def steps_too_long_by(stats: Arrays, target_acceptance: float) -> float:
    """The factor by which an integrator's steps should shrink, judged from a window of draws."""
    rates = stats["acceptance_rate"].mean(axis=1)
    # The energy error's sd is proportional to this probit, and to the square of the step size.
    error, allowed = (special.ndtri(min(rate, 0.999) / 2) for rate in (rates.mean(), target_acceptance))
    factor = float(np.clip(np.sqrt(error / allowed), 0.6, 2.0))
    in_trouble = stats["diverging"].mean() > 0.015 or rates.min() < target_acceptance / 2
    return max(factor, 1.5) if in_trouble else factor


@dataclass(frozen=True, kw_only=True)
class ChartedSampler(Sampler):
    regimes: str = "summed"

    tunes: ClassVar = True

    def __post_init__(self) -> None:
        check_choice("treatment of regimes", self.regimes, ("summed", "gibbs"))

    def refusal(self, model: Model, data: Data) -> str | None:
        if self.regimes == "gibbs" and getattr(model, "dynamics", None) != "switching":
            raise InputError(f"{model} would ignore regimes='gibbs', which is for SV(dynamics='switching')")
        return None

    def _kernel(self, tuner: Tuner, chart: Chart) -> Kernel:
        from svjax_kernels.samplers.regime_gibbs import RegimeGibbs

        return RegimeGibbs(tuner.kernel(chart)) if self.regimes == "gibbs" else tuner.kernel(chart)

    @abstractmethod
    def tuner(self, chart: Chart) -> Tuner: ...

    def warm_up(
        self, runner: Runner, model: Model, data: Data, chains: int, warmup: int
    ) -> tuple[Kernel, list[Any]]:
        clock = runner.clock
        chart = find_chart(clock, runner.target(model, data), runner.starting_values(model, data))
        if not runner.engine.placement.double:
            chart = with_baseline(clock, chart)
        states = [starting_state(clock, chart, runner.generator(chain)) for chain in range(chains)]
        if (expanded := expand_chart(clock, chart)) is not None:
            # A start needs only a rough density. An understated one makes sure that the first move replaces it.
            chart, states = (
                expanded,
                [s._replace(logdensity=np.asarray(np.asarray(s.logdensity) - _MARGIN)) for s in states],
            )
        tuner, history, divergences = self.tuner(chart), [], 0
        windows = min(_WINDOWS, -(-warmup // 10))
        for window in range(windows):
            draws = (warmup + window) // windows
            states, _, stats, _ = runner.run(self._kernel(tuner, chart), states, draws)
            pilots = {name: values[:PILOT_CHAINS] for name, values in stats.items()}
            tuner.learn(pilots, windows - window - 1)
            if window >= _SETTLING_WINDOWS:
                history.append(np.concatenate(list(pilots["coordinates"])))
                divergences += pilots["diverging"].sum()
            if expanded is not None and divergences > _MAX_EXPANDED_DIVERGENCES:
                # The posterior reaches beyond where the quadratic holds.
                chart, expanded = exact_chart(chart), None
                states = [evaluate(clock, chart, state.position) for state in states]
            if window in _REFIT_AFTER:
                old, chart = chart, refit_chart(chart, np.concatenate(history))
                states = [carry_over(old, chart, state) for state in states]
        return self._kernel(tuner, chart), states
