"""The model and the run that a command's flags ask for."""

import argparse
import ast
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import svjax
from svjax.cli.flags import FAMILIES, NAMED
from svjax.data.labels import Frame
from svjax.engine.samplers import Sampler, choose_sampler, sampler_class
from svjax.exceptions import InputError, check_choice, check_number
from svjax.models.base import Model
from svjax.models.preparation import prepare_data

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
_DATA_OF_ONE_SERIES = ("x", "w", "after_closure", "measured", "measured_scale")
_RUN_FLAGS = (
    "chains",
    "warmup",
    "draws",
    "seed",
    "zeros",
    "keep_paths",
    "progress",
    "device",
    "checkpoint",
    "superchains",
    "precision",
    "batch",
)


def refuse_flags(options: argparse.Namespace, names: Iterable[str], message: str) -> None:
    """Any of these flags that was given. `message` has a place for it."""
    for name in names:
        if getattr(options, name) != options.parser.get_default(name):
            raise InputError(message.format("--" + name.replace("_", "-")))


def refuse_unused(options: argparse.Namespace, source: str, *used: str) -> None:
    always = ("file", "no_cache", "strict", "device", "doubts")
    unused = [name for name in vars(options) if name not in (*always, *used)]
    refuse_flags(options, unused, f"{{}} would be ignored with {source}")


def _refuse_model_flags(options: argparse.Namespace, family_flag: str, *used: str) -> None:
    names = ("model", "unrestricted_phi", "same_day_leverage", *_DATA_OF_ONE_SERIES, *MODEL_FLAGS)
    refuse_flags(options, [name for name in names if name not in used], f"{family_flag} would ignore {{}}")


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


def check_run(model: Model, data: dict[str, Frame], run: dict[str, Any]) -> None:
    """So that one model's mistake is found before another is fitted."""

    choose_sampler(model, prepare_data(model, **data, zeros=run["zeros"]), run["sampler"])


def _value(node: ast.expr) -> object:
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


def _assignments(flag: str, texts: list[str], example: str) -> dict[str, object]:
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


def _series_options(options: argparse.Namespace) -> tuple[str, dict[str, object]]:
    if options.shrink or options.common:
        raise InputError("--shrink and --common need --factors")
    family, chosen = FAMILIES[options.model]
    values = {flag: getattr(options, flag) for flag in MODEL_FLAGS}
    given = {flag: value for flag, value in values.items() if value is not None and value is not False}
    if options.same_day_leverage:
        if options.leverage:
            raise InputError("give --leverage or --same-day-leverage, not both")
        given["leverage"] = "same-day"
    if options.unrestricted_phi:
        given["stationary"] = False
    for option in given.keys() - {field.name for field in fields(getattr(svjax, family))}:
        flag = "unrestricted-phi" if option == "stationary" else option.replace("_", "-")
        raise InputError(f"--model {options.model} would ignore --{flag}")
    return family, {**chosen, **given}


def _factor_options(options: argparse.Namespace) -> tuple[str, dict[str, object]]:
    _refuse_model_flags(options, "--factors", "mean", "errors", "leverage")
    if options.leverage and not options.common:
        raise InputError("with --factors, --leverage moves the common level, so it needs --common")
    chosen = {name: getattr(options, name) for name in ("factors", "shrink", "common", "leverage", "errors")}
    return "FactorSV", {**chosen, "mean": options.mean or "zero"}


def _var_options(options: argparse.Namespace) -> tuple[str, dict[str, object]]:
    if options.factors is not None or options.weights or options.value is not None:
        raise InputError("--var-lags would ignore --factors, --weights and --value")
    _refuse_model_flags(options, "--var-lags", "errors")
    refuse_flags(options, ("shrink", "common"), "--var-lags would ignore {}")
    impact = "order-invariant" if options.order_invariant else "triangular"
    return "VAR", {
        "lags": options.var_lags,
        "impact": impact,
        "levels": options.in_levels or False,
        "errors": options.errors,
    }


def build_model(options: argparse.Namespace) -> Model:
    if options.var_lags is not None:
        family, chosen = _var_options(options)
    elif options.in_levels or options.order_invariant:
        raise InputError("--in-levels and --order-invariant need --var-lags")
    elif options.factors is not None:
        family, chosen = _factor_options(options)
    else:
        family, chosen = _series_options(options)
    fixed = _assignments("--fix", options.fix, "phi=0.98")
    model = getattr(svjax, family)(**chosen, priors=options.priors, fixed=fixed)
    return model.with_priors(**_assignments("--prior", options.prior, "phi=Beta(20, 1.5)"))


def named_model(name: str, options: argparse.Namespace) -> Model:
    family, chosen = NAMED[name]
    return getattr(svjax, family)(**chosen, mean=options.mean or "zero", priors=options.priors)


def advice(model: object) -> str:
    """To go under any figure of risk from the plain factor model."""
    if getattr(model, "common", True):
        return ""
    return (
        "\nnote: without a common level, factor SV understates the risk in a crisis. For risk, add --common --errors t "
        "--leverage"
    )


def _build_sampler(options: argparse.Namespace) -> str | Sampler | None:

    if not options.sampler_option:
        return options.sampler
    if options.sampler is None:
        raise InputError("--sampler-option needs --sampler")
    return sampler_class(options.sampler)(
        **_assignments("--sampler-option", options.sampler_option, "components=7")
    )


def run_options(options: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in _RUN_FLAGS if name in options}
    return {"sampler": _build_sampler(options), **given}
