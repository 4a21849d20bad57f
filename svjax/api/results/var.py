"""The result of `svjax.fit` for a VAR."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from svjax.api.results.base import BaseFit
from svjax.exceptions import InputError, check_choice, check_count, check_flag
from svjax.results.structural import identify
from svjax.results.var import VARPosterior
from svjax.runtime.devices import Device, find_devices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from svjax.forecast.vector import VARForecast

Signs = Mapping[Any, Mapping[Any, int]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VARFit(BaseFit, VARPosterior):
    """Draws from a VAR's posterior.

    Attributes:
        draws: "coefficients" as (chain, draw, regressor, equation), where the regressors are the constant, each series'
            first lag, each one's second and so on, and then `x`. "impact" is B below its diagonal, by rows, or all
            of an order-invariant B. "mu", "phi" and "sigma" have an element for each shock.
    """

    def impulse_responses(
        self,
        horizon: int = 20,
        day: Any = None,
        *,
        order: Sequence[Any] | None = None,
        signs: Signs | None = None,
        sign_horizon: int = 0,
        cumulative: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The mean, median and 95% band of the response to a shock of one sd, by shock, series and horizon from 0.

        Args:
            day: the date whose volatilities size the shocks. By default, the last.
            order: the series in the order of a recursive identification. By default, that of the columns.
            signs: in its place, each shock's signs by series: `{"supply": {"gdp": 1, "inflation": -1}}`.
            sign_horizon: the last horizon at which those signs must hold.
            cumulative: sum the responses, which gives the level of a series that is in differences.
            seed: of the rotations. The same one gives the decompositions the same shocks.
        """
        horizon = check_count("horizon", horizon, 0)
        shocks = identify(self, day, order, signs, sign_horizon, seed)
        responses = shocks.responses(horizon, day)
        return shocks.table(
            responses.cumsum(axis=1) if check_flag("cumulative", cumulative) else responses, 0
        )

    def variance_decomposition(
        self,
        horizon: int = 20,
        day: Any = None,
        *,
        order: Sequence[Any] | None = None,
        signs: Signs | None = None,
        sign_horizon: int = 0,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each shock's share in each series' forecast error variance, by horizon from 1, at the volatilities of
        `day`."""
        horizon = check_count("horizon", horizon)
        shocks = identify(self, day, order, signs, sign_horizon, seed)
        variances = (shocks.responses(horizon - 1, day) ** 2).cumsum(axis=1)
        return shocks.table(variances / variances.sum(axis=3, keepdims=True), 1, can_explode=False)

    def historical_decomposition(
        self,
        day: Any = None,
        *,
        order: Sequence[Any] | None = None,
        signs: Signs | None = None,
        sign_horizon: int = 0,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The posterior mean of each shock's part in each series, by date, with the columns (series, shock).

        "baseline" is the path with no shocks at all, so a series' columns add up to its data. Signs must hold on `day`.
        Explosive draws are left out, up to half of all.
        """
        return identify(self, day, order, signs, sign_horizon, seed).history()

    def forecast(
        self,
        horizon: int = 8,
        *,
        conditions: Any = None,
        x: Any = None,
        draws: int = 20_000,
        seed: int = 0,
        device: Device = "auto",
    ) -> "VARForecast":
        """Simulate the next `horizon` periods.

        Args:
            conditions: a DataFrame of values that some series must take, with NaN where they are free. Its rows are
                dates, or steps from 1, or in order.
            x: the regressors in those periods.
        """
        from svjax.forecast.vector import forecast_vector

        find_devices(device)
        return forecast_vector(self.with_warnings(), horizon, x, conditions, draws, seed)

    def plot(
        self, path: str | PathLike[str] | None = None, *, kind: str = "volatility", **options: Any
    ) -> "Figure":
        """Draw each shock's "volatility", or the grid of "responses", which takes the options of
        `impulse_responses`."""
        from svjax.results import plots, var_plots

        check_choice("kind of plot", kind, ("volatility", "responses"))
        if kind == "responses":
            return plots.draw(var_plots.responses, self.impulse_responses(**options), path)
        if options:
            raise InputError(f"a plot of the volatility would ignore {next(iter(options))}")
        return plots.draw(var_plots.volatility, self, path)

    def report(self, path: str | PathLike[str], *, horizon: int = 8, x: Any = None) -> None:
        """Write one self-contained HTML page, with a forecast of `horizon` periods. `x` gives their regressors."""
        from svjax.report.var_page import write_report

        write_report(self, path, check_count("horizon", horizon), x)
