"""A batch of series as far as it has got. It is never changed, so a checkpoint can read it at any moment."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from svjax.engine import arrays
from svjax_kernels.warmup.base import WINDOW, Tuning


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

    def with_series(self, **facts: Any) -> Self:
        return replace(self, series={**self.series, **facts})

    def narrowed(self, rows: np.ndarray, width: int, run: Callable[..., Any]) -> Self:
        """A batch of these rows alone. `run(function, *arguments)` works where the arrays are."""
        if len(rows) == width == self.width:
            return self
        filled = np.r_[rows, np.full(width - len(rows), rows[-1])]
        series = {**arrays.take(self.series, filled), "live": np.arange(width) < len(rows)}
        return type(self)(
            self.stage, series, *run(arrays.take, (self.words, self.tunings, self.states, self.kept), filled)
        )

    def merged(self, rows: np.ndarray, part: Self, run: Callable[..., Any]) -> Self:
        """With `rows` as they have since become in `part`."""
        if len(rows) == self.width:
            return part
        rows = np.r_[rows, np.full(part.width - len(rows), self.width)]
        tunings, states = run(arrays.put, (self.tunings, self.states), rows, (part.tunings, part.states))
        return replace(
            self, series=arrays.put(self.series, rows, part.series), tunings=tunings, states=states
        )
