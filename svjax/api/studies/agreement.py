"""Whether a run has the same posterior as an exact one: in its parameters, and in its paths of log variances."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from svjax.data.labels import label
from svjax.diagnostics import ess_bulk, mcse, r_hat
from svjax.results.posterior import Posterior
from svjax.results.summary import unless_too_short

_FALSE_ALARMS = 0.001  # the chance that a right sampler is said to disagree
_HOPELESS_R_HAT = 1.3


class Agreement(NamedTuple):
    r_hat: float  # the worst
    reason: str  # why the runs disagree, or nothing


class _Quantity(NamedTuple):
    ours: np.ndarray  # (chain, draw)
    exact: np.ndarray
    among: int = 1  # how many it was picked from, as the worst


def _paths(fit: Posterior) -> np.ndarray:
    """As (chain, draw, path, day)."""
    assert fit.paths is not None
    if fit.model.inputs.is_panel:
        return fit.paths
    return fit.paths.reshape(*fit.paths.shape[:3], -1).swapaxes(2, 3)


def _path_quantities(fit: Posterior, exact: Posterior) -> dict[str, _Quantity]:
    """The paths' level, and the days that look worst by each measure: among all, and among the last."""
    ours, theirs = (_paths(run).astype(float) for run in (fit, exact))
    sds = theirs.std(axis=(0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        measures = [
            np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / sds,
            np.abs(np.log(ours.std(axis=(0, 1)) / sds)),
            ours.mean(axis=1).std(axis=0) / ours.std(axis=1).mean(axis=0),
        ]
    found = {"the mean log variance": _Quantity(ours.mean(axis=(2, 3)), theirs.mean(axis=(2, 3)))}
    # A day that the data fix, as a GARCH model's first may be, has nothing to compare.
    for measure in np.where(sds > 1e-5, measures, -1):
        for first in (0, sds.shape[1] - 1):
            path, day = np.unravel_index(np.nanargmax(measure[:, first:]), measure[:, first:].shape)
            name = f"log variance{f' {path}' * (len(sds) > 1)} at {label(fit.data.y.index, first + int(day))}"
            place = np.s_[:, :, path, first + day]
            if measure[path, first + day] >= 0:
                found[name] = _Quantity(ours[place], theirs[place], measure[:, first:].size)
    return {name: quantity for name, quantity in found.items() if np.ptp(quantity.exact) > 1e-5}


def _moment(fit: Posterior, values: np.ndarray) -> tuple[float, float, float]:
    """The mean, its Monte Carlo error, and its effective draws. `values` may be of the draws with paths alone."""
    weights = np.ones(()) if fit.weights is None else fit.weights
    if weights.ndim and values.shape != fit.shape:
        weights = weights[: len(values), fit.path_thin - 1 :: fit.path_thin]
    mean = float(np.mean(weights * values) / weights.mean())
    errors = weights / weights.mean() * (values - mean)
    return mean, unless_too_short(mcse, errors), unless_too_short(ess_bulk, errors)


def _disagreement(fit: Posterior, exact: Posterior, quantities: dict[str, _Quantity]) -> str:
    rows = {}
    for name, (ours, theirs, among) in quantities.items():
        rows[f"mean of {name}"] = *_moment(fit, ours), *_moment(exact, theirs), among
        distances = np.abs(ours - theirs.mean()), np.abs(theirs - theirs.mean())
        rows[f"spread of {name}"] = *_moment(fit, distances[0]), *_moment(exact, distances[1]), among
    columns = ["mean", "error", "ess", "exact", "exact_error", "exact_ess", "among"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    sds = (table["mean"] - table["exact"]).abs() / np.hypot(table["error"], table["exact_error"])
    if sds.isna().any():
        return "its chains are too short, or too still, to be judged"
    # An error that rests on few effective draws is itself uncertain.
    limits = -special.stdtrit(
        np.maximum(table["ess"] / 2, 3), _FALSE_ALARMS / 2 / len(table) / table["among"]
    )
    if (sds <= limits).all():
        return ""
    worst = (sds / limits).idxmax()
    return (
        f"the {worst} is {table.at[worst, 'mean']:.4g}, against {table.at[worst, 'exact']:.4g}: "
        f"{sds[worst]:.1f} standard errors apart"
    )


def agreement(fit: Posterior, exact: Posterior) -> Agreement:
    reference = exact.scalar_draws()
    quantities = {
        name: _Quantity(chains, reference[name])
        for name, chains in fit.scalar_draws().items()
        if chains.shape == fit.shape
    }
    # Paths whose order the likelihood leaves open cannot be matched.
    if fit.paths is not None and all(p.is_identified for p in fit.model.free_parameters(fit.data)):
        quantities |= _path_quantities(fit, exact)
    r_hats = pd.Series(
        {name: unless_too_short(r_hat, quantity.ours) for name, quantity in quantities.items()}
    )
    reason = _disagreement(fit, exact, quantities)
    if not reason and r_hats.max() > _HOPELESS_R_HAT:
        reason = (
            f"its chains disagree with each other, with an R-hat of {r_hats.max():.2f} for {r_hats.idxmax()}"
        )
    return Agreement(r_hats.max(), reason)
