"""The result of `svjax.simulation_study`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from svjax.exceptions import InputError, counted, warn_all
from svjax.models.base import Model
from svjax.results.health import MAX_R_HAT, STUCK_R_HAT
from svjax.results.summary import format_table
from svjax_kernels.fitting.scores import RANKED_DRAWS

_MAX_UNMIXED_SHARE = 0.02


def _uniformity(ranks: pd.Series) -> float:
    """A chi-square test's p-value, with about five or more ranks expected in each bin."""
    bins = next((count for count in (20, 10, 5, 4) if len(ranks) >= 5 * count), 2)
    counts, expected = np.bincount(ranks * bins // (RANKED_DRAWS + 1), minlength=bins), len(ranks) / bins
    return float(special.chdtrc(bins - 1, np.sum((counts - expected) ** 2) / expected))


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Fits of simulated series, scored against the truth.

    Attributes:
        replications: a row for each replication and parameter, with the truth, the posterior and its diagnostics.
        failures: for each replication that has no fit, the reason.
    """

    model: Model
    n: int
    level: float
    from_prior: bool
    replications: pd.DataFrame
    failures: dict[int, str]

    @classmethod
    def from_scores(
        cls,
        model: Model,
        n: int,
        level: float,
        from_prior: bool,
        labels: list[str],
        scores: list[dict[str, Any]],
    ) -> Self:
        failures = {number: score["failure"] for number, score in enumerate(scores) if "failure" in score}
        kept = [number for number in range(len(scores)) if number not in failures]
        if not kept:
            raise InputError(f"no replication could be fitted; in the first, {failures[0]}")
        index = pd.MultiIndex.from_product([kept, labels], names=["replication", "parameter"])
        columns = {
            name: np.concatenate([scores[number][name] for number in kept]) for name in scores[kept[0]]
        }
        table = pd.DataFrame(columns, index)
        return cls(model, n, level, from_prior, table if from_prior else table.drop(columns="rank"), failures)

    @property
    def ranks(self) -> pd.DataFrame:
        """The truth's rank among 99 posterior draws. It is uniform on 0 to 99 if the sampler is right."""
        if not self.from_prior:
            raise InputError(
                'ranks are uniform only if the parameters are drawn from the prior: pass params="prior"'
            )
        return self.replications["rank"].unstack(sort=False)

    def summary(self) -> pd.DataFrame:
        """A row for each parameter. Each `_se` column is the Monte Carlo standard error of the one before it.

        `bias` and `rmse` are the posterior mean's. `ess` is the smaller of the bulk's and the tail's. `rank_p`
        tests that the ranks are uniform.
        """
        rows = self.replications
        error = rows["mean"] - rows["truth"]
        measures = {
            "bias": error,
            "rmse": error**2,
            "coverage": rows["truth"].between(rows["lower"], rows["upper"]).astype(float),
            **{name: rows[name] for name in ("r_hat", "ess", "inefficiency")},
            "ess_per_second": rows["ess"] / rows["seconds"],
        }
        columns = {}
        for name, values in measures.items():
            grouped = values.groupby("parameter", sort=False)
            columns[name], columns[f"{name}_se"] = grouped.mean(), grouped.sem()
        columns["rmse"] = np.sqrt(columns["rmse"])
        columns["rmse_se"] /= 2 * columns["rmse"]
        if self.from_prior:
            columns["rank_p"] = self.ranks.apply(_uniformity)
        return pd.DataFrame(columns, columns["bias"].index)

    def doubts(self) -> list[str]:
        doubts, worst = [], self.replications["r_hat"].groupby("replication").max()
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
        count, table = self.replications.index.levshape[0], self.summary()
        truth = "drawn from the prior" if self.from_prior else "fixed"
        shown = table.drop(columns=["r_hat_se", "ess_se", "inefficiency_se", "ess_per_second_se"])
        return (
            f"Study of {self.model!r}\n{count:,} replications of {self.n:,} days, {len(self.failures)} failed; "
            f"parameters {truth}; {100 * self.level:g}% intervals\n\n{format_table(shown)}"
        )
