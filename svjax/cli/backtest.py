"""`svjax backtest`."""

import argparse
from typing import Any

import svjax
from svjax.cli import flags, output
from svjax.cli.data import read_data


def register(commands: Any) -> None:
    summary = "forecast each day from the days before it, and score the forecasts"
    parser = commands.add_parser("backtest", help=summary, description=summary, allow_abbrev=False)
    flags.add_data_flags(parser, demean=False)
    flags.add_model_flags(parser)
    flags.add_run_flags(parser, paths=False)
    group = parser.add_argument_group("backtest")
    group.add_argument(
        "--start", default="500", help="the first day forecast: a date, or a count of days; default: 500"
    )
    group.add_argument("--refit-every", type=int, default=250, metavar="DAYS", help="default: 250")
    group.add_argument("--window", type=int, metavar="DAYS", help="fit the latest days only; by default, all")
    flags.add_levels_flag(group)
    output.add_table_flags(parser, "the returns against the value at risk")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    output.check_outputs(options, options.file)
    result = svjax.backtest(
        flags.build_model(options),
        **read_data(options),
        **flags.run_options(options),
        start=int(options.start) if options.start.isdecimal() else options.start,
        refit_every=options.refit_every,
        window=options.window,
        levels=options.levels,
    )
    print(result)
    plain = {
        "scores": output.records(result.scores().to_frame().T.set_index("log_score"))[0],
        "tests": output.records(result.tests()),
        "failures": {str(day): reason for day, reason in result.failures.items()},
        "doubts": {str(day): doubts for day, doubts in result.doubts.items()},
        "forecasts": output.records(result.forecasts),
    }
    output.write_outputs(options, result.forecasts, plain, result)
