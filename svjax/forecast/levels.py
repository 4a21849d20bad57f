"""Forecasts of a series that is no return: one with a trend, or a realised variance."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from svjax.data.calendar import with_dates
from svjax.data.series import Data
from svjax.diagnostics.daily import BANDS
from svjax.diagnostics.explosive import is_tame
from svjax.forecast.paths import check_size, posterior_cloud
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.processes.har import MEMORY, SPANS, HARPaths

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _bands(draws: np.ndarray, mean: Any) -> pd.DataFrame:
    steps = pd.RangeIndex(1, draws.shape[1] + 1, name="step")
    bands = pd.DataFrame(np.quantile(draws, list(BANDS.values()), axis=0).T, steps, list(BANDS))
    return bands.assign(mean=mean)[["mean", *BANDS]]


@dataclass(frozen=True, eq=False, repr=False)
class LevelForecast:
    """Simulated futures of the series, which carry the uncertainty in the parameters and in today's states.

    Attributes:
        draws: (path, step).
    """

    fit: Posterior
    draws: np.ndarray
    expected: np.ndarray

    def summary(self) -> pd.DataFrame:
        """The series' mean, median, 95% band and any date, with a row for each step."""
        return with_dates(_bands(self.draws, self.expected), self.fit.data)

    def doubts(self) -> list[str]:
        """The fit's."""
        return self.fit.doubts()

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """A fan chart."""
        from svjax.results import check_plots, plots

        return plots.draw(check_plots.level_fan, self, path)

    def __repr__(self) -> str:
        head = f"Forecast of {self.fit.model!r}, from {len(self.draws):,} paths"
        head += f"; a step is one {self.fit.data.period.noun}"
        doubts = "".join(f"\ndoubt: {doubt}" for doubt in self.doubts())
        return f"{head}\n{self.summary().to_string(float_format='{:.3g}'.format)}{doubts}"


@dataclass(frozen=True, eq=False, repr=False)
class TrendForecast(LevelForecast):
    """The forecast of a `UCSV` fit."""

    trend_draws: np.ndarray

    def trend(self) -> pd.DataFrame:
        """As `summary`, for the trend."""
        return with_dates(_bands(self.trend_draws, self.expected), self.fit.data)


class VarianceForecast(LevelForecast):
    """The forecast of a `HAR` fit."""

    @property
    def variance(self) -> pd.Series:
        """Each step's expected realised variance."""
        return self.summary()["mean"].rename("variance")


def forecast_trend(fit: Posterior, horizon: int, draws: int, seed: int) -> TrendForecast:
    horizon, draws = check_size(horizon, draws)
    cloud, held = posterior_cloud(fit, draws)
    generator = np.random.default_rng(fit.data.stream(seed))
    params = {**held, **cloud.free}
    level, *last = np.asarray(cloud.ends).T
    shocks = []
    for name, h in zip(("sigma_noise", "sigma_trend"), last, strict=True):
        steps = np.reshape(params[name], (-1, 1)) * generator.normal(size=(draws, horizon))
        shocks.append(np.exp((h[:, None] + steps.cumsum(axis=1)) / 2) * generator.normal(size=steps.shape))
    trend = level[:, None] + shocks[1].cumsum(axis=1)
    # Both shocks have mean zero.
    return TrendForecast(fit, trend + shocks[0], np.full(horizon, level.mean()), trend)


def _variance_paths(fit: Posterior, pasts: list[np.ndarray], horizon: int, draws: int, seed: int) -> Any:
    """After each past in turn: the paths as (path, step), and which of their values count in a mean."""
    held = {name: np.full(draws, value) for name, value in fit.model.fixed_values.items()}
    params = {**held, **fit.picked(fit.spaced_places(draws))}
    is_explosive = sum(params[name] for name in SPANS) > 1
    for number, past in enumerate(pasts):
        with float64():
            key = jax.random.fold_in(make_key(fit.data.stream(seed)), number)
            paths = Runner().call(HARPaths(horizon), key, params, past[-MEMORY:])
        yield np.asarray(paths).T, is_tame(np.asarray(paths).T, is_explosive)


def forecast_variance(fit: Posterior, horizon: int, draws: int, seed: int) -> VarianceForecast:
    ((paths, counts),) = _variance_paths(fit, [fit.data.observed], *check_size(horizon, draws), seed)
    return VarianceForecast(fit, paths, paths.mean(axis=0, where=counts))


def variances_through(fit: Posterior, data: Data, horizon: int, draws: int, seed: int) -> pd.DataFrame:
    """The expected sum over `horizon` days from each day of `data` after its first, which is the fit's last."""
    later = data.y.iloc[1:]
    pasts = [np.r_[fit.data.observed[-MEMORY:], later.iloc[:day].dropna()] for day in range(len(later))]
    sums = (
        paths[counts.all(axis=1)].sum(axis=1)
        for paths, counts in _variance_paths(fit, pasts, horizon, draws, seed)
    )
    return pd.DataFrame(
        [(np.sqrt(own).mean(), own.mean()) for own in sums], later.index, ["volatility", "variance"]
    )
