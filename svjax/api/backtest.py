"""`svjax.backtest`: one-day forecasts, each from the days before it alone."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svjax.api.plan import Plan
from svjax.api.sampling import draw_posterior
from svjax.data.labels import as_dates, label, period_of
from svjax.data.panel import portfolio_returns, to_weights
from svjax.data.series import MIN_OBSERVATIONS, Data
from svjax.engine.progress import progress_bar
from svjax.exceptions import FitWarning, InputError, check_count, warn, warn_all
from svjax.forecast.coverage import coverage_tests
from svjax.forecast.one_step import filter_portfolio_through, filter_through
from svjax.forecast.risk import check_level
from svjax.models.base import Model
from svjax.models.factor import FactorSV
from svjax.models.preparation import prepare_data
from svjax.models.returns import ReturnsModel
from svjax.samplers import Sampler

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `svjax.backtest`.

    Attributes:
        forecasts: a row for each day forecast, labelled with that day. A window that failed leaves NaN.
        failures: why each such window failed, by its first day.
        doubts: the warnings of each window's fit, by its first day.
    """

    model: Model
    levels: tuple[float, ...]
    forecasts: pd.DataFrame
    failures: dict[Any, str]
    doubts: dict[Any, list[str]]

    def scores(self) -> pd.Series:
        """Means over the days. A higher log score is better, and so is a lower QLIKE."""
        return self.forecasts.filter(["log_score", "qlike", "joint_log_score"]).mean()

    def tests(self) -> pd.DataFrame:
        """A row for each level: how often its value at risk was passed, and the p-values of that."""
        known = self.forecasts.dropna(subset=["realized", "volatility"])
        rows = [
            coverage_tests((known["realized"] < -known[f"var_{level:g}"]).to_numpy(), level)
            for level in self.levels
        ]
        return pd.DataFrame(rows, pd.Index(self.levels, name="level"))

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        from svjax.results import check_plots, plots

        return plots.draw(check_plots.backtest, self, path)

    def __repr__(self) -> str:
        index, scores = self.forecasts.index, self.scores()
        head = f"Backtest of {self.model!r}\n"
        head += f"{len(index):,} {period_of(index).noun}s, {label(index, 0)} to {label(index, -1)}"
        head += f"; {len(self.failures)} windows failed" * bool(self.failures)
        head += f"\nlog score {scores['log_score']:.4f}, QLIKE {scores['qlike']:.4f}"
        doubtful = f"\n\n{len(self.doubts)} windows are doubtful; see Backtest.doubts" if self.doubts else ""
        return f"{head}\n\n{self.tests().round(3).to_string()}{doubtful}"


def _position_of(dates: pd.Index, start: Any) -> int:
    """A date without a time zone is read in the index's, and one with a zone by its own clock if that has none."""
    moment = start
    try:
        if isinstance(dates, pd.DatetimeIndex) and not isinstance(start, str):
            moment = start.start_time if isinstance(start, pd.Period) else pd.Timestamp(start)
            if (moment.tz is None) != (dates.tz is None):
                moment = moment.tz_localize(dates.tz, ambiguous=True, nonexistent="shift_forward")
        return int(dates.get_slice_bound(moment, "left"))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"start must be a number of days or a date, not {start!r}") from None


def _first_position(index: pd.Index, start: Any) -> int:
    if isinstance(start, Integral) and not isinstance(start, bool):
        position = int(start)
    elif (dates := as_dates(index)) is not None and not isinstance(start, Real | None):
        position = _position_of(dates if not isinstance(index, pd.PeriodIndex) else index, start)
    else:
        raise InputError(f"start must be a number of days, or a date if y has dates, not {start!r}")
    if not MIN_OBSERVATIONS <= position < len(index):
        raise InputError(
            f"start must leave at least {MIN_OBSERVATIONS} days before it and 1 after, of the "
            f"{len(index):,}; it leaves {position}"
        )
    return position


def _subject(model: Model, data: Data, weights: Any) -> tuple[pd.Series, Callable[..., pd.DataFrame]]:
    """The returns that are forecast, and the filter that forecasts them."""
    if isinstance(model, FactorSV):
        count = data.y.shape[1]
        held = to_weights(np.full(count, 1 / count) if weights is None else weights, data.y.columns)
        return portfolio_returns(data.y, held), partial(filter_portfolio_through, held)
    if not isinstance(model, ReturnsModel):
        raise InputError(f"backtest is for SV and GARCH models, not {model}")
    if weights is not None:
        raise InputError(f"{model} would ignore weights, which are for FactorSV")
    return data.y, filter_through


def backtest(
    model: Model,
    y: Any,
    *,
    weights: Any = None,
    start: Any = 500,
    refit_every: int = 250,
    window: int | None = None,
    levels: Iterable[float] = (0.01, 0.05),
    x: Any = None,
    w: Any = None,
    measured: Any = None,
    sampler: str | Sampler | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    particles: int = 20_000,
    seed: int = 0,
    progress: bool | None = None,
    zeros: str = "auto",
) -> Backtest:
    """Forecast each day from `start` on. The model is refitted now and then, and filtered in between.

    Args:
        weights: for `FactorSV`, the portfolio to forecast. By default they are equal.
        start: the first day to forecast: a date, or how many days come before it.
        window: how many of the latest days each fit uses. By default, all of them.
        levels: of the value at risk and the expected shortfall.
        x, w: a day's regressors count as known before its return.
        particles: draws of the parameters and the state that the filter carries.

    The other options are those of `svjax.fit`.
    """
    whole = prepare_data(model, y, zeros, x=x, w=w, measured=measured)
    # Each window decides what is stale from its own days, so that no forecast rests on a later one.
    data = replace(whole, y=whole.unmasked, given=None)
    realized, filtered = _subject(model, data, weights)
    first, stride = _first_position(data.y.index, start), check_count("refit_every", refit_every)
    window = data.days if window is None else check_count("window", window, MIN_OBSERVATIONS)
    levels = tuple(dict.fromkeys(map(check_level, levels if isinstance(levels, Iterable) else [levels])))
    particles, origins = check_count("particles", particles, 100), range(first, data.days, stride)
    options: dict[str, Any] = {"sampler": sampler, "chains": chains, "warmup": warmup, "draws": draws}
    options |= {"seed": seed, "zeros": zeros}
    # Every window is padded to the longest, so that one program serves them all.
    padded = model.padded_length(min(window, origins[-1])) if getattr(model, "stationary", True) else None
    Plan.checked(model, data if isinstance(model, FactorSV) else data.rows(slice(first)), **options)
    blocks, failures, doubts, earlier = [], {}, {}, None
    with progress_bar(progress, total=data.days - first, desc="backtest", unit=" days") as bar:
        for origin in origins:
            past, ahead = (
                data.rows(slice(max(origin - window, 0), origin)),
                data.rows(slice(origin - 1, origin + stride)),
            )
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", FitWarning)
                    past = prepare_data(model, past.y, zeros, **past.extras)
                    typical: Any = earlier.typical_values() if earlier else None
                    plan = replace(Plan.checked(model, past, **options, start=typical), padded=padded)
                    earlier = draw_posterior(model, past, plan, False)
                    warn_all(earlier.doubts())
                    blocks.append(filtered(earlier, ahead, levels, particles, seed))
                if messages := [str(warning.message) for warning in caught if warning.category is FitWarning]:
                    doubts[data.y.index[origin]] = messages
            except (ValueError, ArithmeticError) as error:
                failures[data.y.index[origin]], earlier = str(error), None
                blocks.append(realized.iloc[origin : origin + stride].to_frame("realized"))
            bar.update(ahead.days - 1)
    # The last days are scored but never fitted, so only the whole series can show what is wrong with them.
    if whole.doubts:
        own = doubts.setdefault(data.y.index[origins[-1]], [])
        own += [doubt for doubt in whole.doubts if doubt not in own]
    if len(failures) == len(origins):
        raise InputError(f"every window failed; the first because {next(iter(failures.values()))}")
    for found, name, fate in (
        (failures, "failures", "failed, and their days have no forecast"),
        (doubts, "doubts", "are doubtful"),
    ):
        if found:
            day, reason = next(iter(found.items()))
            warn(
                f"{len(found)} of {len(origins)} windows {fate}; see Backtest.{name}. The first, at "
                f"{label(pd.Index([day]), 0)}: {np.ravel(reason)[0]}"
            )
    return Backtest(model, levels, pd.concat(blocks), failures, doubts)
