"""`svjax backtest` and `svjax compare`."""

import argparse
from typing import cast

import svjax
from svjax.api.backtest import USUAL_START
from svjax.cli.data import read_data, read_proxy, read_series, read_weights
from svjax.cli.flags import USUAL_MODELS, YARDSTICKS
from svjax.cli.models import (
    MODEL_FLAGS,
    build_model,
    check_run,
    is_saved_fit,
    named_model,
    refuse_flags,
    refuse_unused,
    run_options,
    value_options,
)
from svjax.cli.output import check_outputs, deliver, provenance, records, table_writers
from svjax.exceptions import InputError
from svjax.forecast.scored import Backtest
from svjax.forecast.yardsticks import Yardstick
from svjax.models.base import RETURNS_PANEL, Model
from svjax.runtime.writing import Plain


def run_compare(options: argparse.Namespace) -> None:
    files = [options.file, *options.others]
    check_outputs(options, *files)
    if is_saved_fit(options.file):
        refuse_unused(options, "saved fits", "others", "no_dic", "seed", "csv", "json")
        fits = {path: svjax.load(path) for path in files}
    else:
        if options.others:
            raise InputError(
                f"{options.file} is no saved fit, so it must be the only file; choose its models with --models"
            )
        data = read_series(options)
        run = run_options(options)
        models = {name: named_model(name, options) for name in options.models or USUAL_MODELS}
        for model in models.values():
            check_run(model, data, run)
        fits = {name: svjax.fit(model, **data, **run) for name, model in models.items()}
    table = svjax.compare(fits, dic=not options.no_dic, seed=options.seed, device=options.device)
    facts = provenance(options, next(iter(fits.values())).y.index, ())
    deliver(table.round(3).to_string(), table_writers(options, table, facts))


def _models(options: argparse.Namespace) -> dict[str, Model | Yardstick]:
    model = build_model(options)
    names = options.models or []
    yardsticks = {name: getattr(svjax, YARDSTICKS[name])() for name in names if name in YARDSTICKS}
    if model.inputs.has_portfolio:
        if set(names) - set(yardsticks):
            raise InputError(f"for a portfolio, --models may name only {', '.join(YARDSTICKS)}")
        return {"factor-sv": model, **yardsticks} if options.factors or not names else yardsticks
    if not names:
        return {"var" if model.inputs.is_panel else options.model: model}
    if model.inputs.is_panel:
        raise InputError("--models would be ignored with --var-lags")
    flags = [name for name in MODEL_FLAGS if name != "mean"]
    flags += ["model", "unrestricted_phi", "same_day_leverage", "prior", "fix"]
    refuse_flags(options, flags, "{} would be ignored with --models")
    if "har" in names and (not options.proxy or options.loss not in (None, "qlike", "mse")):
        raise InputError(
            "har forecasts a realised variance, so it needs --proxy, and a --loss of qlike or mse"
        )
    return {
        name: yardsticks.get(name) or (svjax.HAR() if name == "har" else named_model(name, options))
        for name in names
    }


def _plain(result: Backtest) -> Plain:
    risks = (
        {"tests": result.tests, "traffic_light": result.traffic_light}
        if "uniform" in result.forecasts
        else {}
    )
    return {
        "scores": {name: None if value != value else value for name, value in result.scores().items()},
        **{name: records(table()) for name, table in risks.items()},
        "failures": {str(day): reason for day, reason in result.failures.items()},
        "doubts": {str(day): doubts for day, doubts in result.window_doubts.items()},
        "forecasts": records(result.forecasts),
    }


def _described(name: str, result: Backtest) -> str:
    in_money = result.forecasts.filter(like="_money").rename(columns=lambda name: name.removesuffix("_money"))
    if in_money.empty:
        return str(result)
    last_day = in_money.iloc[-1].to_string(float_format="{:,.0f}".format)
    return f"{result}\n\n{name}, in money, on the last day\n{last_day}"


def run_backtest(options: argparse.Namespace) -> None:
    check_outputs(options, options.file, options.weights)
    models = _models(options)
    run = run_options(options)
    inputs = RETURNS_PANEL if "dcc" in models else build_model(options).inputs
    if inputs.has_portfolio and (options.proxy or set(models) - {"factor-sv", *YARDSTICKS}):
        raise InputError("a panel's backtest takes neither --proxy nor models of one series")
    if len(models) > 1 and options.plot:
        raise InputError("--plot is for one model")
    if len(models) == 1 and options.loss:
        raise InputError("--loss needs two or more --models")
    data = read_data(options, inputs)
    start = int(options.start) if options.start and options.start.isdecimal() else options.start
    proxy = read_proxy(options, data["y"], USUAL_START if start is None else start)
    subject = {
        "position": "short" if options.short else "long",
        "proxy": proxy,
        "weights": read_weights(options, inputs, data["y"]),
        **value_options(options),
    }
    for name in models.keys() - {"har", *YARDSTICKS}:
        check_run(cast(Model, models[name]), data, run)
    run |= {name: getattr(options, name) for name in ("refit_every", "window", "levels", "horizon", "tails")}
    results = {}
    for name, model in models.items():
        arguments = ({"y": proxy} if name == "har" else data | subject) | run
        if name in YARDSTICKS:
            arguments |= dict.fromkeys(("sampler", "warmup", "draws", "x", "w", "measured"))
        results[name] = result = svjax.backtest(model, **arguments, start=start)
    texts = [_described(name, result) for name, result in results.items()]
    if len(results) == 1:
        table = result.forecasts
        plain = _plain(result)
    else:
        table = svjax.compare_forecasts(
            results, loss=options.loss or "qlike", level=options.levels[0], seed=options.seed
        )
        plain = {
            "ranking": records(table),
            "backtests": {name: _plain(each) for name, each in results.items()},
        }
        texts.append(table.round(4).to_string())
    doubts = [doubt for each in results.values() for found in each.window_doubts.values() for doubt in found]
    facts = provenance(options, data["y"].index, doubts, result.weights)
    deliver("\n\n".join(texts), table_writers(options, table, facts, plain), [(options.plot, result.plot)])
