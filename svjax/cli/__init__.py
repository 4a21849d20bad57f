"""The `svjax` command."""

import argparse
import gc
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NoReturn

from svjax._version import __version__
from svjax.cli import backtest, compare, fit, forecast, report, selftest, update
from svjax.cli.output import say
from svjax.exceptions import FitWarning, InputError
from svjax.runtime.cache import without_cache

__all__ = ["main"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _show_once(doubts: list[str], message: Warning | str, category: type, *_: Any, **__: Any) -> None:
    """A forecast repeats its fit's doubts, which one command need not."""
    if str(message) not in doubts:
        doubts.extend([str(message)] * issubclass(category, FitWarning))
        say(f"svjax: warning: {message}", sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    # Abbreviations are off: each would have to keep working as flags are added.
    parser = _Parser(prog="svjax", description="Exact, fast Bayesian volatility models.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"svjax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (fit, update, forecast, report, compare, backtest, selftest):
        command.register(commands)
    for own in commands.choices.values():
        own.add_argument("--no-cache", action="store_true", help="neither read nor keep compiled programs")
        own.add_argument(
            "--device",
            choices=["auto", "cpu", "gpu", "tpu"],
            default="auto",
            help="where to run; by default, wherever is quicker",
        )
        own.add_argument("--strict", action="store_true", help="exit with status 3 if a result is in doubt")
    options = parser.parse_args(arguments)
    options.doubts = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = partial(_show_once, options.doubts)
            with without_cache() if options.no_cache else nullcontext():
                status = options.run(options)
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
