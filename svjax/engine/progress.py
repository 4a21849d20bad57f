"""The progress bars."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from svjax.engine.running import Progress
from svjax.exceptions import check_flag


def _is_shown(progress: bool | None) -> bool:
    """By default only on a terminal."""
    return (
        sys.stderr is not None and sys.stderr.isatty()
        if progress is None
        else check_flag("progress", progress)
    )


def progress_bar(progress: bool | None, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(disable=not _is_shown(progress), leave=False, **options)


@contextmanager
def progress_of(progress: bool | None, fits: int, draws: int) -> Iterator[Progress]:
    """One fit counts each chain's draws, and many count fits."""
    if not _is_shown(progress):
        yield Progress()
    elif fits > 1:
        with progress_bar(True, total=fits, unit=" fits") as bar:
            yield Progress(fits=bar.update)
    else:
        with progress_bar(True, total=draws, desc="warm-up", unit=" draws") as bar:

            def report(phase: str, taken: int, planned: int) -> None:
                bar.total += planned
                bar.set_description(phase, refresh=not bar.desc.startswith(phase))
                bar.update(taken)

            yield Progress(draws=report)
