"""Refusing a run that cannot fit in memory before it starts."""

import os
from contextlib import suppress
from pathlib import Path

from svjax.exceptions import InputError

_STATISTICS_PER_DRAW = 6
_WORKING_COPIES = 3  # the diagnostics sort and transform the draws


def available_bytes() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for container_limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(container_limit).read_text()))
    with suppress(ImportError):
        import resource

        limits += [cap for cap in resource.getrlimit(resource.RLIMIT_AS)[:1] if cap > 0]
    return min(limits)


def check_fits(needed: float, what: str, advice: str = "ask for fewer") -> None:
    if needed > (available := available_bytes()):
        raise InputError(
            f"{what} need about {needed / 1e9:,.1f} GB of memory, and this machine has {available / 1e9:,.1f} GB; "
            f"{advice}"
        )


def check_memory(chains: int, draws: int, parameters: int, days: int, paths: int) -> None:
    draw_bytes = 8 * chains * draws * (2 * parameters + _STATISTICS_PER_DRAW) * _WORKING_COPIES
    path_bytes = 4 * paths * days * 2
    state_bytes = 8 * chains * days * 4
    advice = (
        "leave keep_paths off" if path_bytes > draw_bytes and paths == chains * draws else "ask for fewer"
    )
    check_fits(draw_bytes + path_bytes + state_bytes, f"{chains:,} chains of {draws:,} draws", advice)
