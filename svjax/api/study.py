"""`svjax.simulation_study`, and its result."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from svjax.api.plan import Plan, RunOptions
from svjax.api.replications import StudyJob, Truth, lengths_of, ordered, series_number, true_values
from svjax.api.sampling import digest
from svjax.data.labels import TableLike
from svjax.data.series import Data, check_informative
from svjax.engine import running
from svjax.engine.batch import RunLength
from svjax.engine.checkpoint import began_before_format_3, open_checkpoint
from svjax.engine.running import progress_of
from svjax.engine.samplers import Sampler, choose_sampler
from svjax.exceptions import InputError, check_choice, check_count, check_number, counted, warn_all
from svjax.models.base import Model, Outcome
from svjax.models.parameters import Values, by_label
from svjax.models.preparation import blank_data, check_one_series
from svjax.results.doubts import MAX_R_HAT, STUCK_R_HAT, r_hat_limit
from svjax.results.posterior import format_table
from svjax.runtime.devices import Device
from svjax_kernels.capabilities import CanSimulate
from svjax_kernels.mcmc.summaries import RANKED_DRAWS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The result of `svjax.simulation_study`.

_MAX_UNMIXED_SHARE = 0.02


def tabulated(
    scores: Mapping[tuple[Hashable, int, int], Outcome], labels: list[str], is_grid: bool, has_ranks: bool
) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """The replications' table and their failures, from their scores by design, length and number."""
    failures: dict[Hashable, str] = {
        key if is_grid else key[2]: scored["failure"] for key, scored in scores.items() if "failure" in scored
    }
    if not (kept := {key: scored for key, scored in scores.items() if "failure" not in scored}):
        raise InputError(f"no replication could be fitted; in the first, {next(iter(failures.values()))}")
    stacked = {
        name: np.stack([scored[name] for scored in kept.values()]) for name in next(iter(kept.values()))
    }
    of_path = {name.removeprefix("h "): stacked.pop(name) for name in list(stacked) if name.startswith("h ")}
    if of_path:
        labels = [*labels, "h"]
        stacked = {**stacked, **_errors(stacked)}
        absent = np.full((len(kept), 1), np.nan)
        stacked = {name: np.hstack([values, of_path.get(name, absent)]) for name, values in stacked.items()}
    keys = [(*key, label)[0 if is_grid else 2 :] for key in kept for label in labels]
    index = pd.MultiIndex.from_tuples(
        keys, names=["design", "n", "replication", "parameter"][-len(keys[0]) :]
    )
    table = pd.DataFrame({name: values.ravel() for name, values in stacked.items()}, index)
    return table if has_ranks else table.drop(columns="rank"), failures


def _errors(rows: Values) -> Values:
    covered = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    return {"squared_error": (rows["mean"] - rows["truth"]) ** 2, "covered": covered + 0 * rows["truth"]}


def _uniformity(ranks: pd.Series) -> float:
    """A chi-square test's p-value, with about five or more ranks expected in each bin."""
    bins = next((count for count in (20, 10, 5, 4) if len(ranks) >= 5 * count), 2)
    counts = np.bincount(ranks * bins // (RANKED_DRAWS + 1), minlength=bins)
    expected = len(ranks) / bins
    return float(special.chdtrc(bins - 1, np.sum((counts - expected) ** 2) / expected))


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Fits of simulated series, scored against the truth.

    Attributes:
        replications: a row for each replication and parameter, with the truth, the posterior and its diagnostics.
            A study of several designs or lengths has the levels `design` and `n` first, in every table.
        failures: for each replication that has no fit, the reason.
    """

    model: Model
    n: int | tuple[int, ...]
    level: float
    from_prior: bool
    replications: pd.DataFrame
    failures: dict[Any, str]
    true_model: Model | None = None
    sampler_doubts: tuple[str, ...] = ()
    r_hat_limit: float = MAX_R_HAT

    def _across(self, values: pd.Series, level: str) -> pd.Series:
        return values.groupby([name for name in values.index.names if name != level], sort=False)

    @property
    def ranks(self) -> pd.DataFrame:
        """The truth's rank among 99 posterior draws. It is uniform on 0 to 99 if the sampler is right."""
        if "rank" not in self.replications:
            raise InputError(
                'ranks are uniform only if the parameters are drawn from the prior: pass params="prior"'
            )
        return self.replications["rank"].dropna().astype(int).unstack(sort=False)

    def summary(self) -> pd.DataFrame:
        """A row for each parameter. Each `_se` column is the Monte Carlo standard error of the one before it.

        `bias` and `rmse` are the posterior mean's. `ess` is the smaller of the bulk's and the tail's. `rank_p`
        tests that the ranks are uniform. A study of several designs, or with a `true_model`, has a row "h" for the log
        variance, averaged over the days. A parameter that the true model lacks has no bias or coverage.
        """
        rows = self.replications
        errors = rows if "covered" in rows else _errors(rows)
        measures = {
            "bias": rows["mean"] - rows["truth"],
            "rmse": errors["squared_error"],
            "coverage": errors["covered"],
            **{name: rows[name] for name in ("r_hat", "ess", "inefficiency")},
            "ess_per_second": rows["ess"] / rows["seconds"],
        }
        columns = {}
        for name, values in measures.items():
            grouped = self._across(values, "replication")
            columns[name] = grouped.mean()
            columns[f"{name}_se"] = grouped.sem()
        columns["rmse"] = np.sqrt(columns["rmse"])
        columns["rmse_se"] /= 2 * columns["rmse"]
        if "rank" in rows:
            columns["rank_p"] = self._across(rows["rank"].dropna().astype(int), "replication").apply(
                _uniformity
            )
        return pd.DataFrame(columns, columns["bias"].index)

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Each parameter's bias and coverage, by design and length, with two standard errors."""
        from svjax.results import plots
        from svjax.results.check_plots import bias_and_coverage

        return plots.draw(bias_and_coverage, (self.summary(), self.level), path)

    def doubts(self) -> list[str]:
        doubts = list(self.sampler_doubts)
        worst = self._across(self.replications["r_hat"], "parameter").max()
        if self.failures:
            number, cause = next(iter(self.failures.items()))
            doubts.append(
                f"{counted(len(self.failures), 'replication')} failed, and leaving such out can bias the scores. In "
                f"number {number}, {cause}"
            )
        stuck = self.r_hat_limit + STUCK_R_HAT - MAX_R_HAT
        if (unmixed := worst > stuck).mean() > _MAX_UNMIXED_SHARE:
            doubts.append(
                f"R-hat is above {stuck:.3g} in {unmixed.sum()} of {len(worst)} replications, where it should be "
                f"under {self.r_hat_limit:.3g}. Raise warmup and draws"
            )
        return doubts

    def with_warnings(self) -> Self:
        warn_all(self.doubts())
        return self

    def __repr__(self) -> str:
        count = self.replications.index.get_level_values("replication").nunique()
        table = self.summary()
        truth = "drawn from the prior" if self.from_prior else "fixed"
        shown = table.drop(columns=["r_hat_se", "ess_se", "inefficiency_se", "ess_per_second_se"])
        source = "" if self.true_model is None else f" on series from {self.true_model!r}"
        days = " and ".join(f"{days:,}" for days in np.atleast_1d(self.n))
        return (
            f"Study of {self.model!r}{source}\n{count:,} replications of {days} days, {len(self.failures)} failed; "
            f"parameters {truth}; {100 * self.level:g}% intervals\n\n{format_table(shown)}"
        )


_SCORED_PATHS = 300


def _check_models(model: Model, source: Model, from_prior: bool) -> None:
    for either in (model, source):
        check_one_series(either, "simulation_study")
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


def _blanks(
    model: Model, source: Model, n: int | None, regressors: dict[str, TableLike | None]
) -> tuple[Data, Data]:
    """Each model gets the regressors that it takes. Those that neither takes are refused."""
    fitted, true = (
        blank_data(
            taker,
            n,
            **{
                name: v
                for name, v in regressors.items()
                if name in taker.inputs.extras or name not in other.inputs.extras
            },
        )
        for taker, other in ((model, source), (source, model))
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
    params: Mapping[str, ArrayLike] | pd.DataFrame | str | None = None,
    *,
    n: int | Sequence[int] | None = None,
    true_model: Model | None = None,
    replications: int = 500,
    seed: int = 0,
    x: TableLike | None = None,
    w: TableLike | None = None,
    level: float = 0.95,
    sampler: str | Sampler | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    superchains: int | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
    precision: str | None = None,
    batch: int | None = None,
    device: Device = "auto",
    **unknown: object,
) -> Study:
    """Simulate `replications` series for each design and length, fit `model` to each, and score it against the truth.

    Args:
        params: the true values; or a DataFrame of designs, with a row of them each; or None or "prior", to draw them
            afresh from the priors for each series. Priors that follow the data's scale are then held at a scale of 1,
            in the fits too.
        n: the days in a series, or a list of such. By default one for each row of the regressors, or else 1,000.
        true_model: the model to simulate from, if it is not the fitted one. `params` are then its own.
        level: of the intervals whose coverage is reported.
        superchains: as in `fit`. The tables' `r_hat` is then nested R-hat.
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
        superchains=superchains,
        seed=seed,
        device=device,
        zeros="keep",
        precision=precision,
        batch=batch,
        checkpoint=checkpoint,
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
    code = [] if checkpoint is None else plan.sampler.code_fingerprint(model, blanks[0][0])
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
            warm_up = plan.sampler.warm_up(
                fitted, blank if job.priors_follow else replace(blank, priors_from=blank), lengths.warmup
            )
            found = running.run(job, list(numbers.values()), warm_up, lengths, plan.placement, saved, bars)
            scores |= {key: found[number] for key, number in numbers.items()}
    in_order = {
        key: scores[key] for key in product(designs, (blank.days for blank, _ in blanks), range(replications))
    }
    table, failures = tabulated(in_order, labels, is_grid, from_prior and true_model is None)
    days = tuple(blank.days for blank, _ in blanks) if has_lengths else blanks[0][0].days
    doubts = tuple(plan.sampler.doubts({}))
    limit = r_hat_limit(plan.lengths.chains * plan.lengths.draws, superchains)
    return Study(fitted, days, level, from_prior, table, failures, true_model, doubts, limit).with_warnings()
