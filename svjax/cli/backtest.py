"""`svjax backtest`."""

import argparse
from typing import Any

import svjax
from svjax.cli import flags, macro, output, portfolio
from svjax.cli.data import read_data, read_frame, read_proxy
from svjax.cli.models import NAMED, named_model
from svjax.exceptions import InputError

_LOSSES = ["qlike", "mse", "log_score", "joint_log_score", "var", "es"]


_YARDSTICKS = {"ewma": "EWMA", "historical": "HistoricalSimulation", "dcc": "DCC"}


def register(commands: Any) -> None:
    summary = "forecast each day from the days before it, and score the forecasts"
    parser = commands.add_parser("backtest", help=summary, description=summary, allow_abbrev=False)
    flags.add_data_flags(parser, demean=False)
    flags.add_model_flags(parser)
    portfolio.add_flags(parser)
    macro.add_flags(parser)
    flags.add_run_flags(parser, paths=False)
    group = parser.add_argument_group("backtest")
    group.add_argument(
        "--start", default="500", help="the first day forecast: a date, or a count of days; default: 500"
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
    names = [*NAMED, "har", *_YARDSTICKS]
    group.add_argument(
        "--models",
        nargs="+",
        choices=names,
        metavar="NAME",
        help=f"rank some of {', '.join(names)}; with --factors, the last three beside it",
    )
    group.add_argument("--loss", choices=_LOSSES, help="default: qlike. var and es use the first of --levels")
    output.add_table_flags(parser, "the returns against the value at risk")
    parser.set_defaults(run=run, parser=parser)


def _models(options: argparse.Namespace) -> dict[str, Any]:
    yardsticks = {
        name: getattr(svjax, _YARDSTICKS[name])() for name in options.models or () if name in _YARDSTICKS
    }
    if macro.is_chosen(options):
        if options.models:
            raise InputError("--models would be ignored with --var-lags")
        return {"var": flags.build_var(options)}
    if portfolio.is_chosen(options):
        if len(yardsticks) < len(set(options.models or ())):
            raise InputError(f"with --factors, --models may name only {', '.join(_YARDSTICKS)}")
        return {"factor-sv": flags.build_factor_model(options), **yardsticks}
    if not options.models:
        return {options.model: flags.build_model(options)}
    for name in (*flags.MODEL_FLAGS, "model", "unrestricted_phi", "same_day_leverage", "prior", "fix"):
        if name != "mean" and getattr(options, name) != options.parser.get_default(name):
            raise InputError(f"--{name.replace('_', '-')} would be ignored with --models")
    if "har" in options.models and (not options.proxy or options.loss not in (None, "qlike", "mse")):
        raise InputError(
            "har forecasts a realised variance, so it needs --proxy, and a --loss of qlike or mse"
        )
    return {
        name: yardsticks.get(name) or (svjax.HAR() if name == "har" else named_model(name, options))
        for name in options.models
    }


def _plain(result: Any, forecasts: Any) -> dict[str, Any]:
    risks = {"tests": result.tests, "traffic_light": result.traffic_light} if "uniform" in forecasts else {}
    return {
        "scores": {name: None if value != value else value for name, value in result.scores().items()},
        **{name: output.records(table()) for name, table in risks.items()},
        "failures": {str(day): reason for day, reason in result.failures.items()},
        "doubts": {str(day): doubts for day, doubts in result.window_doubts.items()},
        "forecasts": output.records(forecasts),
    }


def run(options: argparse.Namespace) -> None:
    from svjax.data.files import read_weights

    output.check_outputs(options, options.file, *filter(None, [options.weights]))
    models = _models(options)
    run = flags.run_options(options)
    is_panel = options.factors is not None or "dcc" in (options.models or ())
    if is_panel and (options.proxy or set(models) - {"factor-sv", *_YARDSTICKS}):
        raise InputError("a panel's backtest takes neither --proxy nor models of one series")
    if options.weights and not is_panel:
        raise InputError("--weights needs --factors")
    data = (
        {"y": macro.read(options)}
        if "var" in models
        else {"y": read_frame(options)}
        if is_panel
        else read_data(options)
    )
    if (is_ranking := len(models) > 1) and options.plot:
        raise InputError("--plot is for one model")
    if options.loss and not is_ranking:
        raise InputError("--loss needs two or more --models")
    start = int(options.start) if options.start.isdecimal() else options.start
    proxy = read_proxy(options, data["y"], start)
    for name in models.keys() - {"har", *_YARDSTICKS}:
        flags.check_run(models[name], data, run)
    run |= {name: getattr(options, name) for name in ("refit_every", "window", "levels", "horizon", "tails")}
    side = {"position": "short" if options.short else "long", "proxy": proxy, **flags.value_options(options)}
    side["weights"] = read_weights(options.weights) if options.weights else None
    results = {}
    for name, model in models.items():
        own = ({"y": proxy} if name == "har" else data | side) | run
        if name in _YARDSTICKS:
            own = {
                key: value
                for key, value in own.items()
                if key not in ("sampler", "warmup", "draws", "x", "w", "measured")
            }
        results[name] = svjax.backtest(model, **own, start=start)
    tables = {}
    texts = []
    for name, result in results.items():
        tables[name] = result.forecasts
        in_money = result.forecasts.filter(like="_money").rename(
            columns=lambda name: name.removesuffix("_money")
        )
        texts.append(str(result) + (portfolio.advice(result.model) if name == "factor-sv" else ""))
        if not in_money.empty:
            texts.append(
                f"{name}, in money, on the last day\n{in_money.iloc[-1].to_string(float_format='{:,.0f}'.format)}"
            )
    each = {name: _plain(result, tables[name]) for name, result in results.items()}
    table = tables[name]
    plain = each[name]
    if is_ranking:
        table = svjax.compare_forecasts(
            results, loss=options.loss or "qlike", level=options.levels[0], seed=options.seed
        )
        plain = {"ranking": output.records(table), "backtests": each}
        texts.append(table.round(4).to_string())
    doubts = [doubt for own in results.values() for found in own.window_doubts.values() for doubt in found]
    facts = output.provenance(options, data["y"].index, doubts, result.weights)
    output.deliver(
        "\n\n".join(texts), output.table_writers(options, table, facts, plain), [(options.plot, result.plot)]
    )
