"""The result of `svjax.simulation_study`."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from svjax.exceptions import InputError, counted, warn_all
from svjax.models.base import Model
from svjax.results.health import MAX_R_HAT, STUCK_R_HAT
from svjax.results.summary import format_table
from svjax_kernels.fitting.scores import RANKED_DRAWS

_MAX_UNMIXED_SHARE = 0.02


if TYPE_CHECKING:
    from matplotlib.figure import Figure


def tabulated(
    scores: dict[tuple[Any, int, int], dict[str, Any]], labels: list[str], is_grid: bool, has_ranks: bool
) -> tuple[pd.DataFrame, dict[Any, str]]:
    """The replications' table and their failures, from their scores by design, length and number."""
    failures = {key if is_grid else key[2]: own["failure"] for key, own in scores.items() if "failure" in own}
    if not (kept := {key: own for key, own in scores.items() if "failure" not in own}):
        raise InputError(f"no replication could be fitted; in the first, {next(iter(failures.values()))}")
    stacked = {name: np.stack([own[name] for own in kept.values()]) for name in next(iter(kept.values()))}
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


def _errors(rows: Any) -> dict[str, Any]:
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

    def _across(self, values: pd.Series, level: str) -> Any:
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

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Each parameter's bias and coverage, by design and length, with two standard errors."""
        from svjax.results import plots, study_plots

        return plots.draw(study_plots.bias_and_coverage, (self.summary(), self.level), path)

    def doubts(self) -> list[str]:
        doubts = list(self.sampler_doubts)
        worst = self._across(self.replications["r_hat"], "parameter").max()
        if self.failures:
            number, cause = next(iter(self.failures.items()))
            doubts.append(
                f"{counted(len(self.failures), 'replication')} failed, and leaving such out can bias the scores. In "
                f"number {number}, {cause}"
            )
        if (unmixed := worst > STUCK_R_HAT).mean() > _MAX_UNMIXED_SHARE:
            doubts.append(
                f"R-hat is above {STUCK_R_HAT} in {unmixed.sum()} of {len(worst)} replications, where it should be "
                f"under {MAX_R_HAT}. Raise warmup and draws"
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
