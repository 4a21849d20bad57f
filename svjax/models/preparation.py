"""Turning a user's arguments into checked data for a model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from svjax.data.calendar import frequency_doubts
from svjax.data.extras import check_independent, some_rows, to_measurement, to_regressors
from svjax.data.labels import Frame, TableLike, as_pandas
from svjax.data.origin import Origin, origin_of, unread_doubts
from svjax.data.panel import (
    calendar_doubts,
    check_not_collinear,
    checked_frame,
    spanning_returns,
    to_frame,
    unit_doubts,
)
from svjax.data.series import Data, check_informative, to_series
from svjax.data.suspects import find_stale, stale_doubt
from svjax.exceptions import InputError, check_choice, check_count, warn_all
from svjax.models.base import RETURNS_PANEL, Inputs, Model
from svjax.models.parameters import Parameter
from svjax.models.returns import ReturnsModel


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _AnyReturns(ReturnsModel):
    """Stands for any model of returns, to check a yardstick's data or one column of a panel."""

    is_panel: bool = False
    process = None
    has_risk = has_forecast = True

    @property
    def inputs(self) -> Inputs:
        return RETURNS_PANEL if self.is_panel else super().inputs

    def declare(self, data: Data | None) -> list[Parameter]:
        return []


def returns_model(y: TableLike) -> Model:
    """A stand-in that checks one series of returns, or several, for a method that is no model."""
    return _AnyReturns(is_panel=np.ndim(y := as_pandas(y)) == 2 and np.shape(y)[1] > 1)


def check_model(model: object) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(
            f"model is the class {model.__name__} itself; call it to make a model, as in {model.__name__}()"
        )
    advice = "; a yardstick is for svjax.backtest alone" if hasattr(model, "forecast_through") else ""
    raise InputError(f"model must be a model such as svjax.SV(), not {type(model).__name__}{advice}")


def aligned_extras(model: Model, y: pd.Series, extras: dict[str, TableLike | None]) -> dict[str, Frame]:
    """`extras` holds those of x, w and measured that the caller could have given, as None if they did not."""
    for name, values in extras.items():
        if values is not None and name not in model.inputs.extras:
            raise InputError(f"{model} would ignore {name}")
        if values is None and name in model.inputs.required:
            raise InputError(f"{model} needs {name}=")
    days = (
        y if y.ndim == 1 else pd.Series(0.0, y.index)
    )  # a panel's missing cells are drawn, so each row needs its regressors
    return {
        name: to_measurement(values, y) if name == "measured" else to_regressors(values, days, name)
        for name, values in extras.items()
        if values is not None
    }


def with_extras(model: Model, y: pd.Series, extras: dict[str, TableLike | None]) -> Data:
    data = Data(y, **aligned_extras(model, y, extras))
    used = [parameter.name for parameter in model.declare(data)] + list(model.constants(data))
    for name in (*model.fixed_values, *model.replaced_priors):
        if name not in used:
            raise InputError(
                f"{model} would ignore what it says of {name}, since the data for that were not passed"
            )
    return data


def without_stale_values(model: Model, y: pd.Series, zeros: str) -> tuple[pd.Series, list[str]]:
    check_choice("zeros", zeros, ("auto", "keep", "missing"))
    if zeros == "missing":
        y = y.mask(y == 0)
    if not model.inputs.are_returns or not (stale := find_stale(y)).days.any():
        return y, []
    return y if zeros == "keep" else y.mask(stale.days), [stale_doubt(y, stale, kept=zeros == "keep")]


def prepare_data(
    model: Model,
    y: TableLike,
    zeros: str = "auto",
    *,
    estimating: bool = True,
    percent: bool = False,
    **extras: TableLike | None,
) -> Data:
    """Estimating asks more of a series than evaluating a likelihood does. The caller warns of the doubts.

    `percent` says that the returns were made from prices, where y itself no longer shows it.
    """
    check_model(model)
    if model.inputs.has_portfolio:
        data = _prepare_panel(model, y, zeros, percent, extras)
    elif model.inputs.is_panel or (
        model.inputs.most_series > 1 and np.ndim(y := as_pandas(y)) == 2 and np.shape(y)[1] > 1
    ):
        data = _prepare_columns(model, y, zeros, extras)
    else:
        data = _prepare_series(model, y, zeros, estimating, extras)
    return replace(
        data,
        value_doubts=(*data.value_doubts, *frequency_doubts(data.y.index)),
        history_doubts=(*data.history_doubts, *unread_doubts(y)),
        code_fingerprint=model.code_fingerprint(data),
    )


def without_empty_end(model: Model, y: TableLike, **extras: TableLike | None) -> dict[str, Any]:
    """The arguments of `prepare_data`, less any last rows with no value. They would move a forecast's origin.

    A bare array of one series keeps its length, since its results can be matched to it only by position.
    """
    table = as_pandas(y)
    if model.has_forecast and (
        isinstance(table, pd.Series | pd.DataFrame) or (isinstance(table, np.ndarray) and table.ndim == 2)
    ):
        frame = pd.DataFrame(table)
        has_value = frame.notna().any(axis=1).to_numpy()
        if has_value.any() and not has_value[-1]:
            if extras.get("measured") is not None:
                has_value = (
                    has_value | to_measurement(extras["measured"], frame.iloc[:, 0]).notna().to_numpy()
                )
            rows = slice(np.flatnonzero(has_value)[-1] + 1)
            extras = {name: some_rows(values, frame, rows) for name, values in extras.items()}
            y = table[rows] if isinstance(table, np.ndarray) else table.iloc[rows]
    return {"y": y, **extras}


def _with_origins(data: Data, origins: list[Origin], value_doubts: list[str]) -> Data:
    return replace(
        data,
        value_doubts=tuple(value_doubts),
        history_doubts=tuple(doubt for origin in origins for doubt in origin.doubts),
        file=origins[0].file,
        percent=all(origin.percent for origin in origins),
        bases=tuple(origin.basis for origin in origins),
    )


def _prepare_columns(
    model: Model, values: TableLike, zeros: str, extras: dict[str, TableLike | None]
) -> Data:
    """For a model that reads them as it likes, so that a column may well be constant."""
    check_choice("zeros", zeros, ("auto", "keep", "missing"))
    given = checked_frame(values)
    model.check_frame(given)
    check_informative(pd.Series(given.to_numpy().ravel()))
    model.check_data(
        data := with_extras(model, given.mask(given == 0) if zeros == "missing" else given, extras)
    )
    return _with_origins(data, [origin_of(values, y) for _, y in given.items()], model.data_doubts(data))


def _prepare_panel(
    model: Model, values: TableLike, zeros: str, percent: bool, extras: dict[str, TableLike | None]
) -> Data:
    """Each series is checked, and its doubts found, as it would be alone."""
    frame = to_frame(values)
    columns = {}
    model.check_frame(frame)
    for name, y in frame.items():
        try:
            columns[name] = _prepare_series(_AnyReturns(), y, zeros, True, {})
        except InputError as error:
            raise InputError(f"in column {name!r}, {error}") from None
    masked, given = (
        pd.DataFrame(
            np.column_stack([getattr(column, part) for column in columns.values()]),
            frame.index,
            frame.columns,
        )
        for part in ("y", "unmasked")
    )
    check_not_collinear(given)
    origins = [origin_of(frame[name], y) for name, y in given.items()]
    percent = percent or all(origin.percent for origin in origins)
    masked = masked.mask(spanning := spanning_returns(given, percent))
    doubts = [f"{name}: {doubt}" for name, column in columns.items() for doubt in column.value_doubts]
    doubts += calendar_doubts(spanning) + ([] if percent else unit_doubts(masked, if_kindred=True))
    data = replace(with_extras(model, masked, extras), given=None if given.equals(masked) else given)
    return _with_origins(data, origins, doubts)


def _prepare_series(
    model: Model, y: TableLike, zeros: str, estimating: bool, extras: dict[str, TableLike | None]
) -> Data:
    given = to_series(y)
    if estimating or given.isna().all():
        check_informative(given)
    series, doubts = without_stale_values(model, given, zeros)
    if is_masked := series.count() < given.count():
        try:
            check_informative(series)
        except InputError as error:
            raise InputError(f"without its {given.count() - series.count()} stale values, {error}") from None
    data = with_extras(model, series, extras)
    origin = origin_of(y, given)
    for name, frame in (("x", data.x), ("w", data.w)):
        if frame is not None and estimating:
            check_independent(frame, series, name, model.constant_beside(name))
    model.check_data(data)
    data = replace(data, given=given if is_masked else None)
    return _with_origins(data, [origin], doubts + model.data_doubts(data))


def check_one_series(model: Model, call: str) -> None:
    check_model(model)
    if model.inputs.is_panel:
        raise InputError(f"{call} is for models of one series; svjax.fit and svjax.backtest take {model}")


def data_to_evaluate(model: Model, y: TableLike, zeros: str = "auto", **extras: Any) -> Data:
    """For a function whose result has no place for doubts, so they are warned of here."""
    check_one_series(model, "evaluating a likelihood")
    data = prepare_data(model, y, zeros, estimating=False, **extras)
    warn_all(data.doubts)
    return data


def blank_data(model: Model, n: int | None, **extras: Any) -> Data:
    """Days to simulate on, with a scale of 1. There are as many as the regressors have rows, or else 1,000."""
    lengths = [len(values) for values in extras.values() if np.ndim(values)]
    days = (lengths or [1000])[0] if n is None else check_count("n", n)
    return with_extras(model, pd.Series(np.resize([1.0, -1.0], days)), extras)


def blank_panel(model: Model, n: int, params: Mapping[str, ArrayLike]) -> Data:
    """As `blank_data`, for as many series as `params` gives a `mu` to. It has enough rows to set the model up on."""
    count = np.size({**model.fixed_values, **params}.get("mu", 0))
    return Data(pd.DataFrame(np.random.default_rng(0).choice([-1.0, 1.0], (max(n, 200), count))))
