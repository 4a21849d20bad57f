"""The record of a VAR's posterior, and its coefficients and covariances by name and date."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from svjax.api.results import PanelFit, bands
from svjax.data.labels import Frame, Name, TableLike, label
from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_count, check_flag, check_seed
from svjax.families.var.process import impact_matrices, largest_roots, last_covariance
from svjax.families.var.rotations import Signs
from svjax.families.var.structural import identify
from svjax.forecast.paths import in_blocks
from svjax.models.parameters import Values
from svjax.runtime.devices import Device, working_on
from svjax_kernels.pytrees import Method

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from svjax.families.var.model import VAR
    from svjax.families.var.scores import VARResiduals
    from svjax.forecast.ahead import Forecast
    from svjax.forecast.one_step import Scoring
    from svjax.report.markup import Page, Request

_MOST_NAMED = 8  # dates
_COLLAPSED = 1 / 30  # a shock's sd, against its usual one


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VARFit(PanelFit):
    """Draws from a VAR's posterior.

    Attributes:
        draws: "coefficients" as (chain, draw, regressor, equation), where the regressors are the constant, each series'
            first lag, each one's second and so on, and then `x`. "impact" is B below its diagonal, by rows, or all
            of an order-invariant B. "mu", "phi" and "sigma" have an element for each shock.
    """

    # Its paths are the structural errors' log variances, with the completed series below them if any cell is
    # hidden. Its last day's state is those log variances, and then the last `lags` rows of the series.

    model: VAR

    usual_horizon: ClassVar = 8

    @property
    def lags(self) -> int:
        return self.model.process.lags

    def impacts(self, params: Values) -> np.ndarray:
        return impact_matrices(params["impact"], len(self._columns), self.model.process.is_triangular)

    @cached_property
    def with_paths(self) -> tuple[Values, np.ndarray, np.ndarray]:
        """The draws that have whole paths: their parameters, their B⁻¹, and (draw, shock, day) log variances."""
        params, paths = self.path_draws()
        return params, np.linalg.inv(self.impacts(params)), paths[:, : len(self._columns), self.lags :]

    def completed(self, first: int = 0) -> np.ndarray:
        """For those draws, the (day, series) values from the `first` row on, with a shadow rate at any floor."""
        paths = self.path_draws()[1]
        y = self.data.y.to_numpy()
        is_seen = ~np.isnan(y) & (
            (y > self.model.floors(self.data)) | (np.arange(len(y)) < self.lags)[:, None]
        )
        return np.where(is_seen[first:], y[first:], paths[:, -len(self._columns) :, first:].swapaxes(1, 2))

    def filled(self, *, level: float = 0.95) -> pd.DataFrame:
        """The mean, median and band of each missing value, by series and date. At a ragged edge they are a nowcast."""
        columns, rows = np.nonzero(self.data.y.isna().to_numpy().T)
        names = self._columns.to_flat_index()
        index = pd.MultiIndex.from_arrays([names[columns], self.data.y.index[rows]], names=["series", "date"])
        values = np.maximum(self.completed(), self.model.floors(self.data))[:, rows, columns]
        return bands(values, index, level=level)

    @cached_property
    def _outlier_chances(self) -> np.ndarray:
        params, _, h = self.with_paths
        x = self.model.series(self.data, self.data.days).x
        rows = params, self.completed(), h.astype(float)
        blocks = in_blocks(Method(self.model.process, "outlier_chances"), rows, x, numbers=8 * h[0].size)
        return sum(block.sum(axis=0) for block in blocks).T / len(h)  # type: ignore[union-attr]

    def outliers(self) -> pd.DataFrame:
        """The probability that each shock was an outlier, by date."""
        if not self.model.outliers:
            raise InputError(f"{self.model} has no outliers")
        return pd.DataFrame(
            self._outlier_chances, self.data.y.index[self.lags :], self.model.shock_names(self.data)
        )

    def residuals(self, *, seed: int = 0, device: Device = "auto") -> VARResiduals:  # type: ignore[override]
        """Each value's error, and its place in its one-step predictive distribution, with tests and a plot."""
        from svjax.families.var.scores import VARResiduals

        with working_on(device):
            return VARResiduals.of(self, check_seed(seed))

    def fitted_log_densities(self, seed: int) -> pd.DataFrame:
        from svjax.families.var.scores import fitted_scores

        return pd.DataFrame(fitted_scores(self, seed).joint.T, self.data.y.index[self.lags :])

    def roots_on(self, day: Hashable) -> np.ndarray:
        """For each of those draws, a matrix R with R R' the covariance of that day's residuals."""
        if (row := self.row_of(day)) < self.lags:
            raise InputError(
                f"the first {self.lags} rows are conditioned on, so the first with a covariance is "
                f"{label(self.data.y.index, self.lags)}"
            )
        _, inverses, h = self.with_paths
        return inverses * np.exp(h[:, None, :, row - self.lags].astype(float) / 2)

    def coefficients(self) -> pd.DataFrame:
        """The posterior mean, with a row for each regressor and a column for each equation."""
        labels = next(p.labels for p in self.model.every_parameter(self.data) if p.name == "coefficients")
        return pd.DataFrame(self.draws_at(1)["coefficients"].mean(axis=(0, 1)), labels, self._columns)

    def _mean_matrix(self, roots: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(np.einsum("dik,djk->ij", roots, roots) / len(roots), self._columns, self._columns)

    def covariance(self, day: Hashable = None) -> pd.DataFrame:
        """The posterior mean of the reduced-form shocks' covariance on `day`, by default the last."""
        return self._mean_matrix(self.roots_on(day))

    def correlation(self, day: Hashable = None) -> pd.DataFrame:
        """As `covariance`, for their correlation."""
        roots = self.roots_on(day)
        return self._mean_matrix(roots / np.linalg.norm(roots, axis=2, keepdims=True))

    def volatility(self, name: Hashable = None) -> pd.DataFrame:  # type: ignore[override]
        """Each reduced-form shock's posterior mean standard deviation by date; or one series', with its band."""
        _, inverses, h = self.with_paths
        index = self.data.y.index[self.lags :]
        sds = np.sqrt(inverses**2 @ np.exp(h.astype(float)))
        return (
            pd.DataFrame(sds.mean(axis=0).T, index, self._columns)
            if name is None
            else bands(sds[:, self.place_of(name)], index)
        )

    @cached_property
    def largest_roots(self) -> np.ndarray:
        """For the draws of `with_paths`."""
        return largest_roots(self.with_paths[0]["coefficients"], self.lags)

    @property
    def explosive_share(self) -> float:
        """The share of draws whose companion matrix has a root outside the unit circle.

        Quantiles count them all. A mean leaves out those that have run away.
        """
        return float(np.mean(self.largest_roots > 1))

    def scalar_draws(self) -> dict[str, np.ndarray]:
        """The identified parameters, and then the last day's log standard deviations and correlations."""
        assert self.last_state is not None
        last_day = last_covariance(self.model, self.data, self.draws_at(self.thin)["impact"], self.last_state)
        return {
            **super().scalar_draws(),
            **{name: values for name, values in last_day.items() if np.ptp(values)},
        }

    def _model_doubts(self) -> list[str]:
        _, inverses, h = self.with_paths
        # The smallest direction of a day's covariance may be one that no single series shows.
        sds = np.sqrt(1 / (np.linalg.inv(inverses).swapaxes(1, 2) ** 2 @ np.exp(-h.astype(float)))).mean(
            axis=0
        )
        shares = sds / np.quantile(sds, 0.75, axis=1, keepdims=True)
        return [
            f"the volatility of {name}, given the other series, falls to {share.min():.1%} of its usual size at "
            f"{label(self.data.y.index, self.lags + int(share.argmin()))}, as a rate's does at its lower bound. Those "
            "periods then dominate its equation. If it is a lower bound, name it in floor=; or else mark them with NaN"
            for name, share in zip(self._columns, shares, strict=True)
            if share.min() < _COLLAPSED
        ]

    def remarks(self) -> list[tuple[str, str]]:
        """On its floors and its outliers."""
        y = self.data.y
        floors = self.model.floors(self.data)
        found = [
            (
                "floor",
                f"{name} is censored at {floor:g} in {count} {self.data.period.noun}s; forecasts stay at or above it",
            )
            for name, floor, count in zip(y, floors, (y <= floors).sum(), strict=True)
            if np.isfinite(floor)
        ]
        if not self.model.outliers:
            return found
        chances = self.outliers()
        likeliest = np.sort(np.argsort(-chances.sum(axis=1).to_numpy())[:_MOST_NAMED])
        dates = [
            f"{label(chances.index, row)} ({', '.join(shocks) if len(shocks) < 4 else f'{len(shocks)} shocks'})"
            for row in likeliest
            if len(shocks := chances.columns[chances.iloc[row] > 0.5])
        ]
        more = (chances > 0.5).any(axis=1).sum() - len(dates)
        return [
            *found,
            ("outliers", (", ".join(dates) or "none is likely") + f", and {more} more" * bool(more)),
        ]

    def __repr__(self) -> str:
        first_lags = np.diag(self.coefficients().iloc[1 : 1 + len(self._columns)])
        table = pd.DataFrame({"own first lag": first_lags, "last volatility": self.volatility().iloc[-1]})
        lines = "".join(f"\n{topic:9}{text}" for topic, text in self.remarks())
        explosive = f"; {self.explosive_share:.1%} of the draws are explosive"
        return self._shown(table).replace("\n\n", f"{explosive}{lines}\n\n", 1)

    def impulse_responses(
        self,
        horizon: int = 20,
        day: Hashable = None,
        *,
        order: Sequence[Name] | None = None,
        signs: Signs | None = None,
        sign_horizon: int = 0,
        size: Mapping[Name, float | Mapping[Name, float]] | None = None,
        cumulative: bool = False,
        level: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The mean, median and band of the response to a shock of one sd, by shock, series and horizon from 0.

        Args:
            day: the date whose volatilities size the shocks. By default, the last.
            order: the series in the order of a recursive identification. By default, that of the columns.
            signs: in its place, each shock's signs by series: `{"supply": {"gdp": 1, "inflation": -1}}`. A 0 is a
                zero on impact.
            sign_horizon: the last horizon at which those signs must hold.
            size: `{"rate": 0.25}` scales the rate's own shock to move it by 0.25 on impact. Where several shocks have
                a sign for it, name one: `{"policy": {"rate": 0.25}}`.
            level: the probability within the band.
            cumulative: sum the responses, which gives the level of a series that is in differences.
            seed: of the rotations. The same one gives the decompositions the same shocks.
        """
        horizon = check_count("horizon", horizon, 0)
        shocks = identify(self, day, order, signs, sign_horizon, seed)
        responses = shocks.sized(shocks.responses(horizon, day), {} if size is None else size)
        is_wild = True if size and signs else None  # an impact near zero scales its draw without bound
        return shocks.table(
            responses.cumsum(axis=1) if check_flag("cumulative", cumulative) else responses, 0, level, is_wild
        )

    def variance_decomposition(
        self,
        horizon: int = 20,
        day: Hashable = None,
        *,
        order: Sequence[Name] | None = None,
        signs: Signs | None = None,
        sign_horizon: int = 0,
        level: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each shock's share in each series' forecast error variance, by horizon from 1, at the volatilities of
        `day`."""
        horizon = check_count("horizon", horizon)
        shocks = identify(self, day, order, signs, sign_horizon, seed)
        variances = (shocks.responses(horizon - 1, day) ** 2).cumsum(axis=1)
        return shocks.table(variances / variances.sum(axis=3, keepdims=True), 1, level, is_wild=False)

    def historical_decomposition(
        self,
        day: Hashable = None,
        *,
        order: Sequence[Name] | None = None,
        signs: Signs | None = None,
        sign_horizon: int = 0,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The posterior mean of each shock's part in each series, by date, with the columns (series, shock).

        "baseline" is the path with no shocks at all, so a series' columns add up to its data. Signs must hold on `day`.
        "floor" is what a floor adds to a shadow rate. Explosive draws are left out, up to half of all.
        """
        return identify(self, day, order, signs, sign_horizon, seed).history()

    def forecast(  # type: ignore[override]
        self,
        horizon: int = 8,
        *,
        conditions: TableLike | None = None,
        shocks: Sequence[Name] | None = None,
        x: TableLike | None = None,
        draws: int = 20_000,
        seed: int = 0,
        device: Device = "auto",
    ) -> Forecast:
        """Simulate the next `horizon` periods.

        Args:
            conditions: a DataFrame of values that some series must take, with NaN where they are free. Its rows are
                dates, or steps from 1, or in order.
            shocks: those that alone meet the conditions, such as a rate's own. The others stay as random as ever.
            x: the regressors in those periods.
        """
        from svjax.families.var.forecast import forecast_vector

        with working_on(device, check_count("draws", draws, 100)):
            return forecast_vector(
                self.with_warnings(), horizon, x, conditions, draws, check_seed(seed), shocks
            )

    def plot(  # type: ignore[override]
        self, path: str | PathLike[str] | None = None, *, kind: str = "volatility", **options: Any
    ) -> Figure:
        """Draw each shock's "volatility", the "responses", or the "variance" or "historical" decomposition.

        The last three take the options of their tables.
        """
        from svjax.families.var import figures
        from svjax.results import plots

        kinds: dict[str, Any] = {
            "volatility": (figures.volatility, lambda: self),
            "responses": (figures.response_grid, self.impulse_responses),
            "variance": (figures.variance_shares, self.variance_decomposition),
            "historical": (figures.history, self.historical_decomposition),
        }
        check_choice("kind of plot", kind, kinds)
        if options and kind == "volatility":
            raise InputError(f"a plot of the volatility would ignore {next(iter(options))}")
        draw, subject = kinds[kind]
        return plots.draw(draw, subject(**options), path)

    def scores_through(self, data: Data, targets: Frame, scoring: Scoring) -> pd.DataFrame:
        from svjax.families.var.scores import vectors_through

        return vectors_through(self, data, targets, scoring)

    def _page(self, request: Request) -> Page:
        from svjax.families.var.report import var_page

        return var_page(self, request)
