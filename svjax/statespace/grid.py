"""Exact filtering and smoothing of one-factor SV at given parameters."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from svjax.likelihood.grid import volatility_on_grid
from svjax.models.preparation import data_to_evaluate
from svjax.models.sv import SV


def grid_filter(
    model: SV, params: Mapping[str, Any], y: Any, *, x: Any = None, w: Any = None, measured: Any = None
) -> pd.DataFrame:
    """Each day's volatility given the days up to it, with the columns of `Fit.volatility`."""
    data = data_to_evaluate(model, y, x=x, w=w, measured=measured)
    return volatility_on_grid(model, data, model.complete(params, data), "filtered")


def grid_smoother(
    model: SV, params: Mapping[str, Any], y: Any, *, x: Any = None, w: Any = None, measured: Any = None
) -> pd.DataFrame:
    """Each day's volatility given every day."""
    data = data_to_evaluate(model, y, x=x, w=w, measured=measured)
    return volatility_on_grid(model, data, model.complete(params, data), "smoothed")
