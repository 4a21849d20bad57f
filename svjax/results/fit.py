"""The result of `svjax.fit`."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svjax.data.series import Data, label
from svjax.exceptions import InputError, check_choice, check_number
from svjax.inference.samplers.base import Sampler
from svjax.models.base import Model
from svjax.models.parameters import Values, by_label
from svjax.results.daily import BANDS, regime_table, state_table
from svjax.results.health import find_doubts, regime_doubts
from svjax.results.summary import format_table, summarise
from svjax.results.weights import normalised

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """Draws from a posterior, with the model, data and seed that gave them.

    Attributes:
        draws: each free parameter's draws, as (chain, draw); a vector has a third axis.
        sample_stats: the sampler's statistics for each draw, such as `acceptance_rate` and `diverging`.
        paths: every draw of the log variance, as (chain, draw, day), if `keep_paths` was set.
        timings: seconds spent on "compile", "warmup" and "sampling".
    """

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
    ends: np.ndarray | None  # (chain, draw, element): the last day's state, at every `thin`-th draw
    thin: int

    @property
    def y(self) -> pd.Series:
        """The series that was fitted."""
        return self.data.y.copy()

    @property
    def zeros(self) -> int:
        """How many of the fitted returns are exactly zero."""
        return int((self.data.observed == 0).sum())

    @property
    def weights(self) -> np.ndarray | None:
        """Importance weights that sum to one, as (chain, draw); None when the draws are exact."""
        return normalised(self.sample_stats["log_weight"]) if "log_weight" in self.sample_stats else None

    def scalar_draws(self) -> dict[str, np.ndarray]:
        """`draws`, with each element of a vector under its own label."""
        return by_label(self.model.free_parameters(self.data), self.draws)

    def summary(self, *, level: float = 0.95, weighted: bool = True) -> pd.DataFrame:
        """A row for each free parameter. `lower` and `upper` bound the central interval of mass `level`.

        Any `weights` enter the first five columns, unless `weighted` is False.
        """
        return summarise(
            self.scalar_draws(), check_number("level", level, 0, 1), self.weights if weighted else None
        )

    def doubts(self) -> list[str]:
        """The reasons, if any, not to trust this run; `fit` raises each as a `FitWarning`."""
        doubts = find_doubts(self.summary(), self.sample_stats)
        return doubts + (regime_doubts(self.regime_probabilities()) if "regime 1" in self.daily else [])

    def _require(self, column: str, what: str) -> None:
        if column not in self.daily:
            raise InputError(f"{self.model} has no {what}")

    def volatility(self, *, kind: str = "smoothed") -> pd.DataFrame:
        """Each day's conditional standard deviation exp(h/2): its mean, median and 95% band.

        "smoothed" is given every return. "filtered" is given the returns up to and including that day, with
        the parameters drawn from the whole sample's posterior.
        """
        check_choice("kind of volatility", kind, ("smoothed", "filtered"))
        self._require("median", "volatility")
        if kind == "filtered":
            from svjax.inference.filtering import filtered_volatility

            return filtered_volatility(self)
        return self.daily[["mean", *BANDS]].copy()

    def regime_probabilities(self) -> pd.DataFrame:
        """Each day's posterior probability of each regime."""
        self._require("regime 1", "regimes")
        return regime_table(self.daily)

    def expected_durations(self) -> pd.DataFrame:
        """How many days a spell in each regime lasts on average: the posterior median, and a 95% interval."""
        self._require("regime 1", "regimes")
        staying = self.model.transitions({**self.model.fixed_values, **self.draws})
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

    def spaced_draws(self, count: int, among: slice = slice(None)) -> tuple[list[Values], np.ndarray]:
        """Every parameter at `count` evenly spaced draws, and their places in the flattened `[:, among]`.

        If the draws have weights, the spacing is even in weight.
        """
        shape = next(iter(self.sample_stats.values()))[:, among].shape
        weights = np.ones(shape) if self.weights is None else self.weights[:, among]
        places = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)
        held = self.model.space(self.data, flat=True).fixed
        picked = {name: v[:, among][np.unravel_index(places, shape)] for name, v in self.draws.items()}
        return [
            {**held, **{name: np.asarray(v[i]) for name, v in picked.items()}} for i in range(count)
        ], places

    def plot(self, path: str | PathLike[str] | None = None, *, kind: str | None = None) -> "Figure":
        """Draw a figure, and write it to `path` if one is given.

        `kind` is "volatility", for the returns and their volatility; "states", for a state-space model; or
        "draws", for each parameter's autocorrelation, trace and density. The default suits the model.
        """
        from svjax.results import plots

        kind = kind or ("volatility" if "median" in self.daily else "states")
        check_choice("kind of plot", kind, plots.KINDS)
        return plots.draw(plots.KINDS[kind], self, path)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own container: `InferenceData` before ArviZ 1, and a `DataTree` since."""
        from svjax.results.storage import to_arviz

        return to_arviz(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `svjax.load` and ArviZ can read. A failed write leaves `path` as it was."""
        from svjax.results.storage import save

        save(self, path)

    def __repr__(self) -> str:
        y, (chains, draws) = self.data.y, next(iter(self.sample_stats.values())).shape[:2]
        data = f"{len(y):,} days, {label(y.index, 0)} to {label(y.index, -1)}"
        data += f"; {y.isna().sum():,} missing, {self.zeros:,} exact zeros"
        run = (
            f"{self.sampler.name}, {chains} chains of {draws:,} draws after {self.warmup:,}, seed {self.seed}"
        )
        if "diverging" in self.sample_stats:
            run += f"; {self.sample_stats['diverging'].sum()} divergent"
        if "tree_depth" in self.sample_stats:
            depth = self.sample_stats["tree_depth"]
            run += f", tree depth {depth.mean():.1f} on average and {depth.max()} at most"
        if self.weights is not None:
            run += "; weighted"
        times = ", ".join(f"{phase} {seconds:.1f} s" for phase, seconds in self.timings.items())
        head = f"Fit of {self.model!r}\ndata     {data}\nsampler  {run}\ntime     {times}"
        return f"{head}\n\n{format_table(self.summary())}"
