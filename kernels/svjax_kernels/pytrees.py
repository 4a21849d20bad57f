"""Frozen dataclasses that cross `jit` as arguments, so that new data or priors compile nothing."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from svjax_kernels.platforms import T, pad, prefers_associative

Params = dict[str, Array]

NARROWER = {"float64": "float32", "int64": "int32"}
_WIDTH = 32
_SHORT = 256


def static(**options: Any) -> Any:
    """Mark a field as part of the program's structure: a new value compiles a new program."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def in_float32(tree: T) -> T:
    """With 32-bit integers too."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, NARROWER.get(jnp.result_type(leaf).name)), tree)


def total(terms: Array) -> Array:
    """As a product with ones. On a CPU a plain sum draws the terms' arithmetic into a library six times as slow."""
    if terms.size < _SHORT or prefers_associative():
        return jnp.sum(terms)
    rows = pad(terms.ravel(), 0, -terms.size % _WIDTH).reshape(-1, _WIDTH)
    return jnp.sum(jnp.ones(len(rows), rows.dtype) @ rows)


def squared_norm(tree: object) -> Array:
    return sum((total(leaf * leaf) for leaf in jax.tree.leaves(tree)), jnp.zeros(()))


@dataclasses.dataclass(frozen=True)
class Method:
    """A method of a hashable object, as a function that equals any other made from an equal object."""

    owner: Any
    name: str

    def __call__(self, *args: object) -> Any:
        return getattr(self.owner, self.name)(*args)


PyTree = Any  # arrays in any nest of tuples, dicts and registered classes
AnyArray = TypeVar("AnyArray", Array, np.ndarray)
