"""`svjax fit`."""

import argparse
from typing import Any

import svjax
from svjax.cli import flags
from svjax.cli.output import check_outputs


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


def run(options: argparse.Namespace) -> None:
    check_outputs(options, options.file)
    data = flags.read_data(options)
    fit = svjax.fit(flags.build_model(options), **data, **flags.run_options(options))
    print(fit)
    for path, write in ((options.save, fit.save), (options.plot, fit.plot)):
        if path:
            write(path)
            print(f"wrote {path}")
