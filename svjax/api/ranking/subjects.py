"""What a backtest forecasts, and how it gets from a window of the past to the scores of the days after it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svjax.api.runs.plan import Plan
from svjax.api.runs.sampling import draw_posterior
from svjax.data.portfolio import portfolio_returns, to_weights, weight_doubts
from svjax.data.series import Data
from svjax.exceptions import InputError, warn_all
from svjax.forecast.levels import variances_through
from svjax.forecast.one_step import Scoring, filter_through, summed_ahead
from svjax.forecast.panel_filter import filter_portfolio_through
from svjax.forecast.vector import vectors_through
from svjax.forecast.yardsticks import Yardstick
from svjax.models.base import Model
from svjax.results.posterior import Posterior
from svjax.runtime.devices import find_devices, working_on


class Subject(NamedTuple):
    realized: Any  # each day's
    targets: Any  # of the forecast that each day labels
    filtered: Callable[
        ..., pd.DataFrame
    ]  # of a fit, the days from its last on, their targets, and the scoring
    weights: np.ndarray | None = None
    doubts: tuple[str, ...] = ()


def _filter_variance(fit: Any, data: Data, totals: pd.Series, scoring: Scoring) -> pd.DataFrame:
    return variances_through(fit, data, scoring.horizon, scoring.particles, scoring.seed)


def subject_of(model: Model, whole: Data, weights: Any, horizon: int) -> Subject:
    y = whole.unmasked
    if model.forecasts not in ("returns", "variance", "vector"):
        raise InputError(
            f"backtest is for SV, GARCH, HAR and VAR models, and a Custom one with simulate=; not {model}"
        )
    if model.is_joint and model.forecasts == "returns":
        returns = portfolio_returns(y, held := to_weights(weights, whole))
        return Subject(
            returns,
            summed_ahead(returns, horizon),
            partial(filter_portfolio_through, held),
            held,
            tuple(weight_doubts(whole, held)),
        )
    if weights is not None:
        raise InputError(f"{model} would ignore weights, which are for a panel of returns")
    if model.forecasts == "vector":
        return Subject(y, y.shift(1 - horizon), vectors_through)
    return Subject(
        y, summed_ahead(y, horizon), _filter_variance if model.forecasts == "variance" else filter_through
    )


def _regressors(data: Data) -> list[list[str]]:
    return [[] if frame is None else list(frame) for frame in (data.x, data.w)]


def without_idle_regressors(model: Model, past: Data, ahead: Data) -> tuple[Data, Data]:
    """A window can learn nothing of a regressor that has yet to move, such as the dummy of a later event."""
    for name in ("x", "w"):
        if name not in past.extras or model.takes[name]:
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
    subject: Subject
    scoring: Scoring
    options: dict[str, Any]
    earlier: Posterior | None = None

    def __call__(self, past: Data, ahead: Data, targets: Any) -> pd.DataFrame:
        earlier = self.earlier
        self.earlier = None
        typical = (
            earlier.typical_values() if earlier and _regressors(earlier.data) == _regressors(past) else None
        )
        device = self.options["device"]
        plan = Plan.checked(self.model, past, **self.options, start=typical or None, brief=bool(typical))
        padded = max(self.scoring.padded, self.model.padded_length(past.days))
        fit = draw_posterior(self.model, past, replace(plan, padded=padded), False)
        warn_all(fit.doubts())
        # The filter needs float64.
        with working_on(
            "auto" if find_devices(device)[0].platform == "tpu" else device, self.scoring.particles
        ):
            table = self.subject.filtered(fit, ahead, targets, self.scoring)
        self.earlier = fit
        return table


def by_yardstick(
    yardstick: Yardstick, subject: Subject, scoring: Scoring, past: Data, ahead: Data, targets: Any
) -> pd.DataFrame:
    y = np.concatenate([past.y.to_numpy(), ahead.y.to_numpy()[1:]]).reshape(past.days + ahead.days - 1, -1)
    weights = np.ones(1) if subject.weights is None else subject.weights
    return yardstick.forecast_through(y, past.days, weights, targets.iloc[1:], scoring)
