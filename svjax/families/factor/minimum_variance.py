"""The portfolio of least variance, within bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from svjax.data.series import to_floats
from svjax.exceptions import InputError, check_choice


def limits(bounds: Any, names: tuple[str, ...], least: float) -> np.ndarray:
    """(series, lower or upper), from one pair for all, or from a dict of pairs by name. None is no bound."""
    found = np.tile([least, np.inf], (len(names), 1))
    pairs = bounds if isinstance(bounds, Mapping) else {} if bounds is None else dict.fromkeys(names, bounds)
    for name, pair in pairs.items():
        check_choice("series in bounds", str(name), names)
        if np.shape(pair) != (2,):
            raise InputError(f"each of bounds must be a pair (lowest, highest), not {pair!r}")
        low, high = to_floats(np.array(pair, object), "bounds")
        found[names.index(str(name))] = np.fmax(low, least), np.fmin(high, np.inf)
    return found


def least_variance(covariance: pd.DataFrame, bounds: np.ndarray) -> np.ndarray:
    from scipy.optimize import minimize

    low, high = bounds.T
    if (low > high).any() or low.sum() > 1 + 1e-12 or high.sum() < 1 - 1e-12:
        raise InputError(
            f"these bounds cannot be met by weights that add up to 1: they allow sums from {low.sum():g} to "
            f"{high.sum():g}"
        )
    matrix = covariance.to_numpy()
    weights = np.linalg.solve(matrix, np.ones(len(low)))
    if ((low <= (weights := weights / weights.sum())) & (weights <= high)).all():
        return weights
    matrix = matrix / np.diag(matrix).min()
    whole = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
    found = minimize(
        lambda weights: (weights @ matrix @ weights / 2, matrix @ weights),
        weights.clip(low, high),
        method="SLSQP",
        jac=True,
        bounds=bounds,
        constraints=whole,
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    if not abs(found.x.sum() - 1) < 1e-6:
        raise InputError(f"no weights were found within these bounds: {found.message}")
    return np.where(np.abs(found.x) < 1e-10, 0, found.x).clip(low, high)
