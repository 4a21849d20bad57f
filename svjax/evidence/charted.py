"""The marginal likelihood of SV, as a bridge between N(0, I) and the posterior in the sampler's coordinates."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from svjax.engine.runner import PILOT_CHAINS, Runner
from svjax.evidence.averages import bridge
from svjax.likelihood.evaluate import Estimate
from svjax.results.posterior import Posterior
from svjax.runtime.precision import Clock, float64, in_parallel
from svjax.samplers.base import Sampler
from svjax.samplers.charting import evaluate
from svjax.samplers.transport import Transport
from svjax_kernels.samplers.chart import Chart, Position

_WANTED_ERROR = 0.045
_SDS_A_RUNG = 1.2
_MAX_RUNGS = 24


def running_chains(fit: Posterior, sampler: Sampler, seed: int) -> tuple[Runner, Any, list[Any]]:
    """The fit's own chains, if it still has them and they are of this kind, or else freshly warmed ones."""
    runner = Runner(int(np.random.default_rng([seed, 2]).integers(2**62)), fit.data.days)
    if (
        fit.resumable is not None
        and fit.sampler.name == sampler.name
        and getattr(fit.sampler, "regimes", "summed") == "summed"
    ):
        return runner, fit.resumable[0], fit.resumable[1]
    return runner, *sampler.warm_up(runner, fit.model, fit.data, PILOT_CHAINS, sampler.default_warmup)


def normal_position(chart: Chart, generator: np.random.Generator) -> Position:
    shapes = [(chart.target.space.size,), *chart.target.latent_shapes]
    white: list[Any] = [generator.standard_normal(shape) for shape in shapes]
    return Position(white[0], tuple(white[1:]))


def _ratios_under_normal(chart: Chart, count: int, seed: int) -> np.ndarray:
    def batch(number: int) -> list[float]:
        generator, clock, ratios = np.random.default_rng([seed, 3, number]), Clock(), []
        for _ in range(-(-count // 16)):
            position = normal_position(chart, generator)
            squares = sum(np.sum(part**2) for part in (position.parameters, *position.latent))
            ratios.append(float(evaluate(clock, chart, position).logdensity) + squares / 2)
        return ratios

    return np.ravel(in_parallel(batch, range(16)))


def bridge_in_chart(fit: Posterior, draws: int | None, seed: int) -> Estimate:
    """If the two ends overlap too little, tempered rungs between them close the gap."""
    with float64():
        runner, kernel, states = running_chains(fit, Transport(), seed)
        own, chart = fit.resumable is not None and kernel is fit.resumable[0], kernel.chart
        draws = draws or 2000
        top = (
            fit.sample_stats["log_ratio"]
            if own
            else runner.run(kernel, states, draws // len(states)).stats["log_ratio"]
        )
        rungs = [_ratios_under_normal(chart, draws, seed), top]
        if _WANTED_ERROR < (estimate := bridge(rungs)).std_error < 1.4 * _WANTED_ERROR:
            rungs[0] = np.r_[rungs[0], _ratios_under_normal(chart, 2 * draws, seed + 1)]
            estimate = bridge(rungs)
        if not estimate.std_error <= _WANTED_ERROR:
            # The gap between the ends' medians is about the variance of the log ratio along the way.
            gap = np.median(top) - np.nanmedian(rungs[0])
            count = int(np.clip(math.ceil(math.sqrt(min(abs(gap), 1e4)) / _SDS_A_RUNG), 2, _MAX_RUNGS))
            length = max(draws // 4 // len(states) * min(count, 4), 20)
            for rung in range(count - 1, 0, -1):
                warmer = replace(kernel, chart=replace(chart, temperature=np.float64(rung / count)))
                states = [evaluate(runner.clock, warmer.chart, state.position) for state in states]
                states, _, stats, _ = runner.run(warmer, runner.run(warmer, states, 25).states, length)
                rungs.insert(1, stats["log_ratio"] * count / rung)
            estimate = bridge(rungs)
    dimension = chart.target.space.size + sum(shape[0] for shape in chart.target.latent_shapes)
    constant = np.log(np.diag(chart.scale)).sum() + dimension / 2 * math.log(2 * math.pi)
    return estimate._replace(value=float(estimate.value + constant))
