"""The result of `svjax.fit`."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from svjax.api.face import Face
from svjax.exceptions import InputError, check_choice

# The methods import what they need, so that a fit does not wait for Matplotlib, xarray or SciPy's statistics.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from svjax.evidence.deviance import DIC
    from svjax.evidence.residuals import Residuals
    from svjax.forecast.ahead import Forecast
    from svjax.likelihood.evaluate import Estimate


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Face):
    """Draws from a posterior, with the model, data and seed that gave them.

    Attributes:
        draws: each free parameter's draws, as (chain, draw); a vector has a third axis.
        sample_stats: the sampler's statistics for each draw, such as `acceptance_rate` and `diverging`.
        paths: every draw of the log variance, as (chain, draw, day), if `keep_paths` was set.
        timings: seconds spent on "compile", "warmup" and "sampling".
    """

    def volatility(self, *, kind: str = "smoothed") -> pd.DataFrame:
        """Each day's conditional standard deviation exp(h/2): its mean, median and 95% band.

        "smoothed" is given every return. "filtered" is given the returns up to and including that day, with
        the parameters drawn from the whole sample's posterior.
        """
        check_choice("kind of volatility", kind, ("smoothed", "filtered"))
        smoothed = self.smoothed_volatility()
        if kind == "smoothed":
            return smoothed
        from svjax.forecast.filtered import filtered_volatility

        return filtered_volatility(self)

    def _require_returns(self, what: str) -> None:
        if self.ends is None:
            raise InputError(f"{what} is for SV and GARCH models, not {self.model}")

    def log_marginal_likelihood(
        self, *, method: str = "bridge", draws: int | None = None, particles: int = 1000, seed: int = 0
    ) -> "Estimate":
        """The log density of the data under the model and its priors, with a standard error.

        Args:
            method: "bridge", or one of the papers': "chib", "importance", "gelfand-dey", "prior" and
                "harmonic-mean".
            draws: how many points to average over.
            particles: for each likelihood that has no exact filter.
        """
        from svjax.evidence.marginal import log_marginal_likelihood

        return log_marginal_likelihood(self.with_warnings(), method, draws, particles, seed)

    def dic(self, *, draws: int | None = None, particles: int = 1000, seed: int = 0) -> "DIC":
        """The deviance information criterion, with every latent variable integrated out."""
        from svjax.evidence.deviance import dic

        return dic(self.with_warnings(), draws, particles, seed)

    def residuals(self, *, particles: int = 1000, seed: int = 0) -> "Residuals":
        """Each return's place in its one-step predictive distribution, with tests and a plot."""
        from svjax.evidence.residuals import residuals

        self._require_returns("residuals")
        return residuals(self, particles, seed)

    def forecast(
        self, horizon: int = 10, *, x: Any = None, w: Any = None, draws: int = 50_000, seed: int = 0
    ) -> "Forecast":
        """Simulate `draws` paths of the next `horizon` days. `x` and `w` give the regressors on those days."""
        from svjax.forecast.ahead import forecast

        self._require_returns("forecast")
        return forecast(self.with_warnings(), horizon, x, w, draws, seed)

    def update(
        self,
        new_y: Any,
        *,
        x: Any = None,
        w: Any = None,
        measured: Any = None,
        draws: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> "Fit":
        """A new fit of the series with `new_y` appended. It is exact, and short: it sets out from this
        posterior, and by default stops at 400 effective draws.

        `new_y` may repeat days that the fit has, as a refreshed file does, if their values agree.
        """
        from svjax.api.update import update

        longer = update(self, new_y, draws, seed, progress, x=x, w=w, measured=measured)
        return type(self)(**vars(longer)).with_warnings(but=longer.data.doubts)

    def plot(self, path: str | PathLike[str] | None = None, *, kind: str | None = None) -> "Figure":
        """Draw a figure, and write it to `path` if one is given.

        `kind` is "volatility", for the returns and their volatility; "states", for a state-space model;
        "draws", for each parameter's autocorrelation, trace and density; or "priors", for its prior and
        posterior. The default suits the model.
        """
        from svjax.results import plots

        kind = kind or ("volatility" if "median" in self.daily else "states")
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
    ) -> None:
        """Write one self-contained HTML page, with a forecast of `horizon` days.

        `source` says where the data came from. `x` and `w` give the regressors on the days forecast.
        """
        from svjax.report.page import write_report

        write_report(self, path, source, horizon, x=x, w=w)
