"""Finding the device that a user names or leaves open, and refusing a run that cannot fit in its memory."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jax

from svjax.exceptions import InputError, check_choice
from svjax.runtime.precision import JaxDevice, chosen_device, cores, host_device
from svjax.runtime.process import check_not_forked

Device: TypeAlias = "str | jax.Device"  # type: ignore[name-defined]

# Rough figures, from a compiler's counts and a CPU's times. No card has yet checked them.
_LAUNCH_SECONDS = 4e-6
_COMPILE_SECONDS = 0.05  # that a GPU's compiler takes beyond a CPU's, for each launch in a loop's body
_LANES_WORTH_THE_LAUNCHES = 7500  # for each core, in a filter or a forecast


class Cost(NamedTuple):
    """Of a draw. An accelerator's time is in its launches, however few the chains, and a CPU's in its work."""

    launches: float
    launches_a_day: float  # in any loops over the days
    nanoseconds_a_day: float  # on one core, for each log variance

    def suits_cpu(self, chains: int, draws: int, days: int, paths: int = 1) -> bool:
        on_cores = 1e-9 * self.nanoseconds_a_day * days * paths * draws * chains / min(cores(), chains)
        launching = _LAUNCH_SECONDS * draws * (self.launches + self.launches_a_day * days)
        return on_cores < launching + _COMPILE_SECONDS * self.launches


def _local(platform: str) -> tuple[JaxDevice, ...]:
    with suppress(RuntimeError):
        return tuple(jax.local_devices(backend=platform))
    return ()


def find_devices(device: Device, suits_cpu: bool = False) -> tuple[JaxDevice, ...]:
    """With "auto", a job that `suits_cpu` stays there."""
    check_not_forked()
    if isinstance(device, jax.Device):
        if device.process_index != jax.process_index():
            raise InputError(f"{device} belongs to another process")
        return (device,)
    check_choice("device", device, ("auto", "cpu", "gpu", "tpu"))
    usual = tuple(jax.local_devices())
    if device == "auto":
        return (suits_cpu and jax.process_count() == 1 and _local("cpu")) or usual
    if not (found := _local(device)):
        advice = {"gpu": 'pip install "jax[cuda13]"', "tpu": 'pip install "jax[tpu]"'}.get(
            device, "unset JAX_PLATFORMS"
        )
        raise InputError(f"JAX finds no {device} here, only {usual[0].platform}. If there is one, {advice}")
    return found


@contextmanager
def working_on(device: Device, lanes: int = 1) -> Iterator[None]:
    """For float64 work outside the chains, in which each day's step is `lanes` wide."""
    found = find_devices(device, lanes / cores() < _LANES_WORTH_THE_LAUNCHES)[0]
    if device == "auto" and host_device().platform != "cpu":  # an outer call has chosen
        found = host_device()
    if found.platform == "tpu":
        if device != "auto":
            raise InputError('this needs float64, which a TPU lacks; pass device="cpu" or "auto"')
        found = find_devices("auto", True)[0]
    with chosen_device(found):
        yield


# Refusing a run that cannot fit in memory before it starts.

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
