"""From checked series to their posteriors."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from svjax.api.runs.outcomes import ObservedJob
from svjax.api.runs.plan import Plan
from svjax.data.series import Data
from svjax.engine import running
from svjax.engine.checkpoint import Checkpoint, open_checkpoint
from svjax.engine.progress import progress_of
from svjax.exceptions import InputError
from svjax.likelihood.ordering import ordered_for
from svjax.migrations import plan_for_inherited, with_old_draws
from svjax.models.base import Model, Outcome
from svjax.models.starts import starting_points
from svjax.results.conflicts import overruling_prior_doubts, prior_doubts
from svjax.results.posterior import Posterior


def digest(datasets: Iterable[Data]) -> str:
    total = hashlib.sha256()
    for data in datasets:
        for name, values in {"y": data.y, **data.extras}.items():
            total.update(f"{name}{values.shape}".encode())
            total.update(np.nan_to_num(values.to_numpy(), nan=np.inf).astype("<f8").tobytes())
        for signature in data.signatures[:1]:
            total.update(f"{signature:.8g}".encode())
    return total.hexdigest()


def _as_posterior(model: Model, data: Data, plan: Plan, outcome: Outcome, resumable: Any) -> Posterior:
    outcome = model.identify(outcome, data)
    parts: dict[str, Any] = {
        **outcome,
        "daily": pd.DataFrame(outcome["daily"], data.y.index),
        "run_doubts": (*outcome.get("run_doubts", ()), *plan.sampler.doubts(outcome["sample_stats"])),
    }
    if not prior_doubts(model, data, parts["draws"], parts["daily"]):
        parts["run_doubts"] += tuple(overruling_prior_doubts(model, data, parts["draws"]))
    return Posterior(
        model=model,
        data=data,
        sampler=plan.sampler,
        seed=plan.options.seed,
        zeros_are=plan.options.zeros,
        superchains=plan.lengths.superchains,
        resumable=resumable,
        device=plan.placement.devices[0].platform,
        **parts,
    )


def draw_posteriors(
    model: Model,
    datasets: Sequence[Data],
    plan: Plan,
    call: str = "fit",
) -> list[Posterior | str]:
    """For each series its posterior, or the reason why it has none. Series of one shape share their batches."""
    path = plan.options.checkpoint
    code = [f"{signature:.8g}" for data in datasets for signature in data.signatures[1:]]
    code += plan.sampler.signatures(model, datasets[0]) if path is not None else []
    settings = {"call": call, "data": digest(datasets), **plan.asked}
    with open_checkpoint(path, settings, plan.placement, code) as checkpoint:
        if not checkpoint.centres_regressions:
            datasets = [replace(data, centres_regressions=False) for data in datasets]
        return _draw_in_groups(model, datasets, plan, checkpoint)


def _draw_in_groups(
    model: Model, datasets: Sequence[Data], plan: Plan, checkpoint: Checkpoint
) -> list[Posterior | str]:
    if checkpoint.was_format_1 and model.needs_ordering:
        model = replace(model, ordered_by="mean")  # type: ignore[call-arg]
    found: dict[int, Posterior | str] = {}
    groups: dict[Any, dict[int, Any]] = defaultdict(dict)
    for number, data in enumerate(datasets):
        try:
            plan.placement.check_data(data)
            own = ordered_for(model, data)
            days = plan.length(model, data.days)
            problem = own.target(data, days), starting_points(own, data, plan.start)
        except InputError as error:
            found[number] = str(error)
            continue
        leaves, structure = jax.tree.flatten(problem)
        inherited = number if number in checkpoint.inherited else None
        groups[own, days, inherited, structure, tuple(leaf.shape for leaf in leaves)][number] = problem
    with progress_of(plan.options.progress, len(datasets), plan.lengths.draws) as bars:
        for (own, days, inherited, *_), problems in groups.items():
            old = checkpoint.inherited.get(inherited)
            size = max([days, *(shape[0] for shape in next(iter(problems.values()))[0].latent_shapes)])
            job = ObservedJob(
                own, plan_for_inherited(plan, old), size, problems, {n: datasets[n] for n in problems}
            )
            warm_up = plan.sampler.warm_up(own, datasets[next(iter(problems))], plan.lengths.warmup)
            outcomes = running.run(
                job, list(problems), warm_up, job.plan.lengths, plan.placement, checkpoint, bars
            )
            for number, outcome in outcomes.items():
                if "failure" in outcome:
                    found[number] = outcome["failure"]
                    continue
                outcome = with_old_draws(outcome, old, plan, plan.lengths.draws) if old else outcome
                resumable = None if old else job.resumable.get(number)
                found[number] = _as_posterior(own, datasets[number], plan, outcome, resumable)
    return [found[number] for number in range(len(datasets))]


def draw_posterior(model: Model, data: Data, plan: Plan) -> Posterior:
    (posterior,) = draw_posteriors(model, [data], plan)
    if isinstance(posterior, str):
        raise InputError(posterior)
    return posterior
