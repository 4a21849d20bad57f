"""The result of `svjax.fit`."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from svjax.data.series import Data, label
from svjax.diagnostics import nested_r_hat
from svjax.exceptions import InputError, check_choice, check_number, warn
from svjax.inference.samplers.base import Sampler
from svjax.models.base import Model
from svjax.models.parameters import Values, by_label
from svjax.report.notebook import card
from svjax.results.daily import BANDS, regime_table, state_table
from svjax.results.health import find_doubts, regime_doubts
from svjax.results.summary import format_table, summarise
from svjax.results.weights import normalised

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from svjax.evidence.deviance import DIC
    from svjax.evidence.residuals import Residuals
    from svjax.forecast.ahead import Forecast
    from svjax.inference.likelihood import Estimate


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
    zeros_are: str
    superchains: int | None = None
    resumable: tuple[Any, list[Any]] | None = None  # a kernel and its states, which are not saved

    @property
    def y(self) -> pd.Series:
        """The series that was fitted."""
        return self.data.y.copy()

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

    def scalar_draws(self) -> dict[str, np.ndarray]:
        """`draws`, with each element of a vector under its own label."""
        return by_label(self.model.free_parameters(self.data), self.draws)

    def summary(self, *, level: float = 0.95, weighted: bool = True) -> pd.DataFrame:
        """A row for each free parameter. `lower` and `upper` bound the central interval of mass `level`.

        Any `weights` enter the first five columns, unless `weighted` is False.
        """
        scalars = self.scalar_draws()
        table = summarise(scalars, check_number("level", level, 0, 1), self.weights if weighted else None)
        if self.superchains:
            table["nested_r_hat"] = [nested_r_hat(chains, self.superchains) for chains in scalars.values()]
        return table

    def doubts(self) -> list[str]:
        """The reasons, if any, not to trust this run; `fit` raises each as a `FitWarning`."""
        doubts = find_doubts(self.summary(), self.sample_stats, self.superchains)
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

    def _require_returns(self, what: str) -> None:
        if self.ends is None:
            raise InputError(f"{what} is for SV and GARCH models, not {self.model}")

    def log_marginal_likelihood(
        self, *, method: str = "bridge", draws: int | None = None, particles: int = 1000, seed: int = 0
    ) -> "Estimate":
        """The log density of the data under the model and its priors, with a standard error.

        Args:
            method: "bridge", or one of the papers': "chib", "importance", "gelfand-dey", "prior" and
                "harmonic-mean".
            draws: how many points to average over.
            particles: for each likelihood that has no exact filter.
        """
        from svjax.evidence.marginal import log_marginal_likelihood

        return log_marginal_likelihood(self, method, draws, particles, seed)

    def dic(self, *, draws: int | None = None, particles: int = 1000, seed: int = 0) -> "DIC":
        """The deviance information criterion, with every latent variable integrated out."""
        from svjax.evidence.deviance import dic

        return dic(self, draws, particles, seed)

    def residuals(self, *, particles: int = 1000, seed: int = 0) -> "Residuals":
        """Each return's place in its one-step predictive distribution, with tests and a plot."""
        from svjax.evidence.residuals import residuals

        self._require_returns("residuals")
        return residuals(self, particles, seed)

    def forecast(
        self, horizon: int = 10, *, x: Any = None, w: Any = None, draws: int = 50_000, seed: int = 0
    ) -> "Forecast":
        """Simulate `draws` paths of the next `horizon` days. `x` and `w` give the regressors on those days."""
        from svjax.forecast.ahead import forecast

        self._require_returns("forecast")
        return forecast(self, horizon, x, w, draws, seed)

    def update(
        self,
        new_y: Any,
        *,
        x: Any = None,
        w: Any = None,
        measured: Any = None,
        draws: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> "Fit":
        """A new fit of the series with `new_y` appended. It is exact, and short: it sets out from this
        posterior, and by default stops at 400 effective draws."""
        from svjax.forecast.update import update

        return update(self, new_y, draws, seed, progress, x=x, w=w, measured=measured)

    def with_warnings(self) -> Self:
        for doubt in self.doubts():
            warn(doubt)
        return self

    def spaced_places(self, count: int, among: slice = slice(None)) -> np.ndarray:
        """Places in the flattened draws `[:, among]`, evenly spaced in their weight."""
        weights = (np.ones(self.shape) if self.weights is None else self.weights)[:, among]
        return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)

    def picked(self, places: np.ndarray, among: slice = slice(None)) -> Values:
        return {name: np.concatenate(list(values[:, among]))[places] for name, values in self.draws.items()}

    def typical_values(self) -> Values:
        """The draw nearest the posterior mean. Unlike the mean, it is sure to be a valid point."""
        scalars = [values.ravel() for values in self.scalar_draws().values()]
        distances = sum((values - values.mean()) ** 2 / (values.var() or 1) for values in scalars)
        return {name: np.asarray(v[0]) for name, v in self.picked(np.array([np.argmin(distances)])).items()}

    def plot(self, path: str | PathLike[str] | None = None, *, kind: str | None = None) -> "Figure":
        """Draw a figure, and write it to `path` if one is given.

        `kind` is "volatility", for the returns and their volatility; "states", for a state-space model;
        "draws", for each parameter's autocorrelation, trace and density; or "priors", for its prior and
        posterior. The default suits the model.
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

    def report(
        self,
        path: str | PathLike[str],
        *,
        source: str | None = None,
        horizon: int = 10,
        x: Any = None,
        w: Any = None,
    ) -> None:
        """Write one self-contained HTML page, with a forecast of `horizon` days.

        `source` says where the data came from. `x` and `w` give the regressors on the days forecast.
        """
        from svjax.report.page import write_report

        write_report(self, path, source, horizon, x=x, w=w)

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
        return run if self.weights is None else f"{run}; weighted"

    def _heading(self) -> str:
        y = self.data.y
        data = f"{len(y):,} days, {label(y.index, 0)} to {label(y.index, -1)}"
        data += f"; {y.isna().sum():,} missing, {self.zeros:,} exact zeros"
        times = ", ".join(f"{phase} {seconds:.1f} s" for phase, seconds in self.timings.items())
        return f"Fit of {self.model!r}\ndata     {data}\nsampler  {self.describe_run()}\ntime     {times}"

    def __repr__(self) -> str:
        return f"{self._heading()}\n\n{format_table(self.summary())}"

    def _repr_html_(self) -> str:
        return card(self._heading(), self.summary(), self.doubts())
