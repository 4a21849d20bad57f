"""What a backtest forecasts, and how it gets from a window of the past to the scores of the days after it."""

import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svjax.api.results.series import Fit, as_fit
from svjax.api.runs.plan import Plan, RunOptions
from svjax.api.runs.sampling import draw_posterior
from svjax.data.portfolio import portfolio_returns, to_weights, weight_doubts
from svjax.data.series import Data, Frame, Weights
from svjax.exceptions import FitWarning, InputError
from svjax.forecast.one_step import Scoring, summed_ahead
from svjax.forecast.yardsticks import Yardstick
from svjax.models.base import Model
from svjax.models.preparation import prepare_data
from svjax.runtime.devices import find_devices, working_on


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
    if inputs.is_panel and inputs.are_returns:
        held = to_weights(weights, whole)
        returns = portfolio_returns(y, held)
        return Subject(returns, summed_ahead(returns, horizon), held, tuple(weight_doubts(whole, held)))
    if weights is not None:
        raise InputError(f"{model} would ignore weights, which are for a panel of returns")
    return Subject(y, y.shift(1 - horizon) if inputs.is_panel else summed_ahead(y, horizon))


def _regressors(data: Data) -> list[list[str]]:
    return [[] if frame is None else list(frame) for frame in (data.x, data.w)]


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

    def __call__(self, past: Data, ahead: Data, targets: Frame, scoring: Scoring) -> pd.DataFrame:
        earlier = self.earlier
        self.earlier = None  # a window that fails leaves no start for the next
        start = (
            earlier.typical_values() if earlier and _regressors(earlier.data) == _regressors(past) else None
        )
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
