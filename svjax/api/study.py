"""`svjax.simulation_study`."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from svjax.api.plan import Plan
from svjax.api.replications import StudyJob
from svjax.api.sampling import digest
from svjax.data.series import check_informative
from svjax.engine import running
from svjax.engine.checkpoint import Checkpoint
from svjax.engine.progress import progress_of
from svjax.exceptions import InputError, check_choice, check_count, check_number
from svjax.likelihood.ordering import ordered_at
from svjax.models.base import Model
from svjax.models.custom import Custom
from svjax.models.parameters import Values, by_label
from svjax.models.preparation import blank_data, check_one_series
from svjax.results.study import Study
from svjax.samplers.base import Sampler
from svjax.statespace.har import HAR


def _ordered(model: Model, truth: Values | None, days: int) -> Model:
    """With its regimes numbered as the truth's are, and if both ways are, by the one that parts them better."""
    if not model.needs_ordering:
        return model
    ways = [replace(model, ordered_by=way) for way in ("mean", "variance")]  # type: ignore[call-arg]
    if truth is None:
        return ways[0]
    for way in (ordered_at(model, truth, days), *ways):
        if all(truth[lower] < truth[upper] for lower, upper in way.ordered_pairs()):
            return way
    raise InputError("params must number the regimes in the order of their means, or of their variances")


def simulation_study(
    model: Model,
    params: Mapping[str, Any] | str | None = None,
    *,
    n: int | None = None,
    replications: int = 500,
    seed: int = 0,
    x: Any = None,
    w: Any = None,
    level: float = 0.95,
    sampler: str | Sampler | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    precision: str | None = None,
    batch: int | None = None,
    **unknown: Any,
) -> Study:
    """Simulate `replications` series from `model`, fit it to each, and score the fits against the truth.

    Args:
        params: the true values; or None or "prior", to draw them afresh from the priors for each series. Priors
            that follow the data's scale are then held at a scale of 1, in the fits too.
        n: the days in a series. By default one for each row of the regressors, or else 1,000.
        level: of the intervals whose coverage is reported.
        draws: by default, each fit stops at 400 effective draws. The other options are those of `fit`.
    """
    for option in unknown:
        check_choice("option", option, simulation_study.__kwdefaults__ or ())
    check_one_series(model, "simulation_study")
    if isinstance(model, Custom):
        raise InputError(
            "a Custom model gives only a density, so a study cannot simulate from it; use fit_many"
        )
    if isinstance(model, HAR) and (params is None or isinstance(params, str)):
        raise InputError("HAR's priors allow series that explode, so a study of it needs params")
    replications, level = check_count("replications", replications, 2), check_number("level", level, 0, 1)
    blank = blank_data(model, n, x=x, w=w)
    check_informative(blank.y)
    labels = list(by_label(free := model.free_parameters(blank), {p.name: np.zeros(p.shape) for p in free}))
    if not labels:
        raise InputError(f"{model} has no free parameter to score")
    if isinstance(params, str):
        check_choice("params", params, ("prior",))
    given = None if params is None or isinstance(params, str) else model.complete(params, blank)
    run: dict[str, Any] = {
        "sampler": sampler,
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
        "seed": seed,
    }
    plan = Plan.checked(model, blank, **run, zeros="keep", precision=precision, batch=batch, brief=True)
    effort = replace(plan.effort, thin=0)  # nothing daily is scored
    settings = {
        "call": "simulation_study",
        "n or regressors": digest([blank]),
        "params": given,
        "level": level,
    }
    # The number of replications is no setting, so that a study can be extended.
    saved = Checkpoint(checkpoint, {**settings, **plan.asked}, plan.placement)
    model = _ordered(model, given, blank.days)
    job, warm_up = (
        StudyJob(model, plan, blank, given, level, replications),
        plan.sampler.warm_up(model, effort.warmup),
    )
    with progress_of(progress, replications, effort.draws) as bars:
        scores = running.run(job, range(replications), warm_up, effort, plan.placement, saved, bars)
    in_order = [scores[number] for number in range(replications)]
    return Study.from_scores(model, blank.days, level, given is None, labels, in_order).with_warnings()
