"""Many fits at once. Each runs its own warm-up on its own thread, and their chains share the batches."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Condition
from typing import Any, TypeVar

import jax

from svjax.engine.batching import Batcher, Cancelled, Job
from svjax.engine.placement import Placement
from svjax.engine.runner import Engine

T = TypeVar("T")

_MAX_MEMBERS = 256


class Convoy:
    """Holds each member's job until every member has one or has left, and then runs them together."""

    def __init__(self, placement: Placement, members: int, chains: int) -> None:
        self.placement, self._members, self._chains = placement, members, members * chains
        self._batchers: dict[Any, Batcher] = {}
        self._waiting: list[Job] = []
        self._turn, self._failure, self._changed = 0, None, Condition()
        self._cancelled = False

    def _run_if_ready(self) -> None:
        if not self._waiting or len(self._waiting) < self._members:
            return
        alike = defaultdict(list)
        for job in self._waiting:
            leaves, structure = jax.tree.flatten(job.kernel)
            alike[structure, tuple(leaf.shape for leaf in leaves)].append(job)
        try:
            for shape, jobs in alike.items():
                if self._cancelled:
                    raise Cancelled
                if shape not in self._batchers:
                    share = self._chains * len(jobs) // len(self._waiting)
                    self._batchers[shape] = Batcher(self.placement, max(share, 1), one_kernel=False)
                self._batchers[shape].run(jobs)
        except Exception as error:
            self._failure = error  # type: ignore[assignment]
        self._waiting, self._turn = [], self._turn + 1
        self._changed.notify_all()

    def run(self, jobs: list[Job]) -> None:
        with self._changed:
            turn = self._turn
            self._waiting += jobs
            self._run_if_ready()
            self._changed.wait_for(lambda: self._turn > turn)
            if self._failure:
                raise self._failure

    def leave(self) -> None:
        with self._changed:
            self._members -= 1
            self._run_if_ready()

    def cancel(self) -> None:
        self._cancelled = True
        for batcher in list(self._batchers.values()):
            batcher.cancelled.set()


def _together(
    placement: Placement, tasks: Sequence[Callable[[Engine], T]], chains: int, size: int
) -> list[T]:
    convoy = Convoy(placement, len(tasks), -(-chains * size // len(tasks)))

    def member(task: Callable[[Engine], T]) -> T:
        try:
            return task(convoy)
        finally:
            convoy.leave()

    with ThreadPoolExecutor(len(tasks)) as pool:
        try:
            return [future.result() for future in [pool.submit(member, task) for task in tasks]]
        finally:
            convoy.cancel()


def run_fits(placement: Placement, tasks: Sequence[Callable[[Engine], T]], chains: int) -> list[T]:
    """Each task fits one series, with the engine that it is given."""
    if not tasks:
        return []
    if not placement.one_by_one:
        size = -(-len(tasks) // -(-len(tasks) // _MAX_MEMBERS))
        groups = [tasks[start : start + size] for start in range(0, len(tasks), size)]
        return [result for group in groups for result in _together(placement, group, chains, size)]
    batcher, workers = Batcher(placement, chains), min(placement.threads, len(tasks))
    batcher.threads = -(-placement.threads // workers)
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(lambda task: task(batcher), tasks))
    finally:
        batcher.cancelled.set()
        pool.shutdown(cancel_futures=True)
