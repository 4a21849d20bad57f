"""A VAR's forecasts of each period from those before it: its backtests, its residuals, and its score in `compare`."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from svjax.data.labels import Name
from svjax.data.series import Data
from svjax.diagnostics.summaries import is_tame, tame_mean
from svjax.engine.batch import take
from svjax.evidence.residuals import Residuals
from svjax.exceptions import check_choice
from svjax.families.var.floors import log_density_at_floor
from svjax.families.var.grid import Cells, GridScores, Row, Scores
from svjax.families.var.process import largest_roots
from svjax.forecast.one_step import Scoring
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from svjax.families.var.fit import VARFit

_DRAWS = 200
_FEWEST_PATHS = 20  # for each draw
_ROWS_A_SHAPE = 8


def _cells(y: np.ndarray, floors: np.ndarray) -> Cells:
    ceilings = np.where(np.isnan(y), np.inf, np.where(y <= floors, floors, np.nan))
    parts: list[Any] = [np.nan_to_num(y), ceilings, np.argsort(~np.isnan(ceilings), axis=1, kind="stable")]
    return Cells(*parts)


def _scored(
    fit: VARFit, program: GridScores, starts: tuple, rows: Row, targets: np.ndarray, seed: int
) -> Any:
    """With the densities of the values at a floor. `targets` begins with the fit's rows."""
    floors = fit.model.floors(fit.data)
    with float64():
        found = jax.device_get(Runner().call(program, make_key(fit.data.stream(seed)), *starts, rows, floors))
    at_floors = np.zeros(targets.shape)
    for place in np.flatnonzero(np.isfinite(floors)):
        scale = fit.model.scales(fit.data)[place]
        at_floors[:, place] = log_density_at_floor(
            targets[:, place], fit.data.days, floors[place], scale, program.horizon
        )
    at_floors = at_floors[-len(rows.x) :]
    return found._replace(joint=found.joint + at_floors.sum(axis=1), singles=found.singles + at_floors)


def _log_mean(logs: np.ndarray) -> np.ndarray:
    return special.logsumexp(logs, axis=0) - np.log(len(logs))


def _spread_draws(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, _DRAWS).astype(int)


def vectors_through(fit: VARFit, data: Data, targets: pd.DataFrame, scoring: Scoring) -> pd.DataFrame:
    """Scores of each period's forecast of the `targets`. `data` begins on the fit's last period."""
    params, ends = take(draws := fit.last_draws(), _spread_draws(len(draws[1])))
    count = len(fit.data.names)
    days = data.days - 1
    padded = np.arange(1, 1 + days + -days % _ROWS_A_SHAPE * (scoring.stride != 1)).clip(max=days)
    floors = fit.model.floors(fit.data)
    y, later = (table.to_numpy()[padded] for table in (data.y, targets))
    x: Any = np.zeros((len(padded), 0)) if data.x is None else data.x.to_numpy(float)[padded]
    starts = params, ends[:, :count], ends[:, :count], ends[:, count:].reshape(len(ends), -1, count)
    program = GridScores(fit.model.process, scoring.horizon, max(scoring.particles // _DRAWS, _FEWEST_PATHS))
    rows = Row(x, _cells(y, floors), _cells(later, floors), None)
    known = np.vstack([fit.data.y, np.full((scoring.horizon - 1, count), np.nan), later])
    found = take(_scored(fit, program, starts, rows, known, scoring.seed), np.s_[:, :days])
    is_explosive = largest_roots(params["coefficients"], fit.lags) > 1
    mean = tame_mean(found.mean, is_explosive)
    squares = found.variance + (found.mean - mean) ** 2
    realized = later[:days]
    joint = np.where(np.isnan(realized).all(axis=1), np.nan, _log_mean(found.joint))
    each = {
        "realized": realized,
        "mean": mean,
        "variance": np.mean(squares, axis=0, where=is_tame(np.sqrt(squares), is_explosive)),
        "log_score": _log_mean(found.singles) + 0 * realized,
    }
    names = [f"{what}[{name}]" for what in each for name in fit.data.names]
    return pd.DataFrame(
        np.column_stack([joint, joint, *each.values()]),
        data.y.index[1:],
        ["log_score", "joint_log_score", *names],
    )


def fitted_scores(fit: VARFit, seed: int) -> Scores:
    """Of each of the fit's rows after the first lags, under each of some draws."""
    params, _, h = fit.with_paths
    params, h, completed = take((params, h.astype(float), fit.completed()), _spread_draws(len(h)))
    lags = fit.lags
    y = fit.data.y.to_numpy()
    cells = _cells(y[lags:], fit.model.floors(fit.data))
    rows = Row(fit.model.series(fit.data, len(y)).x[lags:], cells, cells, cast(Array, completed[:, lags:]))
    starts = params, h.mean(axis=2), h[..., 0], completed[:, :lags]
    return _scored(fit, GridScores(fit.model.process, 1, _FEWEST_PATHS), starts, rows, y, seed)


@dataclass(frozen=True, eq=False, repr=False)
class VARResiduals:
    """Each table has a column for each series, and NaN for a value that is missing or at its floor.

    Attributes:
        errors: each value, less its mean given the periods before it.
        uniform: its place in that distribution. Under the right model these are U(0, 1), and `normal` N(0, 1).
    """

    errors: pd.DataFrame
    uniform: pd.DataFrame

    @classmethod
    def of(cls, fit: VARFit, seed: int) -> VARResiduals:
        found = fitted_scores(fit, seed)
        y = fit.data.y.where(fit.data.y > fit.model.floors(fit.data)).iloc[fit.lags :]
        return cls(y - np.mean(found.mean, axis=0), 0 * y + np.mean(found.chances_below, axis=0))

    def __getitem__(self, name: Name) -> Residuals:
        check_choice("series", str(name), names := list(map(str, self.uniform.columns)))
        return Residuals(self.uniform.iloc[:, names.index(str(name))])

    @property
    def normal(self) -> pd.DataFrame:
        return self.uniform.apply(lambda uniform: Residuals(uniform).normal)

    def tests(self) -> pd.DataFrame:
        """As for one series, by series."""
        return pd.concat({str(name): self[name].tests() for name in self.uniform}, names=["series", "test"])

    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """The normal residuals. `residuals[name].plot()` has more on one series."""
        from svjax.families.var.figures import residuals
        from svjax.results import plots

        return plots.draw(residuals, self.normal, path)

    def __repr__(self) -> str:
        return f"Residual checks\n{self.tests().round(3).to_string()}"
