"""The record of a factor SV posterior, and its covariances by name and date."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svjax.api.plan import Plan, RunOptions
from svjax.api.results import PanelFit, bands, last_day_scalars
from svjax.api.sampling import draw_posterior
from svjax.data.labels import Frame, TableLike, Weights
from svjax.data.panel import as_shares, stopped_doubts, to_weights
from svjax.data.series import Data
from svjax.diagnostics import r_hat
from svjax.diagnostics.convergence import unless_too_short
from svjax.engine.batch import take
from svjax.exceptions import InputError, check_choice, check_seed, warn_all
from svjax.families.factor.covariances import Covariances
from svjax.families.factor.days import exposures
from svjax.families.factor.market_gibbs import EARLIER_DRAWS, Earlier
from svjax.models.parameters import Values
from svjax.results.doubts import MAX_R_HAT
from svjax.results.posterior import Posterior
from svjax.runtime.devices import Device, working_on
from svjax.runtime.precision import host_device
from svjax_kernels.adaptation.warm_up import ADAPTATION_CHAINS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from svjax.evidence.residuals import Residuals
    from svjax.families.factor.forecast import JointForecast
    from svjax.families.factor.model import FactorSV
    from svjax.forecast.one_step import Scoring
    from svjax.report.markup import Page, Request

_BURN_IN = 25  # draws of an update, while its chains take in the new days
_SWALLOWED = 0.1  # the share of a series' variance that is still its own


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FactorFit(PanelFit):
    """Draws from a factor SV posterior.

    Attributes:
        draws: "mu", "phi", "sigma" and any "const" as (chain, draw, series); "loadings" as (chain, draw, series,
            factor); and "factor_phi" and "factor_sigma" as (chain, draw, factor). The default model's market is the
            first factor, and has the "market_" parameters in place of those two. They are (chain, draw).
    """

    # Its paths are the series' own whole log variances, then the factors', and then any common level within them.

    model: FactorSV

    @property
    def _factors(self) -> pd.Index:
        return pd.Index(self.model.factor_names(self.data))

    @property
    def _shocks(self) -> int:
        return len(self._columns) + len(self._factors)

    @cached_property
    def _with_paths(self) -> tuple[Values, np.ndarray]:
        params, paths = self.path_draws()
        return params, paths[:, : self._shocks]

    def _on(self, day: Hashable) -> Covariances:
        """By draw. The last day has more of them."""
        if (row := self.row_of(day)) < self.data.days - 1:
            params, paths = self._with_paths
            return Covariances.of(params, np.exp(paths[..., row].astype(float)))
        params, ends = self.last_draws()
        return Covariances.of(params, np.exp(ends[:, : self._shocks]))

    def _by_day(self) -> Iterator[Covariances]:
        """For each draw whose paths were kept."""
        params, paths = self._with_paths
        for row, h in enumerate(paths):
            yield Covariances.of(take(params, row), np.exp(h.T.astype(float)))

    def _by_series(self, draws: Iterable[np.ndarray]) -> pd.DataFrame:
        """The mean of (day, series) values."""
        return pd.DataFrame(sum(draws) / len(self._with_paths[1]), self.data.y.index, self._columns)

    def covariance(self, day: Hashable = None) -> pd.DataFrame:
        """The posterior mean of the returns' covariance on `day`, by default the last."""
        return pd.DataFrame(self._on(day).mean(), self._columns, self._columns)

    def correlation(self, day: Hashable = None) -> pd.DataFrame:
        """The posterior mean of the returns' correlation on `day`, by default the last."""
        return pd.DataFrame(self._on(day).standardised().mean(), self._columns, self._columns)

    def covariance_draws(self) -> np.ndarray:
        """The last day's covariance, as (chain, draw, series, series), at every `thin`-th draw."""
        matrices = self._on(None).matrices()
        return matrices.reshape(self.shape[0], -1, *matrices.shape[1:])

    def loadings(self) -> pd.DataFrame:
        """The posterior mean, with a row for each series and a column for each factor."""
        means = np.average(self.draws_at(1)["loadings"], axis=(0, 1), weights=self.weights)
        return pd.DataFrame(means, self._columns, self._factors)

    @cached_property
    def _factor_variances(self) -> np.ndarray:
        return np.exp(self._with_paths[1][:, len(self._columns) :].astype(float))

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance of two portfolios, as (draw, day)."""
        params, paths = self._with_paths
        products = exposures(params, first) * exposures(params, second)
        return np.array([row @ np.exp(h.astype(float)) for row, h in zip(products, paths, strict=True)])

    def _alone(self, name: Hashable) -> np.ndarray:
        return np.eye(len(self._columns))[self.place_of(name)]

    def _bands(self, draws: np.ndarray) -> pd.DataFrame:
        return bands(draws, self.data.y.index)

    def common_volatility(self) -> pd.DataFrame:
        """exp(c/2), the multiple of every standard deviation, which is 1 on the first day: its mean, median and
        band."""
        if (paths := self.path_draws()[1]).shape[1] == self._shocks:
            raise InputError(f"{self.model} has no common level")
        return self._bands(np.exp(paths[:, -1].astype(float) / 2))

    def volatility(self, name: Hashable = None) -> pd.DataFrame:  # type: ignore[override]
        """Each series' posterior mean standard deviation on each day; or one series' or factor's, with its band."""
        if name is None:
            return self._by_series(np.sqrt(draw.variances) for draw in self._by_day())
        if name in self._factors and name not in self._columns:
            return self._bands(np.sqrt(self._factor_variances[:, self._factors.get_loc(name)]))
        return self.portfolio_volatility(self._alone(name))

    def factor_volatility(self) -> pd.DataFrame:
        """Each factor's posterior mean standard deviation on each day."""
        return pd.DataFrame(np.sqrt(self._factor_variances).mean(axis=0).T, self.data.y.index, self._factors)

    def explained(self) -> pd.DataFrame:
        """The share of each series' variance that the factors explain on each day, as a posterior mean."""
        factors = len(self._factors)
        return self._by_series(
            np.sum(draw.left[..., :factors] ** 2, axis=-1) / draw.variances for draw in self._by_day()
        )

    def correlation_path(self, first: Hashable, second: Hashable) -> pd.DataFrame:
        """The correlation of two series on each day: its mean, median and 95% band."""
        one = self._alone(first)
        other = self._alone(second)
        return self._bands(
            self._between(one, other) / np.sqrt(self._between(one, one) * self._between(other, other))
        )

    def portfolio_volatility(self, weights: np.ndarray) -> pd.DataFrame:
        return self._bands(np.sqrt(self._between(weights, weights)))

    def scalar_draws(self) -> dict[str, np.ndarray]:
        """The parameters, and then the last day's log standard deviations and correlations."""
        assert self.last_state is not None
        last_day = Covariances.of(self.draws_at(self.thin), np.exp(self.last_state[..., : self._shocks]))
        return {**super().scalar_draws(), **last_day_scalars(self.data.names, last_day.between)}

    def judged_draws(self) -> dict[str, np.ndarray]:
        if not self.model.market:
            return self.scalar_draws()
        return self.model.monitored(self.data, self.draws, self.last_state, self.thin)

    def _model_doubts(self) -> list[str]:
        """Chains that disagree about a series' own variance, some of which leave it almost none."""
        assert self.paths is not None
        if self.model.market or "mu" not in self.draws:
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
        with working_on(device, draws):
            warn_all(stopped_doubts(self.data))
            return JointForecast(self.with_warnings(), *options, host_device())

    def log_scores(self, new_y: TableLike, *, seed: int = 0) -> pd.Series:
        """The log predictive density of each later day's returns, given the days before it. Higher is better."""
        from svjax.api.results import appended
        from svjax.families.factor.filtering import panel_beliefs

        later = appended(self, new_y).unmasked.iloc[self.data.days :]
        return panel_beliefs(self.with_warnings(), later, seed)[2]

    def residuals(self, weights: Weights | None = None, *, seed: int = 0) -> Residuals:  # type: ignore[override]
        """A portfolio's place in its one-step predictive distribution on each day, with tests and a plot.

        By default the weights are equal. For one series, pass `{name: 1}`.
        """
        from svjax.evidence.residuals import Residuals
        from svjax.families.factor.filtering import fitted_beliefs, portfolio_uniforms

        held = as_shares(to_weights(weights, self.data))[0]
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
        if not self.model.market:
            return super()._run_on(data, options)
        plan = Plan.checked(self.model, data, replace(options, warmup=_BURN_IN), brief=True)
        days = (
            self.padded if self.padded and self.padded >= data.days else self.model.padded_length(data.days)
        )
        target = replace(self.model.target(data, days), earlier=continued_from(self, days))
        return draw_posterior(self.model, data, replace(plan, target=target))

    def scores_through(self, data: Data, targets: Frame, scoring: Scoring) -> pd.DataFrame:
        from svjax.families.factor.filtering import filter_portfolio_through

        return filter_portfolio_through(self, data, targets, scoring)

    def _page(self, request: Request) -> Page:
        from svjax.families.factor.report import portfolio_page

        return portfolio_page(self, request)


def continued_from(fit: FactorFit, days: int) -> Earlier:
    """Its chains as they last stood with their paths, which keep their last values up to so many `days`."""
    assert fit.paths is not None
    chains = np.arange(ADAPTATION_CHAINS) % len(fit.paths)
    last = fit.paths.shape[1] * fit.path_thin - 1
    others = fit.picked(fit.spaced_places(EARLIER_DRAWS - ADAPTATION_CHAINS))
    draws = {name: np.concatenate([fit.draws[name][chains, last], values]) for name, values in others.items()}
    paths = np.delete(fit.paths[chains, -1].astype(float), len(fit.data.names), axis=1)
    parts: list[Any] = [np.True_, draws, np.pad(paths, ((0, 0), (0, 0), (0, days - fit.data.days)), "edge")]
    return Earlier(*parts)
