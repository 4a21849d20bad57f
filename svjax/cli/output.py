"""What a command writes and prints. Files come first, so that a reader who has gone cannot lose the work."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from svjax.exceptions import InputError
from svjax.runtime.writing import Plain, check_writable, replacing

_OUTPUTS = ("save", "plot", "csv", "json", "report", "checkpoint", "contributions", "covariance")
Writers = Iterable[
    tuple[Any, Callable[[Any], Any]]
]  # a path, or None if none was asked for, and what writes it


def say(text: object, stream: TextIO | None = None) -> None:
    """Once a pipe is closed, the rest goes nowhere."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def check_outputs(options: argparse.Namespace, *inputs: str | None) -> None:
    paths = [check_writable(path) for name in _OUTPUTS if (path := getattr(options, name, None)) is not None]
    if len(set(paths)) < len(paths) or set(paths) & {
        Path(path).expanduser().resolve() for path in inputs if path
    }:
        raise InputError("the input and each output must be different files")
    if getattr(options, "plot", None):
        from svjax.results.plots import check_plot_path

        check_plot_path(options.plot)


def _as_text(value: object) -> object:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value


def records(table: pd.DataFrame) -> list[Plain]:
    return json.loads(table.reset_index().to_json(orient="records", date_format="iso", double_precision=15))


def provenance(
    options: argparse.Namespace, index: pd.Index, doubts: Iterable[str], weights: pd.Series | None = None
) -> Plain:
    """What a script must know before it trusts a figure. The doubts join those that the command has warned of."""
    from svjax.data.labels import label

    options.doubts.extend(doubt for doubt in doubts if not any(doubt in known for known in options.doubts))
    held = None if weights is None else {str(name): float(weight) for name, weight in weights.items()}
    return {"as_of": label(index, -1), "doubts": list(options.doubts), "weights": held}


def csv_writer(table: pd.DataFrame, facts: Plain) -> Callable[[str], None]:
    def write(path: str) -> None:
        weights = facts["weights"] and json.dumps(facts["weights"])
        cells = {"as_of": facts["as_of"], "doubts": _as_text(" | ".join(facts["doubts"])), "weights": weights}
        with replacing(path) as scratch:
            table.rename(index=_as_text, columns=_as_text).assign(**cells).to_csv(scratch)

    return write


def table_writers(
    options: argparse.Namespace, table: pd.DataFrame, facts: Plain, plain: Plain | None = None
) -> Writers:
    """The `facts` become last columns, and keys of each JSON record or of `plain`, so that older readers still work."""

    def write_json(path: str) -> None:
        rows = records(table.assign(as_of=facts["as_of"]))
        content = [row | {**facts, **row} for row in rows] if plain is None else {**facts, **plain}
        with replacing(path) as scratch:
            scratch.write_text(json.dumps(content, indent=1) + "\n")

    return [(options.csv, csv_writer(table, facts)), (options.json, write_json)]


def deliver(text: object, *writers: Writers) -> None:
    """One file's failure stops neither the others nor the printing."""
    written = []
    failures = []
    for path, write in (pair for group in writers for pair in group if pair[0]):
        try:
            write(path)
            written.append(f"\nwrote {path}")
        except (InputError, OSError) as error:
            failures.append(error)
    say(f"{text}{''.join(written)}")
    if failures:
        raise failures[0]
