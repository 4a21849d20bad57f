"""Seeing a job through: a thread for each core or device takes batch after batch, and hosts share the work."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from threading import Event, Lock
from typing import TYPE_CHECKING, Any

import numpy as np

from svjax.engine.batch import Batch, RunLength
from svjax.engine.chains import Chains
from svjax.engine.checkpoint import Checkpoint
from svjax.engine.placement import Placement, exchange, is_out_of_memory
from svjax.engine.stages import Job, Results, Stages, from_plain, split, to_plain
from svjax.exceptions import InputError, check_flag
from svjax.runtime.programs import Runner
from svjax.runtime.writing import Plain
from svjax_kernels.adaptation.warm_up import WINDOW, WarmUp

if TYPE_CHECKING:
    from tqdm import tqdm


_WORKING_COPIES = 64  # of a series, in float64, that a chain takes while it moves
_BYTES_A_DRAW = 200
_POLL_SECONDS = 0.2
# a lone series within both waits mostly for the compiler
_SMALL_DAYS = 3000
_SMALL_DRAWS = 4000


@dataclass(frozen=True)
class Progress:
    draws: Callable[[str, int, int], None] = lambda *_: None
    fits: Callable[[int], Any] = lambda _: None


@dataclass
class _Board:
    """What is waiting, under way and done. Each change is made whole under the lock."""

    waiting: deque  # saved batches, then arrays of the numbers of series not begun
    under_way: dict[int, list[Any]] = field(default_factory=dict)  # by worker
    results: Results = field(default_factory=dict)
    unsaved: Results = field(default_factory=dict)
    lock: Any = field(default_factory=Lock)
    stopped: Event = field(default_factory=Event)


def _work(board: _Board, worker: int, stages: Stages, progress: Progress) -> None:
    mine: list[Any] = []
    is_first = True
    with stages.chains.placement.context():
        while not board.stopped.is_set():
            with board.lock:
                if not mine and not board.waiting:
                    return
                mine = board.under_way[worker] = mine or [board.waiting.popleft()]
            if isinstance(mine[-1], Batch):
                later, results = stages.step(mine[-1])
            elif isinstance(mine[-1], dict):
                later = [from_plain(part, stages) for part in split(mine[-1], stages.width)]
                results = {}
            else:
                later, results = stages.begin(mine[-1], is_first)
                is_first = False
            with board.lock:
                mine = board.under_way[worker] = mine[:-1] + later
                board.results |= results
                board.unsaved |= results
            # Only now, so that a checkpoint holds all that the bar has shown.
            while stages.unreported:
                progress.draws(*stages.unreported.popleft())
            progress.fits(len(results))


def _unfinished(board: _Board, chains: int, width: int) -> deque:
    """All that is left to do, in a form that smaller batches can take up."""
    work = [*(item for items in board.under_way.values() for item in items), *board.waiting]
    saved = [
        to_plain(item, chains) if isinstance(item, Batch) else item
        for item in work
        if not isinstance(item, np.ndarray)
    ]
    fresh = np.concatenate([np.zeros(0, int), *(item for item in work if isinstance(item, np.ndarray))])
    return deque([*saved, *(fresh[first : first + width] for first in range(0, len(fresh), width))])


def _save(board: _Board, checkpoint: Checkpoint, chains: int) -> None:
    with board.lock:
        work = [*(item for items in board.under_way.values() for item in items), *board.waiting]
        results = dict(board.unsaved)
    batches = [to_plain(item, chains) for item in work if isinstance(item, Batch)]
    checkpoint.save(results, batches + [item for item in work if isinstance(item, dict)])
    with board.lock:
        board.unsaved = {number: result for number, result in board.unsaved.items() if number not in results}


def _agreed(checkpoint: Checkpoint, number: int) -> tuple[Results, list[Plain]]:
    """Hosts that share a series' chains meet after each run of draws, so they must resume within the same one."""
    stages = [(saved["stage"]["retunings"], saved["stage"]["doublings"]) for saved in checkpoint.batches]
    everyone = exchange({"result": checkpoint.results.get(number), "stages": stages})
    if finished := [host["result"] for host in everyone if host["result"]]:
        return {number: finished[0]}, []
    return {}, checkpoint.batches if all(host["stages"] == everyone[0]["stages"] for host in everyone) else []


def _widths(job: Job, lengths: RunLength, placement: Placement, series: int, chains: int) -> tuple[int, int]:
    paths = (
        min(lengths.chains, lengths.path_chains) * lengths.draws // lengths.path_thin if lengths.thin else 0
    )
    a_chain = job.days * (8 * _WORKING_COPIES + 4 * WINDOW * bool(lengths.thin))
    return placement.widths(
        series, chains, a_chain, 12 * paths * job.days + _BYTES_A_DRAW * lengths.chains * lengths.draws
    )


def run(
    job: Job,
    numbers: Sequence[int],
    warm_up: WarmUp,
    lengths: RunLength,
    placement: Placement,
    checkpoint: Checkpoint,
    progress: Progress,
) -> Results:
    """The result of each of the job's series with these `numbers`, or under "failure" why it has none."""
    is_alone = len(numbers) == 1
    chains = np.arange(max(lengths.chains, warm_up.adaptation_chains))
    local = numbers[placement.host :: placement.hosts]
    results = {n: checkpoint.results[n] for n in local if n in checkpoint.results}
    saved = checkpoint.batches
    if shares_chains := is_alone and placement.hosts > 1:
        chains = chains[(chains < warm_up.adaptation_chains) | (chains % placement.hosts == placement.host)]
        local = numbers
        results, saved = _agreed(checkpoint, numbers[0])
    saved = [batch for batch in saved if np.isin(batch["series"]["number"], local).all()]
    fresh = np.setdiff1d(
        local, [*results, *(number for batch in saved for number in batch["series"]["number"])]
    )
    width, block = _widths(job, lengths, placement, max(len(local), 1 if is_alone else 2), len(chains))
    board = _Board(
        deque([*saved, *(fresh[first : first + width] for first in range(0, len(fresh), width))]),
        results=results,
    )
    progress.fits(len(results))
    # One series shares its chains among the workers. Many give each worker batches of its own.
    teams = (
        [tuple(dict.fromkeys(placement.workers))] if is_alone else [(device,) for device in placement.workers]
    )

    is_short = job.days < _SMALL_DAYS and lengths.chains * lengths.draws <= _SMALL_DRAWS
    is_small = is_alone and is_short and not placement.is_associative

    def attempt(width: int, block: int) -> None:
        with ExitStack() as stack:
            helpers = stack.enter_context(ThreadPoolExecutor(len(placement.workers))) if is_alone else None
            pool = stack.enter_context(ThreadPoolExecutor(len(teams)))
            tasks = []
            stack.enter_context(checkpoint.kept_on_exit(lambda: _save(board, checkpoint, len(chains))))
            stack.callback(board.stopped.set)
            for worker, devices in enumerate(teams):
                team = Chains(
                    warm_up, lengths, placement, chains, block, devices, helpers, Runner(), is_small
                )
                tasks.append(
                    pool.submit(_work, board, worker, Stages(job, team, width, shares_chains), progress)
                )
            while wait(tasks, _POLL_SECONDS, FIRST_EXCEPTION).not_done and not any(
                task.done() and task.exception() for task in tasks
            ):
                if checkpoint.is_due:
                    _save(board, checkpoint, len(chains))
            for task in sorted(tasks, key=lambda task: not task.done()):
                task.result()

    while board.waiting:
        try:
            attempt(width, block)
        except (MemoryError, RuntimeError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            if width == block == 1:
                raise InputError(
                    f"even one chain of this model does not fit in the memory of {teams[0][0]}"
                ) from error
            width, block = (width // 2, block) if width > 1 else (1, -(-block // 2))
            board.waiting = _unfinished(board, len(chains), width)
            board.under_way = {}
            board.stopped.clear()
    if placement.hosts > 1 and not shares_chains:
        return {int(number): result for part in exchange(board.results) for number, result in part.items()}
    return board.results


# Progress: a bar on a terminal, and a line now and then in a log.

_SECONDS_BETWEEN_LINES = 60.0


class _Log:
    """Takes what a bar would draw over itself, and writes it as lines."""

    def write(self, text: str) -> None:
        if line := text.strip():
            print(f"svjax: {line}", file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


def progress_bar(progress: bool | None, **options: object) -> tqdm:
    """By default a run that is not on a terminal stays quiet for its first minute."""
    from tqdm import tqdm

    is_wanted = sys.stderr is not None and (progress is None or check_flag("progress", progress))
    if is_wanted and not sys.stderr.isatty():
        layout = "{desc} {n_fmt} of {total_fmt}{unit}, after {elapsed}"
        pace = _SECONDS_BETWEEN_LINES / (6 if progress else 1)
        options |= {
            "file": _Log(),
            "bar_format": layout,
            "mininterval": pace,
            "maxinterval": 2 * pace,
            "miniters": 0,
        }
        options |= {"delay": 0 if progress else pace}
    return tqdm(disable=not is_wanted, leave=False, **options)


@contextmanager
def progress_of(progress: bool | None, fits: int, draws: int) -> Iterator[Progress]:
    """One fit counts each chain's draws, and many count fits."""
    if progress is False:
        yield Progress()
    elif fits > 1:
        with progress_bar(progress, total=fits, unit=" fits") as bar:
            yield Progress(fits=bar.update)
    else:
        with progress_bar(progress, total=draws, desc="warm-up", unit=" draws") as bar:

            def report(phase: str, taken: int, planned: int) -> None:
                if not bar.disable:
                    bar.total += planned
                    bar.set_description_str(phase, refresh=bar.delay == 0 and bar.desc != phase)
                    bar.update(taken)

            yield Progress(draws=report)
