"""The result of `svjax.fit`, for one series and for several."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import combinations, pairwise
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from svjax.api.plan import Plan, RunOptions, options_of
from svjax.api.sampling import draw_posterior
from svjax.data.appending import Appended, append
from svjax.data.extras import same_columns, some_rows
from svjax.data.labels import Frame, TableLike, Weights, as_dates, as_pandas, label, named_quarter
from svjax.data.origin import unread_doubts
from svjax.data.series import Data
from svjax.diagnostics.summaries import effective_share, spaced, tame_mean
from svjax.exceptions import InputError, check_choice, check_count, check_flag, check_number, warn_all
from svjax.models.parameters import Values
from svjax.models.preparation import aligned_extras, check_one_series, prepare_data, without_empty_end
from svjax.results.posterior import Posterior, summarise
from svjax.runtime.devices import Device, working_on
from svjax.runtime.writing import check_writable
from svjax_kernels.filters.daily import Daily
from svjax_kernels.mcmc.summaries import BANDS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from svjax.evidence.marginal import DIC
    from svjax.evidence.residuals import Residuals
    from svjax.forecast.ahead import Forecast
    from svjax.forecast.one_step import Scoring
    from svjax.likelihood.evaluate import Estimate
    from svjax.report.markup import Page, Request

# The methods import what they need, so that a fit does not wait for Matplotlib, xarray or SciPy's statistics.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Posterior):
    """Draws from a posterior, with the model, data and seed that gave them.

    Attributes:
        draws: each free parameter's draws, as (chain, draw); a vector has a third axis. The other
            quantities that a `samplers.Kernel` gives are here too.
        sample_stats: the sampler's statistics for each draw, such as `acceptance_rate` and `diverging`.
        paths: every draw of the log variance, as (chain, draw, day), if `keep_paths` was set.
        device: "cpu", "gpu" or "tpu": where the chains ran. It is None in a fit that an earlier version saved.
        timings: seconds spent on "compile", "warmup" and "sampling".
    """

    usual_horizon: ClassVar[int] = 10

    @classmethod
    def of(cls, posterior: Posterior) -> Self:
        return cls(**{field.name: getattr(posterior, field.name) for field in fields(Posterior)})

    def with_warnings(self, but: Sequence[str] = ()) -> Self:
        warn_all(doubt for doubt in self.doubts() if doubt not in but)
        return self

    def update(
        self,
        new_y: TableLike,
        *,
        x: TableLike | None = None,
        w: TableLike | None = None,
        measured: TableLike | None = None,
        draws: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        device: Device = "auto",
    ) -> Self:
        """A new fit with the days of `new_y` appended. It is exact, and short: it sets out from this posterior, and
        by default stops at 400 effective draws. The default factor model goes on with its chains.

        `new_y` may repeat days that the fit has, as a refreshed file does, if their values agree. It may
        fill in a value that was missing.
        """

        options = replace(options_of(self), draws=draws, progress=progress, device=device)
        options = options if seed is None else replace(options, seed=seed)
        data = appended(self, new_y, x=x, w=w, measured=measured)
        if data.unmasked.equals(self.data.unmasked):
            return self  # the new rows were empty
        warn_all(data.doubts)
        longer = type(self).of(self._run_on(data, options))
        return replace(longer, loaded_from=self.loaded_from).with_warnings(but=data.doubts)

    def _run_on(self, data: Data, options: RunOptions) -> Posterior:
        return draw_posterior(
            self.model, data, Plan.checked(self.model, data, options, self.typical_values(), brief=True)
        )

    def to_arviz(self, *, predictive: bool = False, draws: int | None = None) -> Any:
        """The draws as ArviZ's own container: `InferenceData` before ArviZ 1, and a `DataTree` since.

        Args:
            predictive: add the groups `log_likelihood` and `posterior_predictive`, which docs/workflow.md defines.
            draws: with those, the most draws to keep. By default 4,000, or 1,000 where each costs a filter.
        """
        from svjax.api.predictive import to_predictive_arviz
        from svjax.results.storage import arviz_groups, as_arviz

        if check_flag("predictive", predictive):
            return to_predictive_arviz(self.with_warnings(), draws)
        if draws is not None:
            raise InputError("to_arviz would ignore draws without predictive=True")
        return as_arviz(arviz_groups(self))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `svjax.load` and ArviZ can read. A failed write leaves `path` as it was.

        A fit that came from `path` does not replace days that another update has saved there since.
        """
        from svjax.results.storage import save

        save(self, path)

    def _repr_html_(self) -> str:
        from svjax.report.markup import card

        return card(self._heading(), self.summary(), self.doubts())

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
        from svjax.forecast.one_step import filtered_volatility

        return filtered_volatility(self)

    def _require_returns(self, what: str) -> None:
        if not (self.model.inputs.are_returns and isinstance(self.model.process, Daily)):
            raise InputError(f"{what} is for SV and GARCH models, not {self.model}")

    def log_marginal_likelihood(
        self,
        *,
        method: str = "bridge",
        draws: int | None = None,
        particles: int = 1000,
        seed: int = 0,
        device: Device = "auto",
    ) -> Estimate:
        """The log density of the data under the model and its priors, with a standard error.

        Args:
            method: "bridge", or one of the papers': "chib", "importance", "gelfand-dey", "prior" and
                "harmonic-mean".
            draws: how many points to average over.
            particles: for each likelihood that has no exact filter.
        """
        from svjax.evidence.marginal import log_marginal_likelihood

        check_one_series(self.model, "log_marginal_likelihood")
        with working_on(device):
            return log_marginal_likelihood(self.with_warnings(), method, draws, particles, seed)

    def dic(
        self, *, draws: int | None = None, particles: int = 1000, seed: int = 0, device: Device = "auto"
    ) -> DIC:
        """The deviance information criterion, with every latent variable integrated out."""
        from svjax.evidence.marginal import deviance_criterion

        check_one_series(self.model, "dic")
        with working_on(device):
            return deviance_criterion(self.with_warnings(), draws, particles, seed)

    def residuals(self, *, particles: int = 1000, seed: int = 0, device: Device = "auto") -> Residuals:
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
        x: TableLike | None = None,
        w: TableLike | None = None,
        tails: str = "calibrated",
        draws: int = 50_000,
        seed: int = 0,
        device: Device = "auto",
    ) -> Forecast:
        """Simulate `draws` paths of the next `horizon` days. `x` and `w` give the regressors on those days.

        The risk figures are "calibrated" by the fit's own residuals. With `tails="model"` they are those of the exact
        posterior predictive.

        A `UCSV` fit gives a forecast of the series and of its trend, and a `HAR` fit of the realised variance.
        """
        from svjax.forecast.ahead import forecast

        if not self.model.has_forecast:
            raise InputError(
                f"forecast is for SV and GARCH models, UCSV, HAR, and a Custom model with simulate=; not {self.model}"
            )
        with working_on(device, check_count("draws", draws, 100)):
            return forecast(self.with_warnings(), horizon, x, w, draws, seed, tails)

    def scores_through(self, data: Data, targets: Frame, scoring: Scoring) -> pd.DataFrame:
        """A backtest's forecasts of the `targets`, each from the days before it. `data` begins on the fit's last
        day."""
        from svjax.forecast.one_step import filter_through, variances_through

        return (
            filter_through(self, data, targets, scoring)
            if self.model.has_risk
            else variances_through(self, data, scoring)
        )

    def option_prices(
        self,
        spot: float,
        strikes: TableLike,
        days: int,
        *,
        rate: float = 0.0,
        dividend: float = 0.0,
        units: str | None = None,
        w: TableLike | None = None,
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

    def plot(self, path: str | PathLike[str] | None = None, *, kind: str | None = None) -> Figure:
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
        horizon: int | None = None,
        x: TableLike | None = None,
        w: TableLike | None = None,
        weights: Weights | None = None,
        value: float | None = None,
        units: str | None = None,
    ) -> None:
        """Write one self-contained HTML page, with a forecast.

        Args:
            source: where the data came from.
            horizon: of the forecast. By default 10 days, or 8 periods for a VAR.
            x, w: the regressors on the days forecast.
            weights: of a factor model's portfolio. By default they are equal.
            value, units: of a position, to give the risks in money, as in a forecast's `position`.
        """
        from svjax.report.markup import Request, write_page

        check_writable(path)
        horizon = self.usual_horizon if horizon is None else check_count("horizon", horizon)
        if value is not None and not (self.model.inputs.are_returns and self.model.has_risk):
            raise InputError(f"the report would ignore value: {self.model} forecasts no return")
        if weights is not None and not (self.model.inputs.is_panel and self.model.has_risk):
            raise InputError(f"the report would ignore weights: {self.model} has no portfolio")
        write_page(path, self._page(Request(source, horizon, x, w, weights, value, units)))

    def _page(self, request: Request) -> Page:
        from svjax.report.page import series_page

        return series_page(self, request)


BaseFit = Fit


def as_fit(posterior: Posterior) -> Fit:
    """A family with results of its own names their class in its model's `fit_class`."""
    return getattr(posterior.model, "fit_class", Fit).of(posterior)


# Appending days to a fit.


def _joined_extras(fit: Posterior, joined: Appended, extras: dict[str, TableLike | None]) -> dict[str, Frame]:
    """The rows that only repeat old days need no regressors, though they may have them."""
    for name, values in extras.items():
        if values is None and name in fit.data.extras:
            raise InputError(f"the fit had {name}, so update needs it too")
        if values is not None and name not in fit.data.extras:
            raise InputError(f"update would ignore {name}: the fit had none")
    has_news = joined.sources >= 0
    rows = joined.sources[has_news]
    given = {name: some_rows(values, joined.given, rows) for name, values in extras.items()}
    whole = {}
    for name, more in aligned_extras(fit.model, joined.given.squeeze(axis=1).iloc[rows], given).items():
        past = fit.data.extras[name]
        more = more if more.ndim == 1 else same_columns(more, past, extras[name], name)
        whole[name] = past.reset_index(drop=True).reindex(range(len(joined.y))).set_axis(joined.y.index)
        whole[name].iloc[has_news] = more.to_numpy()
    return whole


def appended(fit: Posterior, new_y: TableLike, **extras: TableLike | None) -> Data:
    old = fit.data
    joined = append(old, new_y, fit.zeros_are)
    if (joined.sources < 0).all():
        raise InputError(
            f"new_y ends at {label(joined.given.index, -1)}, and the fit at {label(old.y.index, -1)}; its dates must "
            "come after that"
        )
    joined.y.attrs = {}
    given = {"y": joined.y, **_joined_extras(fit, joined, extras)}
    if np.ndim(table := as_pandas(new_y)) == 2 or isinstance(table, pd.Series):
        given = without_empty_end(fit.model, **given)
    data = prepare_data(fit.model, zeros=fit.zeros_are, percent=old.percent, **given)
    doubts = tuple(dict.fromkeys([*joined.doubts, *unread_doubts(new_y)]))
    return replace(data, history_doubts=doubts, file=old.file, percent=old.percent, bases=joined.bases)


# What the records of several series share: draws that go with their paths, and results by name and date.

_MOST_FOR_EVERY_PAIR = 12  # series; beyond that, each is checked with the next one alone


def pooled(values: Values) -> Values:
    return {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in values.items()}


def bands(
    draws: np.ndarray, index: pd.Index, is_explosive: np.ndarray | bool = False, level: float = 0.95
) -> pd.DataFrame:
    """Of (draw, ...) values, with a row for each. The mean leaves out the explosive draws that have run away."""
    draws = draws.reshape(len(draws), -1)
    tail = (1 - check_number("level", level, 0, 1)) / 2
    levels = {**BANDS, "lower": tail, "upper": 1 - tail}
    columns = [tame_mean(draws, is_explosive), *np.quantile(draws, list(levels.values()), axis=0)]
    return pd.DataFrame(np.column_stack(columns), index, ["mean", *levels])


def last_day_scalars(
    names: tuple[str, ...], between: Callable[[int, int], np.ndarray]
) -> dict[str, np.ndarray]:
    """The log sds and correlations, as (chain, draw). `between` gives the covariance of two series."""
    count = len(names)
    sds = [np.sqrt(between(place, place)) for place in range(count)]
    pairs = combinations(range(count), 2) if count <= _MOST_FOR_EVERY_PAIR else pairwise(range(count))
    return {f"log_sd[{name}]": np.log(sd) for name, sd in zip(names, sds, strict=True)} | {
        f"correlation[{names[i]}, {names[j]}]": between(i, j) / (sds[i] * sds[j]) for i, j in pairs
    }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelFit(Fit):
    """Its `paths` are (chain, draw, path, day), at every `path_thin`-th draw."""

    @property
    def _columns(self) -> pd.Index:
        return self.data.y.columns

    def _equally_likely(self, thin: int, kept: np.ndarray | None) -> tuple[Values, np.ndarray]:
        """Every parameter, and what was `kept` at each `thin`-th draw: pooled, and picked by any weights."""
        assert kept is not None
        params = pooled(self.draws_at(thin, len(kept)))
        rows = kept.reshape(-1, *kept.shape[2:])
        if (weights := self.weights) is None:
            return params, rows
        places = spaced(weights[: len(kept), thin - 1 :: thin], len(rows))
        return {name: values[places] for name, values in params.items()}, rows[places]

    def last_draws(self) -> tuple[Values, np.ndarray]:
        """Every parameter, and the last day's state, with the chains pooled."""
        return self._equally_likely(self.thin, self.last_state)

    def path_draws(self) -> tuple[Values, np.ndarray]:
        """As `last_draws`, for the fewer draws whose whole paths were kept."""
        return self._equally_likely(self.path_thin, self.paths)

    def fitted_log_densities(self, seed: int) -> pd.DataFrame:
        """Of each row given those before it, with a column for each of some draws."""
        raise InputError(
            f"{self.model} is a factor model or another of several series; rank it by backtests, or log_scores"
        )

    def row_of(self, day: Hashable) -> int:
        index = self.data.y.index
        dates = as_dates(self.data.y.index)
        if day is None:
            return len(index) - 1
        day = named_quarter(day)
        try:
            if dates is None or isinstance(day, int | np.integer):
                return int(index.get_loc(day)) if day in index else range(len(index))[cast(int, day)]
            moment = day.start_time if isinstance(day, pd.Period) else pd.Timestamp(day)
            if (moment := moment.tz_localize(dates.tz) if moment.tz is None else moment) in dates:
                return int(dates.get_loc(moment))
            # A quarter may be dated by any of its days.
            period = day if isinstance(day, pd.Period) else pd.Period(day)
            (row,) = np.flatnonzero(dates.tz_localize(None).to_period(period.freq) == period)
            return int(row)
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(
                f"the fit has no day {day!r}; its days run from {label(index, 0)} to {label(index, -1)}"
            ) from None

    def place_of(self, name: Hashable) -> int:
        check_choice("series", str(name), self.data.names)
        return self.data.names.index(str(name))

    def _heading(self) -> str:
        return super()._heading().replace("\ndata     ", f"\ndata     {len(self._columns)} series of ", 1)

    def _shown(self, table: pd.DataFrame) -> str:
        worst = summarise(self.judged_draws(), 0.95, None)
        mixing = f"R-hat at most {worst['r_hat'].max():.3f}; effective draws at least {worst['ess_bulk'].min():.0f}"
        if (weights := self.weights) is not None:
            mixing += f"; the weights leave the worth of {effective_share(weights) * weights.size:.0f}"
        return f"{self._heading()}\nmixing   {mixing}\n\n{table.round(3).to_string()}{self._footing()}"
