"""A stretch of draws in some chains, as far as each has got."""

from dataclasses import dataclass, field
from threading import Lock
from typing import Any, NamedTuple

import jax
import numpy as np

from svjax_kernels.samplers.chain import MAX_LOOKS, Chunk

Arrays = dict[str, np.ndarray]
END = "end"  # among the daily quantities, the state on the last day
GROUPS = ("params", "stats", "daily")


class Schedule(NamedTuple):
    """`draws` draws that follow `after` others. The daily quantities of every `thin`-th are kept."""

    draws: int
    thin: int | None
    after: int

    def looks(self, done: int) -> int:
        return (self.after + done) // self.thin - self.after // self.thin if self.thin else 0

    def stops(self, done: int, limit: int) -> list[int]:
        """Offsets from `done` at which a chunk of at most `limit` draws stops to look."""
        limit, thin = min(limit, self.draws - done), self.thin
        looks = range(thin - (self.after + done) % thin, limit + 1, thin)[:MAX_LOOKS] if thin else []
        return [0, *(looks or [limit])]


def stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def row_of(tree: Any, row: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[row, ...], tree)


@dataclass
class Stretch:
    """The arrays' first axes are (chain, draw), or (chain, look) for the daily quantities."""

    schedule: Schedule
    days: int
    states: list[Any]
    done: np.ndarray
    arrays: dict[str, Arrays] = field(default_factory=lambda: {group: {} for group in GROUPS})
    _lock: Any = field(default_factory=Lock)

    def _allocate(self, chunk: Chunk) -> dict[str, Arrays]:
        chains, draws = len(self.done), self.schedule.draws
        looks, wide = self.schedule.looks(draws), {"f": np.float64, "i": np.int64}
        arrays = {
            group: {
                name: np.zeros((chains, draws, *rows.shape[1:]), wide.get(rows.dtype.kind, rows.dtype))
                for name, rows in getattr(chunk, group).items()
            }
            for group in GROUPS[:2]
        }
        # Single precision is far finer than a path's Monte Carlo error, at half the memory.
        daily = {
            name: np.zeros((chains, looks, *rows.shape[1:]))
            if name == END
            else np.zeros((chains, looks, self.days), np.float32)
            for name, rows in chunk.daily.items()
        }
        return {**arrays, "daily": daily}

    def record(self, row: int, chunk: Chunk, count: int) -> None:
        """One chain's next `count` draws, as NumPy arrays."""
        done = int(self.done[row])
        looks = slice(self.schedule.looks(done), self.schedule.looks(done + count))
        with self._lock:
            if not self.arrays["stats"]:
                self.arrays = self._allocate(chunk)
            for group in GROUPS[:2]:
                for name, kept in self.arrays[group].items():
                    kept[row, done : done + count] = getattr(chunk, group)[name][:count]
            for name, kept in self.arrays["daily"].items():
                kept[row, looks] = chunk.daily[name][: looks.stop - looks.start, : kept.shape[2]]
            self.states[row], self.done[row] = chunk.state, done + count

    def to_plain(self) -> dict[str, Any]:
        """Draws that arrive after this call land beyond `done`, where they are taken again on resuming."""
        with self._lock:
            states, done, arrays = list(self.states), self.done.copy(), self.arrays
        return {"done": done, "states": jax.tree.leaves(stacked(states)) if states else [], **arrays}

    def restore(self, plain: dict[str, Any]) -> None:
        """A stretch that a later one has replaced holds only the first chains' states."""
        self.done, self.arrays = plain["done"], {group: plain[group] for group in GROUPS}
        for row in range(len(plain["states"][0]) if plain["states"] else 0):
            structure = jax.tree.structure(self.states[row])
            self.states[row] = jax.tree.unflatten(structure, row_of(plain["states"], row))
