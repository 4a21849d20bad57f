"""Finding the device that a user names, and choosing one when they leave it open."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import jax

from svjax.exceptions import InputError, check_choice
from svjax.runtime.forking import check_not_forked
from svjax.runtime.precision import chosen_device, cores, host_device

Device: TypeAlias = "str | jax.Device"  # type: ignore[name-defined]

# A gradient takes about 50 launches of 4 µs, however small the job. A core takes about 27 ns for each day of it.
_DAYS_WORTH_THE_LAUNCHES = 7500


def _local(platform: str) -> tuple[Any, ...]:
    with suppress(RuntimeError):
        return tuple(jax.local_devices(backend=platform))
    return ()


def find_devices(device: Device, lanes: float = float("inf"), days: int = 1) -> tuple[Any, ...]:
    """For a job of so many chains or paths side by side, each of so many days."""
    check_not_forked()
    if isinstance(device, jax.Device):
        if device.process_index != jax.process_index():
            raise InputError(f"{device} belongs to another process")
        return (device,)
    check_choice("device", device, ("auto", "cpu", "gpu", "tpu"))
    usual = tuple(jax.local_devices())
    if device == "auto":
        is_small = lanes * days / min(cores(), lanes) < _DAYS_WORTH_THE_LAUNCHES and jax.process_count() == 1
        return (is_small and _local("cpu")) or usual
    if not (found := _local(device)):
        advice = {"gpu": 'pip install "jax[cuda13]"', "tpu": 'pip install "jax[tpu]"'}.get(
            device, "unset JAX_PLATFORMS"
        )
        raise InputError(f"JAX finds no {device} here, only {usual[0].platform}. If there is one, {advice}")
    return found


@contextmanager
def working_on(device: Device, lanes: int = 1) -> Iterator[None]:
    """For float64 work outside the chains, in which each day's step is `lanes` wide."""
    found = find_devices(device, lanes)[0]
    if device == "auto" and host_device().platform != "cpu":  # an outer call has chosen
        found = host_device()
    if found.platform == "tpu":
        if device != "auto":
            raise InputError('this needs float64, which a TPU lacks; pass device="cpu" or "auto"')
        found = find_devices("auto", 1)[0]
    with chosen_device(found):
        yield
