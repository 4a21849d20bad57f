"""A run from checked data to a `Fit`: warm up, sample, and go on while the draws fall short."""

import sys
from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from svjax.api.plan import Plan
from svjax.data.series import Data
from svjax.diagnostics.daily import summarise_daily
from svjax.engine.batching import Batcher
from svjax.engine.checkpoint import Checkpoint, Journal, digest
from svjax.engine.placement import Placement
from svjax.engine.runner import PILOT_CHAINS, Engine, Runner, Segment
from svjax.engine.stretch import END, Arrays
from svjax.exceptions import check_flag
from svjax.models.base import Model
from svjax.results.health import has_converged
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64

# What a run found, as plain values and arrays, so that it can be saved or sent to another host.
Outcome = dict[str, Any]


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """By default it shows only on a terminal."""
    shown = (
        sys.stderr is not None and sys.stderr.isatty()
        if progress is None
        else check_flag("progress", progress)
    )
    return tqdm(disable=not shown, leave=False, **options)


def _joined(first: Arrays, second: Arrays) -> Arrays:
    return {name: np.concatenate([first[name], second[name]], axis=1) for name in first}


def _extended(runner: Runner, kernel: Any, run: Segment, draws: int, thin: int) -> Segment:
    """The run with as many draws again, and no more paths than before."""
    more = runner.run(kernel, run.states, draws, 2 * thin, after=draws)
    earlier = {name: paths[:, 1::2] for name, paths in run.daily.items()}
    return Segment(
        more.states,
        _joined(run.params, more.params),
        _joined(run.stats, more.stats),
        _joined(earlier, more.daily),
    )


def run_chains(
    model: Model,
    data: Data,
    plan: Plan,
    engine: Engine,
    report: Callable[[int], Any],
    journal: Journal | None,
    announce: Callable[[int], Any] = lambda _: None,
) -> tuple[Outcome, Any]:
    """Also gives the kernel with its states. `announce` hears of the draws that each stretch of sampling adds."""
    chains, draws, thin = plan.chains, plan.draws, plan.thin
    runner = Runner(plan.seed, data.days, engine, report, journal, plan.start, plan.padded, plan.superchains)
    clock = runner.clock
    with float64():
        with clock.phase("warmup"):
            kernel, states = plan.sampler.warm_up(runner, model, data, plan.warming_chains, plan.warmup)
        announce(0)
        with clock.phase("sampling"):
            run = runner.run(kernel, states[:chains], draws, thin)
        for _ in range(plan.doublings):
            if has_converged(run.params, plan.wanted_ess, plan.superchains):
                break
            announce(chains * draws)
            with clock.phase("sampling"):
                run = _extended(runner, kernel, run, draws, thin)
            draws, thin = 2 * draws, 2 * thin
    with clock.phase("sampling"):
        log_weights = run.stats["log_weight"][:, thin - 1 :: thin] if "log_weight" in run.stats else None
        ends = run.daily.pop(END, None)
        daily = summarise_daily(run.daily, data.y.index, log_weights)
    run.stats.pop("coordinates", None)
    outcome = {
        "warmup": plan.warmup,
        "draws": {name: run.params[name] for name in model.space(data).names},
        "sample_stats": run.stats,
        "daily": {name: column.to_numpy() for name, column in daily.items()},
        "paths": run.daily["h"] if plan.keep_paths else None,
        "ends": ends,
        "thin": thin,
        "timings": clock.seconds,
    }
    return outcome, (kernel, run.states[:PILOT_CHAINS]) if engine.placement.double else None


def as_fit(model: Model, data: Data, plan: Plan, outcome: Outcome, resumable: Any = None) -> Posterior:
    return Posterior(
        model=model,
        data=data,
        sampler=plan.sampler,
        seed=plan.seed,
        zeros_are=plan.zeros,
        superchains=plan.superchains,
        resumable=resumable,
        **{**outcome, "daily": pd.DataFrame(outcome["daily"], data.y.index)},
    )


def draw_posterior(
    model: Model,
    data: Data,
    plan: Plan,
    progress: bool | None,
    placement: Placement | None = None,
    path: str | PathLike[str] | None = None,
) -> Posterior:
    placement = placement or Placement.found()
    placement.check_data(data)
    checkpoint = Checkpoint(path, {"call": "fit", "data": digest([data]), **plan.asked}, placement)
    if "fit" in checkpoint.results:
        return as_fit(model, data, plan, checkpoint.results["fit"])
    total = plan.warming_chains * plan.warmup + plan.chains * plan.draws
    with (
        checkpoint.saved_on_exit(),
        progress_bar(progress, total=total, desc="warm-up", unit=" draws") as bar,
    ):

        def report(count: int) -> None:
            bar.update(count)
            checkpoint.touch()

        def announce(more: int) -> None:
            bar.total += more
            bar.set_description("sampling")

        engine = Batcher(placement, -(-plan.warming_chains // placement.hosts))
        outcome, resumable = run_chains(
            model, data, plan, engine, report, checkpoint.journal("fit"), announce
        )
        # Several hosts keep their journals: one that skipped to the end would leave the others waiting for it.
        if placement.hosts == 1:
            checkpoint.finish("fit", outcome)
    return as_fit(model, data, plan, outcome, resumable)
