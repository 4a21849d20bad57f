"""Any BlackJAX algorithm as a kernel."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from svjax_kernels import random
from svjax_kernels.pytrees import Params, pytree, static
from svjax_kernels.samplers.counting import counted, marked
from svjax_kernels.targets.flat import FlatTarget

# An algorithm's state, with any key in it as plain numbers, so that it can be saved.
Leaves = tuple[Array, ...]
_STATISTICS = {
    "acceptance_rate": "acceptance_rate",
    "diverging": "is_divergent",
    "energy_change": "energy_change",
}


@dataclass(frozen=True)
class Algorithm:
    """It is known by what it computes, since what a function reads may change between two fits."""

    build: Callable[..., Any] = field(compare=False)
    fingerprint: str = ""

    def of(self, log_density: Callable[[Array], Array], size: int, step_size: Array) -> Any:
        def density(position: Array) -> Array:
            return log_density(marked(position))

        density.size = size  # type: ignore[attr-defined]
        return self.build(density, step_size)


def first_state(algorithm: Any, key: Array, position: Array) -> Any:
    takes_key = len(inspect.signature(algorithm.init).parameters) > 1
    return algorithm.init(position, random.standard_key(key)) if takes_key else algorithm.init(position)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def _leaves(state: Any) -> Leaves:
    return tuple(
        jax.random.key_data(leaf) if _is_key(leaf) else jnp.asarray(leaf) for leaf in jax.tree.leaves(state)
    )


@pytree
class External:
    target: FlatTarget
    step_size: Array
    algorithm: Algorithm = static()

    @property
    def _built(self) -> Any:
        return self.algorithm.of(self.target.log_density, self.target.size, self.step_size)

    def start(self, key: Array) -> Leaves:
        position_key, key = jax.random.split(key)
        return _leaves(first_state(self._built, key, self.target.draw_position(position_key)))

    def _state(self, key: Array, leaves: Leaves) -> Any:
        like = jax.eval_shape(lambda: first_state(self._built, key, jnp.zeros(self.target.size)))
        restored = [
            jax.random.wrap_key_data(leaf, impl="threefry2x32") if _is_key(own) else leaf
            for leaf, own in zip(leaves, jax.tree.leaves(like), strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(like), restored)

    def step(self, key: Array, leaves: Leaves) -> tuple[Leaves, Params, dict[str, Array]]:
        def transition() -> tuple[Any, dict[str, Array]]:
            state, info = self._built.step(random.standard_key(key), self._state(key, leaves))
            reported = {ours: getattr(info, theirs, None) for ours, theirs in _STATISTICS.items()}
            return state, {
                name: jnp.nan_to_num(value) for name, value in reported.items() if value is not None
            }

        (state, stats), numbers = counted(transition)
        stats["n_steps"] = numbers // self.target.size
        moved = tuple(new.astype(old.dtype) for new, old in zip(_leaves(state), leaves, strict=True))
        return moved, self.target.parameters(state.position), stats

    def observe(self, key: Array, leaves: Leaves) -> dict[str, Array]:
        return self.target.observe(key, self._state(key, leaves).position)
