"""The result of `svjax.fit` for a factor model."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from svjax.api.results.base import BaseFit
from svjax.data.portfolio import stopped_doubts, to_weights
from svjax.exceptions import InputError, check_choice, check_seed, warn_all
from svjax.results.factors import FactorPosterior
from svjax.runtime.devices import Device, find_devices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from svjax.evidence.residuals import Residuals
    from svjax.forecast.joint import JointForecast


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FactorFit(BaseFit, FactorPosterior):
    """Draws from a factor SV posterior.

    Attributes:
        draws: "mu", "phi", "sigma" and any "const" as (chain, draw, series); "loadings" as (chain, draw, series,
            factor); and "factor_phi" and "factor_sigma" as (chain, draw, factor). Any "sigma_common", "rho" and
            "nu" are (chain, draw).
    """

    def forecast(
        self,
        horizon: int = 10,
        *,
        tails: str = "calibrated",
        draws: int = 50_000,
        seed: int = 0,
        device: Device = "auto",
    ) -> "JointForecast":
        """The joint law of the next `horizon` days. Its `portfolio(weights)` is a forecast like a single series'.

        `tails` is for a portfolio's risk figures, as in `Fit.forecast`.
        """
        from svjax.forecast.joint import JointForecast
        from svjax.forecast.paths import check_size
        from svjax.forecast.tails import is_calibrated

        check_size(1, draws, len(self.data.names))
        options = (
            *check_size(horizon, draws),
            check_seed(seed),
            is_calibrated(tails),
        )
        find_devices(device)
        warn_all(stopped_doubts(self.data))
        return JointForecast(self.with_warnings(), *options)

    def log_scores(self, new_y: Any, *, seed: int = 0) -> pd.Series:
        """The log predictive density of each later day's returns, given the days before it. Higher is better."""
        from svjax.api.runs.update import appended
        from svjax.forecast.panel_filter import panel_beliefs

        later = appended(self, new_y).unmasked.iloc[self.data.days :]
        return panel_beliefs(self.with_warnings(), later, seed)[1]

    def residuals(self, weights: Any = None, *, seed: int = 0) -> "Residuals":
        """A portfolio's place in its one-step predictive distribution on each day, with tests and a plot.

        By default the weights are equal. For one series, pass `{name: 1}`.
        """
        from svjax.evidence.residuals import Residuals
        from svjax.forecast.panel_filter import fitted_beliefs, portfolio_uniforms

        held = to_weights(weights, self.data)
        return Residuals(portfolio_uniforms(self, fitted_beliefs(self, seed), held, seed))

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        kind: str = "loadings",
        day: Any = None,
        pair: Any = None,
    ) -> "Figure":
        """Draw the "loadings", the factors' "volatility", or the "correlation" on a `day` or of a `pair`."""
        from svjax.results import factor_plots, plots

        check_choice("kind of plot", kind, ("loadings", "volatility", "correlation"))
        if pair is not None:
            if isinstance(pair, str) or len(pair) != 2:
                raise InputError(f"pair must be the names of two series, not {pair!r}")
            subject = self.correlation_path(*pair), f"correlation of {pair[0]} and {pair[1]}"
            return plots.draw(factor_plots.through_time, subject, path)
        if kind == "correlation" or day is not None:
            return plots.draw(factor_plots.matrix, self.correlation(day), path)
        return plots.draw(getattr(factor_plots, kind), self, path)

    def report(
        self,
        path: str | PathLike[str],
        *,
        weights: Any = None,
        horizon: int = 10,
        value: float | None = None,
        units: str | None = None,
    ) -> None:
        """Write one self-contained HTML page, with the risk of a portfolio. By default its weights are equal.

        With the portfolio's `value`, its forecast is in money.
        """
        from svjax.report.factor_page import write_report

        write_report(self, path, weights, horizon, (value, units))
