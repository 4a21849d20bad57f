"""The record of a factor SV posterior, and its covariances by name and date."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svjax.api.plan import Plan, RunOptions
from svjax.api.results import PanelFit, bands, last_day_scalars
from svjax.api.sampling import draw_posterior
from svjax.data.labels import Frame, TableLike, Weights
from svjax.data.panel import stopped_doubts, to_weights
from svjax.data.series import Data
from svjax.diagnostics import r_hat
from svjax.diagnostics.convergence import unless_too_short
from svjax.exceptions import InputError, check_choice, check_seed, warn_all
from svjax.results.doubts import MAX_R_HAT
from svjax.results.posterior import Posterior
from svjax.runtime.devices import Device, find_devices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from svjax.evidence.residuals import Residuals
    from svjax.families.factor.forecast import JointForecast
    from svjax.forecast.one_step import Scoring
    from svjax.report.markup import Page, Request

_SWALLOWED = 0.1  # the share of a series' variance that is still its own


def covariances(loadings: np.ndarray, h: np.ndarray) -> np.ndarray:
    """From (..., series, factor) loadings, and the (..., path) log variances of the series and then the factors."""
    count = loadings.shape[-2]
    variances = np.exp(h.astype(float))
    common = (loadings * variances[..., None, count:]) @ loadings.swapaxes(-1, -2)
    return common + variances[..., :count, None] * np.eye(count)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FactorFit(PanelFit):
    """Draws from a factor SV posterior.

    Attributes:
        draws: "mu", "phi", "sigma" and any "const" as (chain, draw, series); "loadings" as (chain, draw, series,
            factor); and "factor_phi" and "factor_sigma" as (chain, draw, factor). Any "sigma_common", "rho" and
            "nu" are (chain, draw).
    """

    # Its paths are the series' own whole log variances, then the factors', and then any common level within
    # them.

    @property
    def _factors(self) -> pd.Index:
        return pd.Index(self.model.factor_names)  # type: ignore[attr-defined]

    @property
    def _last_day(self) -> np.ndarray:
        assert self.last_state is not None
        return self.last_state[..., : len(self._columns) + len(self._factors)]

    @cached_property
    def _with_paths(self) -> tuple[np.ndarray, np.ndarray]:
        params, paths = self.path_draws()
        return params["loadings"], paths[:, : self._last_day.shape[-1]]

    def _on(self, day: Hashable) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the loadings and of that day's log variances. The last day has more of them."""
        if (row := self.row_of(day)) < self.data.days - 1:
            return self._with_paths[0], self._with_paths[1][..., row]
        params, ends = self.last_draws()
        return params["loadings"], ends[:, : self._last_day.shape[-1]]

    def _mean_matrix(self, day: Hashable, standardised: bool) -> pd.DataFrame:
        """No draw's whole matrix is ever formed."""
        loadings, h = self._on(day)
        count = len(self._columns)
        variances = np.exp(h.astype(float))
        common = loadings * np.sqrt(variances[:, None, count:])
        idiosyncratic = variances[:, :count]
        totals = np.sum(common**2, axis=2) + idiosyncratic if standardised else np.ones_like(idiosyncratic)
        common = (common / np.sqrt(totals)[..., None]).swapaxes(0, 1).reshape(count, -1)
        return pd.DataFrame(
            common @ common.T / len(h) + np.diag(np.mean(idiosyncratic / totals, axis=0)),
            self._columns,
            self._columns,
        )

    def covariance(self, day: Hashable = None) -> pd.DataFrame:
        """The posterior mean of the returns' covariance on `day`, by default the last."""
        return self._mean_matrix(day, False)

    def correlation(self, day: Hashable = None) -> pd.DataFrame:
        """The posterior mean of the returns' correlation on `day`, by default the last."""
        return self._mean_matrix(day, True)

    def covariance_draws(self) -> np.ndarray:
        """The last day's covariance, as (chain, draw, series, series), at every `thin`-th draw."""
        return covariances(*(part.reshape(self.shape[0], -1, *part.shape[1:]) for part in self._on(None)))

    def loadings(self) -> pd.DataFrame:
        """The posterior mean, with a row for each series and a column for each factor."""
        means = np.average(self.draws_at(1)["loadings"], axis=(0, 1), weights=self.weights)
        return pd.DataFrame(means, self._columns, self._factors)

    @cached_property
    def _factor_variances(self) -> np.ndarray:
        return np.exp(self._with_paths[1][:, len(self._columns) :].astype(float))

    def _common(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The factors' part of the covariance of two sets of (draw, factor) loadings, as (draw, day)."""
        return np.einsum("df,dft->dt", first * second, self._factor_variances)

    def _variances(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """A series' variance from the factors, and its whole variance."""
        loadings, paths = self._with_paths
        common = self._common(loadings[:, place], loadings[:, place])
        return common, common + np.exp(paths[:, place].astype(float))

    def _bands(self, draws: np.ndarray) -> pd.DataFrame:
        return bands(draws, self.data.y.index)

    def common_volatility(self) -> pd.DataFrame:
        """exp(c/2), the multiple of every standard deviation, which is 1 on the first day: its mean, median and
        band."""
        if (paths := self.path_draws()[1]).shape[1] == self._last_day.shape[-1]:
            raise InputError(f"{self.model} has no common level")
        return self._bands(np.exp(paths[:, -1].astype(float) / 2))

    def volatility(self, name: Hashable = None) -> pd.DataFrame:  # type: ignore[override]
        """Each series' posterior mean standard deviation on each day; or one series' or factor's, with its band."""
        if name is None:
            means = [np.sqrt(self._variances(place)[1]).mean(axis=0) for place in range(len(self._columns))]
            return pd.DataFrame(np.column_stack(means), self.data.y.index, self._columns)
        if name in self._factors and name not in self._columns:
            return self._bands(np.sqrt(self._factor_variances[:, self._factors.get_loc(name)]))
        return self._bands(np.sqrt(self._variances(self.place_of(name))[1]))

    def factor_volatility(self) -> pd.DataFrame:
        """Each factor's posterior mean standard deviation on each day."""
        return pd.DataFrame(np.sqrt(self._factor_variances).mean(axis=0).T, self.data.y.index, self._factors)

    def explained(self) -> pd.DataFrame:
        """The share of each series' variance that the factors explain on each day, as a posterior mean."""
        shares = [np.divide(*self._variances(place)).mean(axis=0) for place in range(len(self._columns))]
        return pd.DataFrame(np.column_stack(shares), self.data.y.index, self._columns)

    def correlation_path(self, first: Hashable, second: Hashable) -> pd.DataFrame:
        """The correlation of two series on each day: its mean, median and 95% band."""
        i = self.place_of(first)
        j = self.place_of(second)
        loadings = self._with_paths[0]
        product = np.sqrt(self._variances(i)[1] * self._variances(j)[1])
        return self._bands(
            np.ones_like(product) if i == j else self._common(loadings[:, i], loadings[:, j]) / product
        )

    def portfolio_volatility(self, weights: np.ndarray) -> pd.DataFrame:
        loadings, paths = self._with_paths
        held = np.flatnonzero(weights)
        idiosyncratic = sum(weights[place] ** 2 * np.exp(paths[:, place].astype(float)) for place in held)
        return self._bands(np.sqrt(idiosyncratic + self._common(weights @ loadings, weights @ loadings)))

    def scalar_draws(self) -> dict[str, np.ndarray]:
        """The parameters, and then the last day's log standard deviations and correlations."""
        idiosyncratic, shared = np.split(self._last_day, [len(self._columns)], axis=-1)
        common = self.draws_at(self.thin)["loadings"] * np.exp(shared[:, :, None] / 2)
        return {**super().scalar_draws(), **last_day_scalars(self.data.names, common, np.exp(idiosyncratic))}

    def _model_doubts(self) -> list[str]:
        """Chains that disagree about a series' own variance, some of which leave it almost none."""
        assert self.paths is not None
        if "mu" not in self.draws:
            return []
        shares = (
            np.exp(self.paths[:, :, : len(self._columns)].mean(axis=(1, 3), dtype=float))
            / self.data.scales**2
        )
        mixing = np.array([unless_too_short(r_hat, chains) for chains in np.moveaxis(self.draws["mu"], 2, 0)])
        lost = (
            (shares.min(axis=0) < _SWALLOWED)
            & (shares.max(axis=0) > 1.5 * shares.min(axis=0))
            & (mixing > MAX_R_HAT)
        )
        return [
            f"the chains disagree about {name}: in some of them a factor has become that series alone, and leaves it "
            f"{shares[:, self.place_of(name)].min():.1%} of its variance as its own. Try fewer factors, or drop it "
            "or a series that is pegged to it"
            for name in self._columns[lost]
        ]

    def __repr__(self) -> str:
        return self._shown(
            self.loadings().assign(
                explained=self.explained().mean(), volatility=np.sqrt(np.diag(self.covariance()))
            )
        )

    def forecast(  # type: ignore[override]
        self,
        horizon: int = 10,
        *,
        tails: str = "calibrated",
        draws: int = 50_000,
        seed: int = 0,
        device: Device = "auto",
    ) -> JointForecast:
        """The joint law of the next `horizon` days. Its `portfolio(weights)` is a forecast like a single series'.

        `tails` is for a portfolio's risk figures, as in `Fit.forecast`.
        """
        from svjax.families.factor.forecast import JointForecast
        from svjax.forecast.paths import check_size
        from svjax.forecast.risk import is_calibrated

        check_size(1, draws, len(self.data.names))
        options = (
            *check_size(horizon, draws),
            check_seed(seed),
            is_calibrated(tails),
        )
        find_devices(device)
        warn_all(stopped_doubts(self.data))
        return JointForecast(self.with_warnings(), *options)

    def log_scores(self, new_y: TableLike, *, seed: int = 0) -> pd.Series:
        """The log predictive density of each later day's returns, given the days before it. Higher is better."""
        from svjax.api.results import appended
        from svjax.families.factor.filtering import panel_beliefs

        later = appended(self, new_y).unmasked.iloc[self.data.days :]
        return panel_beliefs(self.with_warnings(), later, seed)[1]

    def residuals(self, weights: Weights | None = None, *, seed: int = 0) -> Residuals:  # type: ignore[override]
        """A portfolio's place in its one-step predictive distribution on each day, with tests and a plot.

        By default the weights are equal. For one series, pass `{name: 1}`.
        """
        from svjax.evidence.residuals import Residuals
        from svjax.families.factor.filtering import fitted_beliefs, portfolio_uniforms

        held = to_weights(weights, self.data)
        return Residuals(portfolio_uniforms(self, fitted_beliefs(self, seed), held, seed))

    def plot(  # type: ignore[override]
        self,
        path: str | PathLike[str] | None = None,
        *,
        kind: str = "loadings",
        day: Hashable = None,
        pair: Sequence[Hashable] | None = None,
    ) -> Figure:
        """Draw the "loadings", the factors' "volatility", or the "correlation" on a `day` or of a `pair`."""
        from svjax.families.factor import report
        from svjax.results import plots

        check_choice("kind of plot", kind, ("loadings", "volatility", "correlation"))
        if pair is not None:
            if isinstance(pair, str) or len(pair) != 2:
                raise InputError(f"pair must be the names of two series, not {pair!r}")
            subject = self.correlation_path(*pair), f"correlation of {pair[0]} and {pair[1]}"
            return plots.draw(report.through_time, subject, path)
        if kind == "correlation" or day is not None:
            return plots.draw(report.matrix, self.correlation(day), path)
        return plots.draw(getattr(report, kind), self, path)

    def _run_on(self, data: Data, options: RunOptions) -> Posterior:
        from svjax.families.factor.filtering import reweighted

        # The run is not brief, since later days' weights need draws to spare.
        plan = Plan.checked(self.model, data, options, self.typical_values())
        if options.draws is None and (longer := reweighted(self, data, options.seed, options.device)):
            return longer
        return draw_posterior(self.model, data, plan)

    def scores_through(self, data: Data, targets: Frame, scoring: Scoring) -> pd.DataFrame:
        from svjax.families.factor.filtering import filter_portfolio_through

        return filter_portfolio_through(self, data, targets, scoring)

    def _page(self, request: Request) -> Page:
        from svjax.families.factor.report import portfolio_page

        return portfolio_page(self, request)
