"""Reading what the data flags name."""

import argparse
from typing import Any

import svjax
from svjax.exceptions import InputError, warn


def _layout(options: argparse.Namespace) -> dict[str, Any]:
    return {
        name: getattr(options, name) for name in ("dayfirst", "decimal", "duplicates", "encoding", "sheet")
    }


def _extras(options: argparse.Namespace) -> dict[str, Any]:
    from svjax.data.files import read_columns

    if options.measured_scale is not None and options.measured is None:
        raise InputError("--measured-scale needs --measured")
    named = {"x": options.x, "w": options.w, "measured": options.measured and [options.measured]}
    extras = {
        name: read_columns(options.file, columns, **_layout(options))
        for name, columns in named.items()
        if columns
    }
    if options.measured_scale is not None:
        extras["measured"] *= options.measured_scale
    return extras


def _adjusted(options: argparse.Namespace, y: Any, extras: dict[str, Any]) -> dict[str, Any]:
    print(f"read {y.attrs['source']}")
    if options.after_closure:
        dummy = svjax.after_closure(y)
        extras = {**extras, "w": extras["w"].join(dummy) if "w" in extras else dummy}
    if options.zeros == "missing":
        y = y.mask(y == 0)  # before demeaning hides them
    return {"y": y - y.mean() if getattr(options, "demean", False) else y, **extras}


def read_data(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `fit`."""
    column, *others = options.column or [None]
    if others:
        raise InputError("this command takes one --column")
    extras, reading = _extras(options), {"kind": options.kind, "nonpositive": options.nonpositive}
    return _adjusted(options, svjax.read_returns(options.file, column, **reading, **_layout(options)), extras)


def read_many(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `fit_many`."""
    from svjax.data.files import read_many_returns

    if options.all_columns and options.column:
        raise InputError("give --all-columns or --column, not both")
    if options.measured:
        raise InputError("--measured belongs to one series, so it takes one --column")
    extras, reading = _extras(options), {"kind": options.kind, "nonpositive": options.nonpositive}
    series, failures = read_many_returns(options.file, options.column, **reading, **_layout(options))
    regressors = [*(options.x or ()), *(options.w or ())] * options.all_columns
    for name, cause in failures.items():
        if name not in regressors:
            warn(f"{name} was not read: {cause}")
    each = {name: _adjusted(options, y, extras) for name, y in series.items() if name not in regressors}
    roles = ["y", *extras, *["w"] * options.after_closure]
    by_role = {role: {name: data[role] for name, data in each.items()} for role in roles}
    return {"frame": by_role.pop("y"), **by_role}
