"""`svjax.fit`: check the input, warm up, sample, and hand back a `Fit`."""

import sys
from typing import Any

import numpy as np
from tqdm import tqdm

from svjax.exceptions import InputError, check_choice, check_count, check_flag, check_seed, warn
from svjax.inference.choice import choose_sampler
from svjax.inference.memory import check_memory
from svjax.inference.preparation import prepare_data
from svjax.inference.runner import END, Arrays, Runner, Segment
from svjax.inference.runtime import Clock, float64
from svjax.inference.samplers.base import PILOT_CHAINS, Sampler
from svjax.models.base import Model
from svjax.models.returns import ReturnsModel
from svjax.results.daily import summarise_daily
from svjax.results.fit import Fit
from svjax.results.health import has_converged

# Daily summaries rest on about this many evenly spaced paths, however long the run.
_SUMMARY_PATHS = 1000
_MAX_DOUBLINGS = 4


def _thinning(chains: int, draws: int) -> int:
    return min(draws, max(1, chains * draws // _SUMMARY_PATHS))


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


def fit(
    model: Model,
    y: Any,
    *,
    x: Any = None,
    w: Any = None,
    measured: Any = None,
    sampler: str | Sampler | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    zeros: str = "keep",
    keep_paths: bool = False,
    checkpoint: None = None,
    **unknown: Any,
) -> Fit:
    """Draw from the exact posterior of `model` given the returns `y`.

    Args:
        y: a list, an array or a pandas Series. NaN marks a missing day.
        x, w, measured: regressors for the mean and for the volatility, and a second measurement.
        sampler: a name, or an object from `svjax.samplers`. By default, the fastest for the model.
        warmup: draws discarded from each chain.
        draws: draws kept from each chain. By default, the sampler's usual number, doubled up to four
            times while R-hat is above 1.01 or a parameter has too few effective draws.
        progress: show a progress bar. By default, only on a terminal.
        zeros: "keep" exact zero returns, or treat them as "missing".
        keep_paths: keep every draw of the log variance, in `Fit.paths`.
    """
    for name in unknown:
        check_choice("option", name, fit.__kwdefaults__ or ())
    if checkpoint is not None:
        raise InputError("this version cannot write checkpoints; save the finished fit with Fit.save")
    chains, seed = check_count("chains", chains), check_seed(seed)
    keep_paths = check_flag("keep_paths", keep_paths)
    progress = (
        sys.stderr is not None and sys.stderr.isatty()
        if progress is None
        else check_flag("progress", progress)
    )
    data = prepare_data(model, y, zeros, x=x, w=w, measured=measured)
    sampler = choose_sampler(model, data, sampler)
    if keep_paths and not isinstance(model, ReturnsModel):
        raise InputError(f"{model} would ignore keep_paths: it has no log variance")
    # With every path kept, a longer run could outgrow the memory that was checked for.
    doublings = _MAX_DOUBLINGS if draws is None and not keep_paths else 0
    warmup = sampler.default_warmup if warmup is None else check_count("warmup", warmup, 0)
    draws = sampler.default_draws if draws is None else check_count("draws", draws)
    thin = 1 if keep_paths else _thinning(chains, draws)
    check_memory(chains, draws, model.space(data).size, data.days, chains * (draws // thin))

    clock, warming = Clock(), max(chains, PILOT_CHAINS) if sampler.tunes else chains
    total = warming * warmup + chains * draws
    with (
        float64(),
        tqdm(total=total, desc="warm-up", unit=" draws", disable=not progress, leave=False) as bar,
    ):
        runner = Runner(seed, data.days, clock, bar.update)
        with clock.phase("warmup"):
            kernel, states = sampler.warm_up(runner, model, data, warming, warmup)
        bar.set_description("sampling")
        with clock.phase("sampling"):
            run = runner.run(kernel, states[:chains], draws, thin)
        for _ in range(doublings):
            if has_converged(run.params, sampler.wanted_ess):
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
    result = Fit(
        model=model,
        data=data,
        sampler=sampler,
        seed=seed,
        warmup=warmup,
        draws={name: run.params[name] for name in model.space(data).names},
        sample_stats=run.stats,
        daily=daily,
        paths=run.daily.get("h") if keep_paths else None,
        ends=ends,
        thin=thin,
        timings=clock.seconds,
    )
    for doubt in result.doubts():
        warn(doubt)
    return result
