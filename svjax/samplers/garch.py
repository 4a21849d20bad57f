"""The samplers that only the GARCH models use."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from svjax.data.series import Data
from svjax.engine.runner import PILOT_CHAINS, Runner
from svjax.exceptions import InputError, check_count, check_number
from svjax.likelihood.surface import positive_inverse
from svjax.models.base import Model
from svjax.models.garch import MSGARCH
from svjax.samplers.base import Sampler
from svjax.samplers.charted import steps_too_long_by
from svjax.samplers.charting import find_chart
from svjax.samplers.gibbs import starting_key
from svjax_kernels.samplers import ar_mh
from svjax_kernels.samplers.chain import Kernel
from svjax_kernels.samplers.chart import Chart
from svjax_kernels.samplers.tailored import Proposal

_WINDOWS = 20
_TRAJECTORY = 2.0  # past a quarter turn, which overrelaxes the parameters against the regimes' pull
_MAX_STEPS = 40
_MAX_STEP_SIZE = 0.3  # the curvature changes severalfold over a posterior, more than a warm-up sees
_TILT_RATE = 3.0  # the most that a window adds to the log odds of a whole spell
_MAX_K = 9


def _chart(runner: Runner, model: Model, data: Data) -> Chart:
    return find_chart(runner.clock, runner.target(model, data), runner.starting_values(model, data))


def _scattered(runner: Runner, chart: Chart, chain: int) -> np.ndarray:
    return np.asarray(chart.centre) + np.asarray(chart.scale) @ runner.generator(chain).normal(
        size=len(chart.centre)
    )


def _switching_start(runner: Runner, model: Model, data: Data, chains: int) -> tuple[Any, Chart, list[Any]]:
    """The chains set out from about the mode of Klaassen's approximation."""
    from svjax_kernels.samplers.msgarch import PathTarget

    assert isinstance(model, MSGARCH)
    chart = _chart(runner, replace(model, form="klaassen"), data)
    target = PathTarget(model.law, chart.target.space, chart.target.series)  # type: ignore[arg-type, attr-defined]
    starts = [(starting_key(runner, chain), _scattered(runner, chart, chain)) for chain in range(chains)]
    return target, chart, [runner.clock.call(PathTarget.start, target, *start) for start in starts]


def _refusals(states: list[Any]) -> np.ndarray:
    return np.mean([state.refusals for state in states[:PILOT_CHAINS]], axis=0)


@dataclass(frozen=True, kw_only=True)
class GibbsHMC(Sampler):
    """For path-dependent MS-GARCH: exact O(T) updates of the regimes, and BlackJAX HMC for the parameters.

    Args:
        target_acceptance: the warm-up sets HMC's step size for this rate.
    """

    target_acceptance: float = 0.85

    name: ClassVar = "gibbs-hmc"
    default_warmup: ClassVar = 1000
    default_draws: ClassVar = 1500
    wanted_ess: ClassVar = 400
    tunes: ClassVar = True

    def __post_init__(self) -> None:
        check_number("target_acceptance", self.target_acceptance, 0, 1)

    def warm_up(
        self, runner: Runner, model: Model, data: Data, chains: int, warmup: int
    ) -> tuple[Kernel, list[Any]]:
        from svjax_kernels.samplers import msgarch

        target, chart, states = _switching_start(runner, model, data, chains)
        scale, step_size, tilt = np.asarray(chart.scale), 0.15, np.zeros(len(states[0].regimes))

        def kernel() -> Kernel:
            steps = min(math.ceil(_TRAJECTORY / step_size), _MAX_STEPS)
            numbers: list[Any] = [
                scale,
                np.float64(min(step_size, _TRAJECTORY / steps)),
                np.int64(steps),
                tilt,
            ]
            return msgarch.GibbsHMC(target, *numbers)

        windows = min(_WINDOWS, -(-warmup // 20))
        for window in range(windows):
            draws, before = (warmup + window) // windows, _refusals(states)
            states, _, stats, _ = runner.run(kernel(), states, draws)
            # A chain sticks in a spell that is seldom proposed. Tilting within a window would bias it.
            tilt = tilt + _TILT_RATE * (_refusals(states) - before) / draws
            if not target.space.size:
                continue
            pilots = {name: values[:PILOT_CHAINS] for name, values in stats.items()}
            step_size = min(step_size / steps_too_long_by(pilots, self.target_acceptance), _MAX_STEP_SIZE)
            if 0 < window < windows - 2:
                # The gradient's second moment is the mean curvature given the regimes.
                slopes = np.concatenate(list(pilots["coordinates"]))
                share = 0.9 if window < 3 else 0.4
                curvature = share * slopes.T @ slopes / len(slopes) + (1 - share) * np.eye(len(scale))
                scale = scale @ np.linalg.cholesky(positive_inverse(curvature, 1e-3))
        return kernel(), states


@dataclass(frozen=True, kw_only=True)
class ARMH(Sampler):
    """The MS-GARCH paper's sampler: accept-reject Metropolis-Hastings about the parameters' mode.

    Args:
        k: in the path-dependent form, regimes are drawn k + 1 days at a time. By default, 2.
    """

    k: int | None = None

    name: ClassVar = "ar-mh"
    default_warmup: ClassVar = 500
    default_draws: ClassVar = 2500
    wanted_ess: ClassVar = 400

    def __post_init__(self) -> None:
        if self.k is not None and check_count("k", self.k, 0) > _MAX_K:
            raise InputError(f"k must be at most {_MAX_K}, since each block has 2**(k + 1) paths to weigh")

    def refusal(self, model: Model, data: Data) -> str | None:
        if self.k is not None and "gibbs-hmc" not in model.samplers:
            raise InputError(f"{model} would ignore k: it has no path of regimes to draw")
        return (
            None
            if model.free_parameters(data) or "gibbs-hmc" in model.samplers
            else "a model with nothing free"
        )

    def warm_up(
        self, runner: Runner, model: Model, data: Data, chains: int, warmup: int
    ) -> tuple[Kernel, list[Any]]:
        if "gibbs-hmc" not in model.samplers:
            chart = _chart(runner, model, data)
            parts: list[Any] = [chart.centre, chart.scale, np.linalg.inv(chart.scale)]
            kernel: Any = ar_mh.ARMH(chart.target, Proposal(*parts))  # type: ignore[arg-type]
            return kernel, runner.run(
                kernel, [_scattered(runner, chart, c) for c in range(chains)], warmup
            ).states
        from svjax_kernels.samplers import msgarch

        target, chart, states = _switching_start(runner, model, data, chains)
        anchor = runner.clock.call(type(target.space).constrain, target.space, np.asarray(chart.centre))[0]
        kernel = msgarch.BlockGibbs(target, anchor, 3 if self.k is None else self.k + 1)
        return kernel, runner.run(kernel, states, warmup).states
