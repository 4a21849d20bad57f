"""The commands' flags for a factor model of a file's columns, and `svjax fit --factors`."""

import argparse
from typing import Any

import svjax
from svjax.cli import flags
from svjax.cli.data import read_frame
from svjax.cli.output import deliver, provenance, table_writers
from svjax.exceptions import InputError


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("portfolio")
    group.add_argument(
        "--factors", type=int, help="fit one factor SV model to all the columns, with so many factors"
    )
    group.add_argument(
        "--common",
        action="store_true",
        help="add a common level; for risk, use it with --errors t --leverage",
    )
    group.add_argument("--shrink", action="store_true", help="draw needless loadings towards zero")
    group.add_argument(
        "--weights", metavar="FILE", help="rows of a name and a weight; by default they are equal"
    )


def is_chosen(options: argparse.Namespace) -> bool:
    if options.factors is None and (options.shrink or options.common):
        raise InputError("--shrink and --common need --factors")
    return options.factors is not None


def advice(model: Any) -> str:
    """To go under any figure of risk from the plain model."""
    if model.common:
        return ""
    return (
        "\nnote: without a common level, factor SV understates the risk in a crisis. For risk, add --common --errors t "
        "--leverage"
    )


def run(options: argparse.Namespace) -> None:
    from svjax.data.files import read_weights
    from svjax.data.portfolio import describe_weights, to_weights
    from svjax.data.series import Data
    from svjax.results.summary import format_table

    model = flags.build_factor_model(options)
    frame = read_frame(options)
    weights = read_weights(options.weights) if options.weights else None
    holding = flags.value_options(options)
    to_weights(weights, Data(frame))
    fit: Any = svjax.fit(model, frame, **flags.run_options(options))
    deliver(fit, [(options.save, fit.save)])
    ahead = fit.forecast(1).portfolio(weights)
    parts = (ahead.position(**holding) if holding else ahead).contributions()
    heading = f"the next {fit.data.period.noun}'s risk{' in money' * bool(holding)}, by holding"
    table = fit.summary().rename_axis("parameter")
    facts = provenance(options, frame.index, (), ahead.holdings)
    deliver(
        f"\n{heading}, with "
        f"{describe_weights(ahead.holdings)}\n{format_table(parts.T.assign(**{'(total)': parts.sum()}).T)}"
        + advice(model),
        table_writers(options, table, facts),
        [
            (options.report, lambda path: fit.report(path, weights=weights, **holding)),
            (options.plot, fit.plot),
        ],
    )
