"""Rearranging a batch's arrays where they are.

On a CPU they are NumPy's, which compiles nothing and copies nothing. On a device, call these inside a program.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def is_host(device: Any) -> bool:
    return bool(device.platform == "cpu")


def on_device(tree: Any, device: Any) -> Any:
    return jax.tree.map(np.asarray, tree) if is_host(device) else jax.device_put(tree, device)


def to_host(tree: Any) -> Any:
    """Every result leaves the device here."""
    return jax.device_get(tree)


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def joined(trees: Sequence[Any], axis: int) -> Any:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *leaves: leaves[0].__array_namespace__().concat(leaves, axis=axis), *trees)


def put(tree: Any, rows: np.ndarray, values: Any) -> Any:
    """A copy with `rows` replaced by those of `values`. A row past the end is left out."""

    def replaced(leaf: Any, new: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf.at[rows].set(new, mode="drop")
        inside = rows < len(leaf)
        leaf = leaf.copy()
        leaf[rows[inside]] = new[inside]
        return leaf

    return jax.tree.map(replaced, tree, values)


def all_draws(kept: Sequence[Any]) -> Any:
    return joined(kept, 2)


def all_chains(blocks: Sequence[Any]) -> Any:
    return joined(blocks, 1)
