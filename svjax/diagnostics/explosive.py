"""Means over draws of which some are explosive. Far enough ahead a few of those would swamp all the others."""

from typing import Any

import numpy as np

_RUNAWAY = 5  # times the draws' median distance


def is_tame(distances: np.ndarray, is_explosive: Any = True) -> np.ndarray:
    """False where an explosive draw has run away. Draws go along the first axis, and at least half are kept."""
    is_stable = ~np.reshape(is_explosive, (-1, *[1] * (distances.ndim - 1)))
    return is_stable | (distances <= _RUNAWAY * np.median(distances, axis=0))


def tame_mean(draws: np.ndarray, is_explosive: Any = True) -> np.ndarray:
    return np.mean(draws, axis=0, where=is_tame(np.abs(draws - np.median(draws, axis=0)), is_explosive))
