"""Numbers as people write them: with decimal commas, thousands marks, and currency or percent signs."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from svjax.exceptions import InputError

_MISSING = re.compile(
    r"(|[-.\u2013\u2014\u2212?*]+|:|#?n\.?/?[acdepv]\.?|[(<]na[)>]|s/[di]|\[[xz]\]|na[nt]|"
    r"null|none|nil|missing|(bank |public )?holiday|"
    r"(market )?closed|no data|"
    r"#n/a .+|\$\$er:.*|k\.a\.|feiertag|#[\w/]+[!?]|休場|休業)",
    re.IGNORECASE,
)
_EVIDENCE = 10_000  # cells
_UNIT = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽円元\\%]|[A-Z]{3}|kr\.?|zł|Fr\.)"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+\u2212\u2013▲△])? ?{_UNIT}? ?(?P<inner>-)?(?P<digits>\d[\d.,'\u2019 ]*?|[.,]\d+)"
    rf"(?P<power>[eE][-+]?\d+)? ?{_UNIT}?(?P<after>-)?(?(open)\))"
    r"(?: ?[(\[][A-Za-z][)\]]| [epr]|\*+)?"  # a footnote, such as that the figure is provisional
)
_UNIT_CODE = re.compile(r"[A-Z]{3}(19|20)\d\d")  # such as IDX2015, an index with that base year
_PLAIN = re.compile(r"-?\d{1,15}(\.\d{1,30})?", re.ASCII)
_BARE = re.compile(r"[-+.0-9eE]*")
_NINES = [99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_REASON_CODES = [-44, -55, -66, -77, -88]  # CRSP's, among fractional returns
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
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if _UNIT_CODE.fullmatch(cell):
        return None
    if not (match := _NUMBER.fullmatch(cell)) or not _GROUPED[decimal].fullmatch(digits := match["digits"]):
        return None
    value = float(re.sub(rf"[^\d{decimal}]", "", digits).replace(",", ".") + (match["power"] or ""))
    negative = match["open"] or match["inner"] or match["after"] or match["sign"] not in (None, "+")
    return None if math.isinf(value) else -value if negative else value


def _values(cells: np.ndarray, decimal: str) -> np.ndarray:
    """NaN for what is no number. Cells that hold nothing but digits, points and signs are converted all at once."""
    if decimal == "." and _BARE.fullmatch("".join(cells)):
        with suppress(ValueError):
            if np.isfinite(values := cells.astype(float)).all():
                return values
    return np.fromiter(
        (math.nan if (value := _value(cell, decimal)) is None else value for cell in cells), float
    )


def decimal_evidence(cells: Sequence[str]) -> str | None:
    """The decimal mark under which more of the cells are numbers, if either."""
    points, commas = (sum(_value(cell, mark) is not None for cell in cells) for mark in ".,")
    return None if points == commas else "." if points > commas else ","


def parse_numbers(
    cells: np.ndarray, lines: np.ndarray, decimal: str | None, hint: str | None, any_scale: bool
) -> np.ndarray:
    """`hint` is what the rest of the file suggests. With `any_scale`, a common factor does not matter."""

    codes, distinct = pd.factorize(cells)

    def under(mark: str) -> np.ndarray:
        blocks = np.array_split(distinct, len(distinct) // _EVIDENCE + 1)
        values = np.concatenate([_values(block, mark) for block in blocks])
        for place in np.flatnonzero(np.isnan(values)):
            if not is_missing(cell := distinct[place]):
                advice = f", with {mark!r} as the decimal mark" if is_number(cell) else ""
                raise InputError(
                    f"line {lines[np.argmax(codes == place)]}: {cell!r} is not a finite number{advice}"
                )
        return values[codes]

    spaced = distinct[:: max(len(distinct) // _EVIDENCE, 1)]
    if decimal := decimal or decimal_evidence(spaced) or decimal_evidence(distinct) or hint:
        return under(decimal)
    first = under(".")
    second = under(",")
    present = ~np.isnan(first) & (first != 0)
    ratios = first[present] / second[present]
    if np.all(ratios == 1) or (any_scale and np.allclose(ratios, ratios[0], rtol=1e-12, atol=0)):
        return first
    place = int(np.argmax(present & (first != second)))
    raise InputError(
        f"line {lines[place]}: {cells[place]!r} could be {first[place]:g} or {second[place]:g}; "
        "give the decimal mark with decimal= (--decimal)"
    )


def missing_codes(values: np.ndarray) -> list[float]:
    """Numbers such as -99.99 that stand for a missing value: those that lie far from the column's others."""
    suspect = np.isin(np.abs(values), _NINES) | np.isin(values, _REASON_CODES)
    if not suspect.any():
        return []
    rest = values[~suspect & ~np.isnan(values)]
    if not rest.size:
        return [code for code in np.unique(values[suspect]).tolist() if code <= -99]
    sizes = np.abs(rest)

    def is_code(value: float) -> bool:
        if value > 0 or value in _REASON_CODES:
            return bool(abs(value) > 5 * sizes.max())
        return bool(rest.min() > 0 or -value > 2 * np.quantile(sizes, 0.95))

    return list(filter(is_code, np.unique(values[suspect]).tolist()))
