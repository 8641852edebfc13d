"""A text's lines, and the separator that cuts them into cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from transcribe.data.cells import is_value, trimmed
from transcribe.data.gaps import Gaps
from transcribe.errors import DataError

# A table's head is looked for in this many lines.
_HEAD = 1000
# Or in as many as fill this many bytes.
_HEAD_BYTES = 100_000
# But in at least this many.
_LEAST_HEAD = 20
# A separator is judged by this many rows.
_JUDGED = 50
# Its share of values is judged by this many cells of each.
_FIRST_CELLS = 30
# What it is worth to cut rows alike, even with no value in them.
_ALIKE = 0.2
# What spaces are worth, beside other separators.
_SPACES = 0.5
# Bytes are searched in pieces of this size, which keeps the masks small.
_PIECE = 1 << 22


class Row(NamedTuple):
    """A record that is not blank, from `line` to `last`, with its cells trimmed. Those that
    `missing=` names are gaps among its `cells`, but not as they are `written`."""

    line: int
    last: int
    cells: list[str]
    written: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def has_values(self) -> bool:
        return any(map(is_value, self.cells))


class Lines:
    """UTF-8 `data` by line, numbered from one as an editor does."""

    def __init__(self, data: bytes, separator: str | None, gaps: Gaps) -> None:
        self.data, self.gaps, self.first = data, gaps, 1
        codes = np.frombuffer(data, np.uint8)
        ends = [
            np.flatnonzero(codes[start : start + _PIECE] == ord("\n")).astype(np.int32) + start + 1
            for start in range(0, len(data), _PIECE)
        ]
        self.ends = np.concatenate([[0], *ends], dtype=np.int32)
        self.count = len(self.ends) - 1
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', self[1]):
            separator, self.first = separator or declared[1], 2
        fitting = max(int(np.searchsorted(self.ends, _HEAD_BYTES)), _LEAST_HEAD)
        self.head = range(self.first, min(self.count, _HEAD, fitting) + 1)
        self.separator = separator or max(";\t|, ", key=self._merit)

    def __getitem__(self, line: int) -> str:
        return self.data[self.ends[line - 1] : self.ends[line]].decode()

    def is_blank(self, line: int) -> bool:
        return not self[line].replace(self.separator, "").replace('""', "").strip()

    def rows(self, span: range, separator: str | None = None) -> Iterator[Row]:
        texts = map(self.__getitem__, span)
        reader = csv.reader(texts, delimiter=separator or self.separator, skipinitialspace=True)
        line = span.start
        try:
            for cells in reader:
                cells = [*map(trimmed, cells)]
                if reader.dialect.delimiter == " " and cells[-1:] == [""]:
                    cells.pop()
                last = span.start + reader.line_num - 1
                row = Row(line, last, self.gaps.among_cells(cells), cells)
                if row.filled:
                    yield row
                line = row.last + 1
        except csv.Error:
            raise DataError(f"a quotation mark on line {line} is never closed") from None

    def alone(self, lines: Iterable[int]) -> list[Row]:
        """The rows on single lines, but for those that may be part of a cell in quotes."""
        whole = (line for line in lines if not self[line].count('"') % 2)
        return [row for line in whole for row in self.rows(range(line, line + 1))]

    def _merit(self, separator: str) -> float:
        """A separator should cut the rows alike, and into numbers and dates."""
        try:
            rows = list(self.rows(self.head, separator))
        except DataError:
            return 0.0
        judged = rows[-_JUDGED:]
        width = usual_width(judged)
        alike = [row for row in judged if len(row.cells) == width]
        if width < 2 or (separator == " " and self._is_one_column(rows, alike)):
            return 0.0

        def share(cells: list[str]) -> float:
            return sum(len(cell) for cell in cells if is_value(cell)) / (len("".join(cells)) or 1)

        merit = sum(_ALIKE + share(row.cells[:_FIRST_CELLS]) for row in alike) / len(judged)
        return merit * (_SPACES if separator == " " else 1)

    def _is_one_column(self, rows: list[Row], alike: list[Row]) -> bool:
        """As with `13 Jan 2021` or `1 500` under one name, or with sentences."""
        valued = [row for row in alike if row.has_values]
        return (
            not valued
            or (len(alike) < min(len(rows), _JUDGED) or len(rows[0].cells) == 1)
            and all(is_value(" ".join(row.cells)) for row in valued)
        )


def usual_width(rows: list[Row]) -> int:
    """Of the rows with values, if there are any."""
    counts = Counter(len(row.cells) for row in [row for row in rows if row.has_values] or rows)
    return max(counts, key=lambda count: (counts[count], count), default=0)
