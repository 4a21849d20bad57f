"""`svjax forecast` and `svjax report`."""

import argparse
from typing import Any

import pandas as pd

import svjax
from svjax.cli.data import read_data, read_weights
from svjax.cli.models import (
    build_model,
    held_portfolio,
    is_saved_fit,
    refuse_unused,
    run_options,
    value_options,
)
from svjax.cli.output import check_outputs, csv_writer, deliver, provenance, say, table_writers
from svjax.data.files import read_columns
from svjax.data.labels import Frame, label
from svjax.data.panel import describe_weights
from svjax.exceptions import InputError, check_choice, check_count, warn_all
from svjax.forecast.ahead import SHORT_NOTE
from svjax.forecast.risk import check_level, with_errors
from svjax.models.base import Model
from svjax.models.preparation import prepare_data
from svjax.results.posterior import format_table
from svjax.runtime.devices import working_on

_FOR_A_SAVED_FIT = """
    horizon future dayfirst decimal levels tails value units weights given shocks contributions covariance seed
    csv json plot
"""


def future_regressors(options: argparse.Namespace, past: dict[str, Frame]) -> dict[str, Frame]:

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


def _scenario(texts: list[str]) -> dict[str, list[float]]:
    """A VAR's series may have a value for each of several steps, as in rate=4,3.5,3."""
    try:
        return {
            text.rpartition("=")[0].strip(): list(map(float, text.rpartition("=")[2].split(",")))
            for text in texts
        }
    except ValueError:
        raise InputError(f"cannot read --given {' '.join(texts)}; write it as in --given AAPL=-10") from None


def _check_flags(options: argparse.Namespace, model: Model) -> None:
    for name in ("contributions", "covariance", "given"):
        if getattr(options, name) and not (
            model.inputs.is_panel and (model.inputs.are_returns or name == "given")
        ):
            raise InputError(f"--{name} is for a saved factor model, or for --factors")
    if options.shocks and (model.has_risk or not options.given):
        raise InputError("--shocks is for a VAR, with --given")
    if options.value is not None and not model.has_risk:
        raise InputError(f"--value would be ignored: {model} forecasts no return")
    if model.inputs.are_returns and any(len(moves) > 1 for moves in _scenario(options.given).values()):
        raise InputError("--given takes one move for each series: the next day's")


def _fit_and_future(options: argparse.Namespace) -> tuple[Any, dict[str, Any], pd.Series | None]:
    """The fit, the regressors of the days to forecast, and any weights. Every flag is checked before the wait."""
    if is_saved_fit(options.file):
        refuse_unused(options, "a saved fit", *_FOR_A_SAVED_FIT.split())
        fit = svjax.load(options.file)
        _check_flags(options, fit.model)
        return (
            fit,
            future_regressors(options, fit.data.extras),
            read_weights(options, fit.model.inputs, fit.y),
        )
    model = build_model(options)
    data = read_data(options, model.inputs)
    _check_flags(options, model)
    weights = read_weights(options, model.inputs, data["y"])
    if options.given:
        panel = prepare_data(model, data["y"], options.zeros)
        factors = model.factor_names(panel) if isinstance(model, svjax.FactorSV) else ()
        for name in _scenario(options.given):
            check_choice("series or factor", name, [*panel.names, *factors])
    future = future_regressors(options, data)
    return svjax.fit(model, **data, **run_options(options)), future, weights


def run_forecast(options: argparse.Namespace) -> None:
    check_outputs(options, options.file, options.future, options.weights)
    levels = tuple(map(check_level, options.levels))
    horizon = check_count("horizon", options.horizon)
    holding = value_options(options)
    moves = _scenario(options.given)
    fit, future, weights = _fit_and_future(options)
    if fit.model.has_risk:
        future["tails"] = options.tails
    elif moves:
        future["conditions"] = pd.DataFrame({name: pd.Series(values) for name, values in moves.items()})
        future["shocks"] = options.shocks
    forecast = fit.forecast(horizon, **future, seed=options.seed, device=options.device)
    lines = []
    if fit.model.inputs.has_portfolio:
        joint = forecast.given({name: move for name, (move,) in moves.items()}) if moves else forecast
        forecast, holding = held_portfolio(joint, weights, holding)
        weights = forecast.holdings
        lines.append(f"a portfolio of {describe_weights(weights)}")
        if moves:
            lines.append(f"given {', '.join(options.given)} on the next {fit.data.period.noun}")
    if holding:
        forecast = forecast.position(**holding)
        lines.append(f"in money, for a position of {holding['value']:,.10g}")
        if forecast.has_short_holding:
            lines.append(SHORT_NOTE)
    if fit.model.has_risk:
        table = forecast.summary(levels)
        lines.append(
            f"from {label(fit.y.index, -1)}; a step is one {fit.data.period.noun}, and ± a Monte Carlo standard error"
        )
        lines.append(with_errors(table).to_string())
    else:
        table = forecast.summary()
        lines.append(str(forecast))
    by_series = {}
    if fit.model.inputs.has_portfolio:
        by_series["contributions"] = parts = forecast.contributions(levels[0], step=horizon)
        by_series["covariance"] = joint.covariance(horizon, cumulative=True)
        lines.append(f"\nthe risk of the sum over {horizon} steps, by holding\n{format_table(parts)}")
    warn_all(forecast.doubts())
    facts = provenance(options, fit.y.index, forecast.doubts(), weights)
    others = [
        (getattr(options, name), csv_writer(rows.rename_axis("series"), facts))
        for name, rows in by_series.items()
    ]
    deliver("\n".join(lines), table_writers(options, table, facts), others, [(options.plot, forecast.plot)])


def run_report(options: argparse.Namespace) -> None:
    check_outputs(options, options.fit, options.future, options.weights)
    fit = svjax.load(options.fit)
    future = future_regressors(options, fit.data.extras) if options.future else {}
    weights = read_weights(options, fit.model.inputs, fit.y)
    with working_on(options.device):
        fit.with_warnings().report(
            options.report, horizon=options.horizon, weights=weights, **future, **value_options(options)
        )
    say(f"wrote {options.report}")
