"""Running a batch's programs: its chains in blocks, each block on a worker."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled

from svjax.engine.batch import (
    Batch,
    Kept,
    Problems,
    RunLength,
    Stage,
    all_chains,
    all_draws,
    is_host,
    joined,
    on_device,
    take,
    to_host,
)
from svjax.engine.placement import Placement
from svjax.runtime.precision import JaxDevice
from svjax.runtime.process import collector_paused
from svjax.runtime.programs import Optimisation, Program, Runner
from svjax_kernels.adaptation.programs import Adapt, Advance, Observe, RaiseTargetAcceptance, Search, Start
from svjax_kernels.adaptation.warm_up import WINDOW, Variant, WarmUp
from svjax_kernels.mcmc.chain import END, FOR_TUNING, Chunk
from svjax_kernels.platforms import T

# the work is days times the square of the parameters
_FEW_CHAINS = 64
_LITTLE_WORK = 150_000


def key_words(seeds: Sequence[int]) -> np.ndarray:
    return np.array(seeds, "<u8").view("<u4").reshape(-1, 2)


@dataclass(frozen=True)
class _Keep:
    """Only the chains and the rows that are wanted outlive this."""

    chains: int
    path_chains: int

    def __call__(self, chunk: Chunk, rows: dict[str, np.ndarray]) -> Kept:
        groups = {
            "params": chunk.params,
            "stats": {name: values for name, values in chunk.stats.items() if name not in FOR_TUNING},
            "ends": {name: values for name, values in chunk.daily.items() if name == END},
            "paths": {name: values for name, values in chunk.daily.items() if name != END},
        }
        return {
            group: {
                name: values[:, : self.path_chains if group == "paths" else self.chains].take(
                    rows[group], axis=2
                )
                for name, values in found.items()
            }
            for group, found in groups.items()
        }


@dataclass(frozen=True)
class Chains:
    warm_up: WarmUp
    lengths: RunLength
    placement: Placement
    numbers: np.ndarray  # of the chains that run here, the adaptation chains first
    block: int
    devices: tuple[
        Any, ...
    ]  # the first holds the tunings and the draws; the blocks take turns among them all
    pool: Executor | None
    runner: Runner
    is_small: bool

    @cached_property
    def _lanes(self) -> list[dict[str, np.ndarray]]:
        places = np.arange(-(-len(self.numbers) // self.block) * self.block).reshape(-1, self.block)
        numbers = self.numbers[places.clip(max=len(self.numbers) - 1)].astype(np.int32)
        return [
            {"number": number, "live": live}
            for number, live in zip(numbers, places < len(self.numbers), strict=True)
        ]

    @cached_property
    def kept_numbers(self) -> np.ndarray:
        return self.numbers[self.numbers < self.lengths.chains]

    def device_of(self, block: int) -> JaxDevice:
        return self.devices[block % len(self.devices)]

    def _program(self, kind: type, *options: object) -> Any:
        return kind(self.warm_up, self.placement.vmapped, *options)

    def _optimisation(self, width: int, work: int = 0) -> Optimisation:
        """What runs once for one small series is over before a careful compiler would be."""
        is_brief = (
            width == 1
            and len(self.numbers) <= _FEW_CHAINS
            and self.warm_up.stops_early
            and work < _LITTLE_WORK
        )
        return "none" if is_brief else "light"

    def _at_home(self, function: Callable[..., T], *args: object, optimisation: Optimisation) -> T:
        return on_device(
            self.runner.call(function, *args, device=self.devices[0], optimisation=optimisation),
            self.devices[0],
        )

    def _each_block(self, function: Callable[[int], T]) -> list[T]:
        def in_context(block: int) -> T:
            with self.placement.context():
                return function(block)

        blocks = range(len(self._lanes))
        return list(self.pool.map(in_context, blocks) if self.pool else map(function, blocks))

    def _moved(self, tree: T, device: JaxDevice) -> T:
        return tree if is_host(device) or len(self.devices) == 1 else on_device(tree, device)

    def in_place(self, function: Callable[..., T], *args: object, device: JaxDevice | None = None) -> T:
        """On a device this is one stored program, where indexing its arrays would compile a small one for each."""
        if is_host(device := device or self.devices[0]):
            return function(*jax.tree.map(np.asarray, args))
        return self.runner.call(function, *args, device=device, optimisation="none")

    def _origins(self, block: int) -> np.ndarray:
        return self._lanes[block]["number"] % np.int32(self.lengths.superchains or 2**31 - 1)

    def _advance_arguments(self, batch: Batch, block: int, draws: int) -> tuple[Any, ...]:
        series = {name: batch.series[name] for name in ("live", "retuned", "iteration")}
        window = {"draws": np.int32(draws), "observed": np.zeros(WINDOW, bool), "warming": np.True_}
        shared = self._moved((batch.words, batch.tunings), self.device_of(block))
        return *shared, batch.states[block], series, self._lanes[block], window

    def _advance(self, variant: Variant) -> Advance:
        return self._program(Advance, variant._replace(is_small=self.is_small), self.lengths.thin > 0)

    def _begin_programs(self, batch: Batch, search: Program, days: int) -> None:
        """Each is compiled while the next is traced, in the form that the series most likely needs."""
        trace = partial(self.runner.trace, device=self.devices[0])
        brief = self._optimisation(batch.width)
        start = trace(self._program(Start), batch.words, batch.tunings, self._origins(0), optimisation=brief)
        if self.placement.is_associative:
            return self.runner.begin(search, start)
        variant = self.warm_up.likely_variant(batch.tunings, days)
        arguments = self._advance_arguments(replace(batch, states=[start.results]), 0, 0)
        advance = trace(self._advance(variant), *arguments, optimisation="native")
        self.runner.begin(advance, search, start)
        if self.lengths.warmup:
            adapting = [advance.results._replace(daily={})] * -(-self.warm_up.adaptation_chains // self.block)
            update = self._program(Adapt)
            self.runner.begin(trace(update, batch.tunings, adapting, *[np.int32(0)] * 3, optimisation=brief))

    def search(
        self, numbers: np.ndarray, width: int, problems: Callable[..., Problems], days: int | None
    ) -> Batch:
        """A batch with its tunings found, and no chain started. With `days`, later programs are begun at once."""
        filled = np.r_[numbers, np.full(width - len(numbers), numbers[-1])]
        words, targets, starts = on_device(problems(filled, self.devices[0], self.runner), self.devices[0])
        series = {"number": filled, "live": np.arange(width) < len(numbers), "retuned": np.zeros(width, bool)}
        series |= {name: np.zeros(width, np.int32) for name in ("iteration", "warmup")}
        series |= {f"{phase} seconds": np.zeros(width) for phase in self.runner.seconds}
        search = self._program(Search)
        optimisation = self._optimisation(width, targets.space.size**2 * targets.series.y[0].size)
        optimisation = "native" if optimisation == "light" else optimisation
        with collector_paused():
            traced = self.runner.trace(
                search, words, targets, starts, device=self.devices[0], optimisation=optimisation
            )
            batch = Batch(Stage(self.lengths.warmup), series, words, traced.results, [])
            if optimisation != "none":
                self.runner.begin(traced)  # which is then the longest to compile
            if days:
                self._begin_programs(batch, traced, days)
        program = self.runner.compile(
            search, words, targets, starts, device=self.devices[0], optimisation=optimisation
        )
        if width > 1 and not self.placement.holds(program):
            raise MemoryError
        tunings = self._at_home(search, words, targets, starts, optimisation=optimisation)
        return replace(batch, tunings=on_device(self.warm_up.with_settings(tunings), self.devices[0]))

    def start(self, batch: Batch) -> Batch:
        def states(block: int) -> Any:
            device = self.device_of(block)
            arguments = *self._moved((batch.words, batch.tunings), device), self._origins(block)
            return on_device(
                self.runner.call(
                    self._program(Start),
                    *arguments,
                    device=device,
                    optimisation=self._optimisation(batch.width),
                ),
                device,
            )

        return replace(batch, states=list(map(states, range(len(self._lanes)))))

    def _compiled(self, batch: Batch, variant: Variant) -> dict[JaxDevice, Compiled]:
        """For each device. Only this thread waits for them, so the clock counts the wait once."""
        blocks = {self.device_of(block): block for block in range(len(self._lanes))}
        calls = {
            device: (self._advance(variant), *self._advance_arguments(batch, block, 0))
            for device, block in blocks.items()
        }
        for device, call in list(calls.items())[1:]:
            self.runner.begin(self.runner.trace(*call, device=device, optimisation="native"))
        programs = {
            device: self.runner.compile(*call, device=device, optimisation="native")
            for device, call in calls.items()
        }
        if batch.width * self.block > 1 and not self.placement.holds(programs[self.devices[0]]):
            raise MemoryError
        return programs

    def warm(self, batch: Batch, variant: Variant) -> Batch:
        """One window of warm-up."""
        stage = batch.stage
        programs = self._compiled(batch, variant)
        draws = stage.window_draws
        adapting = -(-self.warm_up.adaptation_chains // self.block)

        def run(block: int) -> Chunk:
            device = self.device_of(block)
            arguments = self._advance_arguments(batch, block, draws)
            chunk = programs[device](*arguments)._replace(daily={})
            return on_device(chunk if block < adapting else Chunk(chunk.state, {}, {}, {}), device)

        chunks = self._each_block(run)
        counts = map(np.int32, (draws, stage.window, stage.windows))
        tunings = self._at_home(
            self._program(Adapt),
            batch.tunings,
            self._moved(chunks[:adapting], self.devices[0]),
            *counts,
            optimisation=self._optimisation(batch.width),
        )
        later = {name: batch.series[name] + np.int32(draws) for name in ("iteration", "warmup")}
        batch = replace(batch, tunings=tunings, states=[chunk.state for chunk in chunks])
        return batch.with_series(**later, retuned=np.ones(batch.width, bool))

    def raise_target_acceptance(self, batch: Batch) -> Batch:
        tunings = self._at_home(self._program(RaiseTargetAcceptance), batch.tunings, optimisation="none")
        return replace(batch, tunings=tunings, kept=()).with_series(retuned=np.ones(batch.width, bool))

    def resumable(self, batch: Batch) -> tuple[Any, list[Any]]:
        """The first series' kernel and its adaptation chains' states, on the host."""
        count = self.warm_up.adaptation_chains
        tuning = take(to_host(batch.tunings), np.s_[0, ...])
        blocks = batch.states[: -(-count // self.block)]
        states = joined(take(to_host(blocks), np.s_[0, :count]), 0)
        if self.lengths.chains < count:
            states = take(
                states, np.arange(count) % self.lengths.chains
            )  # the others stopped with the warm-up
        kernel = self.warm_up.kernel(
            tuning, self.warm_up.variant(tuning.status, False)._replace(float32_kicks=False, bare=True)
        )
        return kernel, [take(states, np.s_[chain, ...]) for chain in range(count)]

    def _keep(
        self,
        chunk: Chunk,
        block: int,
        counts: np.ndarray,
        stage: Stage,
        observe: Callable[..., dict[str, Array]],
    ) -> Kept:
        """`counts` numbers the chunk's draws from 1."""
        lengths = self.lengths
        numbers = self._lanes[block]["number"][self._lanes[block]["live"]]
        ends, paths = (
            counts % (max(thin, 1) << stage.doublings) == 0 for thin in (lengths.thin, lengths.path_thin)
        )
        every = np.arange(len(counts))
        rows = {"params": every, "stats": every, "ends": every[ends], "paths": every[paths]}
        if self.placement.is_associative and lengths.thin:
            # One number of rows serves every window.
            observed = np.resize(np.r_[rows["ends"], 0], -(-WINDOW // (lengths.thin << stage.doublings)))
            chunk = chunk._replace(daily=observe(chunk.daily, observed.astype(np.int32)))
            rows |= {"ends": np.arange(ends.sum()), "paths": np.flatnonzero(paths[ends])}
        keep = _Keep(*(int(np.sum(numbers < limit)) for limit in (lengths.chains, lengths.path_chains)))
        return self.in_place(keep, chunk._replace(state=None), rows, device=self.device_of(block))

    def sample(self, batch: Batch, variant: Variant, draws: int) -> Batch:
        stage = batch.stage
        programs = self._compiled(batch, variant)
        thin = max(self.lengths.thin, 1) << stage.doublings
        observing = self._program(Observe, variant)

        def run(block: int) -> tuple[Any, list[dict[str, Any]]]:
            device = self.device_of(block)
            kept = []
            words, tunings, states, series, lanes, _ = self._advance_arguments(batch, block, 0)
            lanes = {**lanes, "live": lanes["live"] & (lanes["number"] < self.lengths.chains)}

            def observe(trails: object, rows: np.ndarray) -> dict[str, Array]:
                arguments = words, tunings, trails, series["iteration"], lanes["number"], rows
                return self.runner.call(observing, *arguments, device=device, optimisation="light")

            for first in range(0, draws, WINDOW):
                counts = stage.done + first + 1 + np.arange(WINDOW)
                count = min(WINDOW, draws - first)
                window = {"draws": np.int32(count), "observed": counts % thin == 0, "warming": np.False_}
                chunk = programs[device](words, tunings, states, series, lanes, window)
                kept.append(self._keep(chunk, block, counts[:count], stage, observe))
                later = {
                    "iteration": series["iteration"] + np.int32(count),
                    "retuned": np.zeros(batch.width, bool),
                }
                states = chunk.state
                series = {**series, **later}
            kept = [all_draws(kept)] if is_host(device) else kept
            return on_device(states, device), self._moved(kept, self.devices[0])

        # A device keeps each window apart, so that no shape depends on how many it has taken in one step.
        states, kept = zip(*self._each_block(run), strict=True)
        runs = [
            blocks[0] if len(blocks) == 1 else self.in_place(all_chains, blocks)
            for blocks in zip(*kept, strict=True)
        ]
        batch = replace(
            batch,
            stage=stage._replace(done=stage.done + draws),
            states=list(states),
            kept=(*batch.kept, *runs),
        )
        return batch.with_series(
            iteration=batch.series["iteration"] + np.int32(draws), retuned=np.zeros(batch.width, bool)
        )
