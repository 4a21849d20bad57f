"""Reading what the data flags name."""

import argparse
import re
import warnings
from typing import Any

import svjax
from svjax.exceptions import InputError


def _layout(options: argparse.Namespace) -> dict[str, Any]:
    return {
        name: getattr(options, name) for name in ("dayfirst", "decimal", "duplicates", "encoding", "sheet")
    }


def _reading(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("field", "kind", "nonpositive")}


def _in_range(options: argparse.Namespace, y: Any) -> Any:
    import pandas as pd

    if options.first is None and options.last is None:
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


def read_proxy(options: argparse.Namespace, y: Any) -> Any:
    from svjax.data.files import read_columns

    if options.proxy is None:
        if options.proxy_scale is not None:
            raise InputError("--proxy-scale needs --proxy")
        return None
    frame = read_columns(options.file, [options.proxy], (options.column or [None])[0], **_layout(options))
    # Without dates, prices have one row more than their returns.
    values = (
        frame.iloc[:, 0].reindex(y.index)
        if hasattr(y.index, "tz")
        else frame.iloc[-len(y) :, 0].set_axis(y.index)
    )
    return values * (1 if options.proxy_scale is None else options.proxy_scale)


def _extras(options: argparse.Namespace, security: str | None) -> dict[str, Any]:
    from svjax.data.files import read_columns

    if options.measured_scale is not None and options.measured is None:
        raise InputError("--measured-scale needs --measured")
    named = {"x": options.x, "w": options.w, "measured": options.measured and [options.measured]}
    extras = {
        name: read_columns(options.file, columns, security, **_layout(options))
        for name, columns in named.items()
        if columns
    }
    if options.measured_scale is not None:
        extras["measured"] *= options.measured_scale
    return extras


def _demeaned(y: Any, zeros: str) -> Any:
    from svjax.data.stale import find_stale

    y = y.mask(y == 0) if zeros == "missing" else y  # before demeaning hides them
    return y - (y if zeros == "keep" else y.mask(find_stale(y).days)).mean()


def _adjusted(options: argparse.Namespace, y: Any, extras: dict[str, Any]) -> dict[str, Any]:
    print(f"read {y.attrs['source']}")
    if options.after_closure:
        dummy = svjax.after_closure(y)
        extras = {**extras, "w": extras["w"].join(dummy) if "w" in extras else dummy}
    y = _in_range(options, y)
    return {"y": _demeaned(y, options.zeros) if getattr(options, "demean", False) else y, **extras}


def read_data(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `fit`."""
    column, *others = options.column or [None]
    if others:
        raise InputError("this command takes one --column")
    y = svjax.read_returns(options.file, column, **_reading(options), **_layout(options))
    return _adjusted(options, y, _extras(options, column))


def read_many(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `fit_many`."""
    from svjax.data.origin import column_as_read

    if options.all_columns and options.column:
        raise InputError("give --all-columns or --column, not both")
    if options.measured:
        raise InputError("--measured belongs to one series, so it takes one --column")
    regressors = [*(options.x or ()), *(options.w or ())] if options.all_columns else []
    with warnings.catch_warnings():
        for name in regressors:
            warnings.filterwarnings("ignore", re.escape(f"{name} was not read"))
        frame = svjax.read_panel(options.file, options.column, **_reading(options), **_layout(options))
    names = [name for name in frame if name not in regressors]
    if not names:
        raise InputError("every column that holds numbers is a regressor")
    each = {name: _adjusted(options, column_as_read(frame, name), _extras(options, name)) for name in names}
    roles = list(each[names[0]])
    by_role = {role: {name: data[role] for name, data in each.items()} for role in roles}
    return {"frame": by_role.pop("y"), **by_role}


def read_frame(options: argparse.Namespace) -> Any:
    """Every column, or those named, on common dates."""
    frame = svjax.read_panel(options.file, options.column, **_reading(options), **_layout(options))
    frame = _in_range(options, frame).copy()
    print(f"read {frame.shape[1]} series of {len(frame):,} returns")
    for name in frame if options.demean else ():
        frame[name] = _demeaned(frame[name], options.zeros)
    return frame
