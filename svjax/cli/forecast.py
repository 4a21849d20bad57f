"""`svjax forecast`."""

import argparse
from typing import Any

import svjax
from svjax.cli import flags, macro, output, portfolio
from svjax.cli.data import read_data, read_frame
from svjax.exceptions import InputError, check_choice, check_count, warn_all


def register(commands: Any) -> None:
    summary = "forecast volatility, value at risk and expected shortfall"
    parser = commands.add_parser("forecast", help=summary, description=summary, allow_abbrev=False)
    flags.add_data_flags(parser, "a file of prices or returns, or a saved fit")
    flags.add_model_flags(parser)
    portfolio.add_flags(parser)
    macro.add_flags(parser)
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
    group.add_argument(
        "--contributions",
        metavar="FILE",
        help="write each holding's part of the risk over the horizon, as CSV",
    )
    group.add_argument(
        "--covariance", metavar="FILE", help="write the covariance of the sums over the horizon, as CSV"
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


_FOR_A_SAVED_FIT = """
    horizon future dayfirst decimal levels tails value units weights given contributions covariance seed csv json plot
"""


def _scenario(texts: list[str]) -> dict[str, list[float]]:
    """A VAR's series may have a value for each of several steps, as in rate=4,3.5,3."""
    try:
        return {
            text.rpartition("=")[0].strip(): list(map(float, text.rpartition("=")[2].split(",")))
            for text in texts
        }
    except ValueError:
        raise InputError(f"cannot read --given {' '.join(texts)}; write it as in --given AAPL=-10") from None


def _fit_and_future(options: argparse.Namespace, weights: Any) -> tuple[Any, dict[str, Any]]:
    from svjax.data.portfolio import to_weights
    from svjax.data.series import Data

    if flags.is_saved_fit(options.file):
        flags.refuse_unused(options, "a saved fit", *_FOR_A_SAVED_FIT.split())
        _check_flags(options, (fit := svjax.load(options.file)).model)
        return fit, future_regressors(options, fit.data.extras)
    if macro.is_chosen(options):
        model = flags.build_var(options)
        data = {"y": macro.read(options)}
    elif portfolio.is_chosen(options):
        model = flags.build_factor_model(options)
        data = {"y": read_frame(options)}
        to_weights(weights, Data(data["y"]))
    else:
        model = flags.build_model(options)
        data = read_data(options)
    _check_flags(options, model)
    for name in _scenario(options.given):
        check_choice(
            "series or factor", name, [*map(str, data["y"].columns), *getattr(model, "factor_names", ())]
        )
    future = future_regressors(options, data)
    return svjax.fit(model, **data, **flags.run_options(options)), future


def _check_flags(options: argparse.Namespace, model: Any) -> None:
    for name in ("weights", "contributions", "covariance", "given"):
        if getattr(options, name) and not (
            model.inputs.is_panel and (model.inputs.are_returns or name == "given")
        ):
            raise InputError(f"--{name} is for a saved factor model, or for --factors")
    if options.value is not None and not model.has_risk:
        raise InputError(f"--value would be ignored: {model} forecasts no return")
    if model.inputs.are_returns and any(len(moves) > 1 for moves in _scenario(options.given).values()):
        raise InputError("--given takes one move for each series: the next day's")


def run(options: argparse.Namespace) -> None:
    import pandas as pd

    from svjax.data.files import read_weights
    from svjax.data.labels import label
    from svjax.data.portfolio import describe_weights
    from svjax.forecast.ahead import SHORT_NOTE
    from svjax.forecast.risk import check_level, with_errors
    from svjax.results.summary import format_table

    output.check_outputs(options, options.file, *filter(None, [options.future, options.weights]))
    levels = tuple(map(check_level, options.levels))
    horizon = check_count("horizon", options.horizon)
    holding = flags.value_options(options)
    moves = _scenario(options.given)
    fit, future = _fit_and_future(
        options, weights := read_weights(options.weights) if options.weights else None
    )
    if moves and not fit.model.inputs.are_returns:
        future["conditions"] = pd.DataFrame({name: pd.Series(values) for name, values in moves.items()})
    if fit.model.has_risk:
        future["tails"] = options.tails
    forecast = fit.forecast(horizon, **future, seed=options.seed, device=options.device)
    lines = []
    tables = {}
    if is_panel := fit.model.inputs.is_panel and fit.model.inputs.are_returns:
        joint = forecast.given({name: move for name, (move,) in moves.items()}) if moves else forecast
        forecast = joint.portfolio(weights)
        lines.append(
            f"a portfolio of {describe_weights(weights := forecast.holdings)}{portfolio.advice(fit.model)}"
        )
        lines += [f"given {', '.join(options.given)} on the next {fit.data.period.noun}"] * bool(moves)
    if not fit.model.has_risk:
        table = forecast.summary()
        lines = [str(forecast)]
    else:
        if holding:
            forecast = forecast.position(**holding)
            lines.append(f"in money, for a position of {options.value:,.10g}")
            lines += [SHORT_NOTE] * forecast.has_short_holding
        table = forecast.summary(levels)
        lines.append(
            f"from {label(fit.y.index, -1)}; a step is one {fit.data.period.noun}, and ± a Monte Carlo standard error"
        )
        lines.append(with_errors(table).to_string())
    if is_panel:
        tables = {
            "contributions": forecast.contributions(levels[0], step=horizon),
            "covariance": joint.covariance(horizon, cumulative=True),
        }
        lines.append(
            f"\nthe risk of the sum over {horizon} steps, by holding\n{format_table(tables['contributions'])}"
        )
    warn_all(forecast.doubts())
    facts = output.provenance(options, fit.y.index, forecast.doubts(), weights)
    others = [
        (getattr(options, name), output.csv_writer(own.rename_axis("series"), facts))
        for name, own in tables.items()
    ]
    output.deliver(
        "\n".join(lines), output.table_writers(options, table, facts), others, [(options.plot, forecast.plot)]
    )
