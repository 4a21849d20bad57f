"""Rows of text cells, held in a few arrays so that ten million of them fit in memory."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np

Row = tuple[int, list[str]]  # a line number, and its cells

SAMPLE_ROWS = 300
_ROWS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Sheet:
    cells: np.ndarray  # every row's, end to end, and last an empty one
    starts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, rows: Iterable[Row]) -> Self:
        """Without the empty rows."""
        filled = (row for row in rows if any(row[1]))
        cells = []
        widths = [np.zeros(0, np.int32)]
        lines = [np.zeros(0, np.int32)]
        while block := list(islice(filled, _ROWS_AT_ONCE)):
            # Equal cells share one string.
            seen: dict[str, str] = {}
            cells.append(np.array([seen.setdefault(cell, cell) for _, row in block for cell in row], object))
            widths.append(np.array([len(row) for _, row in block], np.int32))
            lines.append(np.array([line for line, _ in block], np.int32))
        width = np.concatenate(widths)
        every = np.concatenate([*cells, np.array([""], object)])
        return cls(every, np.cumsum(width) - width, width, np.concatenate(lines))

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, number: int) -> list[str]:
        return self.cells[self.starts[number] : self.starts[number] + self.widths[number]].tolist()

    def column(self, place: int) -> np.ndarray:
        """Empty where a row is too short."""
        return self.cells[np.where(place < self.widths, self.starts + place, -1)]

    def rows(self, which: slice | np.ndarray) -> "Sheet":
        return Sheet(self.cells, self.starts[which], self.widths[which], self.lines[which])

    def columns(self, first: int, end: int) -> "Sheet":
        """Without the rows that are empty there."""
        part = Sheet(
            self.cells, self.starts + first, np.clip(self.widths - first, 0, end - first), self.lines
        )
        return part.rows(np.any([part.column(place) != "" for place in range(end - first)], axis=0))

    def picked(self, places: list[int]) -> "Sheet":
        cells = np.append(np.column_stack([self.column(place) for place in places]), "")
        return Sheet(cells, np.arange(len(self)) * len(places), np.full(len(self), len(places)), self.lines)

    def sample(self, count: int = SAMPLE_ROWS) -> list[list[str]]:
        return [self.row(number) for number in range(min(count, len(self)))]


def cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""
