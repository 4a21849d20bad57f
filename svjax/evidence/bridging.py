"""The marginal likelihood of SV, as a bridge between N(0, I) and the posterior in the sampler's coordinates."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from svjax.evidence.averages import bridge
from svjax.evidence.resuming import evaluate, running_chains
from svjax.likelihood.evaluate import Estimate
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64, in_parallel
from svjax.samplers.gradient import Transport
from svjax_kernels.targets.mapped import MappedTarget, Position

_WANTED_ERROR = 0.045
_SDS_A_RUNG = 1.2
_MAX_RUNGS = 24


def normal_position(mapped: MappedTarget, generator: np.random.Generator) -> Position:
    shapes = [(mapped.target.space.size,), *mapped.target.latent_shapes]
    white: list[Any] = [generator.standard_normal(shape) for shape in shapes]
    return Position(white[0], tuple(white[1:]))


def _ratios_under_normal(mapped: MappedTarget, count: int, seed: int) -> np.ndarray:
    def batch(number: int) -> list[float]:
        generator = np.random.default_rng([seed, 3, number])
        ratios = []
        for _ in range(-(-count // 16)):
            position = normal_position(mapped, generator)
            squares = sum(np.sum(part**2) for part in (position.parameters, *position.latent))
            ratios.append(float(evaluate(mapped, position).logdensity) + squares / 2)
        return ratios

    return np.ravel(in_parallel(batch, range(16)))


def bridge_from_normal(fit: Posterior, draws: int | None, seed: int) -> Estimate:
    """If the two ends overlap too little, tempered rungs between them close the gap."""
    with float64():
        pilots, kernel, states = running_chains(fit, Transport(), seed)
        own = fit.resumable is not None and kernel is fit.resumable[0]
        mapped = kernel.mapped
        draws = draws or 2000
        top = (
            fit.sample_stats["log_ratio"]
            if own
            else pilots.run(kernel, states, draws // len(states))[1]["log_ratio"]
        )
        ladder = [_ratios_under_normal(mapped, draws, seed), top]
        if _WANTED_ERROR < (estimate := bridge(ladder)).std_error < 1.4 * _WANTED_ERROR:
            ladder[0] = np.r_[ladder[0], _ratios_under_normal(mapped, 2 * draws, seed + 1)]
            estimate = bridge(ladder)
        if not estimate.std_error <= _WANTED_ERROR:
            # The gap between the ends' medians is about the variance of the log ratio along the way.
            gap = np.median(top) - np.nanmedian(ladder[0])
            count = int(np.clip(math.ceil(math.sqrt(min(abs(gap), 1e4)) / _SDS_A_RUNG), 2, _MAX_RUNGS))
            length = max(draws // 4 // len(states) * min(count, 4), 20)
            for rung in range(count - 1, 0, -1):
                warmer = replace(kernel, mapped=replace(mapped, temperature=np.float64(rung / count)))
                states = [evaluate(warmer.mapped, state.position) for state in states]
                states, stats = pilots.run(warmer, pilots.run(warmer, states, 25)[0], length)
                ladder.insert(1, stats["log_ratio"] * count / rung)
            estimate = bridge(ladder)
    dimension = mapped.target.space.size + sum(shape[0] for shape in mapped.target.latent_shapes)
    constant = np.log(np.diag(mapped.scale)).sum() + dimension / 2 * math.log(2 * math.pi)
    return estimate._replace(value=float(estimate.value + constant))
