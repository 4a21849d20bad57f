"""Running chains in chunks, on one host thread for each core."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from svjax.data.series import Data
from svjax.inference.runtime import Clock, cores, float64, make_key
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax_kernels.samplers.chain import MAX_DRAWS, MAX_LOOKS, Kernel, advance
from svjax_kernels.samplers.chart import Target

Arrays = dict[str, np.ndarray]
END = "end"  # among the daily quantities, the state on the last day

# Chunks are sized to about this long, so that the progress bar moves and Ctrl-C is heard.
_CHUNK_SECONDS = 0.5


class Segment(NamedTuple):
    """A stretch of every chain. The arrays' first axes are (chain, draw), or (chain, look) for `daily`."""

    states: list[Any]
    params: Arrays
    stats: Arrays
    daily: Arrays


def _advance_chain(kernel: Kernel, key: Array, chain: Array, *rest: Any) -> Any:
    return advance(kernel, jax.random.fold_in(key, chain), *rest)


def _chunk_stops(done: int, limit: int, thin: int | None) -> list[int]:
    """Offsets from `done` at which a chunk of at most `limit` draws stops to look."""
    looks = range(thin - done % thin, limit + 1, thin)[:MAX_LOOKS] if thin else []
    return [0, *(looks or [limit])]


class Runner:
    """Advances chains, counting iterations so that no random key is used twice."""

    def __init__(
        self,
        seed: int,
        days: int,
        clock: Clock,
        report: Callable[[int], Any],
        start: Values | None = None,
        padded: int | None = None,
    ) -> None:
        self._start, self._padded = start, padded
        self.seed, self.days, self.clock = seed, days, clock
        self._key, self._report = make_key(seed), report
        self._iteration, self._draws_per_chunk = 0, 16

    def starting_values(self, model: Model, data: Data) -> Values:
        usual = model.starting_values(data)
        return {**usual, **(self._start or {})}

    def target(self, model: Model, data: Data) -> Target:
        return model.target(data, self._padded or model.padded_length(data.days))

    def generator(self, chain: int) -> np.random.Generator:
        """For a chain's starting point."""
        return np.random.default_rng([self.seed, chain])

    def run(
        self, kernel: Kernel, states: list[Any], draws: int, thin: int | None = None, *, after: int = 0
    ) -> Segment:
        """Take `draws` in each chain, keeping the daily quantities of every `thin`-th. `after` came before."""
        kernel = jax.device_put(kernel)
        zero = np.int64(0)
        example = states[0], zero, np.zeros(MAX_LOOKS + 1, np.int64), zero
        program = self.clock.compile(_advance_chain, kernel, self._key, zero, *example)
        looked = after // thin if thin else 0
        params, stats, daily = self._allocate(
            program, len(states), draws, (after + draws) // thin - looked if thin else 0
        )
        cancelled = Event()

        def run_chain(chain: int) -> Any:
            state, done = states[chain], 0
            while done < draws and not cancelled.is_set():
                start = time.perf_counter()
                stops = _chunk_stops(after + done, min(draws - done, self._draws_per_chunk), thin)
                count, looks = stops[-1], len(stops) - 1
                padded = np.array(stops + [0] * (MAX_LOOKS - looks), np.int64)
                first = np.int64(self._iteration + done)
                with float64():
                    chunk = program(kernel, self._key, np.int64(chain), state, first, padded, np.int64(looks))
                for kept, new in ((params, chunk.params), (stats, chunk.stats)):
                    for name, values in new.items():
                        kept[name][chain, done : done + count] = np.asarray(values)[:count]
                if thin and (after + done + count) % thin == 0:
                    row = (after + done) // thin - looked
                    for name, values in chunk.daily.items():
                        daily[name][chain, row : row + looks] = np.asarray(values)[
                            :looks, : daily[name].shape[2]
                        ]
                state, done = chunk.state, done + count
                affordable = count * _CHUNK_SECONDS / (time.perf_counter() - start)
                self._draws_per_chunk = int(np.clip(affordable, 4, MAX_DRAWS))
                self._report(count)
            return state

        with ThreadPoolExecutor(min(cores(), len(states))) as pool:
            try:
                states = list(pool.map(run_chain, range(len(states))))
            finally:
                cancelled.set()
        self._iteration += draws
        return Segment(states, params, stats, daily)

    def _allocate(self, program: Any, chains: int, draws: int, looks: int) -> tuple[Arrays, Arrays, Arrays]:
        out = program.out_info
        params, stats = (
            {name: np.empty((chains, draws, *row.shape[1:]), row.dtype) for name, row in group.items()}
            for group in (out.params, out.stats)
        )
        # Single precision is far finer than a path's Monte Carlo error, at half the memory.
        daily = {
            name: np.empty((chains, looks, *row.shape[1:]))
            if name == END
            else np.empty((chains, looks, self.days), np.float32)
            for name, row in out.daily.items()
        }
        return params, stats, daily
