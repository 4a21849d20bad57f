"""The commands and their flags. Nothing here imports JAX, so that `--help` and a mistyped flag answer at once."""

from argparse import ArgumentParser
from typing import NoReturn

from svjax._version import __version__
from svjax.cli import flags

_LOSSES = ["qlike", "mse", "log_score", "joint_log_score", "var", "es"]


def _add_fit(parser: ArgumentParser) -> None:
    flags.add_data_flags(parser, many=True)
    flags.add_model_flags(parser)
    flags.add_panel_flags(parser)
    flags.add_run_flags(parser)
    flags.add_scale_flags(parser)
    output = flags.add_table_flags(parser, "the volatility plot")
    output.add_argument("--report", metavar="FILE", help="write a report as one HTML page")
    output.add_argument("--save", metavar="FILE", help="write the fit as netCDF")
    flags.add_value_flags(output)
    parser.epilog = "With many columns, --report, --plot and --save add each column's name to the file's."


def _add_update(parser: ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a saved fit")
    flags.add_data_flags(parser, "the file of prices or returns, whole or just its latest days", fresh=False)
    group = parser.add_argument_group("run")
    group.add_argument("--draws", type=int, help="draws kept from each chain; by default, enough")
    group.add_argument("--seed", type=int, help="by default, the fit's")
    group = parser.add_argument_group("output")
    group.add_argument("--save", metavar="FILE", help="write the new fit; it may replace FIT")


def _add_forecast(parser: ArgumentParser) -> None:
    flags.add_data_flags(parser, "a file of prices or returns, or a saved fit")
    flags.add_model_flags(parser)
    flags.add_panel_flags(parser)
    flags.add_run_flags(parser)
    group = parser.add_argument_group("forecast")
    group.add_argument("--horizon", type=int, default=10, help="steps ahead; default: 10")
    group.add_argument(
        "--future", metavar="FILE", help="the regressors on those days, under the same column names"
    )
    flags.add_levels_flag(group)
    flags.add_value_flags(group)
    group.add_argument(
        "--given",
        action="append",
        default=[],
        metavar="NAME=MOVE",
        help="a scenario: a series' or a factor's next value, such as AAPL=-10",
    )
    group.add_argument("--shocks", nargs="+", metavar="NAME", help="of a VAR: those that alone meet --given")
    group.add_argument(
        "--contributions",
        metavar="FILE",
        help="write each holding's part of the risk over the horizon, as CSV",
    )
    group.add_argument(
        "--covariance", metavar="FILE", help="write the covariance of the sums over the horizon, as CSV"
    )
    flags.add_table_flags(parser, "the fan chart")


def _add_report(parser: ArgumentParser) -> None:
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
    parser.set_defaults(dayfirst=None, decimal=None)


def _add_compare(parser: ArgumentParser) -> None:
    flags.add_data_flags(parser, "a file of prices or returns, or a saved fit")
    parser.add_argument("others", nargs="*", metavar="FIT", help="more saved fits")
    group = parser.add_argument_group("models")
    group.add_argument(
        "--models",
        nargs="+",
        choices=list(flags.NAMED),
        metavar="NAME",
        help=f"of {', '.join(flags.NAMED)}; default: {' '.join(flags.USUAL_MODELS)}",
    )
    group.add_argument("--mean", help="zero (the default) or constant")
    group.add_argument("--priors", help="default, omori or stochvol")
    group.add_argument("--no-dic", action="store_true", help="skip DIC, which is slower")
    flags.add_run_flags(parser)
    flags.add_table_flags(parser, None)


def _add_backtest(parser: ArgumentParser) -> None:
    flags.add_data_flags(parser, demean=False)
    flags.add_model_flags(parser)
    flags.add_panel_flags(parser)
    flags.add_run_flags(parser, paths=False)
    group = parser.add_argument_group("backtest")
    group.add_argument(
        "--start", help="the first day forecast: a date, or a count of days; default: 500, or less for a VAR"
    )
    group.add_argument("--refit-every", type=int, metavar="DAYS", help="default: 250, or 8 periods for a VAR")
    group.add_argument("--window", type=int, metavar="DAYS", help="fit the latest days only; by default, all")
    group.add_argument("--horizon", type=int, default=1, help="the days that each forecast sums; default: 1")
    group.add_argument("--short", action="store_true", help="judge the risk of a short position")
    group.add_argument("--proxy", metavar="COLUMN", help="a realised variance to score the variance against")
    group.add_argument(
        "--proxy-scale",
        type=lambda text: text if text == "auto" else float(text),
        metavar="FACTOR",
        help="multiply --proxy, say by 10000; auto matches it to the squared returns before --start",
    )
    flags.add_levels_flag(group)
    flags.add_value_flags(group)
    group = parser.add_argument_group("ranking")
    names = [*flags.NAMED, "har", *flags.YARDSTICKS]
    group.add_argument(
        "--models",
        nargs="+",
        choices=names,
        metavar="NAME",
        help=f"rank some of {', '.join(names)}; with --factors, the last three beside it",
    )
    group.add_argument("--loss", choices=_LOSSES, help="default: qlike. var and es use the first of --levels")
    flags.add_table_flags(parser, "the returns against the value at risk")


def _add_selftest(parser: ArgumentParser) -> None:
    parser.add_argument("--precision", choices=["float64", "float32"], help="check this one alone")
    parser.add_argument("--json", metavar="FILE", help="write the versions, and each result beside the CPU's")


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


# For each: the module that runs it, what adds its flags, and its summary.
_COMMANDS = {
    "fit": ("fit", _add_fit, "fit a model to a file of prices or returns"),
    "update": ("fit", _add_update, "bring a saved fit up to date with a refreshed file"),
    "forecast": ("forecast", _add_forecast, "forecast volatility, value at risk and expected shortfall"),
    "report": ("forecast", _add_report, "write a saved fit's report as one HTML page"),
    "compare": ("ranking", _add_compare, "rank models of one data file, or saved fits, by their evidence"),
    "backtest": (
        "ranking",
        _add_backtest,
        "forecast each day from the days before it, and score the forecasts",
    ),
    "selftest": (
        "selftest",
        _add_selftest,
        "check every kind of model and job on a device against known answers",
    ),
}


def build_parser() -> ArgumentParser:
    # Abbreviations are off: each would have to keep working as flags are added.
    parser = _Parser(prog="svjax", description="Exact, fast Bayesian volatility models.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"svjax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (module, add_flags, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(run=f"svjax.cli.{module}:run_{name}", parser=command)
        add_flags(command)
        command.add_argument(
            "--no-cache", action="store_true", help="neither read nor keep compiled programs"
        )
        command.add_argument(
            "--device",
            choices=["auto", "cpu", "gpu", "tpu"],
            default="auto",
            help="where to run; by default, wherever is quicker",
        )
        command.add_argument(
            "--strict", action="store_true", help="exit with status 3 if a result is in doubt"
        )
    return parser
