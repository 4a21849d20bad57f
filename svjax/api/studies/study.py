"""`svjax.simulation_study`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from svjax.api.runs.plan import Plan, RunOptions
from svjax.api.runs.sampling import digest
from svjax.api.studies.designs import lengths_of, ordered, true_values
from svjax.api.studies.replications import StudyJob, Truth, series_number
from svjax.data.series import Data, check_informative
from svjax.engine import running
from svjax.engine.batch import RunLength
from svjax.engine.checkpoint import began_before_format_3, open_checkpoint
from svjax.engine.progress import progress_of
from svjax.exceptions import InputError, check_choice, check_count, check_number
from svjax.models.base import Model
from svjax.models.parameters import by_label
from svjax.models.preparation import blank_data, check_one_series
from svjax.results.study import Study, tabulated
from svjax.runtime.devices import Device
from svjax.samplers.base import Sampler
from svjax.samplers.choice import choose_sampler
from svjax_kernels.capabilities import CanSimulate

_SCORED_PATHS = 300


def _check_models(model: Model, source: Model, from_prior: bool) -> None:
    for own in (model, source):
        check_one_series(own, "simulation_study")
    if not isinstance(source.process, CanSimulate):
        raise InputError(
            "a Custom model gives only a density, so a study cannot simulate from it; give it simulate=, or pass "
            "true_model="
        )
    if source.inputs.kind == "variance" and from_prior:
        raise InputError("HAR's priors allow series that explode, so a study of it needs params")
    if "measured" in model.inputs.required and model.chosen_options().get(
        "measurement"
    ) != source.chosen_options().get("measurement"):
        raise InputError(f"{model} needs a second measurement that {source} does not give")


def _blanks(model: Model, source: Model, n: int | None, regressors: dict[str, Any]) -> tuple[Data, Data]:
    """Each model gets the regressors that it takes. Those that neither takes are refused."""
    fitted, true = (
        blank_data(
            own,
            n,
            **{
                name: v
                for name, v in regressors.items()
                if name in own.inputs.extras or name not in other.inputs.extras
            },
        )
        for own, other in ((model, source), (source, model))
    )
    if fitted.days != true.days:
        raise InputError("only one of the two models takes these regressors, so n must be given")
    check_informative(fitted.y)
    return fitted, true


def _kept(lengths: RunLength, scores_paths: bool) -> RunLength:
    thin = min(max(lengths.chains * lengths.draws // _SCORED_PATHS, 1), lengths.draws)
    return replace(lengths, thin=thin, path_thin=thin) if scores_paths else replace(lengths, thin=0)


def simulation_study(
    model: Model,
    params: Mapping[str, Any] | pd.DataFrame | str | None = None,
    *,
    n: int | Sequence[int] | None = None,
    true_model: Model | None = None,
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
    device: Device = "auto",
    **unknown: Any,
) -> Study:
    """Simulate `replications` series for each design and length, fit `model` to each, and score it against the truth.

    Args:
        params: the true values; or a DataFrame of designs, with a row of them each; or None or "prior", to draw them
            afresh from the priors for each series. Priors that follow the data's scale are then held at a scale of 1,
            in the fits too.
        n: the days in a series, or a list of such. By default one for each row of the regressors, or else 1,000.
        true_model: the model to simulate from, if it is not the fitted one. `params` are then its own.
        level: of the intervals whose coverage is reported.
        draws: by default, each fit stops at 400 effective draws. The other options are those of `fit`.
    """
    for option in unknown:
        check_choice("option", option, simulation_study.__kwdefaults__ or ())
    source = model if true_model is None else true_model
    from_prior = params is None or isinstance(params, str)
    _check_models(model, source, from_prior)
    replications = check_count("replications", replications, 2)
    level = check_number("level", level, 0, 1)
    has_lengths = isinstance(n, Iterable)
    is_grid = isinstance(params, pd.DataFrame) or has_lengths
    blanks = [_blanks(model, source, days, {"x": x, "w": w}) for days in lengths_of(n)]
    if began_before_format_3(checkpoint):
        blanks = [
            (replace(a, centres_regressions=False), replace(b, centres_regressions=False)) for a, b in blanks
        ]
    free = model.free_parameters(blanks[0][0])
    designs = true_values(source, params, blanks[0][1])
    if not (labels := list(by_label(free, {p.name: np.zeros(p.shape) for p in free}))):
        raise InputError(f"{model} has no free parameter to score")
    options = RunOptions(
        sampler=sampler,
        chains=chains,
        warmup=warmup,
        draws=draws,
        seed=seed,
        device=device,
        zeros="keep",
        precision=precision,
        batch=batch,
    )
    longest = max((blank for blank, _ in blanks), key=lambda blank: blank.days)
    plan = Plan.checked(model, longest, options, brief=True, series=replications * len(designs))
    for blank, _ in blanks:
        choose_sampler(model, blank, plan.sampler)
    # The number of replications is no setting, so that a study can be extended.
    settings = {
        "call": "simulation_study",
        "n or regressors": digest(blank for blank, _ in blanks),
        "params": list(designs.values()) if is_grid else designs[0],
        "level": level,
        **({} if true_model is None else {"true_model": true_model.to_plain()}),
        **plan.asked,
    }
    code = [] if checkpoint is None else plan.sampler.signatures(model, blanks[0][0])
    fitted = ordered(model, designs if source == model else {}, blanks[0][0])
    scores = dict[Any, Any]()
    source = fitted if source == model else ordered(source, designs, blanks[0][1])
    with (
        open_checkpoint(checkpoint, settings, plan.placement, code) as saved,
        progress_of(progress, replications * len(designs) * len(blanks), plan.lengths.draws) as bars,
    ):
        for place, (blank, true_blank) in enumerate(blanks):
            numbers = {
                (design, blank.days, replication): series_number(cell, replication)
                for cell, design in enumerate(designs, place * len(designs))
                for replication in range(replications)
            }
            truth = Truth(source, true_blank, list(designs.values()))
            job = StudyJob(fitted, plan, blank, truth, level, replications)
            lengths = _kept(
                plan.lengths, bool(model.volatility_names) and (is_grid or true_model is not None)
            )
            warm_up = plan.sampler.warm_up(fitted, blank, lengths.warmup)
            found = running.run(job, list(numbers.values()), warm_up, lengths, plan.placement, saved, bars)
            scores |= {key: found[number] for key, number in numbers.items()}
    in_order = {
        key: scores[key] for key in product(designs, (blank.days for blank, _ in blanks), range(replications))
    }
    table, failures = tabulated(in_order, labels, is_grid, from_prior and true_model is None)
    days = tuple(blank.days for blank, _ in blanks) if has_lengths else blanks[0][0].days
    doubts = tuple(plan.sampler.doubts({}))
    return Study(fitted, days, level, from_prior, table, failures, true_model, doubts).with_warnings()
