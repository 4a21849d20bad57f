"""Turning a user's arguments into checked data for a model."""

from typing import Any

import numpy as np
import pandas as pd

from svjax.data.extras import check_independent, to_measurement, to_regressors
from svjax.data.series import Data, check_informative, to_series
from svjax.exceptions import InputError, check_choice, check_count
from svjax.models.base import Model


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model must be a model such as svjax.SV(), not {type(model).__name__}")


def with_extras(model: Model, y: pd.Series, extras: dict[str, Any]) -> Data:
    """`extras` holds those of x, w and measured that the caller could have given, as None if they did not."""
    for name, values in extras.items():
        if values is not None and name not in model.takes:
            raise InputError(f"{model} would ignore {name}")
        if values is None and model.takes.get(name):
            raise InputError(f"{model} needs {name}=")
    given: dict[str, Any] = {
        name: to_measurement(values, y) if name == "measured" else to_regressors(values, y, name)
        for name, values in extras.items()
        if values is not None
    }
    data = Data(y, **given)
    used = [parameter.name for parameter in model.declare(data)] + list(model.constants(data))
    for name in (*model.fixed_values, *model.replaced_priors):
        if name not in used:
            raise InputError(
                f"{model} would ignore what it says of {name}, since the data for that were not passed"
            )
    return data


def prepare_data(
    model: Model, y: Any, zeros: str = "keep", *, estimating: bool = True, **extras: Any
) -> Data:
    """Estimating asks more of a series than evaluating a likelihood does."""
    check_model(model)
    check_choice("zeros", zeros, ("keep", "missing"))
    series = to_series(y)
    if estimating or series.isna().all():
        check_informative(series)
    if zeros == "missing":
        series = series.mask(series == 0)
        check_informative(series)
    data = with_extras(model, series, extras)
    for name, frame in (("x", data.x), ("w", data.w)):
        if frame is not None and estimating:
            check_independent(frame, series, name, model.constant_beside(name))
    model.check_data(data)
    return data


def blank_data(model: Model, n: int | None, **extras: Any) -> Data:
    """Days to simulate on, with a scale of 1. There are as many as the regressors have rows, or else 1,000."""
    lengths = [len(values) for values in extras.values() if np.ndim(values)]
    days = (lengths or [1000])[0] if n is None else check_count("n", n)
    return with_extras(model, pd.Series(np.resize([1.0, -1.0], days)), extras)
