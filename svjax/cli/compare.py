"""`svjax compare`."""

import argparse
from typing import Any

import svjax
from svjax.cli import flags, output
from svjax.cli.data import read_data
from svjax.cli.models import NAMED, named_model
from svjax.exceptions import InputError

_USUAL = ["sv", "asv", "garch", "gjr"]


def register(commands: Any) -> None:
    summary = "rank models of one data file, or saved fits, by their evidence"
    parser = commands.add_parser("compare", help=summary, description=summary, allow_abbrev=False)
    flags.add_data_flags(parser, "a file of prices or returns, or a saved fit")
    parser.add_argument("others", nargs="*", metavar="FIT", help="more saved fits")
    group = parser.add_argument_group("models")
    group.add_argument(
        "--models",
        nargs="+",
        choices=list(NAMED),
        metavar="NAME",
        help=f"of {', '.join(NAMED)}; default: {' '.join(_USUAL)}",
    )
    group.add_argument("--mean", help="zero (the default) or constant")
    group.add_argument("--priors", help="default, omori or stochvol")
    group.add_argument("--no-dic", action="store_true", help="skip DIC, which is slower")
    flags.add_run_flags(parser)
    output.add_table_flags(parser, None)
    parser.set_defaults(run=run, parser=parser)


def run(options: argparse.Namespace) -> None:
    files = [options.file, *options.others]
    output.check_outputs(options, *files)
    if flags.is_saved_fit(options.file):
        flags.refuse_unused(options, "saved fits", "others", "no_dic", "seed", "csv", "json")
        fits = {path: svjax.load(path) for path in files}
    else:
        if options.others:
            raise InputError(
                f"{options.file} is no saved fit, so it must be the only file; choose its models with --models"
            )
        data = read_data(options)
        run = flags.run_options(options)
        models = {name: named_model(name, options) for name in options.models or _USUAL}
        for model in models.values():
            flags.check_run(model, data, run)
        fits = {name: svjax.fit(model, **data, **run) for name, model in models.items()}
    table = svjax.compare(fits, dic=not options.no_dic, seed=options.seed, device=options.device)
    facts = output.provenance(options, next(iter(fits.values())).y.index, ())
    output.deliver(table.round(3).to_string(), output.table_writers(options, table, facts))
