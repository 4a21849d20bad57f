"""Whether one series of losses is really lower than another."""

import math

import numpy as np
from scipy import special

_RESAMPLES = 5000


def diebold_mariano(differences: np.ndarray, horizon: int) -> tuple[float, float]:
    """The statistic for a mean of zero, and its two-sided p-value.

    The long-run variance comes from the slowest cosine waves (Lazarus, Lewis, Stock and Watson, 2018), so the statistic
    has a t law. Overlapping forecasts leave fewer waves that are slow enough.
    """
    count = len(differences)
    if not np.ptp(differences):
        return (
            (math.nan, math.nan) if not differences.any() else (math.copysign(math.inf, differences[0]), 0.0)
        )
    waves = max(int(min(0.4 * count ** (2 / 3), count / (2 * horizon))), 1)
    cosines = np.cos(np.pi * np.outer(np.arange(1, waves + 1), np.arange(count) + 0.5) / count)
    statistic = differences.sum() / math.sqrt(2 * np.mean((cosines @ differences) ** 2))
    return statistic, 2 * special.stdtr(waves, -abs(statistic))


def _resampled_means(losses: np.ndarray, block: float, generator: np.random.Generator) -> np.ndarray:
    """By the stationary bootstrap of Politis and Romano (1994)."""
    count = len(losses)
    places = np.zeros(_RESAMPLES, int)
    totals = np.zeros((_RESAMPLES, losses.shape[1]))
    for day in range(count):
        starts_afresh = (generator.random(_RESAMPLES) < 1 / block) | (day == 0)
        places = np.where(starts_afresh, generator.integers(count, size=_RESAMPLES), (places + 1) % count)
        totals += losses[places]
    return totals / count


def confidence_set_p_values(losses: np.ndarray, horizon: int, generator: np.random.Generator) -> np.ndarray:
    """Of the model confidence set, by the range statistic (Hansen, Lunde and Nason, 2011). `losses` is (day, model)."""
    means = losses.mean(axis=0)
    # Blocks as long as the square root of the days would lose the best model nearly twice as often as stated.
    noise = _resampled_means(losses - means, max(round(len(losses) ** (1 / 3)), 2 * horizon), generator)
    noise = noise[:, :, None] - noise[:, None, :]
    sds = np.maximum(np.sqrt(np.mean(noise**2, axis=0)), 1e-12 * np.abs(losses).max() + 1e-300)
    gaps = (means[:, None] - means) / sds
    noise = noise / sds
    left = list(range(len(means)))
    p_values = np.ones(len(means))
    largest = 0.0
    while len(left) > 1:
        among = gaps[np.ix_(left, left)]
        largest = max(largest, np.mean(noise[:, left][:, :, left].max(axis=(1, 2)) >= among.max()))
        p_values[left.pop(int(among.max(axis=1).argmax()))] = largest
    return p_values
