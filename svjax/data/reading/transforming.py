"""The transformation codes of FRED-MD and FRED-QD (McCracken and Ng, 2016)."""

import numpy as np
import pandas as pd

from svjax.data.labels import label
from svjax.data.reading.sheet import cell
from svjax.data.reading.table import Table
from svjax.exceptions import InputError

# Each code's words, whether it takes logs, and how many differences.
_CODES = {
    1: ("its level", False, 0),
    2: ("its change", False, 1),
    3: ("its second difference", False, 2),
    4: ("100 times its log", True, 0),
    5: ("100 times the change in its log", True, 1),
    6: ("100 times the second difference of its log", True, 2),
    7: ("the change in its percent change", False, 1),
}


def codes_of(table: Table) -> list[str] | None:
    return next(
        (row for row in table.above if row and row[0].strip().casefold().startswith("transform")), None
    )


def transformed(table: Table, place: int, values: pd.Series) -> tuple[pd.Series, str]:
    """In percent, wherever the code takes a log or a ratio; and what was done."""
    if (row := codes_of(table)) is None:
        raise InputError(
            'it has no row of transformation codes, which begins with "Transform"; pass kind="values"'
        )
    text = cell(row, place).removesuffix(".0")
    if not text.isdecimal() or int(text) not in _CODES:
        raise InputError(
            f"the transformation code of {values.name!r} is {text!r}, where it must be from 1 to 7"
        )
    words, takes_logs, differences = _CODES[int(text)]
    if takes_logs and (values <= 0).any():
        raise InputError(
            f"{values.name!r} is not positive at {label(values.index, int((values <= 0).argmax()))}, and its code "
            "takes logs"
        )
    if int(text) == 7:
        values = 100 * (values / values.shift() - 1).iloc[1:]
    values = 100 * np.log(values) if takes_logs else values
    for _ in range(differences):
        values = values.diff().iloc[1:]
    return values, words
