"""The commands' flags for a vector autoregression, and `svjax fit --var-lags`."""

import argparse
from typing import Any

import svjax
from svjax.cli import flags
from svjax.cli.data import read_frame
from svjax.cli.output import deliver, provenance, table_writers
from svjax.exceptions import InputError


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("vector autoregression")
    group.add_argument(
        "--var-lags", type=int, metavar="P", help="fit one VAR to all the columns, with so many lags"
    )
    group.add_argument("--in-levels", nargs="+", metavar="COLUMN", help="the series that are in levels")
    group.add_argument(
        "--order-invariant", action="store_true", help="so that the columns' order does not matter"
    )


def is_chosen(options: argparse.Namespace) -> bool:
    if options.var_lags is None and (options.in_levels or options.order_invariant):
        raise InputError("--in-levels and --order-invariant need --var-lags")
    if options.var_lags is not None and (
        options.factors is not None or options.weights or options.value is not None
    ):
        raise InputError("--var-lags would ignore --factors, --weights and --value")
    return options.var_lags is not None


def read(options: argparse.Namespace) -> Any:
    """The values as they stand, unless the file has transformation codes. Those leave its first rows incomplete."""
    options.kind = options.kind or "macro"
    frame = read_frame(options)
    return frame.iloc[int(frame.iloc[:3].notna().all(axis=1).to_numpy().argmax()) :]


def run(options: argparse.Namespace) -> None:
    fit: Any = svjax.fit(flags.build_var(options), frame := read(options), **flags.run_options(options))
    table = fit.summary().rename_axis("parameter")
    facts = provenance(options, frame.index, ())
    deliver(
        fit,
        [(options.save, fit.save), (options.report, fit.report), (options.plot, fit.plot)],
        table_writers(options, table, facts),
    )
