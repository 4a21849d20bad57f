"""Checking the output paths before any long work, and writing tables."""

import argparse
import json
from pathlib import Path
from typing import Any

from svjax.exceptions import InputError
from svjax.runtime.writing import check_writable, replacing

_OUTPUTS = ("save", "plot", "csv", "json", "report", "checkpoint")


def add_table_flags(parser: argparse.ArgumentParser, plot: str | None) -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--csv", metavar="FILE", help="write the table as CSV")
    group.add_argument("--json", metavar="FILE", help="write the results as JSON")
    if plot:
        group.add_argument("--plot", metavar="FILE", help=f"write {plot} (.png, .pdf, .svg)")
    return group


def check_outputs(options: argparse.Namespace, *inputs: str) -> None:
    paths = [check_writable(path) for name in _OUTPUTS if (path := getattr(options, name, None)) is not None]
    if len(set(paths)) < len(paths) or set(paths) & {Path(path).expanduser().resolve() for path in inputs}:
        raise InputError("the input and each output must be different files")
    if getattr(options, "plot", None):
        from svjax.results.plots import check_plot_path

        check_plot_path(options.plot)


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value


def records(table: Any) -> list[dict[str, Any]]:
    return json.loads(table.reset_index().to_json(orient="records", date_format="iso", double_precision=15))


def write_outputs(options: argparse.Namespace, table: Any, plain: Any, plotted: Any = None) -> None:
    for name in ("csv", "json"):
        if path := getattr(options, name):
            with replacing(path) as scratch:
                if name == "csv":
                    table.rename(index=_as_text, columns=_as_text).to_csv(scratch)
                else:
                    scratch.write_text(json.dumps(plain, indent=1) + "\n")
            print(f"wrote {path}")
    if plotted is not None and options.plot:
        plotted.plot(options.plot)
        print(f"wrote {options.plot}")
