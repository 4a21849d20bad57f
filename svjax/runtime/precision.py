"""Using JAX as a guest: precision for one thread at a time, and keys and threads of its own."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from svjax.exceptions import check_seed
from svjax.runtime.process import check_not_forked
from svjax_kernels.platforms import S, T, associative, prefers_associative
from svjax_kernels.random import SPLITMIX, words_of_seed

JaxDevice: TypeAlias = jax.Device  # type: ignore[name-defined]

_chosen: ContextVar[JaxDevice | None] = ContextVar("device", default=None)


@cache
def _cpu() -> JaxDevice:
    """Unless JAX was started without one."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def host_device() -> JaxDevice:
    """Where everything but the chains runs: the CPU, unless the caller has chosen another."""
    return _chosen.get() or _cpu()


@contextmanager
def chosen_device(device: JaxDevice) -> Iterator[None]:
    token = _chosen.set(device)
    try:
        yield
    finally:
        _chosen.reset(token)


@contextmanager
def as_the_kernels_assume() -> Iterator[None]:
    """A setting applies when a function is traced, so whatever may run under a user's `jit` enters this itself."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        # Beside an accelerator the choice is settled. On a CPU, the caller may yet lower for another platform.
        associative(prefers_associative() or associative.value),
    ):
        yield


@contextmanager
def settings(double: bool, is_associative: bool) -> Iterator[None]:
    """It holds for this thread only, so each worker enters it."""
    check_not_forked()
    with jax.enable_x64(double), associative(is_associative), as_the_kernels_assume():
        yield


@contextmanager
def float64() -> Iterator[None]:
    """For everything but the chains themselves."""
    with settings(True, host_device().platform != "cpu"), jax.default_device(host_device()):
        yield


def make_key(seed: int) -> Array:
    """In NumPy, since JAX would compile a program for it."""
    implementation: Any = SPLITMIX
    return jax.random.wrap_key_data(words_of_seed(np.array([check_seed(seed)]))[0], impl=implementation)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """On a host thread for each core, in float64, with the results as NumPy arrays."""

    device = host_device()

    def run(item: S) -> T:
        with chosen_device(device), float64():
            return jax.device_get(function(item))

    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)


def padded_length(days: int) -> int:
    """One of eight lengths in each doubling, so that series of similar length share a program."""
    stride = max(64, 2 ** (days.bit_length() - 4))
    return (days // stride + 1) * stride
