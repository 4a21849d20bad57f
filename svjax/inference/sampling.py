"""A run from checked data to a `Fit`: warm up, sample, and go on while the draws fall short."""

import sys
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from tqdm import tqdm

from svjax.data.series import Data
from svjax.exceptions import InputError, check_count, check_flag, check_seed
from svjax.inference.choice import choose_sampler
from svjax.inference.memory import check_memory
from svjax.inference.runner import END, Arrays, Runner, Segment
from svjax.inference.runtime import Clock, float64
from svjax.inference.samplers.base import PILOT_CHAINS, Sampler
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.models.returns import ReturnsModel
from svjax.results.daily import summarise_daily
from svjax.results.fit import Fit
from svjax.results.health import MIN_ESS, has_converged

# Daily summaries rest on about this many evenly spaced paths, however long the run.
_SUMMARY_PATHS = 1000
_MAX_DOUBLINGS = 4


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """By default it shows only on a terminal."""
    shown = (
        sys.stderr is not None and sys.stderr.isatty()
        if progress is None
        else check_flag("progress", progress)
    )
    return tqdm(disable=not shown, leave=False, **options)


@dataclass(frozen=True)
class Plan:
    sampler: Sampler
    chains: int
    warmup: int
    draws: int
    thin: int
    doublings: int
    wanted_ess: int
    seed: int
    keep_paths: bool
    zeros: str
    start: Values | None  # from an earlier fit, which shortens the run
    padded: int | None = None  # a length to pad to, in place of the usual one

    @classmethod
    def checked(
        cls,
        model: Model,
        data: Data,
        sampler: Any,
        chains: int,
        warmup: int | None,
        draws: int | None,
        seed: int,
        keep_paths: bool,
        zeros: str,
        earlier: Fit | None = None,
    ) -> Self:
        chains, sampler = check_count("chains", chains), choose_sampler(model, data, sampler)
        if check_flag("keep_paths", keep_paths) and not isinstance(model, ReturnsModel):
            raise InputError(f"{model} would ignore keep_paths: it has no log variance")
        # With every path kept, a longer run could outgrow the memory that was checked for.
        doublings = _MAX_DOUBLINGS + bool(earlier) if draws is None and not keep_paths else 0
        usual_warmup, usual_draws = sampler.default_warmup, sampler.default_draws
        if earlier:
            usual_warmup, usual_draws = usual_warmup // 4, usual_draws * 3 // 10
        warmup = usual_warmup if warmup is None else check_count("warmup", warmup, 0)
        draws = usual_draws if draws is None else check_count("draws", draws)
        thin = 1 if keep_paths else min(draws, max(1, chains * draws // _SUMMARY_PATHS))
        check_memory(chains, draws, model.space(data).size, data.days, chains * (draws // thin))
        wanted, start = (MIN_ESS, earlier.typical_values()) if earlier else (sampler.wanted_ess, None)
        return cls(
            sampler,
            chains,
            warmup,
            draws,
            thin,
            doublings,
            wanted,
            check_seed(seed),
            keep_paths,
            zeros,
            start,
        )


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


def draw_posterior(model: Model, data: Data, plan: Plan, progress: bool | None) -> Fit:
    sampler, chains, draws, thin = plan.sampler, plan.chains, plan.draws, plan.thin
    clock, warming = Clock(), max(chains, PILOT_CHAINS) if sampler.tunes else chains
    with (
        float64(),
        progress_bar(
            progress, total=warming * plan.warmup + chains * draws, desc="warm-up", unit=" draws"
        ) as bar,
    ):
        runner = Runner(plan.seed, data.days, clock, bar.update, plan.start, plan.padded)
        with clock.phase("warmup"):
            kernel, states = sampler.warm_up(runner, model, data, warming, plan.warmup)
        bar.set_description("sampling")
        with clock.phase("sampling"):
            run = runner.run(kernel, states[:chains], draws, thin)
        for _ in range(plan.doublings):
            if has_converged(run.params, plan.wanted_ess):
                break
            bar.total += chains * draws
            with clock.phase("sampling"):
                run = _extended(runner, kernel, run, draws, thin)
            draws, thin = 2 * draws, 2 * thin
        with clock.phase("sampling"):
            log_weights = run.stats["log_weight"][:, thin - 1 :: thin] if "log_weight" in run.stats else None
            ends = run.daily.pop(END, None)
            daily = summarise_daily(run.daily, data.y.index, log_weights)
    run.stats.pop("coordinates", None)
    return Fit(
        model=model,
        data=data,
        sampler=sampler,
        seed=plan.seed,
        warmup=plan.warmup,
        zeros_are=plan.zeros,
        draws={name: run.params[name] for name in model.space(data).names},
        sample_stats=run.stats,
        daily=daily,
        paths=run.daily["h"] if plan.keep_paths else None,
        ends=ends,
        thin=thin,
        timings=clock.seconds,
        resumable=(kernel, run.states[:PILOT_CHAINS]),
    )
