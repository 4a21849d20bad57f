"""Keeping Python's cycle collector from searching, again and again, objects that are all alive."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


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
