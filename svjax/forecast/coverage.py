"""Tests of a value at risk and an expected shortfall, from the days on which the first was passed."""

import math
from typing import Any

import numpy as np
from scipy import special

_LATTICE = 200


def _log_likelihood(hits: np.ndarray, chance: float | None = None) -> float:
    if not hits.size:
        return 0.0
    chance = hits.mean() if chance is None else chance
    return float(special.xlogy(hits.sum(), chance) + special.xlogy((~hits).sum(), 1 - chance))


def coverage_tests(hits: np.ndarray, level: float) -> dict[str, float]:
    """Kupiec's test of their rate, and Christoffersen's of their independence and of both together."""
    rate = 2 * (_log_likelihood(hits) - _log_likelihood(hits, level))
    after_hit = hits[1:][hits[:-1]]
    after_miss = hits[1:][~hits[:-1]]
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


def shortfall_test(uniform: np.ndarray, level: float) -> float:
    """Du and Escanciano's (2017) test of how deep the losses go into the forecast's tail. Two-sided.

    Under a right model each day adds a uniform variable with chance `level`. The sum's law is found on a lattice, since
    a year has too few such days for a normal one.
    """
    if not uniform.size:
        return np.nan
    mean = level * uniform.size
    points = 2 ** math.ceil(math.log2(_LATTICE * (mean + 10 * math.sqrt(mean) + 20)))
    day = np.zeros(points)
    day[: _LATTICE + 1] = level / _LATTICE
    day[0], day[_LATTICE] = 1 - level + day[0] / 2, day[0] / 2
    chances = np.fft.irfft(np.fft.rfft(day) ** uniform.size).clip(0)
    found = round(_LATTICE * np.sum(np.maximum(1 - uniform / level, 0)))
    return float(min(2 * chances[: found + 1].sum(), 2 * chances[found:].sum(), 1))


def risk_tests(
    hits: np.ndarray, uniform: np.ndarray, places: np.ndarray, level: float, horizon: int
) -> dict[str, float]:
    """`places` numbers the forecasts' days.

    Forecasts that overlap are tested in `horizon` sets that do not, and the least p-value is multiplied by their number
    (Diebold, Gunther and Tay, 1998).
    """
    sets = [places % horizon == first for first in range(horizon)]
    tests = [
        {**coverage_tests(hits[own], level), "shortfall_p": shortfall_test(uniform[own], level)}
        for own in sets
    ]
    counts = {"days": hits.size, "expected": level * hits.size, "exceedances": int(hits.sum())}
    names = [name for name in tests[0] if name.endswith("_p")]
    return counts | {
        name: np.minimum(horizon * np.fmin.reduce([own[name] for own in tests]), 1) for name in names
    }


def traffic_light(hits: np.ndarray, level: float) -> dict[str, Any]:
    """The Basel Committee's (1996) zone, by the chance that a right model has no more exceedances than these."""
    chance = special.bdtr(int(hits.sum()), hits.size, level)
    zone = "green" if chance < 0.95 or not hits.any() else "yellow" if chance < 0.9999 else "red"
    return {"days": hits.size, "exceedances": int(hits.sum()), "probability": chance, "zone": zone}
