"""`svjax.backtest`: forecasts, each from the days before it alone."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svjax.api.plan import Plan, RunOptions
from svjax.api.results import Fit, as_fit
from svjax.api.sampling import draw_posterior
from svjax.data.extras import align, is_plain, labels_its_rows
from svjax.data.labels import Frame, TableLike, Weights, as_dates, as_pandas, label, named_quarter
from svjax.data.panel import as_shares, portfolio_returns, to_weights, weight_doubts
from svjax.data.series import MIN_OBSERVATIONS, Data
from svjax.engine.running import progress_bar
from svjax.engine.samplers import Sampler
from svjax.exceptions import FitWarning, InputError, check_choice, check_count, counted, warn
from svjax.forecast.one_step import Scoring, summed_ahead
from svjax.forecast.risk import Holding, check_level, is_calibrated
from svjax.forecast.scored import Backtest
from svjax.forecast.yardsticks import Yardstick
from svjax.models.base import Model
from svjax.models.preparation import prepare_data, returns_model
from svjax.runtime.devices import Device, check_fits, find_devices, working_on

# What a backtest forecasts, and how it gets from a window of the past to the scores of the days after it.


class Subject(NamedTuple):
    realized: Frame  # each day's
    targets: Frame  # of the forecast that each day labels
    weights: np.ndarray | None = None
    doubts: tuple[str, ...] = ()


def subject_of(model: Model, whole: Data, weights: Weights | None, horizon: int) -> Subject:
    """The sum of a series or of a portfolio over the horizon; or of a panel in levels, the last values."""
    y = whole.unmasked
    inputs = model.inputs
    if not (model.has_risk or inputs.is_panel or inputs.kind == "variance"):
        raise InputError(
            f"backtest is for SV, GARCH, HAR and VAR models, and a Custom one with simulate=; not {model}"
        )
    if inputs.has_portfolio:
        held = to_weights(weights, whole)
        returns = portfolio_returns(y, held)
        return Subject(returns, summed_ahead(returns, horizon), held, tuple(weight_doubts(whole, held)))
    if weights is not None:
        raise InputError(f"{model} would ignore weights, which are for a panel of returns")
    return Subject(y, y.shift(1 - horizon) if inputs.is_panel else summed_ahead(y, horizon))


def without_idle_regressors(model: Model, past: Data, ahead: Data) -> tuple[Data, Data]:
    """A window can learn nothing of a regressor that has yet to move, such as the dummy of a later event."""
    for name in ("x", "w"):
        if name not in past.extras or name in model.inputs.required:
            continue
        seen = past.extras[name][pd.DataFrame(past.y).notna().any(axis=1).to_numpy()]
        moves = seen.nunique() > 1 if model.constant_beside(name) else seen.any()
        kept: list[Any] = [data.extras[name].loc[:, moves] if moves.any() else None for data in (past, ahead)]
        past = replace(past, **{str(name): kept[0]})
        ahead = replace(ahead, **{str(name): kept[1]})
    return past, ahead


@dataclass
class Refits:
    """Each window's fit sets out from the one before it."""

    model: Model
    options: RunOptions
    earlier: Fit | None = None

    def _form(self, data: Data) -> list[object]:
        return [(p.name, p.labels, p.columns) for p in self.model.settled(data).free_parameters(data)]

    def __call__(self, past: Data, ahead: Data, targets: Frame, scoring: Scoring) -> pd.DataFrame:
        earlier = self.earlier
        self.earlier = None  # a window that fails leaves no start for the next
        start = earlier.typical_values() if earlier and self._form(earlier.data) == self._form(past) else None
        plan = Plan.checked(self.model, past, self.options, start or None, brief=bool(start))
        plan = replace(plan, padded=max(scoring.padded, self.model.padded_length(past.days)))
        fit = as_fit(draw_posterior(self.model, past, plan)).with_warnings()
        has_float64 = find_devices(self.options.device)[0].platform != "tpu"
        with working_on(self.options.device if has_float64 else "auto", scoring.particles):
            table = fit.scores_through(ahead, targets, scoring)
        self.earlier = fit
        return table


def by_yardstick(
    yardstick: Yardstick, past: Data, ahead: Data, targets: Frame, scoring: Scoring
) -> pd.DataFrame:
    y = np.concatenate([past.y.to_numpy(), ahead.y.to_numpy()[1:]]).reshape(past.days + ahead.days - 1, -1)
    weights = np.ones(1) if scoring.weights is None else scoring.weights
    return yardstick.forecast_through(y, past.days, weights, targets.iloc[1:], scoring)


# From a window of the past, the days from its last on, their targets and the scoring: a row for each forecast.
Forecaster = Callable[[Data, Data, Frame, Scoring], pd.DataFrame]


class Schedule(NamedTuple):
    first: int  # the first row that is forecast
    stride: int  # rows between fits
    window: int  # the most rows in a fit


class Scored(NamedTuple):
    """The forecasts from one window."""

    day: Hashable  # the first
    table: pd.DataFrame
    doubts: list[str]
    failure: str | None = None


def windows_through(
    model: Model,
    data: Data,
    targets: Frame,
    schedule: Schedule,
    forecaster: Forecaster,
    scoring: Scoring,
    zeros: str,
) -> Iterator[Scored]:
    origin = schedule.first
    while origin < data.days:
        end = origin + schedule.stride - (origin - schedule.first) % schedule.stride
        past = data.rows(slice(max(origin - schedule.window, 0), origin))
        past, ahead = without_idle_regressors(model, past, data.rows(slice(origin - 1, end)))
        day = data.y.index[origin]
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", FitWarning)
                past = replace(
                    prepare_data(model, past.y, zeros, percent=past.percent, **past.extras),
                    percent=past.percent,
                )
                table = forecaster(past, ahead, targets.iloc[origin - 1 : end], scoring)
            found = Scored(
                day, table, [str(warning.message) for warning in caught if warning.category is FitWarning]
            )
        except (ValueError, ArithmeticError) as error:
            lost = scoring.sign * targets.iloc[origin:end]
            table = (
                lost.to_frame("realized") if lost.ndim == 1 else lost.rename(columns="realized[{}]".format)
            )
            found = Scored(day, table, [], str(error))
        yield found
        origin += len(found.table)  # short of the end after a crash, which calls for a new fit


USUAL_START = 500
_PLAUSIBLE_RATIO = 30
_FAIR_RATIO = 1.2


def _position_of(dates: pd.Index, start: Hashable) -> int:
    """A date without a time zone is read in the index's, and one with a zone by its own clock if that has none."""
    moment = start = named_quarter(start)
    try:
        if isinstance(dates, pd.DatetimeIndex) and not isinstance(start, str):
            moment = start.start_time if isinstance(start, pd.Period) else pd.Timestamp(start)
            if (moment.tz is None) != (dates.tz is None):
                moment = moment.tz_localize(dates.tz, ambiguous=True, nonexistent="shift_forward")
        return int(dates.get_slice_bound(moment, "left"))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"start must be a number of days or a date, not {start!r}") from None


def first_position(index: pd.Index, start: Hashable) -> int:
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


def _checked_proxy(proxy: TableLike, y: pd.Series, first: int, size: float) -> pd.Series:
    """On y's days. It is needed only from the `first` forecast on, and `size` is what it should average."""
    given = as_pandas(proxy)
    if labels_its_rows(proxy) and not is_plain(y.index) and not given.index.has_duplicates:
        proxy = given.reindex(y.index)
    if (frame := align(proxy, y, "proxy")).shape[1] > 1:
        raise InputError(f"proxy has {frame.shape[1]} columns; pass one")
    values = frame.iloc[:, 0]
    if values.iloc[first:].isna().all():
        raise InputError(
            "proxy has no value on any day that is forecast; give it y's dates, or pass an array"
        )
    if (values < 0).any():
        raise InputError(
            f"proxy is negative at {label(y.index, int((values < 0).argmax()))}; it must be a variance"
        )
    if not 1 / _PLAUSIBLE_RATIO < (ratio := values.mean() / size) < _PLAUSIBLE_RATIO:
        raise InputError(
            f"proxy averages {ratio:.2g} times the variance that is forecast; it must be in the squared units of the "
            "returns, so for percent multiply a variance of fractions by 10,000"
        )
    return values


def _proxy_doubts(proxy: pd.Series, y: pd.Series) -> list[str]:
    """QLIKE favours whichever forecast is on the proxy's scale."""
    pairs = pd.concat([proxy, (y - y.mean()) ** 2], axis=1).dropna().to_numpy()
    ratio = pairs[:, 0].mean() / pairs[:, 1].mean()
    gaps = pairs[:, 0] - pairs[:, 1]
    is_chance = abs(gaps.mean()) < 3 * gaps.std() / np.sqrt(len(gaps)) and 0.5 < ratio < 2
    if is_chance or 1 / _FAIR_RATIO < ratio < _FAIR_RATIO:
        return []
    return [
        f"the proxy averages {ratio:.2f} times the squared returns, so its losses favour "
        f"{'low' if ratio < 1 else 'high'} forecasts, and models of the proxy itself such as HAR. A realised "
        f"variance without the night does this. Multiply it by {1 / ratio:.3g} (--proxy-scale auto)"
    ]


def _against_proxy(table: pd.DataFrame, proxy: pd.Series, horizon: int) -> pd.DataFrame:
    totals = summed_ahead(proxy, horizon).iloc[-len(table) :].to_numpy()
    return table.assign(proxy=totals, qlike=np.log(table["variance"]) + totals / table["variance"])


def _position_in(
    model: Model, data: Data, weights: np.ndarray | None, side: str, value: float | None, units: str | None
) -> Holding | None:
    if value is None:
        if units is not None:
            raise InputError("units needs value")
        return None
    if not model.has_risk:
        raise InputError(f"{model} forecasts no return, so it would ignore value")
    held = Holding.checked(
        value, units, data if weights is None else replace(data, y=data.y.loc[:, weights != 0])
    )
    return held._replace(value=-abs(held.value)) if side == "short" else held


def _realized_gains(data: Data, weights: np.ndarray | None, held: Holding, horizon: int) -> pd.Series:
    gains = held.gain(pd.DataFrame(data.y).apply(summed_ahead, horizon=horizon))
    return portfolio_returns(gains, np.ones(1) if weights is None else weights)


def _forecaster(method: Model | Yardstick, data: Data, schedule: Schedule, options: RunOptions) -> Forecaster:
    if not isinstance(method, Yardstick):
        Plan.checked(method, data if method.inputs.is_panel else data.rows(slice(schedule.first)), options)
        return Refits(method, options)
    if len(data.names) < method.least_series:
        raise InputError(f"{method} is for a panel of several series")
    if data.extras or options.sampler or options.warmup or options.draws:
        raise InputError(f"{method} would ignore regressors and the options of a sampler")
    return partial(by_yardstick, method)


def _warn_of(reasons: dict[Hashable, str], windows: int, fate: str) -> None:
    if reasons:
        warn(
            f"{len(reasons)} of {counted(windows, 'window')} {'has' if len(reasons) == 1 else 'have'} {fate}. "
            f"The first, at {label(pd.Index(list(reasons)), 0)}: {next(iter(reasons.values()))}"
        )


def backtest(
    model: Model | Yardstick,
    y: TableLike,
    *,
    weights: Weights | None = None,
    proxy: TableLike | None = None,
    horizon: int = 1,
    position: str = "long",
    value: float | None = None,
    units: str | None = None,
    tails: str = "calibrated",
    start: Hashable = None,
    refit_every: int | None = None,
    window: int | None = None,
    levels: Iterable[float] = (0.01, 0.05),
    x: TableLike | None = None,
    w: TableLike | None = None,
    measured: TableLike | None = None,
    sampler: str | Sampler | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    particles: int = 20_000,
    seed: int = 0,
    progress: bool | None = None,
    zeros: str = "auto",
    device: Device = "auto",
) -> Backtest:
    """Forecast each day from `start` on. The model is refitted now and then, and filtered in between.

    Args:
        model: or a yardstick: `EWMA()`, `HistoricalSimulation()` or `DCC()`.
        weights: for a panel of returns, the portfolio to forecast, as shares or in money. By default they are equal.
        proxy: a realised variance, in the squared units of `y`, for QLIKE to use in place of the squared return. For
            `HAR`, `y` is the realised variance, and the default proxy.
        horizon: each forecast is of the sum over so many days, from the one that labels it. A VAR's is of the last
            of them.
        position: "long", or "short" for the risk of a rise.
        value, units: of the position, as in a forecast's `position`. The table then has the risks in money too.
        tails: "calibrated" by the residuals of the days before each forecast, or the "model"'s own. A yardstick keeps
            its own.
        start: the first day to forecast: a date, or how many days come before it. By default that is 500, or
            for a VAR two thirds of its rows if those are fewer.
        refit_every: days between fits. By default 250, or 8 periods for a VAR.
        window: how many of the latest days each fit uses. By default, all of them.
        levels: of the value at risk and the expected shortfall.
        x, w: a day's regressors count as known before its return.
        particles: draws of the parameters and the state that the filter carries.

    The other options are those of `svjax.fit`.
    """
    options = RunOptions(
        sampler=sampler,
        chains=chains,
        warmup=warmup,
        draws=draws,
        seed=seed,
        zeros=zeros,
        device=device,
        progress=False,
    )
    horizon = check_count("horizon", horizon)
    particles = check_count("particles", particles, 100)
    levels = tuple(dict.fromkeys(map(check_level, levels if isinstance(levels, Iterable) else [levels])))
    check_choice("position", position, ("long", "short"))
    method = model
    model = returns_model(y) if isinstance(model, Yardstick) else model
    whole = prepare_data(model, y, zeros, x=x, w=w, measured=measured)
    # Each window decides what is stale from its own days, so that no forecast rests on a later one.
    data = replace(whole, y=whole.unmasked, given=None)
    if model.inputs.has_portfolio:
        weights, value = as_shares(to_weights(weights, whole), value)
    subject = subject_of(model, whole, weights, horizon)
    is_vector = subject.realized.ndim == 2
    if is_vector and (proxy is not None or position != "long"):
        raise InputError(f"{model} forecasts no return, so it would ignore proxy and position")
    if held := _position_in(model, whole, subject.weights, position, value, units):
        position = "long" if held.value > 0 else "short"
    usual_start = min(USUAL_START, 2 * data.days // 3) if is_vector else USUAL_START
    schedule = Schedule(
        first_position(data.y.index, usual_start if start is None else start),
        (8 if is_vector else 250) if refit_every is None else check_count("refit_every", refit_every),
        data.days if window is None else check_count("window", window, MIN_OBSERVATIONS),
    )
    days_ahead = data.days - schedule.first
    if horizon > days_ahead:
        raise InputError(f"the horizon is {horizon}, but only {days_ahead} days follow start")
    if horizon > 1 and (x is not None or w is not None):
        raise InputError("with regressors the horizon must be 1: a longer one would read their later values")
    # A window's draws are scored together, and a panel's particle has a variance for each series.
    numbers = min(schedule.stride, days_ahead) + horizon * len(data.names)
    check_fits(8 * 4 * particles * numbers, f"{particles:,} particles")
    # The last days are scored but never fitted, so only the whole series can show what is wrong with them.
    lasting = [*whole.doubts, *subject.doubts]
    of_variance = model.inputs.kind == "variance"
    if of_variance:
        proxy = _checked_proxy(
            subject.realized if proxy is None else proxy,
            subject.realized,
            schedule.first,
            subject.realized.mean(),
        )
    elif proxy is not None:
        proxy = _checked_proxy(proxy, subject.realized, schedule.first, (subject.realized**2).mean())
        lasting += _proxy_doubts(proxy, subject.realized)
    last_origin = range(schedule.first, data.days, schedule.stride)[-1]
    scoring = Scoring(
        levels,
        horizon,
        1 if position == "long" else -1,
        particles,
        options.seed,
        is_calibrated(tails),
        held,
        subject.weights,
        model.padded_length(min(schedule.window, last_origin) + model.is_padded_in_backtests),
        stride=schedule.stride,
    )
    forecaster = _forecaster(method, data, schedule, options)
    with progress_bar(progress, total=days_ahead, desc="backtest", unit=" days") as bar:
        windows = []
        for found in windows_through(model, data, subject.targets, schedule, forecaster, scoring, zeros):
            windows.append(found)
            bar.update(len(found.table))
    failures = {found.day: found.failure for found in windows if found.failure}
    doubts = {found.day: found.doubts for found in windows if found.doubts}
    if lasting:
        doubts[windows[-1].day] = list(dict.fromkeys(windows[-1].doubts + lasting))
    if len(failures) == len(windows):
        raise InputError(f"every window failed; the first because {windows[0].failure}")
    _warn_of(failures, len(windows), "no forecasts; see Backtest.failures")
    _warn_of({day: found[0] for day, found in doubts.items()}, len(windows), "doubts; see Backtest.doubts()")
    table = pd.concat([found.table for found in windows])
    if proxy is not None:
        table = _against_proxy(table, proxy, horizon)
    if of_variance:
        table = table.drop(columns="realized", errors="ignore")
    if held:
        table["realized_money"] = _realized_gains(data, subject.weights, held, horizon).to_numpy()[
            schedule.first :
        ]
    holdings = None if subject.weights is None else pd.Series(subject.weights, data.y.columns, name="weight")
    return Backtest(
        method, levels, table.iloc[: len(table) - horizon + 1], failures, doubts, horizon, position, holdings
    )
