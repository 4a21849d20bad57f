"""Draws from the predictive distribution of the days after a fit."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from svjax.data.extras import same_columns, to_regressors
from svjax.data.series import Data
from svjax.exceptions import InputError, check_count, check_flag, check_number, warn
from svjax.inference.memory import available_bytes
from svjax.inference.runtime import Clock, float64, make_key
from svjax.results.daily import BANDS
from svjax_kernels.densities.series import Series
from svjax_kernels.filters.predictive import Cloud, Predictive
from svjax_kernels.pytrees import Method

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from svjax.results.fit import Fit

_POSTERIOR_DRAWS = 1000
_FEWEST_IN_TAIL = 20


def check_level(level: Any) -> float:
    if (level := check_number("level", level, 0, 1)) > 0.5:
        raise InputError(f"level is the chance of a worse loss, such as {1 - level:.3g}, not {level}")
    return level


def tail_risks(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Value at risk and expected shortfall, as positive losses, from draws along the last axis."""
    count = max(round(level * draws.shape[-1]), 1)
    lowest = np.partition(draws, count, axis=-1)
    return -(lowest[..., count] + lowest[..., :count].max(axis=-1)) / 2, -lowest[..., :count].mean(axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Simulated futures, which carry the uncertainty in the parameters and in today's state.

    Attributes:
        returns, volatility_draws: (path, step).
    """

    fit: "Fit"
    returns: np.ndarray
    volatility_draws: np.ndarray

    @property
    def _steps(self) -> pd.Index:
        return pd.RangeIndex(1, self.returns.shape[1] + 1, name="step")

    @property
    def volatility(self) -> pd.DataFrame:
        """A row for each step, with the columns of `Fit.volatility`."""
        bands = np.quantile(self.volatility_draws, list(BANDS.values()), axis=0)
        return pd.DataFrame(
            np.column_stack([self.volatility_draws.mean(axis=0), *bands]), self._steps, ["mean", *BANDS]
        )

    @property
    def variance(self) -> pd.Series:
        """The expected square of each step's volatility."""
        return pd.Series(np.mean(self.volatility_draws**2, axis=0), self._steps, name="variance")

    def _risks(self, level: float, cumulative: bool) -> tuple[np.ndarray, np.ndarray]:
        if check_level(level) * len(self.returns) < _FEWEST_IN_TAIL:
            warn(
                f"only {level * len(self.returns):.0f} of the forecast's paths lie beyond the level "
                f"{level}; raise its draws"
            )
        return tail_risks(
            (self.returns.cumsum(axis=1) if check_flag("cumulative", cumulative) else self.returns).T, level
        )

    def value_at_risk(self, level: float = 0.01, *, cumulative: bool = False) -> pd.Series:
        """The loss that is passed with chance `level`: on each step's day, or if `cumulative` up to it."""
        return pd.Series(self._risks(level, cumulative)[0], self._steps, name=f"var_{level:g}")

    def expected_shortfall(self, level: float = 0.01, *, cumulative: bool = False) -> pd.Series:
        """The mean loss beyond the value at risk."""
        return pd.Series(self._risks(level, cumulative)[1], self._steps, name=f"es_{level:g}")

    def summary(self, levels: tuple[float, ...] = (0.01, 0.05)) -> pd.DataFrame:
        table = self.volatility.add_prefix("volatility_")
        for prefix, cumulative in (("", False), ("cumulative_", True)):
            for level in levels:
                table[f"{prefix}var_{level:g}"], table[f"{prefix}es_{level:g}"] = self._risks(
                    level, cumulative
                )
        return table

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """A fan chart."""
        from svjax.results import check_plots, plots

        return plots.draw(check_plots.fan, self, path)

    def __repr__(self) -> str:
        table = self.summary((0.05,)).round(4).to_string()
        return f"Forecast of {self.fit.model!r}, from {len(self.returns):,} paths\n{table}"


def posterior_cloud(fit: "Fit", size: int) -> tuple[Cloud, Any]:
    """And the parameters that do not vary."""
    assert fit.ends is not None
    kept = slice(fit.thin - 1, None, fit.thin)
    places = fit.spaced_places(size, kept)
    free: Any = fit.picked(places, kept)
    return Cloud(free, np.concatenate(list(fit.ends))[places]), fit.model.space(fit.data, flat=True).fixed


def _future(fit: "Fit", horizon: int, **given: Any) -> Series:
    """The last day seen, then the days to simulate."""
    data, blank, ahead = fit.data, pd.Series(np.ones(horizon)), {}
    for name, values in given.items():
        past = getattr(data, name)
        if past is None and values is not None:
            raise InputError(f"the forecast would ignore {name}: the fit had none")
        if past is not None and values is None:
            raise InputError(
                f"the fit had regressors {name}, so the forecast needs {name}= with a row for each of its steps"
            )
        if past is not None:
            if np.ndim(values) and len(values) != horizon:
                raise InputError(f"{name} has {len(values)} rows, but the horizon is {horizon}")
            ahead[name] = same_columns(to_regressors(values, blank, name), past, values, name)
    last = jax.tree.map(
        lambda column: column[-1:],
        fit.model.series(data, data.days)._replace(measured=None, has_measured=None),
    )
    return jax.tree.map(
        lambda *parts: np.concatenate(parts), last, fit.model.series(Data(blank, **ahead), horizon)
    )


def forecast(fit: "Fit", horizon: int, x: Any, w: Any, draws: int, seed: int) -> Forecast:
    horizon, draws = check_count("horizon", horizon), check_count("draws", draws, 100)
    if (needed := 8 * 8 * horizon * draws) > available_bytes():
        raise InputError(
            f"{draws:,} paths of {horizon:,} steps need about {needed / 1e9:,.1f} GB of memory; ask for fewer"
        )
    series, size = _future(fit, horizon, x=x, w=w), min(draws, _POSTERIOR_DRAWS)
    with float64():
        arguments = make_key(seed), *posterior_cloud(fit, size), series, np.zeros(-(-draws // size))
        days = Clock().call(Method(Predictive(fit.model.law), "simulate"), *arguments)
    y, h = (np.asarray(part).transpose(2, 0, 1).reshape(-1, horizon)[:draws] for part in (days.y, days.h))
    return Forecast(fit, y.copy(), np.exp(h / 2))
