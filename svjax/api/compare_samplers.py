"""`svjax.compare_samplers`: how fast each sampler is, and whether it is right."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from os import PathLike
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from svjax.api.plan import Plan, RunOptions
from svjax.api.results import Fit, as_fit
from svjax.api.sampling import draw_posterior
from svjax.data.labels import TableLike, label
from svjax.data.series import Data
from svjax.diagnostics import ess_bulk, mcse
from svjax.diagnostics.convergence import unless_too_short
from svjax.engine.samplers import Sampler
from svjax.exceptions import InputError, warn_all
from svjax.models.base import Model
from svjax.models.preparation import prepare_data
from svjax.results.doubts import mixing_measure
from svjax.results.posterior import Posterior
from svjax.runtime.devices import Device

_COLUMNS = ["ess_per_second", "ess_per_gradient", "inefficiency", "r_hat", "agrees", "reason"]


def _run(model: Model, data: Data, options: RunOptions) -> Fit:
    plan = replace(Plan.checked(model, data, options), keep_thinned_paths=bool(model.log_variances(data)))
    return as_fit(draw_posterior(model, data, plan))


def _row(fit: Posterior, exact: Posterior) -> list[object]:
    table = fit.summary()
    steps = fit.sample_stats.get("n_steps")
    ess = table[["ess_bulk", "ess_tail"]].min(axis=None)
    r_hat, reason = agreement(fit, exact)
    per_gradient = np.nan if steps is None else ess / steps.sum()
    return [
        ess / fit.timings["sampling"],
        per_gradient,
        table["inefficiency"].max(),
        r_hat,
        not reason,
        reason,
    ]


def compare_samplers(
    model: Model,
    y: TableLike,
    samplers: Mapping[Hashable, str | Sampler],
    *,
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    superchains: int | None = None,
    seed: int = 0,
    plot: str | PathLike[str] | None = None,
    progress: bool | None = None,
    zeros: str = "auto",
    precision: str | None = None,
    batch: int | None = None,
    device: Device = "auto",
) -> pd.DataFrame:
    """Run each of the named `samplers`, and give a row for each: those that agree first, and the fastest first.

    `ess_per_second` and `ess_per_gradient` count the fewest effective draws of any parameter, in the bulk or the tails,
    after the warm-up. `inefficiency` is the worst parameter's, and `r_hat` the worst of those and of the path. `agrees`
    says whether the mean and spread of every parameter, and of each day's log variance, are within Monte Carlo error of
    an independent run of the model's default sampler, which is exact. If they are not, or if the sampler failed,
    `reason` says why. The table's `attrs["doubts"]` keeps each run's doubts.

    Args:
        superchains: as in `fit`. `r_hat` is then nested R-hat, so that many short chains can agree.
        plot: a file to draw the two rates in. The other options are those of `fit`.
    """
    if not isinstance(samplers, Mapping) or not samplers:
        raise InputError(
            'compare_samplers takes a dict of samplers by name, such as {"default": "transport"}'
        )
    if plot is not None:
        from svjax.results.plots import check_plot_path

        check_plot_path(plot)
    data = prepare_data(model, y, zeros, x=x, w=w, measured=measured)
    if not model.free_parameters(data):
        raise InputError(f"{model} has no free parameter to compare")
    options = RunOptions(
        chains=chains,
        warmup=warmup,
        draws=draws,
        superchains=superchains,
        seed=seed,
        zeros=zeros,
        precision=precision,
        batch=batch,
        device=device,
        progress=progress,
    )
    Plan.checked(model, data, options)
    exact = _run(model, data, RunOptions(chains=8, seed=options.seed ^ 1, zeros=zeros, progress=progress))
    warn_all(doubt if doubt in data.doubts else f"in the reference run, {doubt}" for doubt in exact.doubts())
    rows = []
    doubts = {"reference": exact.doubts()}
    for name, sampler in samplers.items():
        try:
            fit = _run(model, data, replace(options, sampler=sampler))
        except (
            Exception
        ) as error:  # a user's sampler may raise anything, and the others' rows are still wanted
            rows.append([*[np.nan] * 4, False, f"it failed: {error}"])
        else:
            rows.append(_row(fit, exact))
            doubts[str(name)] = fit.doubts()
    table = pd.DataFrame(rows, pd.Index(list(samplers), name="sampler", tupleize_cols=False), _COLUMNS)
    table = table.sort_values(["agrees", "ess_per_second"], ascending=False)
    table.attrs["doubts"] = {name: found for name, found in doubts.items() if found}
    if plot is not None:
        from svjax.results import plots
        from svjax.results.check_plots import efficiencies

        plots.draw(efficiencies, table, plot)
    return table


# Whether a run has the same posterior as an exact one: in its parameters, and in its paths of log variances.

_FALSE_ALARMS = 0.001  # the chance that a right sampler is said to disagree
_HOPELESS_R_HAT = 1.3
_MANY_CHAINS = 16  # whose means show the Monte Carlo error, however short they are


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
    """The paths' level and roughness, and the days that look worst by each measure: among all, and among the last."""
    ours, theirs = (_paths(run).astype(float) for run in (fit, exact))
    sds = theirs.std(axis=(0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        measures = [
            np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / sds,
            np.abs(np.log(ours.std(axis=(0, 1)) / sds)),
            ours.mean(axis=1).std(axis=0) / (ours.std(axis=1).mean(axis=0) + 1e-12),
        ]
    found = {"the mean log variance": _Quantity(ours.mean(axis=(2, 3)), theirs.mean(axis=(2, 3)))}
    found["the log variance's mean step"] = _Quantity(
        *(np.abs(np.diff(h)).mean(axis=(2, 3)) for h in (ours, theirs))
    )
    # A day that the data fix, as a GARCH model's first may be, has nothing to compare.
    for measure in np.where(sds > 1e-5, measures, -1):
        for first in (0, sds.shape[1] - 1):
            path, day = np.unravel_index(np.nanargmax(measure[:, first:]), measure[:, first:].shape)
            name = f"log variance{f' {path}' if len(sds) > 1 else ''} at {label(fit.data.y.index, first + int(day))}"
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
    error = unless_too_short(mcse, errors)
    if (
        len(values) >= _MANY_CHAINS
        and not (between := errors.mean(axis=1).std(ddof=1) / len(values) ** 0.5) < error
    ):
        return mean, between, len(values)
    return mean, error, unless_too_short(ess_bulk, errors)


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
    # The chains that kept their paths may not fill the last superchains.
    whole = {
        name: ours[: len(ours) - len(ours) % (fit.superchains or 1)]
        for name, (ours, *_) in quantities.items()
    }
    r_hats = pd.Series(
        {name: unless_too_short(mixing_measure(fit.superchains), chains) for name, chains in whole.items()}
    )
    reason = _disagreement(fit, exact, quantities)
    if not reason and r_hats.max() > _HOPELESS_R_HAT:
        reason = (
            f"its chains disagree with each other, with an R-hat of {r_hats.max():.2f} for {r_hats.idxmax()}"
        )
    return Agreement(r_hats.max(), reason)
