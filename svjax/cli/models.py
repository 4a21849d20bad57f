"""The model and the run that a command's flags ask for."""

from __future__ import annotations

import argparse
import ast
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import svjax
from svjax.cli.flags import FAMILIES, NAMED
from svjax.data.labels import Frame
from svjax.data.panel import as_shares, to_weights
from svjax.engine.samplers import Sampler, choose_sampler, sampler_class
from svjax.exceptions import InputError, check_choice, check_number
from svjax.models.base import Model
from svjax.models.preparation import prepare_data

if TYPE_CHECKING:
    from svjax.families.factor.forecast import JointForecast, PortfolioForecast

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
_PLAIN_FACTOR_FLAGS = ("no_market", "shrink", "common")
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
    if options.value is None and not (options.units and options.weights):
        if options.units:
            raise InputError("--units needs --value")
        return {}
    if options.value is not None and not check_number("--value", options.value):
        raise InputError("--value must not be zero")
    return {"value": options.value, "units": options.units}


def held_portfolio(
    joint: JointForecast, weights: pd.Series | None, holding: dict[str, Any]
) -> tuple[PortfolioForecast, dict[str, Any]]:
    """In shares, and the options of its position. Holdings in money give that its value."""
    shares, value = as_shares(to_weights(weights, joint.fit.data), holding.get("value"))
    if value is None and holding:
        raise InputError("--units needs --value, or --weights in money")
    return joint.in_shares(shares), {} if value is None else {**holding, "value": value}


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
    refuse_flags(options, _PLAIN_FACTOR_FLAGS, "{} needs --factors")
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
    _refuse_model_flags(
        options, "--factors" if options.factors else "--weights", "mean", "errors", "leverage"
    )
    return "FactorSV", {
        **{name: getattr(options, name) for name in ("shrink", "common", "leverage", "errors")},
        "factors": None if options.factors is True else options.factors,
        "market": False if options.no_market else None,
        "mean": options.mean or "zero",
    }


def _var_options(options: argparse.Namespace) -> tuple[str, dict[str, object]]:
    if options.factors is not None or options.weights or options.value is not None:
        raise InputError("--var-lags would ignore --factors, --weights and --value")
    _refuse_model_flags(options, "--var-lags", "errors")
    refuse_flags(options, _PLAIN_FACTOR_FLAGS, "--var-lags would ignore {}")
    floors = options.floor
    impact = "order-invariant" if options.order_invariant else "triangular"
    return "VAR", {
        "lags": options.var_lags,
        "impact": impact,
        "outliers": False if options.no_outliers else None,
        "floor": "auto"
        if floors is None
        else None
        if floors == ["none"]
        else _assignments("--floor", floors, "rate=0.25"),
        "levels": options.in_levels or False,
        "errors": options.errors or "normal",
    }


def build_model(options: argparse.Namespace) -> Model:
    if options.var_lags is not None:
        family, chosen = _var_options(options)
    elif options.in_levels or options.order_invariant or options.floor or options.no_outliers:
        raise InputError("--in-levels and --order-invariant need --var-lags, as do --floor and --no-outliers")
    elif options.factors is not None or options.weights:
        family, chosen = _factor_options(options)
    else:
        family, chosen = _series_options(options)
    fixed = _assignments("--fix", options.fix, "phi=0.98")
    model = getattr(svjax, family)(**chosen, priors=options.priors, fixed=fixed)
    return model.with_priors(**_assignments("--prior", options.prior, "phi=Beta(20, 1.5)"))


def named_model(name: str, options: argparse.Namespace) -> Model:
    family, chosen = NAMED[name]
    return getattr(svjax, family)(**chosen, mean=options.mean or "zero", priors=options.priors)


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
