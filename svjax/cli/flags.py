"""The groups of flags that several commands share, and the names of models that they take."""

import argparse

FAMILIES: dict[str, tuple[str, dict[str, str]]] = {
    "sv": ("SV", {}),
    **{kind: ("GARCH", {"kind": kind}) for kind in ("garch", "gjr", "egarch")},
    "msgarch": ("MSGARCH", {}),
}

# The short names by which commands take several models: each one's family and options.
NAMED: dict[str, tuple[str, dict[str, object]]] = {
    **{
        prefix + suffix: ("SV", {"leverage": prefix == "asv", "errors": suffix.lstrip("-") or "normal"})
        for prefix in ("sv", "asv")
        for suffix in ("", "t", "ged", "-skew-t")
    },
    **{name: ("SV", {"dynamics": name, "leverage": True}) for name in ("superposition", "long-memory")},
    "switching": ("SV", {"dynamics": "switching"}),
    "jumps": ("SV", {"jumps": True, "leverage": True}),
    "correlated-jumps": ("SV", {"jumps": "correlated", "leverage": True}),
    "ar2": ("SV", {"dynamics": "ar", "order": 2, "leverage": True}),
    **{
        kind + suffix: ("GARCH", {"kind": kind, "errors": suffix[1:] or "normal"})
        for kind in ("garch", "gjr", "egarch")
        for suffix in ("", "-t", "-skew-t")
    },
    "msgarch": ("MSGARCH", {}),
}
YARDSTICKS = {"ewma": "EWMA", "historical": "HistoricalSimulation", "dcc": "DCC"}
USUAL_MODELS = ["sv", "asv", "garch", "gjr"]


def add_data_flags(
    parser: argparse.ArgumentParser,
    file: str = "a file of prices or returns",
    demean: bool = True,
    many: bool = False,
    fresh: bool = True,
) -> None:
    """A command that is not `fresh` goes on from a fit, which has settled its mean and its zeros."""
    parser.add_argument("file", metavar="FILE", help=file)
    group = parser.add_argument_group("data")
    again = "; repeat it to fit each of many" if many else ""
    group.add_argument("--column", action="append", help=f"the column to read, if there are several{again}")
    if many:
        group.add_argument("--all-columns", action="store_true", help="fit every column of numbers")
    group.add_argument(
        "--field", help="in a long file, where --column picks the security: the column of figures"
    )
    group.add_argument(
        "--from", "--first", dest="first", metavar="DATE", help="leave out the returns before this"
    )
    group.add_argument(
        "--to", "--last", dest="last", metavar="DATE", help="and those after this: 2008, 2008-09 or a day"
    )
    group.add_argument(
        "--kind",
        choices=["prices", "returns", "values", "fred"],
        help="what the column holds; fred applies FRED-MD's codes",
    )
    group.add_argument(
        "--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is in February"
    )
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal point or comma")
    group.add_argument(
        "--duplicates", choices=["first", "last"], help="which of two values on one date to keep"
    )
    group.add_argument("--nonpositive", choices=["skip"], help="what to do with a price that is not positive")
    group.add_argument("--encoding", help="of a text file, if it is misread")
    group.add_argument("--sheet", help="of a workbook")
    group.add_argument(
        "--x", action="append", metavar="COLUMN", help="a regressor for the mean; may be repeated"
    )
    group.add_argument("--w", action="append", metavar="COLUMN", help="a regressor for the volatility")
    group.add_argument("--after-closure", action="store_true", help="add a weekend and holiday dummy to --w")
    group.add_argument("--measured", metavar="COLUMN", help="volume or realised variance")
    group.add_argument(
        "--measured-scale", type=float, metavar="FACTOR", help="multiply --measured, say by 10000"
    )
    parser.set_defaults(demean=False)
    if not fresh:
        parser.set_defaults(zeros="auto")
        return
    if demean:
        group.add_argument("--demean", action="store_true", help="subtract the mean return")
    group.add_argument(
        "--zeros",
        choices=["auto", "keep", "missing"],
        default="auto",
        help="what a zero return is; by default, missing if there are enough to matter",
    )


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    group.add_argument("--model", choices=list(FAMILIES), default="sv", help="default: sv")
    group.add_argument("--errors", help="normal (the default), t, ged, skew-t or generalised-t")
    group.add_argument("--leverage", action="store_true", help="let returns move the next day's volatility")
    group.add_argument("--same-day-leverage", action="store_true", help="or the same day's")
    group.add_argument(
        "--dynamics", help="ar1 (the default), ar, random-walk, superposition, switching or long-memory"
    )
    group.add_argument(
        "--unrestricted-phi", action="store_true", help="let phi pass 1, to test for a unit root"
    )
    group.add_argument("--order", type=int, metavar="P", help="of --dynamics ar")
    group.add_argument("--jumps", action="store_true", help="add rare jumps to the returns")
    group.add_argument(
        "--correlated-jumps",
        action="store_const",
        const="correlated",
        dest="jumps",
        help="or to the volatility too",
    )
    group.add_argument("--mean", help="zero (the default) or constant")
    group.add_argument("--arma", nargs=2, type=int, metavar=("P", "Q"), help="the orders of ARMA errors")
    group.add_argument("--in-mean", action="store_true", help="add the variance to the mean")
    group.add_argument(
        "--measurement", help="how --measured bears on volatility: tauchen-pitts, andersen or realized"
    )
    group.add_argument("--count-unit", type=float, help="the volume that counts as one event, for andersen")
    group.add_argument("--form", help="of msgarch: path-dependent (the default), gray, klaassen or haas")
    group.add_argument("--start-variance", type=float, help="of a GARCH model, before the first day")
    group.add_argument("--priors", default="default", help="default, omori or stochvol")
    group.add_argument(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help="replace a prior: 'phi=Beta(20, 1.5)'",
    )
    group.add_argument(
        "--fix", action="append", default=[], metavar="NAME=VALUE", help="hold a parameter: phi=0.98"
    )


def add_run_flags(parser: argparse.ArgumentParser, paths: bool = True) -> None:
    group = parser.add_argument_group("run")
    group.add_argument(
        "--sampler", help="transport, nuts, collapsed, mixture, multi-move, single-move, gibbs-hmc or ar-mh"
    )
    group.add_argument(
        "--sampler-option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option of that sampler: components=7",
    )
    group.add_argument("--chains", type=int, default=4, help="default: 4")
    group.add_argument("--warmup", type=int, help="draws discarded from each chain")
    group.add_argument("--draws", type=int, help="draws kept from each chain; by default, enough")
    group.add_argument("--seed", type=int, default=0, help="default: 0")
    if paths:
        group.add_argument("--keep-paths", action="store_true", help="keep every draw of the log variance")
    group.add_argument("--progress", action=argparse.BooleanOptionalAction, help="by default, on a terminal")


def add_scale_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("scale")
    group.add_argument(
        "--checkpoint", metavar="FILE", help="save the run here as it goes, and resume from here"
    )
    group.add_argument(
        "--superchains", type=int, help="starting points for many short chains, for nested R-hat"
    )
    group.add_argument(
        "--precision", choices=["float64", "float32"], help="default: float64, except on a TPU"
    )
    group.add_argument("--batch", type=int, help="the most chains side by side on a device")


def add_levels_flag(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--levels", nargs="+", type=float, default=[0.01, 0.05], help="of the risks; default: 0.01 0.05"
    )
    group.add_argument(
        "--tails",
        choices=["calibrated", "model"],
        default="calibrated",
        help="correct the risks by the fit's residuals, or take the model's own; default: calibrated",
    )


def add_value_flags(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--value", type=float, help="of a position, to give its risk in money; a negative one is short"
    )
    group.add_argument(
        "--units", choices=["percent", "fraction"], help="of the returns, if --value cannot tell"
    )


def add_panel_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("portfolio")
    group.add_argument(
        "--factors",
        type=int,
        nargs="?",
        const=True,
        help="fit one factor SV model to all the columns; how many",
    )
    group.add_argument(
        "--weights",
        metavar="FILE",
        help="rows of a name and a weight or a sum of money; this implies --factors",
    )
    group.add_argument(
        "--no-market", action="store_true", help="fit the plain model, whose factors are all latent"
    )
    group.add_argument("--common", action="store_true", help="the plain model, with a common level")
    group.add_argument("--shrink", action="store_true", help="the plain model, with needless loadings shrunk")
    group = parser.add_argument_group("vector autoregression")
    group.add_argument(
        "--var-lags", type=int, metavar="P", help="fit one VAR to all the columns, with so many lags"
    )
    group.add_argument("--in-levels", nargs="+", metavar="COLUMN", help="the series that are in levels")
    group.add_argument(
        "--floor", nargs="+", metavar="COLUMN=VALUE", help="lower bounds, or none; by default they are found"
    )
    group.add_argument("--no-outliers", action="store_true", help="leave out the shocks' outlier component")
    group.add_argument(
        "--order-invariant", action="store_true", help="so that the columns' order does not matter"
    )


def add_table_flags(parser: argparse.ArgumentParser, plot: str | None) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output")
    group.add_argument("--csv", metavar="FILE", help="write the table as CSV")
    group.add_argument("--json", metavar="FILE", help="write the results as JSON")
    if plot:
        group.add_argument("--plot", metavar="FILE", help=f"write {plot} (.png, .pdf, .svg)")
    return group
