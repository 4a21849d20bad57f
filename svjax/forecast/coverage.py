"""Likelihood-ratio tests of a value at risk, from the days on which it was passed."""

import numpy as np
from scipy import special


def _log_likelihood(hits: np.ndarray, chance: float | None = None) -> float:
    if not hits.size:
        return 0.0
    chance = hits.mean() if chance is None else chance
    return float(special.xlogy(hits.sum(), chance) + special.xlogy((~hits).sum(), 1 - chance))


def coverage_tests(hits: np.ndarray, level: float) -> dict[str, float]:
    """Kupiec's test of their rate, and Christoffersen's of their independence and of both together."""
    rate = 2 * (_log_likelihood(hits) - _log_likelihood(hits, level))
    after_hit, after_miss = hits[1:][hits[:-1]], hits[1:][~hits[:-1]]
    clustering = 2 * (_log_likelihood(after_hit) + _log_likelihood(after_miss) - _log_likelihood(hits[1:]))
    tests = {
        "kupiec_p": (1, rate),
        "independence_p": (1, clustering),
        "christoffersen_p": (2, rate + clustering),
    }
    p_values = {
        name: special.chdtrc(degrees, max(value, 0)) if hits.size else np.nan
        for name, (degrees, value) in tests.items()
    }
    return {"days": hits.size, "expected": level * hits.size, "exceedances": int(hits.sum()), **p_values}
