"""Reading what the data flags name."""

import argparse
import re
import warnings
from typing import Any

import pandas as pd

import svjax
from svjax.api.backtest import first_position
from svjax.cli.output import say
from svjax.data import files
from svjax.data.labels import Frame
from svjax.data.origin import column_as_read
from svjax.data.panel import to_weights
from svjax.data.reading.returns import Reading
from svjax.data.series import Data
from svjax.data.suspects import find_stale
from svjax.exceptions import InputError
from svjax.models.base import Inputs


def _layout(options: argparse.Namespace) -> dict[str, Any]:
    return {
        name: getattr(options, name) for name in ("dayfirst", "decimal", "duplicates", "encoding", "sheet")
    }


def _reading(options: argparse.Namespace) -> dict[str, Any]:

    # An update knows the price before a lone new one.
    values = (
        options.kind,
        options.decimal,
        options.duplicates,
        options.nonpositive,
        1 if "fit" in options else 2,
    )
    layout = {name: getattr(options, name) for name in ("dayfirst", "encoding", "sheet")}
    return {"field": options.field, "reading": Reading(*values), **layout}


def _in_range(options: argparse.Namespace, y: Frame) -> Frame:

    if (options.first is None and options.last is None) or y.empty:
        return y
    if not isinstance(y.index, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError("--from and --to need a file with dates")
    for flag, text in (("--from", options.first), ("--to", options.last)):
        if text is not None and not re.fullmatch(r"\d{4}(-\d\d){0,2}([ T]\d\d:\d\d(:\d\d)?)?", text):
            raise InputError(f"write {flag} with the year first, as in 2008-09-15, not {text!r}")
    try:
        cut = y.loc[options.first : options.last]
    except (KeyError, TypeError, ValueError):
        raise InputError(f"--from {options.first} or --to {options.last} is no date") from None
    if cut.empty:
        raise InputError(
            f"no return lies between --from and --to; the file runs from {y.index[0]} to {y.index[-1]}"
        )
    return cut


def read_proxy(options: argparse.Namespace, y: pd.Series, start: int | str) -> pd.Series | None:

    if options.proxy is None:
        if options.proxy_scale is not None:
            raise InputError("--proxy-scale needs --proxy")
        return None
    frame = files.read_columns(
        options.file, [options.proxy], (options.column or [None])[0], **_layout(options)
    )
    # Without dates, prices have one row more than their returns.
    values = (
        frame.iloc[:, 0].reindex(y.index)
        if hasattr(y.index, "tz")
        else frame.iloc[-len(y) :, 0].set_axis(y.index)
    )
    if options.proxy_scale != "auto":
        return values * (1 if options.proxy_scale is None else options.proxy_scale)
    # By the days before the first forecast, so that none of them rests on a later day.
    before = slice(first_position(y.index, start))
    scale = (y.iloc[before] ** 2).where(values.iloc[before].notna()).mean() / values.iloc[before].mean()
    if not 0 < scale < float("inf"):
        raise InputError("--proxy-scale auto needs values of --proxy before the first day that is forecast")
    say(f"multiplied the proxy by {scale:,.5g}, to match the squared returns before the first forecast")
    return values * scale


def _extras(options: argparse.Namespace, security: str | None) -> dict[str, Frame]:

    if options.measured_scale is not None and options.measured is None:
        raise InputError("--measured-scale needs --measured")
    named = {"x": options.x, "w": options.w, "measured": options.measured and [options.measured]}
    extras = {
        name: files.read_columns(options.file, columns, security, **_layout(options))
        for name, columns in named.items()
        if columns
    }
    if options.measured_scale is not None:
        extras["measured"] *= options.measured_scale
    return extras


def _demeaned(y: pd.Series, zeros: str) -> pd.Series:

    y = y.mask(y == 0) if zeros == "missing" else y  # before demeaning hides them
    return y - (y if zeros == "keep" else y.mask(find_stale(y).days)).mean()


def _adjusted(options: argparse.Namespace, y: pd.Series, extras: dict[str, pd.DataFrame]) -> dict[str, Frame]:
    say(f"read {y.attrs['source']}")
    if options.after_closure:
        dummy = svjax.after_closure(y)
        extras = {**extras, "w": extras["w"].join(dummy) if "w" in extras else dummy}
    y = _in_range(options, y)
    return {"y": _demeaned(y, options.zeros) if options.demean else y, **extras}


def read_series(options: argparse.Namespace) -> dict[str, Frame]:
    """The arguments of `fit`."""

    column, *others = options.column or [None]
    if others:
        raise InputError("this command takes one --column")
    y = files.read_series(options.file, column, **_reading(options))
    return _adjusted(options, y, _extras(options, column))


def read_many(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `fit_many`."""

    if options.all_columns and options.column:
        raise InputError("give --all-columns or --column, not both")
    if options.measured:
        raise InputError("--measured belongs to one series, so it takes one --column")
    regressors = [*(options.x or ()), *(options.w or ())] if options.all_columns else []
    with warnings.catch_warnings():
        for name in regressors:
            warnings.filterwarnings("ignore", re.escape(f"{name} was not read"))
        frame = files.read_frame(options.file, options.column, **_reading(options))
    names = [name for name in frame if name not in regressors]
    if not names:
        raise InputError("every column that holds numbers is a regressor")
    each = {name: _adjusted(options, column_as_read(frame, name), _extras(options, name)) for name in names}
    roles = list(each[names[0]])
    by_role = {role: {name: data[role] for name, data in each.items()} for role in roles}
    return {"frame": by_role.pop("y"), **by_role}


def read_frame(options: argparse.Namespace) -> pd.DataFrame:
    """Every column, or those named, on common dates."""

    frame = files.read_frame(options.file, options.column, **_reading(options))
    frame = _in_range(options, frame).copy()
    say(f"read {frame.attrs['source']}")
    for name in frame if options.demean else ():
        frame[name] = _demeaned(frame[name], options.zeros)
    return frame


def read_data(options: argparse.Namespace, inputs: Inputs) -> dict[str, Frame]:
    """The arguments of `fit`, for a model with these inputs."""
    if not inputs.is_panel:
        return read_series(options)
    if inputs.are_returns:
        return {"y": read_frame(options)}
    # The values as they stand, unless the file has transformation codes. Those leave its first rows incomplete.
    options.kind = options.kind or "macro"
    frame = read_frame(options)
    return {"y": frame.iloc[int(frame.iloc[:3].notna().all(axis=1).to_numpy().argmax()) :]}


def read_weights(options: argparse.Namespace, inputs: Inputs, y: Frame) -> pd.Series | None:
    """Checked against the series, before any fit."""
    if not options.weights:
        return None
    if not inputs.has_portfolio:
        raise InputError("--weights would be ignored: it needs --factors, or a saved factor model")
    weights = files.read_weights(options.weights)
    to_weights(weights, Data(y))
    return weights
