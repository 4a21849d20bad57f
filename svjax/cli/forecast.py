"""`svjax forecast`."""

import argparse
from typing import Any

import svjax
from svjax.cli import flags, output
from svjax.cli.data import read_data
from svjax.exceptions import InputError, check_count, warn_all


def register(commands: Any) -> None:
    summary = "forecast volatility, value at risk and expected shortfall"
    parser = commands.add_parser("forecast", help=summary, description=summary, allow_abbrev=False)
    flags.add_data_flags(parser, "a file of prices or returns, or a saved fit")
    flags.add_model_flags(parser)
    flags.add_run_flags(parser)
    group = parser.add_argument_group("forecast")
    group.add_argument("--horizon", type=int, default=10, help="steps ahead; default: 10")
    group.add_argument(
        "--future", metavar="FILE", help="the regressors on those days, under the same column names"
    )
    flags.add_levels_flag(group)
    flags.add_value_flags(group)
    group.add_argument(
        "--weights", metavar="FILE", help="of a saved factor model's portfolio; by default they are equal"
    )
    output.add_table_flags(parser, "the fan chart")
    parser.set_defaults(run=run, parser=parser)


def future_regressors(options: argparse.Namespace, past: dict[str, Any]) -> dict[str, Any]:
    from svjax.data.files import read_columns

    names = {
        name: list(past[name].to_frame() if past[name].ndim == 1 else past[name])
        for name in ("x", "w")
        if name in past
    }
    if bool(names) != bool(options.future):
        raise InputError(
            "the model has regressors, so the forecast needs --future"
            if names
            else "--future would be ignored: the model has no regressors"
        )
    future: dict[str, Any] = {
        name: read_columns(options.future, columns, dayfirst=options.dayfirst, decimal=options.decimal)
        for name, columns in names.items()
    }
    if any(len(frame) < options.horizon for frame in future.values()):
        raise InputError(
            f"{options.future} must have a row for each of the {options.horizon} days of --horizon"
        )
    return future


def run(options: argparse.Namespace) -> None:
    from svjax.data.files import read_weights
    from svjax.data.labels import label
    from svjax.data.portfolio import describe_weights
    from svjax.forecast.risk import check_level, with_errors

    output.check_outputs(options, options.file, *filter(None, [options.future]))
    levels, horizon = tuple(map(check_level, options.levels)), check_count("--horizon", options.horizon)
    holding, is_saved = flags.value_options(options), flags.is_saved_fit(options.file)
    fit: Any = svjax.load(options.file) if is_saved else None
    if options.weights and not (fit and fit.model.is_joint):
        raise InputError("--weights is for a saved factor model")
    if is_saved:
        flags.refuse_unused(
            options,
            "a saved fit",
            "horizon",
            "future",
            "dayfirst",
            "decimal",
            "levels",
            "value",
            "units",
            "weights",
            "seed",
            "csv",
            "json",
            "plot",
        )
        future = future_regressors(options, fit.data.extras)
    else:
        data = read_data(options)
        future = future_regressors(options, data)
        fit = svjax.fit(flags.build_model(options), **data, **flags.run_options(options))
    forecast = fit.forecast(horizon, **future, seed=options.seed, device=options.device)
    weights, lines = None, []
    if fit.model.is_joint:
        forecast = forecast.portfolio(read_weights(options.weights) if options.weights else None)
        lines.append(f"a portfolio of {describe_weights(weights := forecast.holdings)}")
    if fit.model.forecasts != "returns":
        if holding:
            raise InputError(f"--value would be ignored: {fit.model} forecasts no return")
        table, lines = forecast.summary(), [str(forecast)]
    else:
        if holding:
            forecast = forecast.position(**holding)
            lines.append(f"in money, for a position of {options.value:,.10g}")
        table = forecast.summary(levels)
        lines.append(
            f"from {label(fit.y.index, -1)}; a step is one {fit.data.period.noun}, and ± a Monte Carlo standard error"
        )
        lines.append(with_errors(table).to_string())
    warn_all(forecast.doubts())
    facts = output.provenance(options, fit.y.index, forecast.doubts(), weights)
    output.deliver(
        "\n".join(lines), output.table_writers(options, table, facts), [(options.plot, forecast.plot)]
    )
