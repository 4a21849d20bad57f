"""More draws from a fit's pilot chains, under kernels that the estimators of evidence alter."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from svjax.engine import arrays, running
from svjax.engine.batch import Batch, RunLength
from svjax.engine.chains import Chains, key_words
from svjax.engine.checkpoint import Checkpoint
from svjax.engine.placement import Placement
from svjax.engine.stages import Verdict
from svjax.exceptions import InputError
from svjax.models.starts import starting_points
from svjax.results.posterior import Posterior
from svjax.runtime.precision import host_device, in_parallel, make_key
from svjax.runtime.programs import Runner
from svjax.samplers.base import Sampler
from svjax_kernels.samplers.chain import Kernel, advance
from svjax_kernels.targets.mapped import MappedTarget, Position, State
from svjax_kernels.warmup.base import PILOTS, WINDOW


def evaluate(mapped: MappedTarget, position: Position) -> State:
    return Runner().call(MappedTarget.evaluate, mapped, position, optimisation="light")


def _advance(
    kernel: Kernel, key: Array, chain: Array, state: Any, first: Array, draws: Array
) -> tuple[Any, Any]:
    chunk = advance(kernel, jax.random.fold_in(key, chain), state, first, draws, WINDOW, None)
    return chunk.state, chunk.stats


class Pilots:
    """Counts its iterations, so that no random key is used twice. Use it in float64."""

    def __init__(self, seed: int) -> None:
        self._key = make_key(seed)
        self._iteration = 0

    def run(self, kernel: Kernel, states: list[Any], draws: int) -> tuple[list[Any], dict[str, np.ndarray]]:
        """The states after `draws` more, and those draws' statistics as (chain, draw)."""
        start = self._iteration
        self._iteration = self._iteration + draws
        kernel = jax.device_put(kernel)
        zero = np.int64(0)
        program = Runner().compile(_advance, kernel, self._key, zero, states[0], zero, zero)

        def chain(number: int) -> tuple[Any, Any]:
            state = states[number]
            stats = []
            for first in range(0, draws, WINDOW):
                count = np.int64(min(WINDOW, draws - first))
                state, rows = program(
                    kernel, self._key, np.int64(number), state, np.int64(start + first), count
                )
                stats.append(arrays.take(jax.device_get(rows), slice(count)))
            return state, arrays.joined(stats, 0)

        results = (
            in_parallel(chain, range(len(states)))
            if draws >= WINDOW
            else [chain(n) for n in range(len(states))]
        )
        return [state for state, _ in results], arrays.stacked([stats for _, stats in results])


@dataclass(frozen=True)
class _WarmUpJob:
    fit: Posterior
    seed: int
    days: int

    def problems(self, numbers: np.ndarray, device: Any, runner: Runner) -> tuple[Any, ...]:
        model = self.fit.model
        data = self.fit.data
        problem = model.target(data, self.days), starting_points(model, data, self.fit.typical_values())
        return key_words([self.seed]), *arrays.stacked([problem])

    def judge(self, batch: Batch, chains: Chains, kept: dict[str, Any], can_go_on: bool) -> Verdict:
        return Verdict(np.ones(1, bool), np.zeros(1, bool), lambda _: [{"pilots": chains.pilots(batch)}])


def running_chains(fit: Posterior, sampler: Sampler, seed: int) -> tuple[Pilots, Any, list[Any]]:
    """The fit's own kernel and states, if it still has them and they are of this kind, or else freshly warmed ones."""
    seeds = np.random.default_rng([fit.data.stream(seed), 2]).integers(2**62, size=2).tolist()
    is_alike = (
        type(fit.sampler) is type(sampler) and fit.sampler.options().get("regimes", "summed") == "summed"
    )
    if fit.resumable is not None and is_alike:
        fit.model.series(
            fit.data, fit.data.days
        )  # the kernel may hold a user's function that has since changed
        return Pilots(seeds[0]), fit.resumable[0], fit.resumable[1]
    device = host_device()
    warmup = sampler.default_warmup
    placement = Placement((device,), True, None, device.platform != "cpu")
    job = _WarmUpJob(fit, seeds[1], fit.model.padded_length(fit.data.days))
    lengths = RunLength(PILOTS, warmup, 4 * WINDOW, 1, 4 * WINDOW, PILOTS, 0, True)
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
    kernel, states = result["pilots"]
    return Pilots(seeds[0]), kernel, states
