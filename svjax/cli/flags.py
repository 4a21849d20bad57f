"""The flags for the data, the model and the run. Nothing here imports JAX until a model is built."""

import argparse
import ast
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import svjax
from svjax.exceptions import InputError, check_choice, check_number

_FAMILIES: dict[str, tuple[str, dict[str, str]]] = {
    "sv": ("SV", {}),
    **{kind: ("GARCH", {"kind": kind}) for kind in ("garch", "gjr", "egarch")},
    "msgarch": ("MSGARCH", {}),
}
_SCALE_FLAGS = ("checkpoint", "superchains", "precision", "batch")
MODEL_FLAGS = (
    "errors",
    "leverage",
    "dynamics",
    "order",
    "jumps",
    "mean",
    "arma",
    "in_mean",
    "measurement",
    "count_unit",
    "form",
    "start_variance",
)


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
    again = "; repeat it to fit each of many" * many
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
    group.add_argument("--model", choices=list(_FAMILIES), default="sv", help="default: sv")
    group.add_argument(
        "--errors", default="normal", help="normal (the default), t, ged, skew-t or generalised-t"
    )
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
        "--sampler", help="transport, nuts, mixture, multi-move, single-move, gibbs-hmc or ar-mh"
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


def add_levels_flag(group: Any) -> None:
    group.add_argument(
        "--levels", nargs="+", type=float, default=[0.01, 0.05], help="of the risks; default: 0.01 0.05"
    )
    group.add_argument(
        "--tails",
        choices=["calibrated", "model"],
        default="calibrated",
        help="correct the risks by the fit's residuals, or take the model's own; default: calibrated",
    )


def add_value_flags(group: Any) -> None:
    group.add_argument(
        "--value", type=float, help="of a position, to give its risk in money; a negative one is short"
    )
    group.add_argument(
        "--units", choices=["percent", "fraction"], help="of the returns, if --value cannot tell"
    )


def value_options(options: argparse.Namespace) -> dict[str, Any]:
    if options.value is None:
        if options.units:
            raise InputError("--units needs --value")
        return {}
    if not check_number("--value", options.value):
        raise InputError("--value must not be zero")
    return {"value": options.value, "units": options.units}


def is_saved_fit(path: str) -> bool:
    with suppress(OSError), Path(path).expanduser().open("rb") as file:
        return file.read(4) == b"\x89HDF"
    return False


def refuse_unused(options: argparse.Namespace, source: str, *used: str) -> None:
    for name, value in vars(options).items():
        if name not in (
            "file",
            "no_cache",
            "strict",
            "device",
            "doubts",
            *used,
        ) and value != options.parser.get_default(name):
            raise InputError(f"--{name.replace('_', '-')} would be ignored with {source}")


def check_run(model: Any, data: dict[str, Any], run: dict[str, Any]) -> None:
    """So that one model's mistake is found before another is fitted."""
    from svjax.models.preparation import prepare_data
    from svjax.samplers.choice import choose_sampler

    choose_sampler(model, prepare_data(model, **data, zeros=run["zeros"]), run["sampler"])


def _value(node: ast.expr) -> Any:
    """A literal, or a call of a prior. The text is parsed and never run."""
    if isinstance(node, ast.Name | ast.BinOp):
        return ast.unparse(node).replace(" ", "")  # a bare word, such as tailored-hessian
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return ast.literal_eval(node)
    check_choice(
        "prior", node.func.id, [name for name in svjax.priors.__all__ if name not in ("Prior", "Density")]
    )
    keywords = {str(keyword.arg): _value(keyword.value) for keyword in node.keywords}
    return getattr(svjax.priors, node.func.id)(*map(_value, node.args), **keywords)


def _assignments(flag: str, texts: list[str], example: str) -> dict[str, Any]:
    values = {}
    for text in texts:
        name, _, value = text.partition("=")
        try:
            values[name.strip()] = _value(ast.parse(value.strip(), mode="eval").body)
        except InputError:
            raise
        except (SyntaxError, TypeError, ValueError):
            raise InputError(f"cannot read {flag} {text!r}; write it as in {flag} {example!r}") from None
    return values


def build_model(options: argparse.Namespace) -> Any:
    name, chosen = _FAMILIES[options.model]
    family = getattr(svjax, name)
    values = {flag: getattr(options, flag) for flag in MODEL_FLAGS}
    given = {flag: value for flag, value in values.items() if value is not None and value is not False}
    if options.same_day_leverage:
        if options.leverage:
            raise InputError("give --leverage or --same-day-leverage, not both")
        given["leverage"] = "same-day"
    if options.unrestricted_phi:
        given["stationary"] = False
    for option in given.keys() - {field.name for field in fields(family)}:
        flag = "unrestricted-phi" if option == "stationary" else option.replace("_", "-")
        raise InputError(f"--model {options.model} would ignore --{flag}")
    model = family(
        **chosen, **given, priors=options.priors, fixed=_assignments("--fix", options.fix, "phi=0.98")
    )
    return model.with_priors(**_assignments("--prior", options.prior, "phi=Beta(20, 1.5)"))


def _refuse_model_flags(options: argparse.Namespace, chosen: str, *used: str) -> None:
    others = (
        "model",
        "unrestricted_phi",
        "same_day_leverage",
        "x",
        "w",
        "after_closure",
        "measured",
        "measured_scale",
    )
    for name in (*others, *MODEL_FLAGS):
        if name not in used and getattr(options, name) not in (None, False, "sv", "normal"):
            raise InputError(f"{chosen} would ignore --{name.replace('_', '-')}")


def _with_priors(family: Any, options: argparse.Namespace, example: str, **chosen: Any) -> Any:
    model = family(
        **chosen,
        errors=options.errors,
        priors=options.priors,
        fixed=_assignments("--fix", options.fix, example),
    )
    return model.with_priors(**_assignments("--prior", options.prior, "phi=Beta(20, 1.5)"))


def build_factor_model(options: argparse.Namespace) -> Any:
    _refuse_model_flags(options, "--factors", "mean", "errors", "leverage")
    chosen = {name: getattr(options, name) for name in ("factors", "shrink", "common", "leverage")}
    if options.leverage and not options.common:
        raise InputError("with --factors, --leverage moves the common level, so it needs --common")
    return _with_priors(svjax.FactorSV, options, "factor_phi=[0.98]", **chosen, mean=options.mean or "zero")


def build_var(options: argparse.Namespace) -> Any:
    _refuse_model_flags(options, "--var-lags", "errors")
    chosen = {
        "impact": "order-invariant" if options.order_invariant else "triangular",
        "levels": options.in_levels or False,
    }
    return _with_priors(svjax.VAR, options, "kappa_own=0.04", lags=options.var_lags, **chosen)


def _build_sampler(options: argparse.Namespace) -> Any:
    from svjax.samplers.choice import sampler_class

    if not options.sampler_option:
        return options.sampler
    if options.sampler is None:
        raise InputError("--sampler-option needs --sampler")
    return sampler_class(options.sampler)(
        **_assignments("--sampler-option", options.sampler_option, "components=7")
    )


def run_options(options: argparse.Namespace) -> dict[str, Any]:
    names = ("chains", "warmup", "draws", "seed", "zeros", "keep_paths", "progress", "device", *_SCALE_FLAGS)
    return {
        "sampler": _build_sampler(options),
        **{name: getattr(options, name) for name in names if name in options},
    }
