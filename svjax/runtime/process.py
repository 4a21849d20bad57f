"""Forks, and the cycle collector. `import svjax` loads this, so it does not import JAX."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_is_forked = False


def _note_fork() -> None:
    global _is_forked
    # JAX has no public way to ask whether it has started its threads without starting them.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _is_forked = bridge is not None and bool(getattr(bridge, "_backends", True))


def check_not_forked() -> None:
    """JAX's threads do not survive a fork, so a child that used them would wait for ever."""
    if _is_forked:
        raise RuntimeError(
            'this process was forked from one that had used JAX, and would hang. Start it with "spawn", as in '
            'multiprocessing.get_context("spawn"), or use svjax.fit_many'
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


# Keeping Python's cycle collector from searching, again and again, objects that are all alive.


@contextmanager
def collector_paused() -> Iterator[None]:
    """For importing and tracing. Of calls that overlap, only the one that found it running starts it again."""
    if was_running := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_running:
            if not gc.get_freeze_count():
                # This moves the new objects to the oldest generation, where the next collections need not search them.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
