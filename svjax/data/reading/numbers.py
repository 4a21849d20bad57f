"""Numbers as people write them: with decimal commas, thousands marks, and currency or percent signs."""

import math
import re

import numpy as np

from svjax.exceptions import InputError

_MISSING = re.compile(
    r"(|[-.\u2013\u2014\u2212?*]+|#?n\.?/?[adv]\.?|nan|null|none|nil|missing|(bank |public )?holiday|"
    r"(market )?closed|no data|"
    r"k\.a\.|feiertag|#\w+[!?]|休場|休業)",
    re.IGNORECASE,
)
_UNIT = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽円元\\%]|[A-Z]{3}|kr\.?|zł|Fr\.)"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+\u2212\u2013▲△])? ?{_UNIT}? ?(?P<inner>-)?(?P<digits>\d[\d.,'\u2019 ]*?|[.,]\d+)"
    rf"(?P<power>[eE][-+]?\d+)? ?{_UNIT}?(?P<after>-)?(?(open)\))"
)
_GROUPED = {
    decimal: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}([{other}'\u2019 ]\d{{3}})+|[1-9]\d?({other}\d\d)+{other}\d{{3}})({mark}\d*)?"
    )
    for decimal, mark, other in ((".", r"\.", ","), (",", ",", r"\."))
}


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    return _value(cell, ".") is not None or _value(cell, ",") is not None


def _value(cell: str, decimal: str) -> float | None:
    if not (match := _NUMBER.fullmatch(cell)) or not _GROUPED[decimal].fullmatch(digits := match["digits"]):
        return None
    value = float(re.sub(rf"[^\d{decimal}]", "", digits).replace(",", ".") + (match["power"] or ""))
    negative = match["open"] or match["inner"] or match["after"] or match["sign"] not in (None, "+")
    return None if math.isinf(value) else -value if negative else value


def decimal_evidence(cells: list[str]) -> str | None:
    """The decimal mark under which more of the cells are numbers, if either."""
    points, commas = (sum(_value(cell, mark) is not None for cell in cells) for mark in ".,")
    return None if points == commas else "." if points > commas else ","


def parse_numbers(
    cells: list[str], lines: list[int], decimal: str | None, hint: str | None, any_scale: bool
) -> np.ndarray:
    """`hint` is what the rest of the file suggests. With `any_scale`, a common factor does not matter."""

    def under(mark: str) -> np.ndarray:
        values = [math.nan if is_missing(cell) else _value(cell, mark) for cell in cells]
        if None in values:
            place = values.index(None)
            advice = f", with {mark!r} as the decimal mark" if is_number(cells[place]) else ""
            raise InputError(f"line {lines[place]}: {cells[place]!r} is not a finite number{advice}")
        return np.array(values, float)

    if decimal := decimal or decimal_evidence(cells) or hint:
        return under(decimal)
    first, second = under("."), under(",")
    present = ~np.isnan(first) & (first != 0)
    ratios = first[present] / second[present]
    if np.all(ratios == 1) or (any_scale and np.allclose(ratios, ratios[0], rtol=1e-12, atol=0)):
        return first
    place = int(np.argmax(present & (first != second)))
    raise InputError(
        f"line {lines[place]}: {cells[place]!r} could be {first[place]:g} or {second[place]:g}; "
        "give the decimal mark with decimal= (--decimal)"
    )
