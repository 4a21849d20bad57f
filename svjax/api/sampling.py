"""From checked series to their posteriors."""

from __future__ import annotations

import hashlib
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from svjax.api.plan import Plan
from svjax.data.series import Data
from svjax.diagnostics.summaries import daily_columns, weighted_daily_columns
from svjax.engine import running
from svjax.engine.batch import Batch, Kept, Problems, is_host, joined, stacked, take, to_host
from svjax.engine.chains import Chains, key_words
from svjax.engine.checkpoint import Checkpoint, open_checkpoint
from svjax.engine.running import progress_of
from svjax.engine.stages import Verdict
from svjax.exceptions import InputError
from svjax.likelihood.maximum import ordered_for
from svjax.migrations import plan_for_inherited, with_old_draws
from svjax.models.base import Model, Outcome
from svjax.models.starts import starting_points
from svjax.results.doubts import judge_chains, mode_doubts, overruling_prior_doubts, prior_doubts
from svjax.results.posterior import Posterior
from svjax.runtime.precision import JaxDevice
from svjax.runtime.programs import Runner
from svjax_kernels.mcmc.chain import END
from svjax_kernels.mcmc.summaries import summarise_paths
from svjax_kernels.pytrees import AnyArray


def digest(datasets: Iterable[Data]) -> str:
    total = hashlib.sha256()
    for data in datasets:
        for name, values in {"y": data.y, **data.extras}.items():
            total.update(f"{name}{values.shape}".encode())
            total.update(np.nan_to_num(values.to_numpy(), nan=np.inf).astype("<f8").tobytes())
        for signature in data.code_fingerprint[:1]:
            total.update(f"{signature:.8g}".encode())
    return total.hexdigest()


def _as_posterior(
    model: Model, data: Data, plan: Plan, outcome: Outcome, resumable: tuple | None
) -> Posterior:
    outcome = model.identify(outcome, data)
    parts: dict[str, Any] = {
        **outcome,
        "daily": pd.DataFrame(outcome["daily"], data.y.index),
        "run_doubts": (*outcome.get("run_doubts", ()), *plan.sampler.doubts(outcome["sample_stats"])),
    }
    parts["last_state"] = parts.pop("ends")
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
    code = [f"{signature:.8g}" for data in datasets for signature in data.code_fingerprint[1:]]
    code += plan.sampler.code_fingerprint(model, datasets[0]) if path is not None else []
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
            ordered = ordered_for(model.settled(data), data)
            days = plan.length(model, data.days)
            problem = plan.target or ordered.target(data, days), starting_points(ordered, data, plan.start)
        except InputError as error:
            found[number] = str(error)
            continue
        leaves, structure = jax.tree.flatten(problem)
        inherited = number if number in checkpoint.inherited else None
        groups[ordered, days, inherited, structure, tuple(leaf.shape for leaf in leaves)][number] = problem
    with progress_of(plan.options.progress, len(datasets), plan.lengths.draws) as bars:
        for (ordered, days, inherited, *_), problems in groups.items():
            old = checkpoint.inherited.get(inherited)
            size = max([days, *(shape[0] for shape in next(iter(problems.values()))[0].latent_shapes)])
            job = ObservedJob(
                ordered, plan_for_inherited(plan, old), size, problems, {n: datasets[n] for n in problems}
            )
            warm_up = plan.sampler.warm_up(ordered, datasets[next(iter(problems))], plan.lengths.warmup)
            outcomes = running.run(
                job, list(problems), warm_up, job.plan.lengths, plan.placement, checkpoint, bars
            )
            for number, outcome in outcomes.items():
                if "failure" in outcome:
                    found[number] = outcome["failure"]
                    continue
                outcome = with_old_draws(outcome, old, plan, plan.lengths.draws) if old else outcome
                resumable = None if old else job.resumable.get(number)
                found[number] = _as_posterior(ordered, datasets[number], plan, outcome, resumable)
    return [found[number] for number in range(len(datasets))]


def draw_posterior(model: Model, data: Data, plan: Plan) -> Posterior:
    (posterior,) = draw_posteriors(model, [data], plan)
    if isinstance(posterior, str):
        raise InputError(posterior)
    return posterior


# The engine's job for observed series: their targets going in, and their draws and summaries coming out.

_SPAN = 256  # days


@dataclass(frozen=True)
class ObservedJob:
    model: Model
    plan: Plan
    days: int  # with the padding, in all of a series' log variances together
    problems_by_number: dict[int, tuple[Any, Any]]  # a target and its starting points
    datasets: dict[int, Data]
    resumable: dict[int, tuple] = field(default_factory=dict)  # filled in for a lone series

    def problems(self, numbers: np.ndarray, device: JaxDevice, runner: Runner) -> Problems:
        words = key_words([self.datasets[number].stream(self.plan.options.seed) for number in numbers])
        return words, *self.plan.placement.lowered(stacked([self.problems_by_number[n] for n in numbers]))

    def judge(self, batch: Batch, chains: Chains, kept: Kept, can_go_on: bool) -> Verdict:
        params = to_host(kept["params"])
        lengths = chains.lengths
        verdicts = np.zeros((batch.width, 2), bool)
        ends = to_host(kept["ends"].get(END)) if self.model.inputs.is_panel else None
        for row in batch.live if can_go_on else []:
            data = self.datasets[int(batch.series["number"][row])]
            thin = lengths.thin << batch.stage.doublings
            space = self.problems_by_number[int(batch.series["number"][row])][0].space
            judged = self.model.monitored(data, take(space.free(params), row), take(ends, row), thin)
            verdicts[row] = judge_chains(judged, self.plan.wanted_ess, lengths.superchains)
        return Verdict(
            verdicts[:, 0],
            verdicts[:, 1],
            _Collector(self, batch, chains, {**kept, "params": params}).results,
        )


def _widened(values: np.ndarray) -> np.ndarray:
    return values.astype({"f": np.float64, "i": np.int64}.get(values.dtype.kind, values.dtype))


def _by_day(paths: dict[str, AnyArray]) -> dict[str, AnyArray]:
    """From (series, chain, draw, day) to (series, day, path)."""
    return {name: v.reshape(len(v), -1, v.shape[-1]).swapaxes(1, 2) for name, v in paths.items()}


def _summaries(paths: dict[str, AnyArray]) -> dict[str, AnyArray]:
    return summarise_paths(_by_day(paths))


@dataclass
class _Collector:
    job: ObservedJob
    batch: Batch
    chains: Chains
    kept: dict[str, Any]

    @property
    def _keeps_panel(self) -> bool:
        """Its covariance on any day needs the paths themselves."""
        return self.job.model.inputs.is_panel

    @cached_property
    def _on_the_host(self) -> dict[str, np.ndarray]:
        return to_host(self.kept["paths"])

    def _in_spans(self, paths: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """One series' summaries on the host, a few days at a time so that the work stays in each core's cache."""

        def of_span(first: int) -> dict[str, np.ndarray]:
            span = _by_day(take(paths, np.s_[..., first : first + _SPAN]))
            return summarise_paths({name: np.ascontiguousarray(values[0]) for name, values in span.items()})

        days = max((values.shape[-1] for values in paths.values()), default=1)
        pool = self.chains.pool
        return joined(list((pool.map if pool else map)(of_span, range(0, days, _SPAN))), 0)

    def _daily(self, rows: np.ndarray, stats: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
        paths = self.kept["paths"]
        lengths = self.chains.lengths
        if self._keeps_panel:
            return [{} for _ in rows]
        if "log_weight" in stats:
            thin = lengths.path_thin << self.batch.stage.doublings
            log_weights = stats["log_weight"][:, : lengths.path_chains, thin - 1 :: thin]
            return [weighted_daily_columns(self._on_the_host["h"][row], log_weights[row]) for row in rows]
        if is_host(self.chains.devices[0]):
            return [daily_columns(self._in_spans(take(paths, np.s_[row : row + 1]))) for row in rows]
        summaries = to_host(self.chains.in_place(_summaries, paths))
        return [daily_columns(take(summaries, row)) for row in rows]

    def _paths(self, row: int, days: int) -> np.ndarray:
        """Several volatilities get a last axis."""
        names = ["h", *(f"h {place}" for place in range(1, len(self.job.model.volatility_names)))]
        paths = [self._on_the_host[name][row, ..., :days] for name in names]
        return paths[0] if len(paths) == 1 else np.stack(paths, axis=-1)

    def results(self, rows: np.ndarray) -> list[Outcome]:
        job = self.job
        batch = self.batch
        seconds = self.chains.runner.seconds
        start = time.perf_counter() - seconds["compile"]
        stats, ends, modes = to_host((self.kept["stats"], self.kept["ends"], batch.tunings.modes))
        dailies = self._daily(rows, stats)
        outcomes: list[Outcome] = []
        summarising = (time.perf_counter() - seconds["compile"] - start) / len(rows)
        for row, daily in zip(rows, dailies, strict=True):
            number = int(batch.series["number"][row])
            data = job.datasets[number]
            names = job.problems_by_number[number][0].space.names
            draws = {name: _widened(self.kept["params"][name][row]) for name in names}
            if not all(np.isfinite(values).all() for values in draws.values()):
                outcomes.append({"failure": "its draws are not finite"})
                continue
            draws |= {name: values[row] for name, values in self.kept["params"].items() if name not in names}
            if len(job.datasets) == 1 and job.plan.placement.double:
                job.resumable[number] = self.chains.resumable(batch)
            timings = {
                phase: float(batch.series[f"{phase} seconds"][row]) for phase in self.chains.runner.seconds
            }
            timings["sampling"] += summarising
            is_thinned = job.plan.keep_thinned_paths or self._keeps_panel
            paths = self._paths(row, data.days) if job.plan.options.keep_paths or is_thinned else None
            outcomes.append(
                {
                    "warmup": int(batch.series["warmup"][row]),
                    "draws": draws,
                    "sample_stats": {name: _widened(values[row]) for name, values in stats.items()},
                    "daily": {name: column[: data.days] for name, column in daily.items()},
                    "paths": paths,
                    "ends": _widened(ends[END][row]) if ends else None,
                    "thin": self.chains.lengths.thin << batch.stage.doublings,
                    "timings": timings,
                    "run_doubts": mode_doubts(job.model, data, draws, take(modes, row)) if modes else [],
                }
            )
            if is_thinned:
                outcomes[-1]["path_thin"] = self.chains.lengths.path_thin << batch.stage.doublings
                outcomes[-1]["padded"] = self.kept["paths"]["h"].shape[-1]
        return outcomes
