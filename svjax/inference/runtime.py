"""Using JAX as a guest: precision for one thread at a time, and programs compiled once."""

import os
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Lock
from typing import Any

import jax
from jax import Array

from svjax.exceptions import check_seed
from svjax_kernels.random import SPLITMIX

_MAX_PROGRAMS = 64
_programs: OrderedDict[Any, Any] = OrderedDict()
_programs_lock = Lock()


@contextmanager
def float64() -> Iterator[None]:
    """The settings that the kernels assume. They hold for this thread only, so each worker enters them."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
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


class Clock:
    """Seconds by phase. Time spent compiling is charged to "compile", whatever phase it falls in."""

    def __init__(self) -> None:
        self.seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter() - self.seconds["compile"]
        yield
        self.seconds[name] += time.perf_counter() - self.seconds["compile"] - start

    def compile(self, function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
        """`function`, compiled for arguments like these."""
        leaves, structure = jax.tree.flatten(args)
        signature = (function, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        with _programs_lock:
            if signature not in _programs:
                start = time.perf_counter()
                shapes = jax.tree.unflatten(
                    structure, [jax.ShapeDtypeStruct(*shape) for shape in signature[2]]
                )
                _programs[signature] = jax.jit(function).lower(*shapes).compile()
                self.seconds["compile"] += time.perf_counter() - start
                if len(_programs) > _MAX_PROGRAMS:
                    _programs.popitem(last=False)
            _programs.move_to_end(signature)
            return _programs[signature]

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.compile(function, *args)(*args)
