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
            gc.enable()
