"""Raftery and Lewis's (1992) run length for a quantile."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from svjax.diagnostics.chains import as_chains
from svjax.exceptions import InputError, check_number


class RafteryLewis(NamedTuple):
    thin: int  # at which being below the quantile is a first-order Markov chain
    burn_in: int
    total: int  # burn-in included
    minimum: int  # the draws needed if they were independent
    dependence: float  # total / minimum


def _pattern_counts(below: np.ndarray, length: int) -> np.ndarray:
    codes = np.lib.stride_tricks.sliding_window_view(below, length, axis=1) @ 2 ** np.arange(length)[::-1]
    return np.bincount(codes.ravel(), minlength=2**length).reshape((2,) * length)


def _is_first_order(below: np.ndarray) -> bool:
    """By BIC, against a second-order chain."""
    counts = _pattern_counts(below, 3)
    middle = np.maximum(counts.sum(axis=(0, 2), keepdims=True), 1)
    fitted = counts.sum(axis=2, keepdims=True) * counts.sum(axis=0, keepdims=True) / middle
    return bool(2 * special.rel_entr(counts, fitted).sum() < 2 * math.log(counts.sum()))


def raftery_lewis(
    draws: Any, *, q: float = 0.025, r: float = 0.005, s: float = 0.95, epsilon: float = 0.001
) -> RafteryLewis:
    """The draws needed to place the `q` quantile within `r` in probability, with confidence `s`.

    After the burn-in, the chance of being below the quantile is within `epsilon` of its limit.
    """
    q, r, s, epsilon = (
        check_number(n, v, 0, 1) for n, v in (("q", q), ("r", r), ("s", s), ("epsilon", epsilon))
    )
    chains = as_chains(draws)
    sharpness = (special.ndtri((1 + s) / 2) / r) ** 2
    minimum = math.ceil(q * (1 - q) * sharpness)
    if chains.size < minimum:
        raise InputError(
            f"the chains are too short: this accuracy needs at least {minimum:,} draws, not {chains.size:,}"
        )
    below = (chains <= np.quantile(chains, q)).astype(int)
    thin = next((k for k in range(1, chains.shape[1] // 3 + 1) if _is_first_order(below[:, ::k])), None)
    counts = _pattern_counts(below[:, ::thin], 2)
    if thin is None or not (counts[0, 1] and counts[1, 0] and np.trace(counts)):
        raise InputError(
            f"the draws are constant, or do not cross their {q:g} quantile at random in both directions"
        )
    enter = counts[0, 1] / counts[0].sum()
    leave = counts[1, 0] / counts[1].sum()
    memory = max(abs(1 - enter - leave), 1e-300)
    burn_in = thin * max(
        math.ceil(math.log(epsilon * (enter + leave) / max(enter, leave)) / math.log(memory)), 0
    )
    total = burn_in + thin * math.ceil(sharpness * enter * leave * (2 - enter - leave) / (enter + leave) ** 3)
    return RafteryLewis(thin, burn_in, total, minimum, total / minimum)
