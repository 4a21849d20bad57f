"""`svjax.compare_samplers`: how fast each sampler is, and whether it is right."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from svjax.api.results.series import Fit, as_fit
from svjax.api.runs.plan import Plan, RunOptions
from svjax.api.runs.sampling import draw_posterior
from svjax.api.studies.agreement import agreement
from svjax.data.series import Data
from svjax.exceptions import InputError, warn_all
from svjax.models.base import Model
from svjax.models.preparation import prepare_data
from svjax.results.posterior import Posterior
from svjax.runtime.devices import Device
from svjax.samplers import Sampler

_COLUMNS = ["ess_per_second", "ess_per_gradient", "inefficiency", "r_hat", "agrees", "reason"]


def _run(model: Model, data: Data, options: RunOptions) -> Fit:
    plan = replace(Plan.checked(model, data, options), keep_thinned_paths=bool(model.log_variances(data)))
    return as_fit(draw_posterior(model, data, plan))


def _row(fit: Posterior, exact: Posterior) -> list[Any]:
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
    y: Any,
    samplers: Mapping[Hashable, str | Sampler],
    *,
    x: Any = None,
    w: Any = None,
    measured: Any = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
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
    table.attrs["doubts"] = {name: own for name, own in doubts.items() if own}
    if plot is not None:
        from svjax.results import plots, study_plots

        plots.draw(study_plots.efficiencies, table, plot)
    return table
