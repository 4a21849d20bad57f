"""What a sampler's warm-up drives: one fit's chains, wherever they run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from svjax.data.series import Data
from svjax.engine.batching import Batcher, Job
from svjax.engine.checkpoint import Journal
from svjax.engine.hosts import exchange
from svjax.engine.placement import Placement, raised
from svjax.engine.stretch import GROUPS, Arrays, Schedule, Stretch, row_of
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.runtime.precision import Clock
from svjax_kernels.samplers.chain import Kernel
from svjax_kernels.samplers.chart import Target

# Tuning pools this many chains, however many are asked for, so a chain's draws do not depend on the count.
PILOT_CHAINS = 4


class Segment(NamedTuple):
    """A stretch of every chain. The arrays' first axes are (chain, draw), or (chain, look) for `daily`."""

    states: list[Any]
    params: Arrays
    stats: Arrays
    daily: Arrays


class Engine(Protocol):
    placement: Placement

    def run(self, jobs: list[Job]) -> None: ...


def _local_engine() -> Engine:
    return Batcher(Placement.found().alone(), PILOT_CHAINS)


@dataclass
class Runner:
    """Advances chains, counting iterations so that no random key is used twice."""

    seed: int
    days: int
    engine: Engine = field(default_factory=_local_engine)
    report: Callable[[int], Any] = lambda _: None
    journal: Journal | None = None
    start: Values | None = None
    padded: int | None = None
    superchains: int | None = None
    clock: Clock = field(default_factory=Clock)
    _iteration: int = 0

    def starting_values(self, model: Model, data: Data) -> Values:
        usual = model.starting_values(data)
        return {**usual, **(self.start or {})}

    def target(self, model: Model, data: Data) -> Target:
        return model.target(data, self.padded or model.padded_length(data.days))

    def generator(self, chain: int) -> np.random.Generator:
        """For a chain's starting point, which the chains of a superchain share."""
        return np.random.default_rng([self.seed, chain % self.superchains if self.superchains else chain])

    def run(
        self, kernel: Kernel, states: list[Any], draws: int, thin: int | None = None, *, after: int = 0
    ) -> Segment:
        """Take `draws` in each chain, keeping the daily quantities of every `thin`-th. `after` came before."""
        placement = self.engine.placement
        chains = list(range(placement.host, len(states), placement.hosts))
        own = [placement.lowered(states[chain]) for chain in chains]
        stretch = Stretch(Schedule(draws, thin, after), self.days, own, np.zeros(len(chains), np.int64))
        if self.journal:
            self.journal.open(kernel, stretch, PILOT_CHAINS)
            self.report(int(stretch.done.sum()))
        words = placement.key_words(self.seed)
        self.engine.run([Job(kernel, words, chains, self._iteration, stretch, self.clock, self.report)])
        self._iteration += draws
        states = list(states)
        states[placement.host :: placement.hosts] = [raised(state, states[0]) for state in stretch.states]
        if placement.hosts > 1:
            self.report(draws * (len(states) - len(chains)))
            return _from_every_host(stretch, states)
        return Segment(states, *(dict(stretch.arrays[group]) for group in GROUPS))


def _from_every_host(stretch: Stretch, states: list[Any]) -> Segment:
    """Every chain's draws. Of other hosts' states only the pilots' are brought over, since tuning reads them."""
    own = stretch.to_plain()
    parts = exchange({**own, "states": [leaf[:PILOT_CHAINS] for leaf in own["states"]]})
    for chain in range(min(PILOT_CHAINS, len(states))):
        leaves = row_of(parts[chain % len(parts)]["states"], chain // len(parts))
        states[chain] = raised(jax.tree.unflatten(jax.tree.structure(states[chain]), leaves), states[chain])

    def interleaved(group: str, name: str) -> np.ndarray:
        first = parts[0][group][name]
        whole = np.empty((len(states), *first.shape[1:]), first.dtype)
        for host, part in enumerate(parts[: len(states)]):
            whole[host :: len(parts)] = part[group][name]
        return whole

    return Segment(
        states, *({name: interleaved(group, name) for name in parts[0][group]} for group in GROUPS)
    )
