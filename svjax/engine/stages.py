"""A batch's next step: more warm-up, more draws, or a verdict. Series that fall short go on in a smaller one."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from svjax.engine.batch import (
    Batch,
    Kept,
    Problems,
    Stage,
    all_chains,
    all_draws,
    joined,
    on_device,
    take,
    to_host,
)
from svjax.engine.chains import Chains
from svjax.engine.placement import from_every_host, power_of_two
from svjax.exceptions import InputError
from svjax.migrations import upgraded_field_path
from svjax.runtime.precision import JaxDevice
from svjax.runtime.programs import Runner
from svjax.runtime.writing import Plain
from svjax_kernels.adaptation.warm_up import WINDOW, Variant
from svjax_kernels.platforms import T

MAX_DIVERGENT_SHARE = 0.005
_MAX_RETUNINGS = 2
_RETUNING_WARMUP = 150
_STUCK_ACCEPTANCE = 0.5
_STEP_SECONDS = 0.25  # so that the progress bar moves, and a checkpoint is never far behind

_NO_DENSITY = (
    "the posterior density is not finite at the starting values; check that the priors and fixed values suit the "
    "data's scale"
)

Results = dict[int, dict[str, Any]]  # by the series' number, as plain values and arrays


def _troubles(stats: dict[str, Array]) -> tuple[Array, Array]:
    """For each series: whether many draws diverged or a chain stuck, and whether any draw diverged."""
    is_stuck = stats["acceptance_rate"].mean(axis=2).min(axis=1) < _STUCK_ACCEPTANCE
    diverged = stats["diverging"].mean(axis=(1, 2))
    return (diverged > MAX_DIVERGENT_SHARE) | is_stuck, diverged > 0


def _halved(kept: Kept) -> Kept:
    """Twice the draws keep no more paths than before."""
    return {**kept, **take({name: kept[name] for name in ("ends", "paths")}, np.s_[:, :, 1::2])}


class Verdict(NamedTuple):
    """On the draws of a batch so far."""

    has_converged: np.ndarray
    is_stuck: np.ndarray  # so far from converging that more of the same draws would not do
    results: Callable[[np.ndarray], list[dict[str, Any]]]  # of some rows


class Job(Protocol):
    """Series to fit, by number. The engine knows nothing else of them."""

    @property
    def days(self) -> int: ...

    def problems(self, numbers: np.ndarray, device: JaxDevice, runner: Runner) -> Problems:
        """Each series' key words, target and starting points, as rows."""

    def judge(self, batch: Batch, chains: Chains, kept: Kept, can_go_on: bool) -> Verdict: ...


@dataclass
class Stages:
    job: Job
    chains: Chains
    width: int
    shares_chains: bool  # with other hosts
    # A phase, the draws just taken in it, and those newly planned.
    unreported: deque[tuple[str, int, int]] = field(default_factory=deque)
    _draws_a_step: dict[Any, int] = field(default_factory=dict)

    def _parts(self, batch: Batch, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Batch]]:
        """Batches of a few fixed widths. In turn an idle row costs nothing, so one width serves."""
        placement = self.chains.placement
        while len(rows):
            width = batch.width
            if placement.vmapped:
                wanted = power_of_two(len(rows))
                wanted = max(wanted if len(rows) > 0.8 * wanted else wanted // 2, 1)
                width = min(self._compiled_width(wanted), width)
            yield rows[:width], batch.narrowed(rows[:width], width, self.chains.in_place)
            rows = rows[width:]

    def _compiled_width(self, wanted: int) -> int:
        """On an accelerator, filling a batch with idle rows costs less than compiling for another width."""
        if self.chains.placement.on_cpu:
            return wanted
        return next(width for width in (8**power for power in count(1)) if width >= wanted)

    def _alike(self, batch: Batch, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Batch]]:
        """Series that need the same program, and if they run side by side, the same number of steps."""
        status = take(to_host(batch.tunings.status), rows)
        _, firsts, places = np.unique(np.column_stack(status), axis=0, return_index=True, return_inverse=True)
        variants = [
            self.chains.warm_up.variant(take(status, row), self.chains.placement.is_associative)
            for row in firsts
        ]
        steps = status.steps[firsts] * self.chains.placement.vmapped
        keys = list(zip(variants, steps, strict=True))
        kinds = np.array([keys.index(key) for key in keys], int)[places.ravel()]
        for kind in np.unique(kinds):
            yield from self._parts(batch, rows[kinds == kind])

    def _variant(self, batch: Batch) -> Variant:
        status = to_host(batch.tunings.status)
        return self.chains.warm_up.variant(take(status, 0), self.chains.placement.is_associative)

    def _timed(self, phase: str, work: Callable[[], Batch]) -> Batch:
        """A batch's seconds are shared among its series."""
        runner = self.chains.runner
        before = dict(runner.seconds)
        with runner.phase(phase):
            batch = work()
        shares = {
            f"{name} seconds": (runner.seconds[name] - before[name]) / len(batch.live) for name in before
        }
        return batch.with_series(**{name: batch.series[name] + share for name, share in shares.items()})

    def begin(self, numbers: np.ndarray, is_first: bool) -> tuple[list[Batch], Results]:
        chains = self.chains
        days = self.job.days if is_first else None
        width = min(self.width, power_of_two(len(numbers))) if chains.placement.vmapped else self.width
        batch = self._timed(
            "warmup", lambda: chains.start(chains.search(numbers, width, self.job.problems, days))
        )
        is_usable = to_host(batch.tunings.status.is_usable)
        failures = {int(numbers[row]): {"failure": _NO_DENSITY} for row in batch.live if not is_usable[row]}
        batch = batch.with_series(live=batch.series["live"] & is_usable)
        if batch.stage.warmup:
            return [batch] if len(batch.live) else [], failures
        return [part for _, part in self._alike(batch, batch.live)], failures

    def _warm(self, batch: Batch) -> list[Batch]:
        chains = self.chains
        stage = batch.stage
        may_stop = chains.lengths.is_adaptive and chains.warm_up.stops_early
        warming = batch.series["live"] & ~(may_stop & to_host(batch.tunings.status.is_tuned))
        if stage.window == stage.windows or not warming.any():
            batch = replace(batch, stage=Stage(0, retunings=stage.retunings))
            return [part for _, part in self._alike(batch, batch.live)]
        for rows, part in list(self._alike(batch, np.flatnonzero(warming))):
            batch = batch.merged(
                rows, self._timed("warmup", partial(chains.warm, part, self._variant(part))), chains.in_place
            )
        self.unreported.append(("warm-up", stage.window_draws, stage.window_draws))
        return [replace(batch, stage=stage._replace(window=stage.window + 1))]

    def _sample(self, batch: Batch, wanted: int) -> Batch:
        pace = batch.stage.retunings, int(batch.series["number"][0])
        draws = min(self._draws_a_step.get(pace, 2 * WINDOW), wanted - batch.stage.done)
        runner = self.chains.runner
        start = time.perf_counter() - runner.seconds["compile"]
        batch = self._timed("sampling", lambda: self.chains.sample(batch, self._variant(batch), draws))
        affordable = draws * _STEP_SECONDS / (time.perf_counter() - runner.seconds["compile"] - start)
        self._draws_a_step = {pace: WINDOW * int(np.clip(affordable / WINDOW, 1, 80))}
        self.unreported.append(("sampling", draws, 0))
        return batch

    def _judge(self, batch: Batch) -> tuple[list[Batch], Results]:
        chains = self.chains
        stage = batch.stage
        lengths = self.chains.lengths
        live = batch.series["live"]
        kept = local = chains.in_place(all_draws, batch.kept)
        if self.shares_chains:
            kept = from_every_host(local, chains.kept_numbers, lengths)
        may_retune = lengths.is_adaptive and chains.warm_up.can_retune and stage.retunings < _MAX_RETUNINGS
        may_double = stage.doublings < lengths.doublings
        verdict = self.job.judge(batch, chains, kept, may_retune or may_double)
        retuning = np.zeros_like(live)
        if may_retune and "diverging" in kept["stats"]:
            # Only a warm-up that stopped early is to blame for chains that are far from converging.
            was_short = batch.series["warmup"] < lengths.warmup
            # Where twice the draws did not do, even a rare divergence marks a region that needs shorter steps.
            # One that first comes later is too rare to be worth losing so long a run, unless that run fails.
            in_trouble, has_diverged = to_host(chains.in_place(_troubles, kept["stats"]))
            is_time_to_act = stage.doublings > 0 and (stage.doublings <= 2 or not may_double)
            is_sticky = has_diverged & ~verdict.has_converged & is_time_to_act
            retuning = live & (in_trouble | (verdict.is_stuck & was_short) | is_sticky)
        # R-hat's excess falls with the draws, so from this far off the remaining doublings would not do.
        is_hopeless = verdict.is_stuck & (stage.doublings + 2 >= lengths.doublings)
        doubling = live & ~retuning & ~verdict.has_converged & ~is_hopeless & may_double
        again = replace(batch, stage=Stage(_RETUNING_WARMUP, retunings=stage.retunings + 1), kept=())
        later = [
            chains.raise_target_acceptance(part) for _, part in self._parts(again, np.flatnonzero(retuning))
        ]
        if doubling.any():
            halved = chains.in_place(_halved, local)
            longer = replace(batch, stage=stage._replace(doublings=stage.doublings + 1), kept=(halved,))
            later += [part for _, part in self._parts(longer, np.flatnonzero(doubling))]
        if later:
            self.unreported.append(("sampling", 0, stage.done if doubling.any() else lengths.draws))
        finished = np.flatnonzero(live & ~retuning & ~doubling)
        results = verdict.results(finished) if len(finished) else []
        return later, dict(zip(batch.series["number"][finished].tolist(), results, strict=True))

    def _failures(self, batch: Batch) -> dict[int, str]:
        """By row. Hosts that share a series must give it up together, so they go by the chains that all of them run."""
        warm_up = self.chains.warm_up
        if not warm_up.faults:
            return {}
        faults = all_chains(to_host([states.fault for states in batch.states]))
        worst = faults[:, : warm_up.adaptation_chains if self.shares_chains else None].max(axis=1)
        return {row: warm_up.faults[worst[row] - 1] for row in batch.live if worst[row]}

    def step(self, batch: Batch) -> tuple[list[Batch], Results]:
        """The batches that take this one's place, and the results of any series that it finished."""
        if failures := self._failures(batch):
            batch = batch.with_series(
                live=batch.series["live"] & ~np.isin(np.arange(batch.width), list(failures))
            )
            results = {
                int(batch.series["number"][row]): {"failure": cause} for row, cause in failures.items()
            }
            return [batch] if len(batch.live) else [], results
        if batch.stage.warmup:
            return self._warm(batch), {}
        if batch.stage.done < (wanted := self.chains.lengths.draws << batch.stage.doublings):
            return [self._sample(batch, wanted)], {}
        return self._judge(batch)


# A batch as plain arrays, and back.


def _by_path(tree: object) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _filled(template: T, saved: dict[str, np.ndarray], rows: np.ndarray) -> T:
    like = _by_path(template)
    saved = {upgraded_field_path(name): leaf for name, leaf in saved.items()}
    if any(name not in saved or saved[name].shape[2:] != leaf.shape[2:] for name, leaf in like.items()):
        raise InputError(
            "cannot resume: the checkpoint's sampler is not laid out as this one is. Choose a new file"
        )
    return jax.tree.unflatten(jax.tree.structure(template), [saved[name][rows] for name in like])


def to_plain(batch: Batch, chains: int) -> Plain:
    """Its live series alone, with the chains out of their blocks, so that other hardware can take them up."""
    states = take(joined(to_host(batch.states), 1), np.s_[:, :chains])
    kept = [all_draws(to_host(batch.kept))] if batch.kept else []
    parts = {
        "series": batch.series,
        "tunings": _by_path(batch.tunings),
        "states": _by_path(states),
        "kept": kept,
    }
    return {"stage": batch.stage._asdict(), **take(to_host(parts), batch.live)}


def split(plain: Plain, width: int) -> list[Plain]:
    """Into batches of at most so many series, for hardware with less memory than that which saved it."""
    rows = {name: part for name, part in plain.items() if name != "stage"}
    firsts = range(0, len(plain["series"]["number"]), width)
    return [{"stage": plain["stage"], **take(rows, np.s_[first : first + width])} for first in firsts]


def from_plain(plain: Plain, stages: Stages) -> Batch:
    """A fresh batch of the same series gives the structure, and every number in it is then replaced."""
    numbers = plain["series"]["number"]
    chains = stages.chains
    width = power_of_two(len(numbers))
    width = width if chains.placement.vmapped else max(width, stages.width)
    fresh = chains.start(chains.search(numbers, width, stages.job.problems, None))
    rows = np.arange(width).clip(max=len(numbers) - 1)
    home = chains.devices[0]
    states = _filled(fresh.states[0], plain["states"], rows)
    columns = (
        np.arange(len(fresh.states) * chains.block)
        .clip(max=len(chains.numbers) - 1)
        .reshape(-1, chains.block)
    )
    return replace(
        fresh,
        stage=Stage(**plain["stage"]),
        series={**take(plain["series"], rows), "live": fresh.series["live"]},
        tunings=on_device(_filled(fresh.tunings, plain["tunings"], rows), home),
        states=[
            on_device(take(states, np.s_[:, chain_numbers]), chains.device_of(block))
            for block, chain_numbers in enumerate(columns)
        ],
        kept=tuple(on_device(take(plain["kept"], rows), home)),
    )
