"""Conditioning simulated futures on some of their values.

Given its volatilities a future is normal, so the conditions move it by the usual update. They also say which draws of
the parameters and the volatilities are plausible, so those are weighted by the conditions' density, and drawn again.
"""

import numpy as np
from scipy import special

from svjax.exceptions import InputError

_FEWEST_EFFECTIVE = 200


def gram(loads: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The covariance of (path, condition, shock) sums of independent shocks."""
    return (loads * variances[:, None]) @ loads.swapaxes(1, 2)


def solved(covariances: np.ndarray, values: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(covariances, values[..., None])[..., 0]
    except np.linalg.LinAlgError:
        raise InputError("these conditions cannot all be met, since some of them determine another") from None


def chosen(
    log_weights: np.ndarray, count: int, generator: np.random.Generator, origins: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The places of `count` paths, in order, and a doubt if they rest on few. `origins` are their posterior draws."""
    if not np.isfinite(
        peak := np.max(log_weights := np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))
    ):
        raise InputError("these conditions cannot be met: no simulated future gives them any density")
    weights = special.softmax(log_weights - peak)
    places = np.searchsorted(weights.cumsum(), (np.arange(count) + generator.random()) / count).clip(
        max=len(weights) - 1
    )
    # Many paths from one posterior draw are no more than one draw of the parameters.
    if (effective := 1 / np.sum(np.bincount(origins, weights) ** 2)) >= min(
        _FEWEST_EFFECTIVE, (origins.max() + 1) / 4
    ):
        return places, []
    return places, [
        f"the conditions are so unlikely that their weights have collapsed, to {effective:.0f} effective draws. The "
        "figures rest on those few; try milder or fewer conditions, or t errors"
    ]
