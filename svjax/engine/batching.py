"""Advancing chains a chunk at a time: vmapped on each device, and sharded across the devices."""

import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svjax.engine.placement import Placement
from svjax.engine.stretch import Stretch, row_of, stacked
from svjax.runtime.precision import Clock
from svjax_kernels.random import key_from_words
from svjax_kernels.samplers.chain import MAX_DRAWS, MAX_LOOKS, Chunk, Kernel, advance

# Chunks are sized to about this long, so that the progress bar moves and Ctrl-C is heard.
_CHUNK_SECONDS = 0.5
_WORKING_COPIES = 32  # a first guess at a chain's memory, in units of its kernel and state
_EACH, _SHARED = PartitionSpec("chain"), PartitionSpec()


class Cancelled(Exception):
    """Raised in a worker once the work that it is part of has been given up."""


class Job(NamedTuple):
    """One kernel's chains, to be run to the end of their stretch."""

    kernel: Kernel
    key_words: np.ndarray
    chains: list[int]
    first: int  # the iterations before this stretch
    stretch: Stretch
    clock: Clock
    report: Callable[[int], Any]


Lane = tuple[Job, int]  # a chain, by its row in the job


@dataclass(frozen=True)
class ChunkProgram:
    """`advance`, for one chain if `lanes` is None, and otherwise for `lanes` chains on each device."""

    placement: Placement
    lanes: int | None
    one_kernel: bool

    @property
    def specs(self) -> tuple[PartitionSpec, ...]:
        return _SHARED if self.one_kernel else _EACH, _EACH, _EACH, _SHARED, _SHARED

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.placement.devices), ("chain",))

    @property
    def shardings(self) -> tuple[Any, ...]:
        if self.lanes is None:
            return (jax.sharding.SingleDeviceSharding(self.placement.devices[0]),) * 5
        return tuple(NamedSharding(self.mesh, spec) for spec in self.specs)

    def _one(self, kernel: Kernel, identity: tuple[Array, ...], state: Any, *stops: Array) -> Chunk:
        words, chain, first = identity
        return advance(kernel, jax.random.fold_in(key_from_words(words), chain), state, first, *stops)

    def on_one_device(self, *args: Any) -> Chunk:
        axes = [0 if spec == _EACH else None for spec in self.specs]
        if self.lanes != 1:
            return jax.vmap(self._one, axes)(*args)
        alone = [arg if axis is None else row_of(arg, 0) for arg, axis in zip(args, axes, strict=True)]
        return jax.tree.map(lambda leaf: leaf[None], self._one(*alone))

    def __call__(self, *args: Any) -> Chunk:
        if self.lanes is None:
            return self._one(*args)
        specs: dict[str, Any] = {"in_specs": self.specs, "out_specs": _EACH}
        return jax.shard_map(self.on_one_device, mesh=self.mesh, check_vma=False, **specs)(*args)


def _bytes_needed(program: Any) -> int:
    use = program.memory_analysis()
    return use.temp_size_in_bytes + 2 * use.argument_size_in_bytes + use.output_size_in_bytes if use else 0


class Batcher:
    """Runs jobs of one shape. Its batches keep one width, so that a whole run needs one program."""

    def __init__(self, placement: Placement, chains: int, one_kernel: bool = True) -> None:
        self.placement, self.cancelled, self.threads = placement, Event(), placement.threads
        self._chains, self._one_kernel = chains, one_kernel
        self._program: ChunkProgram | None = None
        self._draws_per_chunk = 16

    def _arguments(self, lanes: list[Lane], program: ChunkProgram) -> list[Any]:
        """Without the stops. A short batch is filled with copies of its last chain."""
        parts = [
            (
                job.kernel,
                (job.key_words, np.int64(job.chains[row]), np.int64(job.first)),
                job.stretch.states[row],
            )
            for job, row in lanes
        ]
        if program.lanes is None:
            return list(self.placement.lowered(parts[0]))
        parts += parts[-1:] * (program.lanes * len(self.placement.devices) - len(parts))
        kernels, identities, states = map(list, zip(*parts, strict=True))
        kernel = kernels[0] if self._one_kernel else stacked(kernels)
        return self.placement.lowered([kernel, stacked(identities), stacked(states)])

    def _stops(self, stops: list[int]) -> Any:
        padded = np.array(stops + [0] * (MAX_LOOKS + 1 - len(stops)), np.int64)
        return self.placement.lowered((padded, np.int64(len(stops) - 1)))

    def _compiled(self, lane: Lane, program: ChunkProgram) -> Any:
        arguments = *self._arguments([lane], program), *self._stops([0])
        with self.placement.context():
            return lane[0].clock.compile(program, *arguments, in_shardings=program.shardings)

    def _sized_to_memory(self, lane: Lane) -> ChunkProgram:
        placement, (job, row) = self.placement, lane
        if placement.one_by_one:
            return ChunkProgram(placement.alone(), None, True)
        size = sum(leaf.nbytes for leaf in jax.tree.leaves((job.kernel, job.stretch.states[row])))
        most = min(
            placement.memory() / (_WORKING_COPIES * size),
            placement.batch or (1 if placement.on_cpu else np.inf),
        )
        share = -(-self._chains // len(placement.devices))
        while True:
            rounds = -(-share // max(int(most), 1))
            program = ChunkProgram(placement.alone(), lanes := -(-share // rounds), self._one_kernel)
            excess = _bytes_needed(self._compiled(lane, program)) / placement.memory()
            if excess <= 1 or lanes == 1:
                return program
            most = min(0.9 * lanes / excess, lanes - 1)

    def _run_batch(self, lanes: list[Lane], program: ChunkProgram, compiled: Any, stopped: Event) -> None:
        stretch, row = lanes[0][0].stretch, lanes[0][1]
        with self.placement.context():
            kernel, identity, state = jax.device_put(
                self._arguments(lanes, program), list(program.shardings[:3])
            )
            while (done := int(stretch.done[row])) < stretch.schedule.draws:
                if self.cancelled.is_set() or stopped.is_set():
                    raise Cancelled
                start, stops = time.perf_counter(), stretch.schedule.stops(done, self._draws_per_chunk)
                moved = (*identity[:2], np.asarray(identity[2]) + identity[2].dtype.type(done))
                chunk = compiled(kernel, moved, state, *self._stops(stops))
                state, chunk = chunk.state, jax.tree.map(np.asarray, chunk)
                affordable = stops[-1] * _CHUNK_SECONDS / (time.perf_counter() - start)
                self._draws_per_chunk = int(np.clip(affordable, 4, MAX_DRAWS))
                for place, (job, own_row) in enumerate(lanes):
                    job.stretch.record(
                        own_row, chunk if program.lanes is None else row_of(chunk, place), stops[-1]
                    )
                    job.report(stops[-1])

    def run(self, jobs: list[Job]) -> None:
        in_step: dict[Any, list[Lane]] = defaultdict(list)
        for job in jobs:
            for row in np.flatnonzero(job.stretch.done < job.stretch.schedule.draws).tolist():
                in_step[job.stretch.schedule, job.stretch.done[row]].append((job, row))
        if not in_step:
            return
        example = next(iter(in_step.values()))[0]
        program = self._program = self._program or self._sized_to_memory(example)
        compiled, stopped = self._compiled(example, program), Event()
        width = (program.lanes or 1) * len(self.placement.devices)
        batches = [lanes[i : i + width] for lanes in in_step.values() for i in range(0, len(lanes), width)]
        if self.threads == 1:
            for lanes in batches:
                self._run_batch(lanes, program, compiled, stopped)
            return
        with ThreadPoolExecutor(self.threads) as pool:
            try:
                list(pool.map(lambda lanes: self._run_batch(lanes, program, compiled, stopped), batches))
            finally:
                stopped.set()
