"""A file as rows of text cells, whatever its container, encoding and separator."""

from __future__ import annotations

import csv
import gzip
import io
import math
import re
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from svjax.data.dates import split_date
from svjax.data.reading.numbers import is_number
from svjax.exceptions import InputError, listed

# Rows of text cells, held in a few arrays so that ten million of them fit in memory.

Row = tuple[int, list[str]]  # a line number, and its cells

SAMPLE_ROWS = 300
_ROWS_AT_ONCE = 100_000
_CHARACTERS_AT_ONCE = 2_000_000


class Block(NamedTuple):
    cells: np.ndarray
    widths: np.ndarray
    lines: np.ndarray


def _as_block(rows: list[Row]) -> Block:
    seen: dict[str, str] = {}  # equal cells share one string
    return Block(
        np.array([seen.setdefault(cell, cell) for _, row in rows for cell in row], object),
        np.array([len(row) for _, row in rows], np.int32),
        np.array([line for line, _ in rows], np.int32),
    )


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
        return cls.joined(map(_as_block, iter(lambda: list(islice(filled, _ROWS_AT_ONCE)), [])))

    @classmethod
    def joined(cls, blocks: Iterable[Block]) -> Self:
        cells, widths, lines = map(np.concatenate, zip(*blocks, _as_block([(0, [""])]), strict=True))
        return cls(cells, (np.cumsum(widths) - widths)[:-1], widths[:-1], lines[:-1])

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, number: int) -> list[str]:
        return self.cells[self.starts[number] : self.starts[number] + self.widths[number]].tolist()

    def column(self, place: int) -> np.ndarray:
        """Empty where a row is too short."""
        return self.cells[np.where(place < self.widths, self.starts + place, -1)]

    def rows(self, which: slice | np.ndarray) -> Sheet:
        return Sheet(self.cells, self.starts[which], self.widths[which], self.lines[which])

    def columns(self, first: int, end: int) -> Sheet:
        """Without the rows that are empty there."""
        part = Sheet(
            self.cells, self.starts + first, np.clip(self.widths - first, 0, end - first), self.lines
        )
        return part.rows(np.any([part.column(place) != "" for place in range(end - first)], axis=0))

    def picked(self, places: list[int]) -> Sheet:
        cells = np.append(np.column_stack([self.column(place) for place in places]), "")
        return Sheet(cells, np.arange(len(self)) * len(places), np.full(len(self), len(places)), self.lines)

    def sample(self, count: int = SAMPLE_ROWS) -> list[list[str]]:
        return [self.row(number) for number in range(min(count, len(self)))]


def cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


MAX_BYTES = 2_000_000_000
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# A page that takes nearly any bytes, as cp949 and cp1250 do, would win headers that are not its own.
_CODE_PAGES = ["cp1252", "cp932", "gb2312", "big5", "euc_kr", "cp1251", "euc_jp"]
_BLANKS = r"\s+"
_BETWEEN_CELLS = re.compile(r"\s+(?!\d\d?:\d\d|[AaPp][Mm]\b)")
_LINE = re.compile(r"([^\r\n]*)(?:\r*\n|\r|\Z)")
_UNTIDY = re.compile("[='\x1a]")


def _check_size(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{what} is over the limit of {MAX_BYTES // 10**6} MB")


def _unpacked(raw: bytes) -> bytes:
    """A workbook is a zip file too, and is left packed."""
    if raw[:2] == b"\x1f\x8b":
        _check_size(int.from_bytes(raw[-4:], "little"), "unpacked, it")
        raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
        _check_size(len(raw), "unpacked, it")
    if raw[:4] == b"PK\x03\x04":
        archive = zipfile.ZipFile(io.BytesIO(raw))
        _check_size(sum(member.file_size for member in archive.infolist()), "unpacked, it")
        names = [
            name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")
        ]
        if not {"[Content_Types].xml", "mimetype"} & set(names):
            if len(names) != 1:
                raise InputError(f"it holds {len(names)} files; unpack the one to read")
            return archive.read(names[0])
    return raw


def _decode(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the encoding that was taken."""
    from charset_normalizer import from_bytes

    # The words are in the header, so that is what the encodings are judged by.
    allowed = [encoding] if encoding else _UNICODE + _CODE_PAGES
    match = from_bytes(raw, steps=1, chunk_size=64, threshold=math.inf, cp_isolation=allowed).best()
    if match is None:
        raise InputError(
            f"it is not text in {encoding or 'a known encoding'}; give its encoding= (--encoding)"
        )
    return str(match), match.encoding


def _tidy(cell: str) -> str:
    cell = (
        cell
        if cell.isascii()
        else unicodedata.normalize("NFKC", re.sub("[\ufeff\u200b\u200e\u200f]", "", cell))
    )
    cell = cell.strip().strip("\x1a")
    return re.sub(r"""^(?:="(.*)"|'(.*?)'?)$""", r"\1\2", cell).strip() if cell[:1] in ("=", "'") else cell


def _split(lines: Iterable[str], separator: str, width: int = 0, first: int = 1) -> Iterator[Row]:
    """A line of a tab-separated file that is short of `width` may have blanks for its tabs."""
    # Each line is read alone, so that a stray quotation mark cannot swallow those after it.
    for number, line in enumerate(lines, first):
        if separator == _BLANKS:
            cells = _BETWEEN_CELLS.split(line.strip())
        elif '"' in line:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        else:
            cells = line.split(separator)
        if separator == "\t" and len(cells) < width:
            spaced = _BETWEEN_CELLS.split(line.strip())
            cells = spaced if len(spaced) == width and split_date(spaced[0], True) else cells
        is_tidy = line.isascii() and not _UNTIDY.search(line)
        yield number, [cell.strip() for cell in cells] if is_tidy else [_tidy(cell) for cell in cells]


def _lines(text: str) -> Iterator[str]:
    return (match[1] for match in _LINE.finditer(text))


def _plain_block(text: str, separator: str, width: int, first: int) -> Block | None:
    """As `_split` would give it but all at once, if every line is whole and no cell needs tidying."""
    text = text.replace("\r\n", "\n") if "\r" in text else text
    if separator == _BLANKS or not text.isascii() or not text.endswith("\n"):
        return None
    codes = np.frombuffer(text.encode(), np.uint8)
    is_edge = (codes == ord(separator)) | (codes == ord("\n"))
    edges = np.flatnonzero(is_edge)
    ends = edges[width - 1 :: width]
    is_whole = len(edges) == width * text.count("\n") and (codes[ends] == ord("\n")).all()
    has_padding = (codes[edges - 1] == ord(" ")).any() or (codes[np.r_[0, edges[:-1] + 1]] == ord(" ")).any()
    is_untidy = any(mark in text for mark in "\"='") or np.any((codes < ord(" ")) & ~is_edge)
    if not is_whole or has_padding or is_untidy or np.diff(ends, prepend=-1).min() <= width:
        return None
    cells = np.array(text[:-1].replace("\n", separator).split(separator), object)
    return Block(
        cells, np.full(len(ends), width, np.int32), np.arange(first, first + len(ends), dtype=np.int32)
    )


def text_blocks(text: str) -> Iterator[Block]:
    if "\0" in (text := text.rstrip("\0")):
        raise InputError("it is not text, an Excel workbook or a Parquet file")

    def sample(separator: str) -> list[list[str]]:
        return [cells for _, cells in islice(_split(_lines(text), separator), SAMPLE_ROWS)]

    def score(separator: str) -> tuple[int, int, int]:
        rows = sample(separator)
        dated = sum(len(cells) > 1 and any(split_date(cell, True) for cell in cells) for cells in rows)
        return (
            dated * (1 if separator == _BLANKS else 2),
            sum(all(map(is_number, cells)) for cells in rows),
            sum(is_number(cells[-1]) for cells in rows if cells),
        )

    separator = max((",", ";", "\t", "|", _BLANKS), key=score)
    width = max(Counter(map(len, sample(separator))).most_common(1)[0][0], 1)
    start = 0
    line = 1
    while start < len(text):
        end = text.find("\n", start + _CHARACTERS_AT_ONCE) + 1 or len(text)
        if block := _plain_block(text[start:end], separator, width, line):
            line += len(block.lines)
        else:
            rows = list(_split(_lines(text[start:end]), separator, width, line))
            block = _as_block([row for row in rows if any(row[1])])
            line += len(rows) - 1  # the last is the nothing after the last line's end
        yield block
        start = end


def _frame_rows(rows: Iterable[Iterable[object]]) -> Iterator[Row]:
    def text(value: object) -> str:
        if pd.isna(value) is True:
            return ""
        # An exponent marks the point as a decimal one, whatever the digits.
        return (
            f"{value:.17e}"
            if isinstance(value, float) and value % 1
            else _tidy(str(int(value) if isinstance(value, float) else value))
        )

    return ((number, [text(value) for value in row]) for number, row in enumerate(rows, 1))


def _workbook_rows(raw: bytes, sheet: str | None) -> list[Row]:
    frames = pd.read_excel(io.BytesIO(raw), sheet_name=None, header=None, dtype=object)
    sheets = {str(name): list(_frame_rows(frame.to_numpy())) for name, frame in frames.items()}
    dated = [
        name
        for name, rows in sheets.items()
        if sum(any(map(split_date, r)) for _, r in rows[:SAMPLE_ROWS]) > 2
    ]
    if sheet not in sheets and (sheet is not None or len(dated) > 1):
        raise InputError(f"its sheets are {listed(sheets)}; choose one with sheet= (--sheet)")
    return sheets[sheet or (dated or list(sheets))[0]]


def _parquet_rows(raw: bytes) -> Iterator[Row]:
    from pyarrow import parquet

    layout = parquet.read_metadata(io.BytesIO(raw))
    packed = sum(layout.row_group(group).total_byte_size for group in range(layout.num_row_groups))
    _check_size(max(packed, 8 * layout.num_rows * layout.num_columns), "unpacked, it")
    frame = pd.read_parquet(io.BytesIO(raw))
    frame = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()
    header = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    return _frame_rows(chain(header, frame.itertuples(index=False, name=None)))


def read_sheet(path: Path, encoding: str | None, sheet: str | None) -> tuple[Sheet, str | None]:
    """And the encoding that was guessed, if it is not UTF-8."""
    try:
        _check_size(path.stat().st_size, "it")
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1 if not path.is_file() else -1)
        _check_size(len(raw), "it")
        raw = _unpacked(raw)
    except OSError as error:
        raise InputError(error.strerror or f"it is damaged ({error})") from None
    except (EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError, RuntimeError) as error:
        raise InputError(f"it cannot be unpacked ({error})") from None
    is_workbook = raw[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    is_parquet = raw[:4] == b"PAR1"
    if sheet is not None and not is_workbook:
        raise InputError("it is no workbook, so sheet= (--sheet) would be ignored")
    try:
        if is_workbook:
            return Sheet.of(_workbook_rows(raw, sheet)), None
        if is_parquet:
            return Sheet.of(_parquet_rows(raw)), None
        text, taken = _decode(raw, encoding)
        del raw
        return Sheet.joined(text_blocks(text)), None if encoding or taken == "utf_8" else taken
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            "reading it needs pyarrow: pip install pyarrow" if is_parquet else str(error)
        ) from None
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(f"it is damaged ({error})") from None
