"""Residual checks from the one-step predictive distribution."""

from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from svjax.data.labels import period_of
from svjax.diagnostics.convergence import correlations
from svjax.evidence.parameter_space import ParameterSpace
from svjax.exceptions import check_count, check_seed
from svjax.likelihood.evaluate import GridTooFine, grid_refusal, run_grid, run_particles
from svjax.models.parameters import Values
from svjax.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMALLEST_TAIL = 1e-15


def _ljung_box(values: np.ndarray) -> tuple[float, float]:
    size = len(values)
    found = correlations(values)
    statistic = size * (size + 2) * np.sum(found**2 / (size - 1 - np.arange(len(found))))
    return statistic, special.chdtrc(len(found), statistic)


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """Under the right model `uniform` is independent U(0, 1), and `normal` is independent N(0, 1).

    Attributes:
        uniform: each day's predictive distribution function at its return, at the posterior mean.
    """

    uniform: pd.Series

    @property
    def normal(self) -> pd.Series:
        return special.ndtri(self.uniform.clip(_SMALLEST_TAIL, 1 - _SMALLEST_TAIL)).rename("normal")

    def tests(self) -> pd.DataFrame:
        """The p-values take the parameters as known, so they err on the high side."""
        scores = self.normal.dropna().to_numpy()
        rows = {
            "uniform (Kolmogorov-Smirnov)": stats.kstest(scores, "norm")[:2],
            "tails and skew (Jarque-Bera)": stats.jarque_bera(scores)[:2],
            "no autocorrelation (Ljung-Box)": _ljung_box(scores),
            "no clustering left (Ljung-Box on squares)": _ljung_box(scores**2),
        }
        return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "p_value"])

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        from svjax.results import check_plots, plots

        return plots.draw(check_plots.residuals, self, path)

    def __repr__(self) -> str:
        noun = period_of(self.uniform.index).noun
        return f"Residual checks of {self.uniform.count():,} {noun}s\n{self.tests().round(3).to_string()}"


def _predictive_cdf(fit: Posterior, values: Values, particles: int, seed: int, padded: int) -> np.ndarray:
    """By a filter that survives a crash: the grid if the model has one, or else particles braced for one."""
    model = fit.model
    data = fit.data
    if grid_refusal(model) is None and not model.process.dynamics.same_day:
        with suppress(GridTooFine):
            result = run_grid(model, data, values, with_cdf=True, padded=padded).result
            return np.asarray(result.predictive_cdf)[: data.days]
    size = 2 if fit.has_known_volatility else particles
    options: dict[str, Any] = {"guide": "braced", "with_cdf": True, "quiet": True, "padded": padded}
    return run_particles(model, data, [values, values], size, seed, **options).predictive_cdf.mean(axis=0)


def residuals(fit: Posterior, particles: int = 1000, seed: int = 0, padded: int = 0) -> Residuals:
    """`padded` is a length at which the fits of several windows can share a program."""
    points = ParameterSpace(fit, check_seed(seed), check_count("particles", particles, 2))
    (centre,), _ = points.values(points.posterior(8000).mean(axis=(0, 1))[None])
    uniform = _predictive_cdf(fit, centre, particles, seed, padded).clip(0, 1)
    return Residuals(pd.Series(uniform, fit.data.y.index, name="uniform").where(fit.data.y.notna()))
