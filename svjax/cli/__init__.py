"""The `svjax` command."""

import gc
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pkgutil import resolve_name
from typing import NoReturn

from svjax.cli.output import say
from svjax.cli.parser import build_parser
from svjax.exceptions import FitWarning, InputError
from svjax.runtime.cache import without_cache

__all__ = ["main"]


def _show_once(doubts: list[str], message: Warning | str, category: type, *_: object, **__: object) -> None:
    """A forecast repeats its fit's doubts, which one command need not."""
    if str(message) not in doubts:
        if issubclass(category, FitWarning):
            doubts.append(str(message))
        say(f"svjax: warning: {message}", sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    options.doubts = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = partial(_show_once, options.doubts)
            with without_cache() if options.no_cache else nullcontext():
                status = resolve_name(options.run)(options)
    except (InputError, OSError) as error:
        say(f"svjax: error: {error}", sys.stderr)
        return 2
    except KeyboardInterrupt:
        say("svjax: interrupted", sys.stderr)
        return 130
    return status or (3 if options.strict and options.doubts else 0)


def run_and_exit() -> NoReturn:
    status = main()
    gc.freeze()  # Python would otherwise spend half a second collecting what the process is about to give back
    sys.exit(status)
