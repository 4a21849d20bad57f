"""Programs compiled once: kept in memory and on disk, and built or loaded side by side while others are traced."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.stages import Compiled, Lowered, Traced
from jax.tree_util import PyTreeDef

from svjax.runtime import stored
from svjax.runtime.cache import cache_folder, read_entry, write_entry
from svjax.runtime.precision import JaxDevice, cores, host_device, settings
from svjax.runtime.process import collector_paused
from svjax_kernels.platforms import T, associative, native_part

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
def _is_known(option: str, value: str | bool) -> bool:
    """The names of XLA's options change, so each is tried first."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(optimisation: Optimisation, device: JaxDevice) -> dict[str, Any] | None:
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
    function: Callable[..., object],
    structure: PyTreeDef,
    shapes: tuple[tuple, ...],
    device: JaxDevice,
    optimisation: Optimisation,
) -> tuple[Traced, dict[str, Any] | None]:
    """And the options to compile it with."""
    # So that its results are committed to the device, and whatever reads them next runs there too.
    there = jax.sharding.make_single_device_sharding(device)
    arguments = jax.tree.unflatten(
        structure, [jax.ShapeDtypeStruct(*shape, sharding=there) for shape in shapes]
    )
    options = _options(optimisation, device)
    if optimisation != "native" or options is None:
        return jax.jit(function).trace(*arguments), options
    traced, is_native = traced_natively(function, *arguments)
    return traced, options | (OPTIONS if is_native else {})


def _build(
    function: Callable[..., object],
    structure: PyTreeDef,
    shapes: tuple[tuple, ...],
    device: JaxDevice,
    context: tuple[bool, bool],
    optimisation: Optimisation,
) -> Program:
    folder = cache_folder()
    key = folder and stored.key_of(function, structure, shapes, device, context, optimisation)

    def compile_and_store(lowered: Lowered, options: dict[str, Any] | None) -> Compiled:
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

    def load(entry: stored.Entry) -> Compiled:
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
    function: Callable[..., object], args: tuple[object, ...], device: JaxDevice, optimisation: Optimisation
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
        function: Callable[..., object],
        *args: object,
        device: JaxDevice | None = None,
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
        function: Callable[..., object],
        *args: object,
        device: JaxDevice | None = None,
        optimisation: Optimisation = "full",
    ) -> Compiled:
        self.begin(program := self.trace(function, *args, device=device, optimisation=optimisation))
        if not program.begun().done():
            with self._charged():
                program.begun().result()
        return program.begun().result()

    def call(
        self,
        function: Callable[..., Any],
        *args: object,
        device: JaxDevice | None = None,
        optimisation: Optimisation = "full",
    ) -> Any:
        return self.compile(function, *args, device=device, optimisation=optimisation)(*args)


# A whole program as one native function on a CPU.
# XLA runs each fused operation as a task of its own, and hands tasks from thread to thread. A draw has some 500, most
# of them scalar, and that traffic is a third to a half of its time. XLA can emit a call whole instead, as it does for
# tiny loops, but only if the call keeps to plain arithmetic. Some other operations would end the process, so none is
# tried. XLA promises none of this, which is why the requirement on JAX stops at the last version that was tested.

# Without XLA's libraries and threads, which such a function cannot call.
OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_PRIMITIVES = """
    abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cumsum custom_jvp_call custom_linear_solve custom_vjp_call digamma div dot_general
    dynamic_slice dynamic_update_slice empty2 eq erf erf_inv erfc exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le lgamma log log1p logistic lt max min mul ne neg not optimization_barrier or pad
    population_count pow random_bits random_fold_in random_split random_unwrap random_wrap reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev rsqrt scan scatter scatter-add select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh
    transpose unstack while xor
"""
PLAIN = frozenset(_PRIMITIVES.split())


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def is_plain(jaxpr: Jaxpr) -> bool:
    """Whether it can be one function."""
    return all(equation.primitive.name in PLAIN for equation in _equations(jaxpr))


def traced_natively(function: Callable[..., object], *arguments: object) -> tuple[Traced, bool]:
    """As one function, or failing that with the parts that ask for it as such. Also whether it needs `OPTIONS`."""
    parts = []

    def where_plain(part: Callable[..., T]) -> Callable[..., T]:
        def call(*args: object) -> Any:
            parts.append(is_plain((jitted := jax.jit(lambda *args: part(*args))).trace(*args).jaxpr.jaxpr))
            return (_as_one_function(jitted) if parts[-1] else jitted)(*args)

        return call

    token = native_part.set(where_plain)
    try:
        found = (jitted := jax.jit(function)).trace(*arguments)
    finally:
        native_part.reset(token)
    if not any(parts) and is_plain(found.jaxpr.jaxpr):
        return jax.jit(_as_one_function(jitted)).trace(*arguments), True
    return found, any(parts)


def _first_number(leaf: Array) -> Array:
    numbers = jax.random.key_data(leaf) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf
    return numbers[(0,) * numbers.ndim].astype(float)


def _as_one_function(function: Callable[..., T]) -> Callable[..., T]:
    def whole(*args: object) -> Any:
        leaves, structure = jax.tree.flatten(args)
        filled = {place: leaf for place, leaf in enumerate(leaves) if leaf.size}

        @jax.jit
        def call(filled: dict[int, Any]) -> tuple[Any, Any]:
            whole = [filled[i] if leaf.size else jnp.zeros_like(leaf) for i, leaf in enumerate(leaves)]
            # XLA aborts on an argument that nothing reads, so each is read.
            read = sum(map(_first_number, filled.values()))
            return function(*jax.tree.unflatten(structure, whole)), read

        result, read = call(filled)
        read = set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier((result, read))[0]

    return whole
