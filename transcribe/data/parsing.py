"""A table's body, as pandas parses it.

Pandas pads a short line without a word, and takes 08123 for a number. So on their way to it, each
line gets one more cell that marks its end, and each leading zero is disguised.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.data.cells import MISSING, Kind, is_value, kind_of
from transcribe.data.encodings import END, ZERO
from transcribe.data.lines import Lines
from transcribe.data.outline import Outline
from transcribe.errors import DataError

# Rows are read in blocks of about this many cells.
_CELLS_AT_ONCE = 500_000
# And bytes in blocks of this many.
_BYTES_AT_ONCE = 100_000
# A column has few repeats if this many cells from all over it have none.
_SAMPLE = 2000
# It has many if no more than this share of the rows in its outline differ.
_REPEATING = 0.6
_GAPS = [END, *{case for each in MISSING for case in (each, each.upper(), each.title())}, "NaN"]
# Stands in for a separator of more than one byte.
_UNIT_SEPARATOR = "\x1f"
# Stands in for a decimal mark that is not yet known.
_NO_MARK = "\x1e"


class Words(NamedTuple):
    """A column as its `distinct` cells, which seldom repeat, and each row's number among them."""

    distinct: list[str]
    codes: Array

    def rows(self, is_kept: Array) -> Words:
        codes = self.codes[is_kept]
        is_used = np.bincount(codes, minlength=len(self.distinct)) > 0
        distinct = np.array(self.distinct, dtype=object)[is_used].tolist()
        return Words(distinct, (np.cumsum(is_used, dtype=codes.dtype) - 1)[codes])

    def each(self, values: Any) -> Array:
        """From a value for each distinct cell to one for each row."""
        return np.asarray(values)[self.codes]


class Body(NamedTuple):
    """Each column is numbers, or words that have yet to be understood. `lines` has each row's, and
    `is_empty` marks those that have separators and nothing else."""

    columns: list[Array | Words]
    lines: Array
    is_empty: Array


def parse(lines: Lines, outline: Outline, numeric: set[int], decimal: str | None) -> Body:
    """Columns that were expected to be `numeric` and are not come back as words too."""
    from pandas.errors import ParserError

    if not outline.body:
        raise DataError("it has no rows with numbers or dates")
    widest = max([outline.width, *(len(row.cells) for row in outline.sample)])
    try:
        cells, is_whole = _columns(lines, outline, widest, numeric, decimal)
    except ParserError:
        widest = _check_rows(lines, outline, outline.body)
        try:
            cells, is_whole = _columns(lines, outline, widest, numeric, decimal)
        except ParserError:
            *_, last = lines.rows(outline.body)
            raise DataError(f"a quotation mark on line {last.line} is never closed") from None

    words = [each for each in cells if isinstance(each, Words)]
    starts = np.arange(outline.body.start, outline.body.start + len(is_whole), dtype=np.int32)
    if len(starts) < len(outline.body):
        more = sum(each.each([cell.count("\n") for cell in each.distinct]) for each in words)
        starts += np.cumsum(more) - more
        for each in words:
            _check_quotes(each, starts, lines.separator, outline.width)
    columns = [_cleaned(each, lines) if isinstance(each, Words) else each for each in cells]

    is_empty = np.ones(len(starts), dtype=bool)
    for column in columns:
        is_empty &= (
            column.each(np.array(column.distinct, dtype=object) == "")
            if isinstance(column, Words)
            else np.isnan(column)
        )
    is_kept = (np.diff(lines.ends) > 1)[starts - 1]
    for row in np.flatnonzero(is_kept & (is_empty | ~is_whole)).tolist():
        line = int(starts[row])
        is_empty[row] = lines.is_blank(line)
        if is_empty[row]:
            is_kept[row] = is_whole[row] and bool(lines[line].replace(" ", "").strip("\xa0\n"))
        elif not is_whole[row]:
            stop = starts[row + 1] if row + 1 < len(starts) else outline.body.stop
            _check_rows(lines, outline, range(line, stop))
            is_kept[row] = not _is_remark(lines[line].lstrip().split(lines.separator)[0].strip())
    return without(Body(columns, starts, is_empty), ~is_kept)


def without(body: Body, is_dropped: Array) -> Body:
    if not is_dropped.any():
        return body
    kept = ~is_dropped
    columns = [each.rows(kept) if isinstance(each, Words) else each[kept] for each in body.columns]
    return Body(columns, body.lines[kept], body.is_empty[kept])


def _columns(
    lines: Lines, outline: Outline, widest: int, numeric: set[int], decimal: str | None
) -> tuple[list[Array | Words], Array]:
    """The columns, and whether each row ends where it should."""
    parts: list[list[Any]] = [[] for _ in range(outline.width)]
    is_whole, failed = [np.zeros(0, dtype=bool)], set()
    types = {
        index: "category" if _repeats(outline, index) else object
        for index in range(widest + 1)
        if index not in numeric
    }
    for chunk in _chunks(lines, outline.body, numeric, types, decimal):
        columns = [column for _, column in chunk.items()]
        failed |= {index for index in numeric if columns[index].dtype.kind not in "if"}
        for index, part in enumerate(parts if not failed else ()):
            part.append(columns[index].to_numpy() if index in numeric else _coded(columns[index]))
        is_end, is_gap = (
            np.array([each == mark for each in columns[outline.width :]]) for mark in (END, "")
        )
        is_whole.append(is_end.any(axis=0) & (is_end | is_gap).all(axis=0))
    if failed:
        parts.clear()
        return _columns(lines, outline, widest, numeric - failed, decimal)
    joins = [np.concatenate if index in numeric else _joined for index in range(outline.width)]
    return [join(parts.pop(0)) for join in joins], np.concatenate(is_whole)


def _repeats(outline: Outline, index: int) -> bool:
    """Then pandas reads the column quickest as categories. Those past the last have only marks."""
    cells = [
        row.cells[index] for row in outline.sample if index < min(len(row.cells), outline.width)
    ]
    return len(set(cells)) <= _REPEATING * len(cells)


def _coded(column: Any) -> tuple[Array, Array]:
    """A code for each cell, and the cell of each code."""
    if column.dtype == object:
        return _factorised(column.to_numpy())
    return column.cat.codes.to_numpy(), column.cat.categories.to_numpy(dtype=object)


def _factorised(cells: Array) -> tuple[Array, Array]:
    import pandas as pd

    sample = cells[np.unique(np.random.default_rng(0).integers(len(cells), size=_SAMPLE))]
    if len(set(sample)) == len(sample):
        # Looking for repeats would take as long as the parsing, and find few.
        return np.arange(len(cells), dtype=np.int32), cells
    codes, distinct = pd.factorize(cells)
    return codes.astype(np.int32), distinct


def _joined(parts: list[tuple[Array, Array]]) -> Words:
    merged, distinct = _factorised(np.concatenate([cells for _, cells in parts]))
    firsts = np.cumsum([0, *(len(cells) for _, cells in parts)]).tolist()
    codes = [merged[first:][codes] for first, (codes, _) in zip(firsts, parts, strict=False)]
    return Words(distinct.tolist(), np.concatenate(codes))


def _chunks(
    lines: Lines, body: range, numeric: set[int], types: dict[int, Any], decimal: str | None
) -> Iterator[Any]:
    import pandas as pd

    count = len(numeric) + len(types)
    # Numbers are left out, since pandas would match them by value under its own decimal mark.
    gaps = [*_GAPS, *(each for each in lines.gaps.words if kind_of(each) is not Kind.NUMBER)]
    # Before 3.1 pandas drops digits unless told not to. Since then it warns if it is told.
    is_exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    with pd.read_csv(
        _Marked(lines, body),
        sep=_parsed_separator(lines),
        header=None,
        names=range(count),
        dtype=types,
        na_values=dict.fromkeys(numeric, gaps),
        keep_default_na=False,
        decimal=decimal or _NO_MARK,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        chunksize=_CELLS_AT_ONCE // count + 1,
        **({} if is_exact else {"float_precision": "round_trip"}),
    ) as chunks:
        yield from chunks


def _parsed_separator(lines: Lines) -> str:
    return lines.separator if lines.separator.isascii() else _UNIT_SEPARATOR


class _Marked(io.RawIOBase):
    """The lines of a body with their marks, as a file."""

    def __init__(self, lines: Lines, body: range) -> None:
        self._lines, self._next, self._last = lines, body.start - 1, body.stop - 1
        self._separator = _parsed_separator(lines).encode()
        self._opens_cell = np.isin(np.arange(256), list(b'\n "' + self._separator))
        self._ready = np.zeros(0, np.uint8)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any, /) -> int:
        if not len(self._ready):
            self._ready = self._marked_lines()
        piece, self._ready = np.split(self._ready, [len(buffer)])
        buffer[: len(piece)] = piece.data
        return len(piece)

    def _marked_lines(self) -> Array:
        ends, first = self._lines.ends, self._next
        self._next = min(int(ends.searchsorted(np.int32(ends[first] + _BYTES_AT_ONCE))), self._last)
        piece = self._lines.data[ends[first] : ends[self._next]]
        piece = piece.replace(self._lines.separator.encode(), self._separator)
        marked = bytearray(b"\n" + piece.replace(b"\n", self._separator + END.encode() + b"\n"))
        codes = np.frombuffer(marked, np.uint8)
        is_digit = codes - ord("0") < 10
        zeros = np.flatnonzero((codes[1:-1] == ord("0")) & is_digit[2:] & ~is_digit[:-2])
        codes[1 + zeros[self._opens_cell[codes[zeros]]]] = ord(ZERO)
        return codes[1:]


def _cleaned(words: Words, lines: Lines) -> Words:
    """Without the marks, and with single spaces."""
    separator = _parsed_separator(lines)
    for first in range(0, len(words.distinct), _CELLS_AT_ONCE):
        part = slice(first, first + _CELLS_AT_ONCE)
        text = "|".join(["", *words.distinct[part], ""])
        if not text.isprintable() or any(each in text for each in ("  ", " |", "| ")):
            text = "\0".join(words.distinct[part]).replace(separator + END, "").replace(END, "")
            text = " ".join(text.replace(separator, lines.separator).replace(ZERO, "0").split())
            words.distinct[part] = text.replace(" \0", "\0").replace("\0 ", "\0").split("\0")
    return words


def _check_rows(lines: Lines, outline: Outline, span: range) -> int:
    """The most cells in a row. One of another shape means a lost or a stray separator."""
    widest, top = outline.width, outline.header.line if outline.header else outline.body.start
    for row in lines.rows(span):
        widest = max(widest, len(row.cells))
        if len(row.cells) >= outline.width and not any(row.cells[outline.width :]):
            continue
        if _is_remark(row.written[0]):
            continue
        if row.last > row.line:
            raise DataError(f"a quotation mark on line {row.line} is never closed")
        raise DataError(
            f"line {row.line} has {len(row.cells)} cells, but line {top} has {outline.width}. Look "
            "for a missing separator, or for one inside a number that is not in quotes"
            + outline.ending.advice(row.line)
        )
    return widest


def _is_remark(cell: str) -> bool:
    """Not #REF! or #N/A, which open a row of data."""
    return cell.startswith("#") and kind_of(cell) is Kind.TEXT


def _check_quotes(words: Words, starts: Array, separator: str, width: int) -> None:
    """Two stray quotation marks in one column make a single cell of all the rows between them."""
    for code, cell in enumerate(words.distinct):
        if "\n" in cell and cell.count(separator) == width * cell.count("\n"):
            inner = cell.replace(ZERO, "0").replace("\n", separator).split(separator)[1:]
            if any(map(is_value, inner)):
                line = starts[np.argmax(words.codes == code)]
                raise DataError(f"a quotation mark on line {line} is never closed")
