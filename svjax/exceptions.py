"""The error and the warning that svjax raises, and the checks that most entry points share."""

import difflib
import inspect
import math
import sys
import warnings
from abc import ABCMeta
from collections.abc import Iterable
from dataclasses import fields
from numbers import Integral
from typing import Any

# Far above real needs, so that only a slip meets them. docs/limits.md has the table.
LIMITS = {
    "chains": 10**6,
    "draws": 10**8,
    "warmup": 10**8,
    "replications": 10**7,
    "particles": 10**7,
    "horizon": 10**4,
    "n": 10**8,
    "lags": 250,
    "series": 5000,
    "coefficients": 250_000,
}


class InputError(ValueError):
    """The data, a model or an option cannot be used. The message names the cause."""


class FitWarning(UserWarning):
    """A result is doubtful. The message says what to try."""


def warn(message: str) -> None:
    """Raise a `FitWarning` that points at the user's line, however deep in the library it arose."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("svjax", "contextlib"):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def warn_all(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warn(doubt)


def suggestion(given: object, valid: Iterable[object]) -> str:
    """A question to end a message with, if `given` is nearly one of the `valid` names."""
    close = difflib.get_close_matches(str(given), [name for name in valid if isinstance(name, str)], 1)
    return f". Did you mean {close[0]!r}?" if close else ""


def listed(names: Iterable[object]) -> str:
    return ", ".join(repr(name) for name in names)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def check_choice(name: str, value: object, valid: Iterable[object]) -> None:
    valid = list(valid)
    if not (value is None or isinstance(value, str | Integral)) or value not in valid:
        raise InputError(
            f"unknown {name} {value!r}; the valid ones are {listed(valid)}{suggestion(value, valid)}"
        )


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool) and type(value).__name__ not in ("bool", "bool_"):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """`most` is by default the limit that goes with the name, if there is one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if (limit := most or LIMITS.get(name)) is not None and int(value) > limit:
        raise InputError(f"{name} is {value:,}, which is over the limit of {limit:,}")
    return int(value)


def check_seed(seed: int) -> int:
    if check_count("seed", seed, 0) >= 2**63:
        raise InputError(f"seed must be below 2**63, not {seed!r}")
    return int(seed)


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number strictly between `low` and `high`."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not low < number < high:
        raise InputError(f"{name} must be a number in ({low:g}, {high:g}), not {value!r}")
    return number


class CheckedOptions(ABCMeta):
    """For dataclasses: turns a mistyped keyword into an `InputError` that lists the valid ones."""

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        """The options, which `help` would otherwise read off `__call__`."""
        options = list(inspect.signature(cls.__init__).parameters.values())[1:]
        return inspect.Signature([option for option in options if not option.name.startswith("_")])

    def __call__(cls: Any, *args: Any, **options: Any) -> Any:
        valid = [field.name for field in fields(cls) if not field.name.startswith("_")]
        for name in options:
            if not name.startswith("_"):
                check_choice(f"{cls.__name__} option", name, valid)
        return ABCMeta.__call__(cls, *args, **options)
