"""A whole program as one native function on a CPU.

XLA runs each fused operation as a task of its own, and hands tasks from thread to thread. A draw has some 500, most of
them scalar, and that traffic is a third to a half of its time. XLA can emit a call whole instead, as it does for tiny
loops, but only if the call keeps to plain arithmetic. Some other operations would end the process, so none is tried.
XLA promises none of this, which is why the requirement on JAX stops at the last version that was tested.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from svjax_kernels.platforms import native_part

# Without XLA's libraries and threads, which such a function cannot call.
OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_PRIMITIVES = """
    abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cumsum custom_jvp_call custom_linear_solve custom_vjp_call digamma div dot_general
    dynamic_slice dynamic_update_slice empty2 eq erf erfc exp expm1 floor gather ge gt integer_pow iota is_finite jit le
    lgamma log log1p logistic lt max min mul ne neg not optimization_barrier or pad population_count pow random_bits
    random_fold_in random_split random_wrap reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev rsqrt
    scan scatter scatter-add select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt
    square squeeze stack stop_gradient sub tanh transpose unstack while xor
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


def traced(function: Callable[..., Any], *arguments: Any) -> tuple[Any, bool]:
    """As one function, or failing that with the parts that ask for it as such. Also whether it needs `OPTIONS`."""
    parts = []

    def where_plain(part: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            parts.append(is_plain((jitted := jax.jit(lambda *args: part(*args))).trace(*args).jaxpr.jaxpr))
            return (_as_one_function(jitted) if parts[-1] else jitted)(*args)

        return call

    token = native_part.set(where_plain)
    try:
        found = (jitted := jax.jit(function)).trace(*arguments)
    finally:
        native_part.reset(token)
    if is_plain(found.jaxpr.jaxpr):
        return jax.jit(_as_one_function(jitted)).trace(*arguments), True
    return found, any(parts)


def _as_one_function(function: Callable[..., Any]) -> Callable[..., Any]:
    def whole(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        filled = {place: leaf for place, leaf in enumerate(leaves) if leaf.size}

        @jax.jit
        def call(filled: dict[int, Any]) -> tuple[Any, Any]:
            own = [filled[i] if leaf.size else jnp.zeros_like(leaf) for i, leaf in enumerate(leaves)]
            # XLA aborts on an argument that nothing reads, so each is read.
            read = sum(leaf[(0,) * leaf.ndim].astype(float) for leaf in filled.values())
            return function(*jax.tree.unflatten(structure, own)), read

        result, read = call(filled)
        read = set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier((result, read))[0]

    return whole
