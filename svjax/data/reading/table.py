"""A table found in a file, and choosing the column and the security to read from it."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.data import names
from svjax.data.dates import split_date
from svjax.data.reading.cells import SAMPLE_ROWS, Sheet, cell
from svjax.data.reading.numbers import decimal_evidence, is_number, parse_numbers
from svjax.exceptions import InputError, check_choice, listed

_NAMES_LISTED = 20
_FEWEST_COUNTED = 20  # rows


@dataclass(frozen=True)
class Table:
    header: list[str]
    sheet: Sheet
    index: pd.Index
    date_columns: set[int]
    skipped: int  # titles, footers and notes
    next_table: int | None = None  # the line at which another begins
    above: Rows = field(default_factory=list)  # the titles and the header
    owners: dict[int, Owner] = field(default_factory=dict)  # where the header has tickers and fields
    blocks: dict[str, Table] = field(default_factory=dict)  # where each series has a column of dates
    slower: Table | None = None  # the same columns at a lower frequency, where the file stacks several

    def only(self, places: list[int]) -> Table:
        """One series' columns, under the names of their fields."""
        return replace(
            self,
            header=["", *(self.owners[p].field if p in self.owners else self.header[p] for p in places)],
            sheet=self.sheet.picked([0, *places]),
            date_columns={0},
            above=[[cell(cells, place) for place in (0, *places)] for cells in self.above],
            owners={},
            slower=self.slower and replace(self.slower, owners=self.owners).only(places),
        )

    @cached_property
    def _by_columns(self) -> dict[str, Table]:
        places: dict[str, list[int]] = {}
        for place, owner in self.owners.items():
            places.setdefault(owner.ticker, []).append(place)
        return self.blocks or {ticker: self.only(columns) for ticker, columns in places.items()}

    def rows(self, which: np.ndarray, without: int) -> Table:
        """One security's, for which the column of names is no figure."""
        labels = self.date_columns | {without}
        return replace(self, sheet=self.sheet.rows(which), index=self.index[which], date_columns=labels)

    @cached_property
    def _places(self) -> list[int]:
        return [place for place in range(len(self.header)) if place not in self.date_columns]

    @cached_property
    def _places_by_name(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for place in self._places:
            found.setdefault(self.header[place], []).append(place)
        return found

    def has_numbers(self, place: int) -> bool:
        return any(map(is_number, self.sheet.column(place)))

    def holding(self, place: int) -> Table:
        """Of stacked frequencies, the highest at which the column has numbers."""
        if self.slower is None or self.has_numbers(place):
            return self
        return self.slower.holding(place)

    def _opening(self, place: int) -> np.ndarray:
        return self.sheet.rows(slice(SAMPLE_ROWS)).column(place)

    def _repeats_the_date(self, place: int) -> bool:
        """By its values too, since DD, MO and DIA are tickers."""
        is_named_so = names.calendar_part(self.header[place]) is not None
        return is_named_so and all(text.isdecimal() or not is_number(text) for text in self._opening(place))

    def _numbers_the_rows(self, place: int) -> bool:
        """As R's and pandas' first columns do: whole numbers in order, with no name of their own."""
        is_blank = self.header[place] == str(place + 1) and self.header[-1] != str(len(self.header))
        is_nameless = is_blank or names.names_row_numbers(self.header[place])
        is_first = place < min(self.date_columns, default=1 if len(self.header) > 1 else 0)
        if not (is_nameless or is_first) or not all(text.isdecimal() for text in self._opening(place)):
            return False
        steps = np.diff(self._opening(place).astype(float))
        if is_nameless and is_first:
            return bool((steps > 0).all() or (steps < 0).all() or (self.date_columns and steps.all()))
        return len(steps) >= _FEWEST_COUNTED and bool((steps == 1).all())

    def _is_a_label(self, place: int) -> bool:
        return self._repeats_the_date(place) or self._numbers_the_rows(place)

    def numeric_columns(self) -> list[str]:
        places = (place for place in self._places if not self._is_a_label(place))
        return [self.header[p] for p in places if self.holding(p).has_numbers(p)]

    def find(self, column: str | None, option: str = "column") -> int:
        if column is not None:
            if not isinstance(column, str) or column not in self._places_by_name:
                check_choice(option, column, self._places_by_name)
            place, *others = self._places_by_name[column]
            if others:
                raise InputError(f"more than one column is named {column!r}")
            return place
        ranks = {
            place: -1 if self._repeats_the_date(place) else names.preference(self.header[place])
            for place in self._places
            if not self._numbers_the_rows(place)
        }
        numeric = [
            place for place, rank in ranks.items() if rank > 1 or any(map(is_number, self._opening(place)))
        ]
        if not numeric:
            raise InputError("it has no data: no column holds numbers")
        best = [place for place in numeric if ranks[place] == max(ranks[other] for other in numeric)]
        if len(best) > 1 or (ranks[best[0]] < 0 and numeric[1:]):
            choices = listed(self.header[place] for place in best)
            raise InputError(f"it has several columns, {choices}; choose one with {option}= (--{option})")
        return best[0]

    @cached_property
    def decimal_hint(self) -> str | None:
        rows = self.sheet.sample()
        return decimal_evidence(
            [text for cells in rows for p, text in enumerate(cells) if p not in self.date_columns]
        )

    def numbers(self, place: int, decimal: str | None, any_scale: bool = False) -> np.ndarray:
        return parse_numbers(
            self.sheet.column(place), self.sheet.lines, decimal, self.decimal_hint, any_scale
        )

    def _could_name_securities(self, place: int) -> bool:
        name = self.header[place]
        opening = self._opening(place)
        if names.preference(name) and not names.names_securities(name):
            return False
        return all(text.isdecimal() or not is_number(text) for text in opening)

    @cached_property
    def security_column(self) -> int | None:
        """In a long file, the column that tells apart the rows of one date."""
        if not (repeated := self.index.duplicated()).any():
            return None
        for place in sorted(self._places, key=lambda place: not names.names_securities(self.header[place])):
            if not self._could_name_securities(place):
                continue
            codes, distinct = pd.factorize(self.sheet.column(place))
            left = self._repeats(codes)
            is_telling = names.names_securities(self.header[place]) or repeated.mean() > 0.1
            if is_telling and left <= 0.1 * repeated.sum() and 2 * len(distinct) <= len(codes):
                return place
        return None

    @cached_property
    def names_in_turn(self) -> list[str]:
        """The securities that a file names on different dates, if it names more than one."""
        for place in self._places:
            if names.names_securities(self.header[place]) and self._could_name_securities(place):
                distinct = [name for name in pd.unique(self.sheet.column(place)) if name]
                if 1 < len(distinct) <= len(self.sheet) / 3:
                    return distinct
        return []

    def _names(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """As codes. Names that differ only in case or a last full stop are one, unless they share a date."""
        codes, distinct = pd.factorize(self.sheet.column(place))
        folded, keys = pd.factorize(np.array([name.casefold().rstrip(".") for name in distinct], object))
        if len(keys) == len(distinct) or self._repeats(folded[codes]) > self._repeats(codes):
            return codes, distinct
        commonest = pd.Series(np.bincount(codes)).groupby(folded).idxmax().to_numpy()
        return folded[codes], distinct[commonest]

    def _repeats(self, codes: np.ndarray) -> int:
        return int(pd.DataFrame({"date": self.index, "code": codes}).duplicated().sum())

    def _grouped(self, place: int) -> dict[str, Table]:
        codes, distinct = self._names(place)
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return {name: self.rows(rows, place) for name, rows in zip(distinct, groups, strict=True)}

    @cached_property
    def _by_rows(self) -> dict[str, Table]:
        assert self.security_column is not None
        return self._grouped(self.security_column)

    def securities(self) -> dict[str, Table]:
        """Each one's rows in a long file, or its columns in a wide one. Nothing if the header alone names them."""
        return self._by_columns if self.security_column is None else self._by_rows

    def security(self, name: str | None) -> Table | None:
        """The rows of the security so named. None for a wide file, in which `name` is a column's."""
        if (place := self.security_column) is None:
            if name in self._by_columns:
                return self._by_columns[name]
            if len(self._by_columns) > 1:
                if name is not None:
                    check_choice("column", name, self._by_columns)
                raise InputError(
                    f"it has several series, {listed(self._by_columns)}; choose one with column= (--column)"
                )
            if name is None or name in self._places_by_name or name in self.header:
                return None
            labelled = (place for place in self._places if names.names_securities(self.header[place]))
            return next((found for place in labelled if (found := self._grouped(place).get(name))), None)
        if name not in (securities := self._by_rows):
            known = listed(list(securities)[:_NAMES_LISTED])
            known += (
                f" and {len(securities) - _NAMES_LISTED:,} more" if len(securities) > _NAMES_LISTED else ""
            )
            raise InputError(
                f"it has a row for each {self.header[place]!r} and date{'' if name is None else f', and no {name!r}'}; "
                f"choose one of {known} with column= (--column), or read them all with svjax.read_panel (--all-columns)"
            )
        return securities[name]


# The rows above a table: its columns' names, and whose figures each column holds.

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
        split
        for split in splits
        if split.ticker and names.is_field(split.field) and not names.is_field(split.ticker)
    ]
    return max(found, key=lambda split: len(split.field), default=None)


def _from_one_row(header: list[str]) -> list[Owner]:
    found = [split for name in header if (split := _split_name(name))]
    is_grid = len(found) == len(header) and 1 < len({split.ticker for split in found}) < len(found)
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
    headings = [header[place] for place in places]
    found = (_from_several_rows(above, places, headings) or _from_one_row(headings)) if places else []
    return dict(zip(places, found, strict=False)) if len(set(found)) == len(found) else {}


def block_title(above: Rows, fields: list[str]) -> str | None:
    """The name above one of several blocks that stand side by side."""
    texts = [text for cells in above[-_MOST_ROWS:] for text in cells if text and text not in fields]
    plain = [text for text in texts if _is_wording(text) and not names.names_dates(text)]
    return min(reversed(plain), key=names.is_field, default=None)
