"""The result of `svjax.fit`."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from svjax.api.results.base import BaseFit
from svjax.exceptions import InputError, check_choice, check_count
from svjax.runtime.devices import Device, working_on

# The methods import what they need, so that a fit does not wait for Matplotlib, xarray or SciPy's statistics.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from svjax.evidence.deviance import DIC
    from svjax.evidence.residuals import Residuals
    from svjax.forecast.ahead import Forecast
    from svjax.likelihood.evaluate import Estimate


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(BaseFit):
    """Draws from a posterior, with the model, data and seed that gave them.

    Attributes:
        draws: each free parameter's draws, as (chain, draw); a vector has a third axis.
        sample_stats: the sampler's statistics for each draw, such as `acceptance_rate` and `diverging`.
        paths: every draw of the log variance, as (chain, draw, day), if `keep_paths` was set.
        device: "cpu", "gpu" or "tpu": where the chains ran. It is None in a fit that an earlier version saved.
        timings: seconds spent on "compile", "warmup" and "sampling".
    """

    def volatility(self, *, kind: str = "smoothed", of: int | str | None = None) -> pd.DataFrame:
        """Each day's conditional standard deviation exp(h/2): its mean, median and 95% band.

        "smoothed" is given every return. "filtered" is given the returns up to and including that day, with
        the parameters drawn from the whole sample's posterior. Where there are several, `of` is a `Custom`
        volatility's number, or "noise" or "trend" in `UCSV`. The default is the first.
        """
        check_choice("kind of volatility", kind, ("smoothed", "filtered"))
        smoothed = self.smoothed_volatility(of)
        if kind == "smoothed":
            return smoothed
        self._require_returns("a filtered volatility")
        from svjax.forecast.filtered import filtered_volatility

        return filtered_volatility(self)

    def _require_returns(self, what: str) -> None:
        if not self.model.of_returns:
            raise InputError(f"{what} is for SV and GARCH models, not {self.model}")

    def log_marginal_likelihood(
        self,
        *,
        method: str = "bridge",
        draws: int | None = None,
        particles: int = 1000,
        seed: int = 0,
        device: Device = "auto",
    ) -> "Estimate":
        """The log density of the data under the model and its priors, with a standard error.

        Args:
            method: "bridge", or one of the papers': "chib", "importance", "gelfand-dey", "prior" and
                "harmonic-mean".
            draws: how many points to average over.
            particles: for each likelihood that has no exact filter.
        """
        from svjax.evidence.marginal import log_marginal_likelihood

        with working_on(device):
            return log_marginal_likelihood(self.with_warnings(), method, draws, particles, seed)

    def dic(
        self, *, draws: int | None = None, particles: int = 1000, seed: int = 0, device: Device = "auto"
    ) -> "DIC":
        """The deviance information criterion, with every latent variable integrated out."""
        from svjax.evidence.deviance import dic

        with working_on(device):
            return dic(self.with_warnings(), draws, particles, seed)

    def residuals(self, *, particles: int = 1000, seed: int = 0, device: Device = "auto") -> "Residuals":
        """Each return's place in its one-step predictive distribution, with tests and a plot.

        `particles` and `seed` are for a model that the grid filter cannot take.
        """
        from svjax.evidence.residuals import residuals

        self._require_returns("residuals")
        with working_on(device, check_count("particles", particles, 2)):
            return residuals(self, particles, seed)

    def forecast(
        self,
        horizon: int = 10,
        *,
        x: Any = None,
        w: Any = None,
        tails: str = "calibrated",
        draws: int = 50_000,
        seed: int = 0,
        device: Device = "auto",
    ) -> "Forecast":
        """Simulate `draws` paths of the next `horizon` days. `x` and `w` give the regressors on those days.

        The risk figures are "calibrated" by the fit's own residuals. With `tails="model"` they are those of the exact
        posterior predictive.

        A `UCSV` fit gives a forecast of the series and of its trend, and a `HAR` fit of the realised variance.
        """
        from svjax.forecast.ahead import forecast
        from svjax.forecast.levels import forecast_trend, forecast_variance

        if not (subject := self.model.forecasts):
            raise InputError(
                f"forecast is for SV and GARCH models, UCSV, HAR, and a Custom model with simulate=; not {self.model}"
            )
        if subject != "returns":
            if x is not None or w is not None:
                raise InputError("the forecast would ignore its regressors: the fit had none")
            of_level = forecast_trend if subject == "trend" else forecast_variance
            with working_on(device):
                return of_level(self.with_warnings(), horizon, draws, seed)  # type: ignore[return-value]

        with working_on(device, check_count("draws", draws, 100)):
            return forecast(self.with_warnings(), horizon, x, w, draws, seed, tails)

    def option_prices(
        self,
        spot: float,
        strikes: Any,
        days: int,
        *,
        rate: float = 0.0,
        dividend: float = 0.0,
        units: str | None = None,
        w: Any = None,
        draws: int = 200_000,
        seed: int = 0,
        device: Device = "auto",
    ) -> pd.DataFrame:
        """European options by strike: `call`, `put`, `implied_volatility`, and the prices' Monte Carlo `std_error`.

        The prices average over the posterior. The table's `attrs["doubts"]` keeps the fit's doubts.

        Args:
            days: trading days to expiry, of which a year has 252, or 365 if the fitted series trades every day.
            rate, dividend: yearly and continuous, as fractions. So is the implied volatility.
            units: "percent" or "fraction". It is asked for unless the returns are plainly in percent.
            w: the volatility's regressors on those days.
        """
        from svjax.forecast.options import option_prices

        self._require_returns("option_prices")
        with working_on(device, check_count("draws", draws)):
            return option_prices(
                self.with_warnings(), spot, strikes, days, rate, dividend, units, w, draws, seed
            )

    def plot(self, path: str | PathLike[str] | None = None, *, kind: str | None = None) -> "Figure":
        """Draw a figure, and write it to `path` if one is given.

        `kind` is "volatility", for the returns and their volatility; "states", for a state-space model;
        "draws", for each parameter's autocorrelation, trace and density; or "priors", for its prior and
        posterior. The default suits the model.
        """
        from svjax.results import plots

        kind = kind or plots.usual_kind(self)
        check_choice("kind of plot", kind, plots.KINDS)
        return plots.draw(plots.KINDS[kind], self, path)

    def report(
        self,
        path: str | PathLike[str],
        *,
        source: str | None = None,
        horizon: int = 10,
        x: Any = None,
        w: Any = None,
        value: float | None = None,
        units: str | None = None,
    ) -> None:
        """Write one self-contained HTML page, with a forecast of `horizon` days.

        `source` says where the data came from. `x` and `w` give the regressors on the days forecast. With a
        position's `value` the risks are in money, as in a forecast's `position`.
        """
        from svjax.report.page import write_report

        write_report(self, path, source, horizon, (value, units), x=x, w=w)
