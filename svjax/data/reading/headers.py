"""The rows above a table: its columns' names, and whose figures each column holds."""

import re
from collections import Counter
from typing import NamedTuple

from svjax.data import names
from svjax.data.dates.spellings import split_date
from svjax.data.reading.numbers import is_number
from svjax.data.reading.sheet import cell

Rows = list[list[str]]
_MOST_ROWS = 8
_CODE_DIGITS = 4  # a shorter number under a header is a setting, such as FRED's transformation code


class Owner(NamedTuple):
    """Of a column in a file that has several fields or header rows for each series."""

    ticker: str
    field: str


def _is_wording(text: str) -> bool:
    """A date or a figure changes from day to day, so it names nothing."""
    return not split_date(text) and (not is_number(text) or (text.isdecimal() and len(text) >= _CODE_DIGITS))


def without_notes(above: Rows, date_columns: set[int]) -> Rows:
    """Rows labelled with a release date or a unit name no series, unless no other row does."""
    rest = [cells for cells in above if 0 not in date_columns or not names.names_a_note(cells[0])]
    return rest if any(any(cells[1:]) for cells in rest) else above


def column_names(above: Rows, width: int, date_columns: set[int]) -> tuple[list[str], int]:
    """And how many rows gave them. Rows beside the main one only tell apart equal names."""
    places = [place for place in range(width) if place not in date_columns]
    rows = [cells for cells in above[-4:] if any(cell(cells, place) for place in places)]
    if not rows:
        return [str(place + 1) for place in range(width)], 0

    def merit(number: int) -> tuple[int, bool, bool, int]:
        cells = rows[number]
        known = sum(names.is_known_name(text) and len(text) < 30 for text in cells)
        is_worded = not all(is_number(cell(cells, place)) for place in places)
        return sum(bool(cell(cells, place)) for place in places), is_worded, known > 0, known * 10 + number

    main = rows[max(range(len(rows)), key=merit)]
    header = [
        cell(main, place) or str(place + 1) for place in range(max(width if len(main) < 2 else 0, len(main)))
    ]
    others = [cells for cells in rows if cells is not main and len(cells) == len(main)]
    repeats = Counter(header)
    return [
        " ".join([name, *(cells[i] for cells in others)]).strip() if repeats[name] > 1 else name
        for i, name in enumerate(header)
    ], 1 + len(others)


def _spread(cells: list[str], places: list[int]) -> list[str]:
    """A merged cell is saved in its first column alone, which may be the dates'."""
    filled = [cell(cells, places[0]) or cell(cells, places[0] - 1)]
    for place in places[1:]:
        filled.append(cell(cells, place) or filled[-1])
    return filled


def _split_name(name: str) -> Owner | None:
    """Such as AAPL.Close, Close_AAPL or AAPL Adj Close. The longest field wins."""
    splits = []
    for mark in re.finditer(r"[ ._:/-]+", name):
        before = name[: mark.start()]
        after = name[mark.end() :]
        splits += [Owner(before, after), Owner(after, before)]
    found = [
        own for own in splits if own.ticker and names.is_field(own.field) and not names.is_field(own.ticker)
    ]
    return max(found, key=lambda own: len(own.field), default=None)


def _from_one_row(header: list[str]) -> list[Owner]:
    found = [own for name in header if (own := _split_name(name))]
    is_grid = len(found) == len(header) and 1 < len({own.ticker for own in found}) < len(found)
    return found if is_grid else []


def _from_several_rows(above: Rows, places: list[int], header: list[str]) -> list[Owner]:
    rows = [(cells[0], _spread(cells, places)) for cells in above[-_MOST_ROWS:]]
    rows = [(corner, row) for corner, row in rows if all(text and _is_wording(text) for text in row)]
    coded = [row for corner, row in rows if names.names_codes(corner) and row[0] != corner]
    fields = [row for _, row in rows if row not in coded and 2 * sum(map(names.is_field, row)) > len(row)]
    if not coded and not fields:
        return []
    others = coded or [row for _, row in rows if row not in fields]
    tickers = max(others, key=lambda row: (len(set(row)), -sum(map(len, row))), default=None)
    if tickers is None or (len(set(tickers)) == 1 and (len(tickers) > 1 or not coded)):
        return []  # it is one series, or that row is a title
    return list(map(Owner, tickers, fields[-1] if fields else header))


def owners(above: Rows, header: list[str], places: list[int]) -> dict[int, Owner]:
    """By the column's place. Empty where the header alone names the series."""
    own = [header[place] for place in places]
    found = (_from_several_rows(above, places, own) or _from_one_row(own)) if places else []
    return dict(zip(places, found, strict=False)) if len(set(found)) == len(found) else {}


def block_title(above: Rows, fields: list[str]) -> str | None:
    """The name above one of several blocks that stand side by side."""
    texts = [text for cells in above[-_MOST_ROWS:] for text in cells if text and text not in fields]
    plain = [text for text in texts if _is_wording(text) and not names.names_dates(text)]
    return min(reversed(plain), key=names.is_field, default=None)
