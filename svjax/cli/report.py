"""`svjax report`."""

import argparse
from typing import Any

import svjax
from svjax.cli import flags, output
from svjax.cli.forecast import future_regressors
from svjax.exceptions import InputError


def register(commands: Any) -> None:
    summary = "write a saved fit's report as one HTML page"
    parser = commands.add_parser("report", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("fit", metavar="FIT", help="a saved fit")
    parser.add_argument("report", metavar="PAGE", help="the file to write")
    parser.add_argument("--horizon", type=int, default=10, help="of the forecast; default: 10")
    parser.add_argument(
        "--future", metavar="FILE", help="the regressors on those days, under the same column names"
    )
    parser.add_argument(
        "--weights", metavar="FILE", help="of a factor model's portfolio; by default they are equal"
    )
    flags.add_value_flags(parser)
    parser.set_defaults(run=run, dayfirst=None, decimal=None)


def run(options: argparse.Namespace) -> None:
    from svjax.data.files import read_weights
    from svjax.runtime.devices import working_on

    output.check_outputs(options, options.fit, *filter(None, [options.future, options.weights]))
    fit: Any = svjax.load(options.fit)
    extra = future_regressors(options, fit.data.extras) if options.future else {}
    if options.weights:
        if not (fit.model.inputs.is_panel and fit.model.inputs.are_returns):
            raise InputError("--weights would be ignored: the fit is of one series, or of no returns")
        extra["weights"] = read_weights(options.weights)
    if options.value is not None and (fit.model.inputs.is_panel and not fit.model.has_risk):
        raise InputError(f"--value would be ignored: {fit.model} forecasts no return")
    with working_on(options.device):
        fit.with_warnings().report(
            options.report, horizon=options.horizon, **extra, **flags.value_options(options)
        )
    output.say(f"wrote {options.report}")
