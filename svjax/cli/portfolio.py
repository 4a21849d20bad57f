"""`svjax fit --factors`: a factor model of a file's columns, and a portfolio's risk."""

import argparse
from typing import Any

import svjax
from svjax.cli import flags
from svjax.cli.data import read_frame
from svjax.cli.output import records, write_outputs


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("portfolio")
    group.add_argument(
        "--factors", type=int, help="fit one factor SV model to all the columns, with so many factors"
    )
    group.add_argument("--shrink", action="store_true", help="draw needless loadings towards zero")
    group.add_argument(
        "--weights", metavar="FILE", help="rows of a name and a weight; by default they are equal"
    )


def run(options: argparse.Namespace) -> None:
    from svjax.data.files import read_weights
    from svjax.data.panel import to_weights

    model, frame = flags.build_factor_model(options), read_frame(options)
    weights = read_weights(options.weights) if options.weights else None
    held = to_weights(dict.fromkeys(frame, 1 / frame.shape[1]) if weights is None else weights, frame.columns)
    holding = flags.value_options(options)
    fit: Any = svjax.fit(model, frame, **flags.run_options(options))
    ahead = fit.forecast(1).portfolio(held)
    parts = (ahead.position(**holding) if holding else ahead).contributions()
    print(f"{fit}\n\nthe next {fit.data.period.noun}'s risk{' in money' * bool(holding)}, by holding")
    print(parts.T.assign(**{"(total)": parts.sum()}).T.to_string(float_format="{:.3g}".format))
    for path, write in (
        (options.save, fit.save),
        (options.report, lambda path: fit.report(path, weights=weights, **holding)),
    ):
        if path:
            write(path)
            print(f"wrote {path}")
    table = fit.summary().rename_axis("parameter")
    write_outputs(options, table, records(table), fit)
