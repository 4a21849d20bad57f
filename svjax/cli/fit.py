"""`svjax fit`."""

import argparse
import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import svjax
from svjax.cli import flags, macro, portfolio
from svjax.cli.data import read_data, read_many
from svjax.cli.output import add_table_flags, check_outputs, deliver, provenance, table_writers
from svjax.exceptions import InputError
from svjax.runtime.writing import check_writable

_FOR_EACH_FIT = ("save", "plot", "report")


def register(commands: Any) -> None:
    summary = "fit a model to a file of prices or returns"
    parser = commands.add_parser("fit", help=summary, description=summary, allow_abbrev=False)
    flags.add_data_flags(parser, many=True)
    flags.add_model_flags(parser)
    portfolio.add_flags(parser)
    macro.add_flags(parser)
    flags.add_run_flags(parser)
    flags.add_scale_flags(parser)
    output = add_table_flags(parser, "the volatility plot")
    output.add_argument("--report", metavar="FILE", help="write a report as one HTML page")
    output.add_argument("--save", metavar="FILE", help="write the fit as netCDF")
    flags.add_value_flags(output)
    parser.epilog = "With many columns, --report, --plot and --save add each column's name to the file's."
    parser.set_defaults(run=run)


def _tags(names: Iterable[str]) -> dict[str, str]:
    """What each column adds to a file's name: nothing that a path would read, and distinct in any case."""
    tags: dict[str, str] = {}
    for name in names:
        tag = "-" + re.sub(r"[^\w]+", "_", name)[:40]
        while tag.casefold() in map(str.casefold, tags.values()):
            tag += "_"
        tags[name] = tag
    return tags


def _paths(options: argparse.Namespace, tag: str) -> dict[str, Path]:
    given = {name: Path(path) for name in _FOR_EACH_FIT if (path := getattr(options, name))}
    paths = {name: path.with_stem(path.stem + tag) for name, path in given.items()}
    if Path(options.file).expanduser().resolve() in map(check_writable, paths.values()):
        raise InputError("the input and each output must be different files")
    return paths


def run(options: argparse.Namespace) -> None:
    check_outputs(options, options.file, *filter(None, [options.weights]))
    if macro.is_chosen(options):
        return macro.run(options)
    if portfolio.is_chosen(options):
        return portfolio.run(options)
    if options.weights:
        raise InputError("--weights and --shrink need --factors")
    if (holding := flags.value_options(options)) and not options.report:
        raise InputError("--value is for the risks in --report, or for svjax forecast")
    many = options.all_columns or len(options.column or ()) > 1
    data = read_many(options) if many else read_data(options)
    series = data["frame"] if many else {"": data["y"]}
    paths = {name: _paths(options, tag * many) for name, tag in _tags(series).items()}
    fitter: Any = svjax.fit_many if many else svjax.fit
    result = fitter(flags.build_model(options), **data, **flags.run_options(options))
    fits = result if many else {"": result}
    writers = []
    for kind in _FOR_EACH_FIT:
        for name, fit in fits.items():
            source = f"{Path(options.file).name}: {series[name].attrs.get('source', '')}"
            extra = {"source": source, **holding} if kind == "report" else {}
            writers.append((paths[name].get(kind), partial(getattr(fit, kind), **extra)))
    table = result.summary() if many else result.summary().rename_axis("parameter")
    each = {name: provenance(options, fit.y.index, ()) for name, fit in fits.items()}
    as_of = [each[row[0] if many else ""]["as_of"] for row in table.index]
    deliver(result, writers, table_writers(options, table, {**each[name], "as_of": as_of}))
