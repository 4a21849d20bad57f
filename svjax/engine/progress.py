"""Progress: a bar on a terminal, and a line now and then in a log."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from svjax.engine.running import Progress
from svjax.exceptions import check_flag

_SECONDS_BETWEEN_LINES = 60.0


class _Log:
    """Takes what a bar would draw over itself, and writes it as lines."""

    def write(self, text: str) -> None:
        if line := text.strip():
            print(f"svjax: {line}", file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


def progress_bar(progress: bool | None, **options: Any) -> Any:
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
