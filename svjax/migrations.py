"""All that svjax knows of the files of earlier releases.

A fit in format 2 lacks `centres_regressions` in the description. Such a fit keeps the priors that it had, which took
each regression about zero, until it is updated. Format 1 also has no checksum, `given_data` or doubts. Its data's
doubts are found again on loading, and its Markov models are ordered by their means.

A checkpoint that began in format 2, which has the same layout, goes on under the priors and with the rows that it
had. Format 1 is the line `svjax-checkpoint 1` and one record, of `settings`, `results` and `journals` of draws. It
does not hold the sampler's tuning. Its finished results come back as they are. An unfinished fit keeps its draws, and
is warmed up again for the rest. A study's unfinished replications start afresh.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from svjax.data.series import Data
from svjax.models.base import Model, Outcome
from svjax.models.preparation import without_stale_values
from svjax.runtime.writing import Plain
from svjax_kernels.mcmc.chain import END

if TYPE_CHECKING:
    from svjax.api.plan import Plan


# By class: the options that older files leave out, with the values that those files meant.
_LATER_OPTIONS: dict[str, dict[str, object]] = {
    "SV": {"order": None},
    "FactorSV": {"market": False, "common": False, "errors": "normal", "leverage": False},
    "VAR": {"outliers": False, "floor": None},
    "Custom": {"simulate": None, "lags": 0},
    "TimeVaryingRegression": {"reverting": False, "errors": "normal"},
}
# Fields of a sampler's tuning or state, by which a checkpoint names its arrays.
_RENAMED_FIELDS = {
    "fineness": "inverse_step",
    "is_expanded": "float32_gradient",
    "is_rough": "float32_gradient",
    "pull": "information",
    "pull_slopes": "information_slopes",
    "leaps": "volatility_jumps",
    "mean_leap": "mean_jump",
}


def _with_every_option(model: Plain, ordered_by: str | None) -> Plain:
    later = dict(_LATER_OPTIONS.get(model["class"], {}))
    if "switching_variance" in model["options"]:
        later["ordered_by"] = ordered_by if model["options"]["switching_variance"] else None
    return {**model, "options": later | model["options"]}


def upgraded_fit(description: Plain) -> Plain:
    """Doubts about the values come out as None if they were not saved."""
    absent: Plain = {
        "doubts": {"values": None, "history": [], "run": []},
        "file": None,
        "percent": False,
        "bases": [],
        "signatures": [description["signature"]] if description.get("signature") else [],
        "superchains": None,
        "device": None,
        "centres_regressions": False,
    }
    if "outline" in description:
        return description
    return {**absent, **description, "model": _with_every_option(description["model"], "mean")}


def with_value_doubts(model: Model, data: Data) -> Data:
    """For a fit of format 1, whose zeros were kept unless they are NaN already."""
    return replace(
        data, value_doubts=(*without_stale_values(model, data.y, "keep")[1], *model.data_doubts(data))
    )


def upgraded_checkpoint(first: Plain, version: int) -> Plain:
    """Its first record."""
    if version >= 3:
        return first
    first = _from_format_1(first) if version == 1 else first
    settings = first["settings"]
    models = {
        name: _with_every_option(settings[name], None) for name in ("model", "true_model") if name in settings
    }
    return {**first, "settings": settings | models, "centres_regressions": False}


def upgraded_field_path(path: str) -> str:
    return re.sub(r"(?<=\.)\w+", lambda field: _RENAMED_FIELDS.get(field[0], field[0]), path)


# A checkpoint of format 1 holds no tuning, so its finished results and kept draws are what can be used.


def _kept_draws(stretches: list[Plain]) -> Plain | None:
    """A journal lists runs of draws. Those after the warm-up have daily quantities, and each doubles the last."""
    sampled = [run for run in stretches if any(values.shape[1] for values in run["daily"].values())]
    if not sampled:
        return None
    groups = {
        group: {
            name: np.concatenate([run[group][name] for run in sampled], axis=1) for name in sampled[0][group]
        }
        for group in ("params", "stats")
    }
    daily = dict(sampled[0]["daily"])
    for run in sampled[1:]:
        daily = {
            name: np.concatenate([values[:, 1::2], run["daily"][name]], axis=1)
            for name, values in daily.items()
        }
    draws = sum(int(run["mark"][0]) for run in sampled)
    counts = sum(run["done"] for run in sampled)
    return {**groups, "ends": daily.get(END), "paths": daily.get("h"), "draws": draws, "counts": counts}


def _from_format_1(saved: Plain) -> Plain:
    def number(name: str) -> str:
        return "0" if name == "fit" else name

    kept = {number(name): _kept_draws(stretches) for name, stretches in saved["journals"].items()}
    return {
        "settings": saved["settings"],
        "was_format_1": True,
        "results": {number(name): result for name, result in saved["results"].items()},
        "inherited": {name: draws for name, draws in kept.items() if draws},
    }


def _with_inherited(outcome: Plain, inherited: Plain, chains: np.ndarray, thin: int) -> Plain:
    """The old draws in the first places of these `chains`. The new run kept the last day's state at every draw."""

    def overlaid(new: np.ndarray, old: np.ndarray | None, every: int = 1) -> np.ndarray:
        new = new.copy()
        for row, chain in enumerate(chains if old is not None else []):
            count = min(inherited["counts"][row] // every, new.shape[1])
            new[chain, :count] = old[row, :count]  # type: ignore[index]
        return new

    ends = outcome["ends"]
    paths = outcome["paths"]
    return {
        **outcome,
        "draws": {
            name: overlaid(values, inherited["params"][name]) for name, values in outcome["draws"].items()
        },
        "sample_stats": {
            name: overlaid(v, inherited["stats"].get(name)) for name, v in outcome["sample_stats"].items()
        },
        "ends": None if ends is None else overlaid(ends[:, thin - 1 :: thin], inherited["ends"], thin),
        "paths": None if paths is None else overlaid(paths, inherited["paths"]),
        "thin": thin,
    }


def plan_for_inherited(plan: Plan, inherited: Plain | None) -> Plan:
    """A series that goes on from a checkpoint of format 1 runs for as long as it had set out to."""
    if inherited is None:
        return plan
    lengths = replace(plan.lengths, draws=inherited["draws"], thin=1, doublings=0)
    return replace(plan, lengths=lengths)


def with_old_draws(outcome: Outcome, inherited: Plain, plan: Plan, first_draws: int) -> Outcome:
    chains = plan.lengths.chains
    placement = plan.placement
    thin = (
        1
        if plan.options.keep_paths
        else min(first_draws, max(1, chains * first_draws // Model.summary_paths))
    )
    local = np.arange(chains)
    local = local if len(inherited["counts"]) == chains else local[placement.host :: placement.hosts]
    return _with_inherited(outcome, inherited, local, thin * inherited["draws"] // first_draws)
