"""A batch of series as far as it has got. It is never changed, so a checkpoint can read it at any moment."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from svjax.models.parameters import Values
from svjax.runtime.precision import JaxDevice
from svjax_kernels.adaptation.warm_up import WINDOW, Tuning
from svjax_kernels.mcmc.targets import Target
from svjax_kernels.platforms import T

# Draws as (series, chain, draw, ...), by name, under "params", "stats", "ends" and "paths".
Kept = dict[str, dict[str, np.ndarray]]
Problems = tuple[np.ndarray, Target, Values]  # each series' key words, target and starting points, as rows


@dataclass(frozen=True)
class RunLength:
    """How long a run goes on."""

    chains: int
    warmup: int
    draws: int
    thin: int  # the last day's state is kept at every `thin`-th draw; 0 keeps nothing daily
    path_thin: int  # and whole paths at this multiple of it
    path_chains: int
    doublings: int  # of the draws, at most, while they fall short
    is_adaptive: bool  # whether the warm-up may stop early, and come again if the draws show trouble
    superchains: int | None = None


class Stage(NamedTuple):
    """What a batch's series have in common."""

    warmup: int  # the most draws in the present warm-up, or 0 once it is over
    window: int = 0
    retunings: int = 0
    doublings: int = 0
    done: int = 0  # draws kept

    @property
    def windows(self) -> int:
        return -(-self.warmup // WINDOW)

    @property
    def window_draws(self) -> int:
        """In the present window of the warm-up."""
        return (self.warmup + self.window) // self.windows


@dataclass(frozen=True)
class Batch:
    """The arrays have a row for each series. Rows that only fill the batch up to its width are not live."""

    stage: Stage
    series: dict[str, np.ndarray]  # on the host: "number", "live", "iteration", "warmup", seconds and so on
    words: Any  # of each series' key
    tunings: Tuning
    states: list[Any]  # for each block of chains, as (series, chain)
    kept: tuple[dict[str, Any], ...] = ()  # runs of draws, as (series, chain, draw)

    @property
    def width(self) -> int:
        return len(self.words)

    @property
    def live(self) -> np.ndarray:
        return np.flatnonzero(self.series["live"])

    def with_series(self, **facts: np.ndarray) -> Self:
        return replace(self, series={**self.series, **facts})

    def narrowed(self, rows: np.ndarray, width: int, run: Callable[..., tuple]) -> Self:
        """A batch of these rows alone. `run(function, *arguments)` works where the arrays are."""
        if len(rows) == width == self.width:
            return self
        filled = np.r_[rows, np.full(width - len(rows), rows[-1])]
        series = {**take(self.series, filled), "live": np.arange(width) < len(rows)}
        return type(self)(
            self.stage, series, *run(take, (self.words, self.tunings, self.states, self.kept), filled)
        )

    def merged(self, rows: np.ndarray, part: Self, run: Callable[..., tuple]) -> Self:
        """With `rows` as they have since become in `part`."""
        if len(rows) == self.width:
            return part
        rows = np.r_[rows, np.full(part.width - len(rows), self.width)]
        tunings, states = run(put, (self.tunings, self.states), rows, (part.tunings, part.states))
        return replace(self, series=put(self.series, rows, part.series), tunings=tunings, states=states)


# Rearranging a batch's arrays where they are.
# On a CPU they are NumPy's, which compiles nothing and copies nothing. On a device, call these inside a program.


def is_host(device: JaxDevice) -> bool:
    return bool(device.platform == "cpu")


def on_device(tree: T, device: JaxDevice) -> T:
    return jax.tree.map(np.asarray, tree) if is_host(device) else jax.device_put(tree, device)


def to_host(tree: T) -> T:
    """Every result leaves the device here."""
    return jax.device_get(tree)


def stacked(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: T, rows: object) -> T:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def joined(trees: Sequence[T], axis: int) -> T:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *leaves: leaves[0].__array_namespace__().concat(leaves, axis=axis), *trees)


def put(tree: T, rows: np.ndarray, values: T) -> T:
    """A copy with `rows` replaced by those of `values`. A row past the end is left out."""

    def replaced(leaf: Any, new: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf.at[rows].set(new, mode="drop")
        inside = rows < len(leaf)
        leaf = leaf.copy()
        leaf[rows[inside]] = new[inside]
        return leaf

    return jax.tree.map(replaced, tree, values)


def all_draws(kept: Sequence[Kept]) -> Kept:
    return joined(kept, 2)


def all_chains(blocks: Sequence[T]) -> T:
    return joined(blocks, 1)
