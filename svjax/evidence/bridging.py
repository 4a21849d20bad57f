"""Estimates of the marginal likelihood that need further runs of the sampler: the bridge, and Chib's identity."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from svjax.engine import running
from svjax.engine.batch import Batch, Kept, Problems, RunLength, joined, stacked, take
from svjax.engine.chains import Chains, key_words
from svjax.engine.checkpoint import Checkpoint
from svjax.engine.placement import Placement
from svjax.engine.samplers import Sampler, Transport, choose_sampler
from svjax.engine.stages import Verdict
from svjax.evidence.parameter_space import Ellipse, ParameterSpace, bridge, log_average
from svjax.exceptions import InputError
from svjax.likelihood.evaluate import Estimate, Likelihood
from svjax.models.parameters import Values
from svjax.models.starts import starting_points
from svjax.results.posterior import Posterior
from svjax.runtime.precision import JaxDevice, float64, host_device, in_parallel, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.adaptation.warm_up import ADAPTATION_CHAINS, WINDOW
from svjax_kernels.capabilities import HasDynamics
from svjax_kernels.mcmc.chain import Kernel, advance
from svjax_kernels.mcmc.targets import MappedTarget, Position, State
from svjax_kernels.platforms import S

# More draws from a fit's adaptation chains, under kernels that the estimators of evidence alter.


def evaluate(mapped: MappedTarget, position: Position) -> State:
    return Runner().call(MappedTarget.evaluate, mapped, position, optimisation="light")


def _advance(
    kernel: Kernel, key: Array, chain: Array, state: S, first: Array, draws: Array
) -> tuple[S, dict[str, Array]]:
    chunk = advance(kernel, jax.random.fold_in(key, chain), state, first, draws, WINDOW, None)
    return chunk.state, chunk.stats


class FurtherDraws:
    """Counts its iterations, so that no random key is used twice. Use it in float64."""

    def __init__(self, seed: int) -> None:
        self._key = make_key(seed)
        self._iteration = 0

    def run(self, kernel: Kernel, states: list[S], draws: int) -> tuple[list[S], dict[str, np.ndarray]]:
        """The states after `draws` more, and those draws' statistics as (chain, draw)."""
        start = self._iteration
        self._iteration = self._iteration + draws
        kernel = jax.device_put(kernel)
        zero = np.int64(0)
        program = Runner().compile(_advance, kernel, self._key, zero, states[0], zero, zero)

        def chain(number: int) -> tuple[S, dict[str, np.ndarray]]:
            state = states[number]
            stats = []
            for first in range(0, draws, WINDOW):
                count = np.int64(min(WINDOW, draws - first))
                state, rows = program(
                    kernel, self._key, np.int64(number), state, np.int64(start + first), count
                )
                stats.append(take(jax.device_get(rows), slice(count)))
            return state, joined(stats, 0)

        results = (
            in_parallel(chain, range(len(states)))
            if draws >= WINDOW
            else [chain(n) for n in range(len(states))]
        )
        return [state for state, _ in results], stacked([stats for _, stats in results])


@dataclass(frozen=True)
class _WarmUpJob:
    fit: Posterior
    seed: int
    days: int

    def problems(self, numbers: np.ndarray, device: JaxDevice, runner: Runner) -> Problems:
        model = self.fit.model
        data = self.fit.data
        problem = model.target(data, self.days), starting_points(model, data, self.fit.typical_values())
        return key_words([self.seed]), *stacked([problem])

    def judge(self, batch: Batch, chains: Chains, kept: Kept, can_go_on: bool) -> Verdict:
        return Verdict(
            np.ones(1, bool), np.zeros(1, bool), lambda _: [{"resumable": chains.resumable(batch)}]
        )


def running_chains(fit: Posterior, sampler: Sampler, seed: int) -> tuple[FurtherDraws, Any, list[Any]]:
    """The fit's own kernel and states, if it still has them and they are of this kind, or else freshly warmed ones."""
    seeds = np.random.default_rng([fit.data.stream(seed), 2]).integers(2**62, size=2).tolist()
    is_alike = (
        type(fit.sampler) is type(sampler) and fit.sampler.options().get("regimes", "summed") == "summed"
    )
    if fit.resumable is not None and is_alike:
        fit.model.series(
            fit.data, fit.data.days
        )  # the kernel may hold a user's function that has since changed
        return FurtherDraws(seeds[0]), fit.resumable[0], fit.resumable[1]
    device = host_device()
    warmup = sampler.default_warmup
    placement = Placement((device,), True, None, device.platform != "cpu")
    job = _WarmUpJob(fit, seeds[1], fit.model.padded_length(fit.data.days))
    lengths = RunLength(ADAPTATION_CHAINS, warmup, 4 * WINDOW, 1, 4 * WINDOW, ADAPTATION_CHAINS, 0, True)
    nowhere = Checkpoint(None, {}, placement)
    result = running.run(
        job,
        [0],
        sampler.warm_up(fit.model, fit.data, warmup),
        lengths,
        placement,
        nowhere,
        running.Progress(),
    )[0]
    if "failure" in result:
        raise InputError(result["failure"])
    kernel, states = result["resumable"]
    return FurtherDraws(seeds[0]), kernel, states


# The marginal likelihood of SV, as a bridge between N(0, I) and the posterior in the sampler's coordinates.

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
        further, kernel, states = running_chains(fit, Transport(), seed)
        is_fitted_kernel = fit.resumable is not None and kernel is fit.resumable[0]
        mapped = kernel.mapped
        draws = draws or 2000
        top = (
            fit.sample_stats["log_ratio"]
            if is_fitted_kernel
            else further.run(kernel, states, draws // len(states))[1]["log_ratio"]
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
                states, stats = further.run(warmer, further.run(warmer, states, 25)[0], length)
                ladder.insert(1, stats["log_ratio"] * count / rung)
            estimate = bridge(ladder)
    dimension = mapped.target.space.size + sum(shape[0] for shape in mapped.target.latent_shapes)
    constant = np.log(np.diag(mapped.scale)).sum() + dimension / 2 * math.log(2 * math.pi)
    return estimate._replace(value=float(estimate.value + constant))


# Chib's identity: the likelihood times the prior over the posterior, all at one point.
# The posterior ordinate is Chib and Jeliazkov's, for one Metropolis-Hastings block that holds the parameters and
# proposes from a normal about that point. Any latent variables are the other block.

Pairs = Iterable[list[Any]]  # for each draw and chain, white parameters and the latent variables
Joint = Callable[[np.ndarray, Any], float]


def _log_ordinate(joint: Joint, posterior: Pairs, reduced: Pairs, points: ParameterSpace) -> Estimate:
    """At the origin of the white parameters. `reduced` holds latent variables drawn given that point."""

    def gain(white: np.ndarray, latent: Any) -> float:
        return np.nan_to_num(joint(white, latent) + white @ white / 2 - joint(0 * white, latent), nan=-np.inf)

    arrivals = np.array([[min(-gain(*pair), 0) for pair in chains] for chains in posterior]).T
    size = points.space.size
    departures = [
        [min(gain(points.generator.normal(size=size), latent), 0) for _, latent in chains]
        for chains in reduced
    ]
    above = log_average(arrivals)
    below = log_average(np.array(departures).T)
    return Estimate(
        above.value - below.value - size / 2 * math.log(2 * math.pi), math.hypot(above[1], below[1])
    )


def _states(
    further: FurtherDraws, kernel: Kernel, states: list[S], count: int, thin: int
) -> Iterator[list[S]]:
    states = further.run(kernel, states, 20 * thin)[0]
    for _ in range(max(count // len(states), 8)):
        states = further.run(kernel, states, thin)[0]
        yield jax.device_get(states)


def _for_sv(fit: Posterior, points: ParameterSpace, draws: int, seed: int) -> tuple[Values, float, Estimate]:
    further, kernel, states = running_chains(fit, Transport(), seed)
    mapped = kernel.mapped
    runner = Runner()
    held = replace(kernel, mapped=replace(mapped, scale=0 * mapped.scale, held=np.float64(1)))
    starts = [evaluate(held.mapped, state.position) for state in states]
    posterior, reduced = (
        ([state.position for state in chains] for chains in _states(further, sampler, first, draws, 1))
        for sampler, first in ((kernel, states), (held, starts))
    )

    def joint(white: Any, latent: Any) -> float:
        return float(evaluate(mapped, Position(white, latent)).logdensity)

    values, log_prior = jax.device_get(
        runner.call(type(mapped.target).parameters, mapped.target, mapped.sites, mapped.centre)
    )
    log_prior = log_prior + np.log(np.diag(mapped.scale)).sum()
    return values, log_prior, _log_ordinate(joint, posterior, reduced, points)


def _for_garch(
    fit: Posterior, points: ParameterSpace, draws: int, seed: int
) -> tuple[Values, float, Estimate]:
    thetas = points.posterior(draws)
    ellipse = Ellipse(thetas.reshape(-1, points.space.size))
    (values,), (log_prior,) = points.values(ellipse.mean[None])
    if points.is_cheap:
        at_centre = points.log_joint(ellipse.mean[None])[0] - ellipse.log_density(ellipse.mean[None])[0]
        arrivals, departures = (
            points.log_joint(rows) - ellipse.log_density(rows) - at_centre
            for rows in (np.concatenate(list(thetas)), ellipse.draw(points.generator, draws))
        )
        above = log_average(np.minimum(-arrivals, 0).reshape(len(thetas), -1))
        below = log_average(np.minimum(departures, 0))
        ordinate = above.value - below.value + ellipse.log_density(ellipse.mean[None])[0]
        return values, log_prior, Estimate(ordinate, math.hypot(above.std_error, below.std_error))
    further, kernel, states = running_chains(fit, choose_sampler(fit.model, fit.data, "gibbs-hmc"), seed)
    held = replace(kernel, scale=0 * kernel.scale)
    starts = [state._replace(theta=ellipse.mean) for state in states]
    posterior, reduced = (
        (
            [(ellipse.whiten(state.theta), state.regimes) for state in chains]
            for chains in _states(further, *run, draws, 5)
        )
        for run in ((kernel, states), (held, starts))
    )
    target = jax.device_put(kernel.target)

    def joint(white: np.ndarray, regimes: Any) -> float:
        return float(
            Runner().call(type(target).log_density, target, ellipse.mean + ellipse.root @ white, regimes)
        )

    return values, log_prior + ellipse.log_determinant, _log_ordinate(joint, posterior, reduced, points)


def chib(points: ParameterSpace, draws: int | None) -> Estimate:
    fit = points.fit
    seed = points.seed
    with float64():
        values, log_prior, ordinate = (_for_sv if isinstance(fit.model.process, HasDynamics) else _for_garch)(
            fit, points, draws or 2000, seed
        )
    method = None if points.is_cheap else "auxiliary"
    likelihood = Likelihood(fit.model, fit.data, method, 5 * points.particles)(values, seed)
    return Estimate(
        float(likelihood.value + log_prior - ordinate.value),
        math.hypot(likelihood.std_error, ordinate.std_error),
    )
