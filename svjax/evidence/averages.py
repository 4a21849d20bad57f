"""Ratios of normalising constants from draws, with standard errors that allow for autocorrelation."""

import itertools
import math

import numpy as np
from scipy import optimize, special

from svjax.diagnostics.ranks import effective_size
from svjax.likelihood.evaluate import Estimate


def variance_of_mean(values: np.ndarray) -> float:
    """Of (chain, draw) values; or of independent ones, in one dimension."""
    correlated = values.ndim == 2 and values.shape[1] >= 8 and np.ptp(values) > 0
    return float(
        values.var(ddof=1) / (min(effective_size(values), values.size) if correlated else values.size)
    )


def log_average(log_values: np.ndarray) -> Estimate:
    value = float(special.logsumexp(log_values) - math.log(log_values.size))
    return Estimate(
        value, math.sqrt(variance_of_mean(np.exp(log_values - value))) if math.isfinite(value) else math.nan
    )


def bridge(ladder: list[np.ndarray]) -> Estimate:
    """log ∫ q₁ - log ∫ q₀, by Meng and Wong's optimal bridge between each pair of neighbouring rungs.

    Of K + 1 rungs, number k holds log q₁ - log q₀ at draws from q₀^(1 - k/K) q₁^(k/K).
    """
    steps = [np.nan_to_num(rung, nan=-1e300, neginf=-1e300) / (len(ladder) - 1) for rung in ladder]
    total = 0.0
    influences = [np.zeros(step.shape) for step in steps]
    for k, (below, above) in enumerate(itertools.pairwise(steps)):
        centre = float(np.median(above))
        odds = math.log(above.size / below.size)

        def imbalance(shift: float, below: np.ndarray = below, above: np.ndarray = above) -> float:
            return special.logsumexp(special.log_expit(below - shift)) - special.logsumexp(
                special.log_expit(shift - above)
            )

        shift = optimize.brentq(imbalance, centre - 1e6, centre + 1e6, maxiter=500)
        total += shift + odds
        for place, sign, logs in (
            (k, 1, special.log_expit(below - shift)),
            (k + 1, -1, special.log_expit(shift - above)),
        ):
            influences[place] += sign * logs.size * special.softmax(logs)
    return Estimate(total, math.sqrt(sum(map(variance_of_mean, influences))))
