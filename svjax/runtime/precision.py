"""Using JAX as a guest: precision for one thread at a time, and programs compiled once."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from threading import Lock
from typing import Any

import jax
from jax import Array

from svjax.exceptions import check_seed
from svjax.runtime.forking import check_not_forked
from svjax_kernels.platforms import associative
from svjax_kernels.random import SPLITMIX

_MAX_PROGRAMS = 64
_programs: dict[Any, Any] = {}
_programs_lock = Lock()


@cache
def host_device() -> Any:
    """The CPU, unless JAX was started without one."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@contextmanager
def settings(double: bool, at_once: bool) -> Iterator[None]:
    """What the kernels assume. It holds for this thread only, so each worker enters it."""
    check_not_forked()
    with (
        jax.enable_x64(double),
        associative(at_once),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextmanager
def float64() -> Iterator[None]:
    """For everything but the chains themselves: small, sequential work, which a CPU does best."""
    with settings(True, host_device().platform != "cpu"), jax.default_device(host_device()):
        yield


def make_key(seed: int) -> Array:
    implementation: Any = SPLITMIX
    return jax.random.key(check_seed(seed), impl=implementation)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """On a host thread for each core, in float64, with the results as NumPy arrays."""

    def run(item: Any) -> Any:
        with float64():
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


@cache
def _hasty_options() -> dict[str, Any]:
    """These halve the time to compile on a CPU. Their names change with XLA, so each is tried first."""
    wanted = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
    }
    lowered, known = jax.jit(lambda: None).lower(), {}
    for name, value in wanted.items():
        with suppress(jax.errors.JaxRuntimeError):
            lowered.compile({name: value})  # type: ignore[dict-item]
            known[name] = value
    return known


class Clock:
    """Seconds by phase. Time spent compiling is charged to "compile", whatever phase it falls in."""

    def __init__(self) -> None:
        self.seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter() - self.seconds["compile"]
        yield
        self.seconds[name] += time.perf_counter() - self.seconds["compile"] - start

    def compile(self, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """`function`, compiled for arguments like these. `options` are `jit`'s, and must follow from it."""
        leaves, structure = jax.tree.flatten(args)
        signature = (function, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        if (program := _programs.get(signature)) is not None:
            return program
        start = time.perf_counter()
        with _programs_lock:
            if (program := _programs.get(signature)) is None:
                shapes = [jax.ShapeDtypeStruct(*shape) for shape in signature[2]]
                lowered = jax.jit(function, **options).lower(*jax.tree.unflatten(structure, shapes))
                program = _programs[signature] = lowered.compile()
                if len(_programs) > _MAX_PROGRAMS:
                    del _programs[next(iter(_programs))]
        self.seconds["compile"] += time.perf_counter() - start
        return program

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.compile(function, *args)(*args)

    def prepare(self, function: Callable[..., Any], *args: Any) -> Any:
        """As `call`, for a program that runs too briefly to repay the compiler's full effort."""
        return self.compile(function, *args, compiler_options=_hasty_options())(*args)
