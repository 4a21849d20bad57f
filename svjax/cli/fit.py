"""`svjax fit`."""

import argparse
from pathlib import Path
from typing import Any

import svjax
from svjax.cli import flags
from svjax.exceptions import InputError
from svjax.results.writing import check_writable


def register(commands: Any) -> None:
    summary = "fit a model to a file of prices or returns"
    parser = commands.add_parser("fit", help=summary, description=summary, allow_abbrev=False)
    flags.add_data_flags(parser)
    flags.add_model_flags(parser)
    flags.add_run_flags(parser)
    output = parser.add_argument_group("output")
    output.add_argument("--save", metavar="FILE", help="write the fit as netCDF")
    output.add_argument("--plot", metavar="FILE", help="write the volatility plot (.png, .pdf, .svg)")
    parser.set_defaults(run=run)


def _check_outputs(options: argparse.Namespace) -> None:
    paths = [Path(options.file).expanduser().resolve()]
    paths += [check_writable(path) for path in (options.save, options.plot) if path is not None]
    if len(set(paths)) < len(paths):
        raise InputError("the data file, --save and --plot must be different files")
    if options.plot:
        from svjax.results.plots import check_plot_path

        check_plot_path(options.plot)


def run(options: argparse.Namespace) -> None:
    _check_outputs(options)
    data = flags.read_data(options)
    fit = svjax.fit(flags.build_model(options), **data, **flags.run_options(options))
    print(fit)
    for path, write in ((options.save, fit.save), (options.plot, fit.plot)):
        if path:
            write(path)
            print(f"wrote {path}")
