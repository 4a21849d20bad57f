"""`svjax compare`."""

import argparse
from typing import Any

import svjax
from svjax.cli import flags, output
from svjax.cli.data import read_data
from svjax.exceptions import InputError

# Each name's family and options.
_MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    **{
        "a" * leverage + "sv" + suffix: ("SV", {"leverage": leverage, "errors": suffix or "normal"})
        for leverage in (False, True)
        for suffix in ("", "t", "ged")
    },
    **{name: ("SV", {"dynamics": name, "leverage": True}) for name in ("superposition", "long-memory")},
    "switching": ("SV", {"dynamics": "switching"}),
    "jumps": ("SV", {"jumps": True, "leverage": True}),
    **{
        kind + suffix: ("GARCH", {"kind": kind, "errors": suffix[1:] or "normal"})
        for kind in ("garch", "gjr", "egarch")
        for suffix in ("", "-t")
    },
    "msgarch": ("MSGARCH", {}),
}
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
        choices=list(_MODELS),
        metavar="NAME",
        help=f"of {', '.join(_MODELS)}; default: {' '.join(_USUAL)}",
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
        data, run = read_data(options), flags.run_options(options)
        shared = {"mean": options.mean or "zero", "priors": options.priors}
        models = {
            name: getattr(svjax, _MODELS[name][0])(**_MODELS[name][1], **shared)
            for name in options.models or _USUAL
        }
        for model in models.values():
            flags.check_run(model, data, run)
        fits = {name: svjax.fit(model, **data, **run) for name, model in models.items()}
    table = svjax.compare(fits, dic=not options.no_dic, seed=options.seed)
    print(table.round(3).to_string())
    output.write_outputs(options, table, output.records(table))
