"""`svjax.simulation_study`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from svjax.api.campaign import run_campaign
from svjax.api.plan import Plan
from svjax.api.sampling import Outcome, as_fit
from svjax.data.series import Data, check_informative, to_series
from svjax.engine.checkpoint import Checkpoint, digest
from svjax.engine.placement import Placement
from svjax.exceptions import InputError, check_choice, check_count, check_number, check_seed
from svjax.models.base import Model
from svjax.models.parameters import Values, by_label
from svjax.models.preparation import blank_data, check_model, with_extras
from svjax.results.study import RANKED_DRAWS, Study
from svjax.samplers.base import Sampler


def _simulated(model: Model, blank: Data, truth: Values, seed: int) -> Data:
    free = {p.name: truth[p.name] for p in model.free_parameters(blank)}
    run = model.simulate(free, blank.days, **blank.extras, seed=seed)  # type: ignore[attr-defined]
    y = to_series(run.y, "the simulated series")
    check_informative(y)
    extras = {name: values.set_axis(y.index) for name, values in blank.extras.items()}
    return with_extras(model, y, {**extras, "measured": getattr(run, "measured", None)})


def _scores(
    model: Model, data: Data, plan: Plan, truth: Values, level: float, outcome: Outcome
) -> dict[str, Any]:
    fit = as_fit(model, data, plan, outcome)
    parameters, table = model.free_parameters(data), fit.summary(level=level)
    true = by_label(parameters, truth)
    spaced = by_label(parameters, fit.picked(fit.spaced_places(RANKED_DRAWS)))
    return {
        "truth": np.array(list(true.values())),
        **{
            name: table[name].to_numpy() for name in ("mean", "sd", "lower", "upper", "r_hat", "inefficiency")
        },
        "ess": table[["ess_bulk", "ess_tail"]].min(axis=1).to_numpy(),
        "rank": np.array([np.sum(spaced[label] < value) for label, value in true.items()]),
        "seconds": np.full(len(table), fit.timings["sampling"]),
    }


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
    check_model(model)
    replications, level = check_count("replications", replications, 2), check_number("level", level, 0, 1)
    blank, placement = blank_data(model, n, x=x, w=w), Placement.found(precision, batch)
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
        "seed": check_seed(seed),
    }
    plan = Plan.checked(model, blank, **run, zeros="keep", brief=True)
    plan = replace(plan, thin=plan.draws)  # nothing daily is scored

    def replication(number: int) -> Any:
        generator = np.random.default_rng([seed, number])
        seeds = generator.integers(2**62, size=2).tolist()
        truth = model.draw_from_prior(blank, generator, 1)[0] if given is None else given
        data = _simulated(model, blank, truth, seeds[0])
        data, own = replace(data, priors_from=blank if given is None else None), replace(plan, seed=seeds[1])
        return data, own, partial(_scores, model, data, own, truth, level)

    settings = {
        "call": "simulation_study",
        "n or regressors": digest([blank]),
        "params": given,
        "level": level,
    }
    tasks = {str(number): partial(replication, number) for number in range(replications)}
    # The number of replications is no setting, so that a study can be extended.
    saved = Checkpoint(checkpoint, {**settings, **plan.asked}, placement)
    scores = run_campaign(model, tasks, plan.warming_chains, placement, saved, progress)
    return Study.from_scores(
        model, blank.days, level, given is None, labels, list(scores.values())
    ).with_warnings()
