"""`svjax.compare_samplers`: how fast each sampler is, and whether it is right."""

from collections.abc import Hashable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svjax.api.runs.plan import Plan
from svjax.api.runs.sampling import draw_posterior
from svjax.diagnostics import ess_bulk, mcse
from svjax.exceptions import InputError, check_seed, warn_all
from svjax.models.base import Model
from svjax.models.preparation import prepare_data
from svjax.results.posterior import Posterior
from svjax.results.summary import unless_too_short
from svjax.runtime.devices import Device
from svjax.samplers import Sampler

_COLUMNS = ["ess_per_second", "ess_per_gradient", "inefficiency", "r_hat", "agrees", "reason"]
_FALSE_ALARMS = 0.001  # the chance that a right sampler is said to disagree
_HOPELESS_R_HAT = 1.3


def _moments(fit: Posterior, centres: pd.Series) -> pd.DataFrame:
    """Of each parameter and of its distance from the centre: the mean, its Monte Carlo error, and its effective
    draws."""
    weights, rows = 1.0 if fit.weights is None else fit.weights.size * fit.weights, {}
    for name, chains in fit.scalar_draws().items():
        if chains.shape != fit.shape:
            continue
        for what, values in (("mean", chains), ("spread", np.abs(chains - centres[name]))):
            mean = np.mean(weights * values)
            rows[f"{what} of {name}"] = (
                mean,
                *(unless_too_short(own, weights * (values - mean)) for own in (mcse, ess_bulk)),
            )
    return pd.DataFrame.from_dict(rows, "index", columns=["mean", "error", "ess"])


def _disagreement(fit: Posterior, exact: Posterior) -> str:
    centres = exact.summary()["mean"]
    ours, theirs = _moments(fit, centres), _moments(exact, centres)
    sds = (ours["mean"] - theirs["mean"]).abs() / np.hypot(ours["error"], theirs["error"])
    # An error that rests on few effective draws is itself uncertain.
    limits = -special.stdtrit(np.maximum(ours["ess"] / 2, 3), _FALSE_ALARMS / 2 / len(sds))
    if (sds <= limits).all():
        return ""
    if sds.isna().any():
        return "its chains are too short, or too still, to be judged"
    worst = (sds / limits).idxmax()
    return (
        f"the {worst} is {ours.at[worst, 'mean']:.4g}, against {theirs.at[worst, 'mean']:.4g}: "
        f"{sds[worst]:.1f} standard errors apart"
    )


def _row(fit: Posterior, exact: Posterior) -> list[Any]:
    table, steps = fit.summary(), fit.sample_stats.get("n_steps")
    ess, r_hat = table["ess_bulk"].min(), table["r_hat"].max()
    reason = _disagreement(fit, exact)
    if not reason and r_hat > _HOPELESS_R_HAT:
        reason = f"its chains disagree with each other, with an R-hat of {r_hat:.2f}"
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

    `ess_per_second` and `ess_per_gradient` count the slowest parameter's effective draws, after the warm-up.
    `inefficiency` and `r_hat` are the worst parameter's. `agrees` says whether every parameter's mean and spread are
    within Monte Carlo error of an independent run of the model's default sampler, which is exact. If they are not, or
    if the sampler failed, `reason` says why. The table's `attrs["doubts"]` keeps each run's doubts.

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
    run: dict[str, Any] = {"chains": chains, "warmup": warmup, "draws": draws, "seed": seed, "zeros": zeros}
    run |= {"precision": precision, "batch": batch, "device": device}
    Plan.checked(model, data, sampler=None, **run)
    usual: dict[str, Any] = {
        "chains": 8,
        "warmup": None,
        "draws": None,
        "seed": check_seed(seed) ^ 1,
        "zeros": zeros,
    }
    exact = draw_posterior(model, data, Plan.checked(model, data, sampler=None, **usual), progress)
    warn_all(doubt if doubt in data.doubts else f"in the reference run, {doubt}" for doubt in exact.doubts())
    rows, doubts = [], {"reference": exact.doubts()}
    for name, sampler in samplers.items():
        try:
            fit = draw_posterior(model, data, Plan.checked(model, data, sampler=sampler, **run), progress)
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
