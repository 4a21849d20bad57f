"""The record of a posterior: its draws, and what can be read straight from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from svjax import diagnostics
from svjax.data.labels import label
from svjax.data.series import Data
from svjax.diagnostics import nested_r_hat
from svjax.diagnostics.convergence import unless_too_short
from svjax.diagnostics.summaries import normalised, quantiles, regime_table, spaced, state_table
from svjax.engine.samplers import Sampler
from svjax.exceptions import InputError, check_choice, check_number
from svjax.models.base import Model
from svjax.models.parameters import Values, by_label, describe_priors, staying_chances
from svjax.results.doubts import find_doubts, order_doubts, ordering_doubts, prior_doubts, regime_doubts
from svjax_kernels.capabilities import HasRegimes, HasVolatilities
from svjax_kernels.mcmc.summaries import BANDS


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior:
    model: Model
    data: Data
    sampler: Sampler
    seed: int
    warmup: int
    draws: dict[str, np.ndarray]
    sample_stats: dict[str, np.ndarray]
    daily: pd.DataFrame
    paths: np.ndarray | None
    timings: dict[str, float]
    last_state: np.ndarray | None  # (chain, draw, element): the last day's state, at every `thin`-th draw
    thin: int
    zeros_are: str
    path_thin: int = 1  # `paths` are kept at every so many draws
    padded: int | None = (
        None  # the length that its programs were compiled for, if an update can use them again
    )
    superchains: int | None = None
    device: str | None = None
    run_doubts: tuple[str, ...] = ()  # found on the way, where the draws alone would not show them
    resumable: tuple | None = None  # a kernel and its states, which are not saved

    loaded_from: Path | None = None  # the file that it, or the fit that it updates, was read from

    @property
    def y(self) -> pd.Series:
        """The series that was fitted."""
        return self.data.y.copy()

    @property
    def period(self) -> str:
        """ "intraday", "daily", "weekly", "monthly", "quarterly" or "yearly". A series without dates is daily."""
        return self.data.period.name

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        chains, draws = next(iter(self.sample_stats.values())).shape[:2]
        return chains, draws

    @property
    def zeros(self) -> int:
        """How many of the fitted returns are exactly zero."""
        return int((self.data.observed == 0).sum())

    @property
    def weights(self) -> np.ndarray | None:
        """Importance weights that sum to one, as (chain, draw); None when the draws are exact."""
        return normalised(self.sample_stats["log_weight"]) if "log_weight" in self.sample_stats else None

    @cached_property
    def parameter_draws(self) -> Values:
        """`draws`, without the other quantities that a user's kernel may keep."""
        return {p.name: self.draws[p.name] for p in self.model.free_parameters(self.data)}

    def scalar_draws(self) -> dict[str, np.ndarray]:
        """`draws`, with each element of a vector under its own label."""
        return by_label([p for p in self.model.free_parameters(self.data) if p.is_identified], self.draws)

    def judged_draws(self) -> dict[str, np.ndarray]:
        """Those of `scalar_draws` that must converge."""
        return self.scalar_draws()

    def summary(self, *, level: float = 0.95, weighted: bool = True) -> pd.DataFrame:
        """A row for each free parameter. `lower` and `upper` bound the central interval of mass `level`.

        Any `weights` enter the first five columns, unless `weighted` is False.
        """
        scalars = self.scalar_draws()
        table = summarise(scalars, check_number("level", level, 0, 1), self.weights if weighted else None)
        if self.superchains:
            table["nested_r_hat"] = [nested_r_hat(chains, self.superchains) for chains in scalars.values()]
        return table

    @cached_property
    def _doubts(self) -> tuple[str, ...]:
        regimes = (
            regime_doubts(self.regime_probabilities(), self.data.period.noun)
            if "regime 1" in self.daily
            else []
        )
        return (
            *self.data.doubts,
            *prior_doubts(self.model, self.data, self.parameter_draws, self.daily),
            *self.run_doubts,
            *find_doubts(self.judged_draws(), self.sample_stats, self.superchains),
            *self.sampler.doubts(self.sample_stats),
            *ordering_doubts(self.model, self.data, self.parameter_draws),
            *order_doubts(self.model, self.data, self.parameter_draws),
            *regimes,
            *self._model_doubts(),
        )

    def _model_doubts(self) -> list[str]:
        return []

    def doubts(self) -> list[str]:
        """Every reason not to trust this fit: in the data, the priors or the run. `fit` warns of each."""
        return list(dict.fromkeys(self._doubts))

    def _require(self, column: str, what: str) -> None:
        if column not in self.daily:
            raise InputError(f"{self.model} has no {what}")

    @property
    def has_known_volatility(self) -> bool:
        """Whether the parameters and the past alone set it."""
        return isinstance(self.model.process, HasVolatilities) and not isinstance(
            self.model.process, HasRegimes
        )

    def draws_at(self, thin: int, chains: int | None = None) -> Values:
        """Every parameter, fixed ones too, at each `thin`-th draw of the first `chains`."""
        shape = chains or self.shape[0], self.shape[1] // thin
        held = self.model.space(self.data).fixed
        fixed = {name: np.broadcast_to(value, (*shape, *value.shape)) for name, value in held.items()}
        return {
            **fixed,
            **{name: values[:chains, thin - 1 :: thin] for name, values in self.parameter_draws.items()},
        }

    def prior_summary(self) -> pd.DataFrame:
        """The priors that were used: a row for each parameter, with its prior's median and central 95% interval."""
        return describe_priors(self.model.every_parameter(self.data), self.model.space(self.data).fixed)

    def smoothed_volatility(self, of: Hashable = None) -> pd.DataFrame:
        self._require("median", "volatility")
        names = self.model.volatility_names
        columns = ["mean", *BANDS]
        check_choice("volatility", of, (None, *names))
        place = 0 if of is None else names.index(of)
        return (
            self.daily[[f"{column} {place}" if place else column for column in columns]]
            .set_axis(columns, axis=1)
            .copy()
        )

    def trend(self) -> pd.DataFrame:
        """The posterior mean, median and 95% band of a `UCSV` model's trend."""
        if self.model.state_names(self.data) != ("trend",):
            raise InputError(f"{self.model} has no trend")
        return (
            self.daily[["state 0", *(f"state 0 {band}" for band in BANDS)]]
            .set_axis(["mean", *BANDS], axis=1)
            .copy()
        )

    def regime_probabilities(self) -> pd.DataFrame:
        """Each day's posterior probability of each regime."""
        self._require("regime 1", "regimes")
        return regime_table(self.daily)

    def expected_durations(self) -> pd.DataFrame:
        """How many days a spell in each regime lasts on average: the posterior median, and a 95% interval."""
        self._require("regime 1", "regimes")
        staying = staying_chances({**self.model.fixed_values, **self.parameter_draws})
        rows = [np.quantile(1 / (1 - np.asarray(chance)), list(BANDS.values())) for chance in staying]
        return pd.DataFrame(rows, columns=list(BANDS)).rename_axis("regime")

    def jump_probability(self) -> pd.Series:
        """Each day's posterior probability of a jump."""
        self._require("jump", "jumps")
        return self.daily["jump"].copy()

    def states(self) -> pd.DataFrame:
        """The posterior mean and 95% band of each state of a linear state-space model."""
        self._require("state 0", "linear states")
        return state_table(self.daily, self.model.state_names(self.data))

    def spaced_places(self, count: int, among: slice = slice(None)) -> np.ndarray:
        """Places in the flattened draws `[:, among]`, evenly spaced in their weight."""
        return spaced((np.ones(self.shape) if self.weights is None else self.weights)[:, among], count)

    def picked(self, places: np.ndarray, among: slice = slice(None)) -> Values:
        return {
            name: np.concatenate(list(values[:, among]))[places]
            for name, values in self.parameter_draws.items()
        }

    def typical_values(self) -> Values:
        """The draw nearest the posterior mean. Unlike the mean, it is sure to be a valid point."""
        scalars = [values.ravel() for values in Posterior.scalar_draws(self).values()]
        distances = sum((values - values.mean()) ** 2 / (values.var() or 1) for values in scalars)
        return {name: np.asarray(v[0]) for name, v in self.picked(np.array([np.argmin(distances)])).items()}

    def describe_run(self) -> str:
        chains, draws = self.shape
        run = (
            f"{self.sampler.name}, {chains} chains of {draws:,} draws after {self.warmup:,}, seed {self.seed}"
        )
        if "diverging" in self.sample_stats:
            run += f"; {self.sample_stats['diverging'].sum()} divergent"
        if "tree_depth" in self.sample_stats:
            depth = self.sample_stats["tree_depth"]
            run += f", tree depth {depth.mean():.1f} on average and {depth.max()} at most"
        if remark := self.sampler.remark(self.sample_stats):
            run += f"; {remark}"
        return run if self.weights is None else f"{run}; weighted"

    def _heading(self) -> str:
        y = self.data.y
        data = f"{len(y):,} {self.data.period.noun}s, {label(y.index, 0)} to {label(y.index, -1)}"
        data += f"; {y.isna().to_numpy().sum():,} missing, {self.zeros:,} exact zeros"
        times = ", ".join(f"{phase} {seconds:.1f} s" for phase, seconds in self.timings.items())
        times += "" if self.device is None else f", on the {self.device.upper()}"
        return f"Fit of {self.model!r}\ndata     {data}\nsampler  {self.describe_run()}\ntime     {times}"

    def _footing(self) -> str:
        return "".join(f"\n\ndoubt: {doubt}" for doubt in self.doubts())

    def __repr__(self) -> str:
        return f"{self._heading()}\n\n{format_table(self.summary())}{self._footing()}"


# The posterior table.

_DIAGNOSTICS: dict[str, Callable[[np.ndarray], float]] = {
    "mcse": diagnostics.mcse,
    "ess_bulk": diagnostics.ess_bulk,
    "ess_tail": diagnostics.ess_tail,
    "r_hat": diagnostics.r_hat,
    "inefficiency": diagnostics.inefficiency_factor,
    "geweke_p": lambda chains: diagnostics.geweke(chains).p_value,
}
_FORMATS = {
    "ess_bulk": "{:.0f}",
    "ess_tail": "{:.0f}",
    "r_hat": "{:.3f}",
    "nested_r_hat": "{:.3f}",
    "ess": "{:.0f}",
    "ess_per_second": "{:.0f}",
    "mcse": "{:.2g}",
    "inefficiency": "{:.1f}",
    "geweke_p": "{:.2f}",
}


def _row(chains: np.ndarray, level: float, weights: np.ndarray | None) -> dict[str, float]:
    row = {name: unless_too_short(diagnostic, chains) for name, diagnostic in _DIAGNOSTICS.items()}
    tails = [(1 - level) / 2, (1 + level) / 2]
    if weights is None:
        mean = chains.mean()
        sd = chains.std(ddof=1) if chains.size > 1 else math.nan
        lower, upper = np.quantile(chains, tails)
    else:
        mean = np.sum(weights * chains)
        sd = math.sqrt(np.sum(weights * (chains - mean) ** 2))
        lower, upper = quantiles(chains.ravel(), weights.ravel(), tails)
        row["mcse"] = unless_too_short(diagnostics.mcse, weights.size * weights * (chains - mean))
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper, **row}


def summarise(scalars: dict[str, np.ndarray], level: float, weights: np.ndarray | None) -> pd.DataFrame:
    rows = [_row(chains, level, weights) for chains in scalars.values()]
    return pd.DataFrame(rows, list(scalars), ["mean", "sd", "lower", "upper", *_DIAGNOSTICS], dtype=float)


def format_cell(column: str, value: float) -> str:
    """Sums of money are written out."""
    return _FORMATS.get(column, "{:,.0f}" if 9999.5 <= abs(value) < 1e15 else "{:#.4g}").format(value)


def format_table(table: pd.DataFrame) -> str:
    if table.empty:
        return "Every parameter is fixed."
    return table.to_string(formatters={name: partial(format_cell, name) for name in table.columns})
