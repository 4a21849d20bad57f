"""Programs compiled once: kept in memory and on disk, and built or loaded side by side while others are traced."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any, Literal

import jax

from svjax.runtime import native, stored
from svjax.runtime.cache import cache_folder, read_entry, write_entry
from svjax.runtime.collector import collector_paused
from svjax.runtime.precision import cores, host_device, settings
from svjax_kernels.platforms import associative

_MAX_PROGRAMS = 96
# How hard the CPU's compiler tries. "light" halves its time, and the samplers run no slower. "none" halves it again,
# and a program then takes four times as long. "native" is "light", as one function where that is possible.
Optimisation = Literal["full", "native", "light", "none"]


class Program:
    """Once it is traced, the shapes of its results are known. Lowering waits, so that a longer compile can go first."""

    def __init__(self, results: Any, begin: Callable[[], Future]) -> None:
        self.results = results
        self._begin = begin
        self.executable: Future | None = None

    def begun(self) -> Future:
        if self.executable is None:
            with _lock, collector_paused():
                self.executable = self.executable or self._begin()
                self._begin = Future
        return self.executable


_programs: dict[Any, Program] = {}
_lock = Lock()


@cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(cores(), 2), "svjax-compile")


@cache
def _is_known(option: str, value: Any) -> bool:
    """The names of XLA's options change, so each is tried first."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(optimisation: Optimisation, device: Any) -> dict[str, Any] | None:
    if optimisation == "full" or device.platform != "cpu":
        return None
    wanted = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_disable_expensive_passes": True,
        "xla_backend_optimization_level": 0 if optimisation == "none" else 1,
        **({"xla_cpu_parallel_codegen_split_count": 1} if optimisation == "none" else {}),
    }
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


def _traced(
    function: Callable[..., Any],
    structure: Any,
    shapes: tuple[Any, ...],
    device: Any,
    optimisation: Optimisation,
) -> tuple[Any, dict[str, Any] | None]:
    """And the options to compile it with."""
    # So that its results are committed to the device, and whatever reads them next runs there too.
    there = jax.sharding.make_single_device_sharding(device)
    arguments = jax.tree.unflatten(
        structure, [jax.ShapeDtypeStruct(*shape, sharding=there) for shape in shapes]
    )
    options = _options(optimisation, device)
    if optimisation != "native" or options is None:
        return jax.jit(function).trace(*arguments), options
    traced, is_native = native.traced(function, *arguments)
    return traced, options | (native.OPTIONS if is_native else {})


def _build(
    function: Callable[..., Any],
    structure: Any,
    shapes: tuple[Any, ...],
    device: Any,
    context: tuple[bool, bool],
    optimisation: Optimisation,
) -> Program:
    folder = cache_folder()
    key = folder and stored.key_of(function, structure, shapes, device, context, optimisation)

    def compile_and_store(lowered: Any, options: dict[str, Any] | None) -> Any:
        with settings(*context):
            compiled = lowered.compile(options)
        # A program that came out of JAX's own cache has lost what is needed to store it again.
        is_fresh = not jax.config.values["jax_compilation_cache_dir"]
        if (
            folder
            and key
            and is_fresh
            and (content := stored.to_bytes(compiled, "lapack" in lowered.as_text()))
        ):
            write_entry(folder, key, content)
        return compiled

    def load(entry: stored.Entry) -> Any:
        with settings(*context), jax.default_device(device):
            if (loaded := entry.loaded(device)) is not None:
                return loaded
            traced, options = _traced(function, structure, shapes, device, optimisation)
            return compile_and_store(traced.lower(), options)

    if folder and key and (content := read_entry(folder, key)) and (entry := stored.from_bytes(content)):
        loading = _compilers().submit(load, entry)
        return Program(entry.results, lambda: loading)
    with jax.default_device(device):
        traced, options = _traced(function, structure, shapes, device, optimisation)

    def begin() -> Future:
        with settings(*context), jax.default_device(device):
            return _compilers().submit(compile_and_store, traced.lower(), options)

    return Program(traced.out_info, begin)


def _program_for(
    function: Callable[..., Any], args: tuple[Any, ...], device: Any, optimisation: Optimisation
) -> tuple[Program, bool]:
    """And whether it had to be loaded or traced."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
    context = (jax.enable_x64.value, associative.value)
    signature = function, structure, shapes, device, context, optimisation
    if (program := _programs.get(signature)) is not None:
        return program, False
    with _lock, collector_paused():
        if (program := _programs.get(signature)) is None:
            program = _programs[signature] = _build(*signature)
            if len(_programs) > _MAX_PROGRAMS:
                del _programs[next(iter(_programs))]
    return program, True


class Runner:
    """Seconds by phase. Time spent waiting for a program is charged to "compile", whatever phase it falls in."""

    def __init__(self) -> None:
        self.seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter() - self.seconds["compile"]
        yield
        self.seconds[name] += time.perf_counter() - self.seconds["compile"] - start

    @contextmanager
    def _charged(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds["compile"] += time.perf_counter() - start

    def trace(
        self,
        function: Callable[..., Any],
        *args: Any,
        device: Any = None,
        optimisation: Optimisation = "full",
    ) -> Program:
        """A program that will be needed, for arguments of these shapes, in this thread's precision."""
        start = time.perf_counter()
        program, is_new = _program_for(function, args, device or host_device(), optimisation)
        self.seconds["compile"] += (time.perf_counter() - start) * is_new
        return program

    def begin(self, *programs: Program) -> None:
        """Set the compiler to work on them, in this order."""
        for program in programs:
            if program.executable is None:
                with self._charged():
                    program.begun()

    def compile(
        self,
        function: Callable[..., Any],
        *args: Any,
        device: Any = None,
        optimisation: Optimisation = "full",
    ) -> Any:
        self.begin(program := self.trace(function, *args, device=device, optimisation=optimisation))
        if not program.begun().done():
            with self._charged():
                program.begun().result()
        return program.begun().result()

    def call(
        self,
        function: Callable[..., Any],
        *args: Any,
        device: Any = None,
        optimisation: Optimisation = "full",
    ) -> Any:
        return self.compile(function, *args, device=device, optimisation=optimisation)(*args)
