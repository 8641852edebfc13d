"""Where the table is among a file's titles and notes."""

from __future__ import annotations

import re
from collections import Counter
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from transcribe.data.cells import Kind, is_value, kind_of
from transcribe.data.lines import Lines, Row, usual_width
from transcribe.errors import DataError

# Rows from all over a long file join its head, in showing what each column holds.
_SPREAD = 200
# Notes are looked for in this many closing lines.
_MOST_NOTES = 200
_NOTE = re.compile(
    r"(?i)# |#$|[*†©]|\(.* .*\)$|(source|note|data|export|generat|creat|updat|last updat)[\w ]*:"
)
_COUNTS = (Kind.NUMBER, Kind.CODE, Kind.CENSORED, Kind.DECORATED)
HEADER_ADVICE = "Give header= the number of the header's line, or False"
FOOTER_ADVICE = "If the table ends above it, give footer={}"


class Outline(NamedTuple):
    """The `header` if there is one, the lines of the `body`, and a `sample` of its rows. Each row
    has at least `width` cells, and nothing in any further ones."""

    header: Row | None
    body: range
    width: int
    sample: list[Row]


class _Shape:
    """What the rows of a table look like: which columns are `used`, and which hold values."""

    def __init__(self, rows: list[Row]) -> None:
        self.width = usual_width(rows)
        alike = [row for row in rows if len(row.cells) == self.width]
        columns = zip(
            *(row.cells for row in [r for r in alike if r.has_values] or alike), strict=True
        )
        self.used: list[int] = []
        self.kinds: dict[int, Kind] = {}
        for index, cells in enumerate(columns):
            self.used += [index] * any(cells)
            kinds = Counter(_broad_kind(cell) for cell in cells)
            kind = max((Kind.NUMBER, Kind.DATE), key=kinds.__getitem__)
            if kinds[kind] and kinds[kind] >= kinds[Kind.TEXT]:
                self.kinds[index] = kind

    def spans(self, row: Row) -> bool:
        return len(row.cells) > self.used[-1]

    def fits(self, row: Row) -> bool:
        """Whether it has a value, or a gap, wherever the others have values."""
        return self.spans(row) and all(
            _broad_kind(row.cells[index]) in (kind, Kind.MISSING, Kind.BAND)
            for index, kind in self.kinds.items()
        )

    def names_columns(self, row: Row) -> bool:
        """A matrix's header may lack its corner, and R's lacks one over the row names."""
        if not self.kinds:
            return len(row.filled) >= len(self.used) - (not row.cells[0])
        least = len(self.used) - (len(self.used) > 2 or not row.cells[0])
        has_bands = any(kind_of(cell) is Kind.BAND for cell in row.cells[1:])
        return len(row.filled) >= least and (not self.fits(row) or has_bands and not row.has_values)


def _broad_kind(cell: str) -> Kind:
    return Kind.NUMBER if (kind := kind_of(cell)) in _COUNTS else kind


def outline(lines: Lines, header: int | bool | None, footer: int | bool | None) -> Outline:
    end = lines.count + 1 if isinstance(footer, bool) or footer is None else footer
    rows = _head(lines, header, end)
    beyond = np.linspace(rows[-1].last + 1, end - 1, _SPREAD * (rows[-1].last + 1 < end), dtype=int)
    spread = lines.alone(np.unique(beyond)[: len(lines.head)].tolist())
    is_given = header is not None and not isinstance(header, bool)
    shape = _Shape([row for row in rows[is_given:] + spread if not _is_comment(row)] or rows)
    if header is False:
        head, first = None, _first_of_shape(rows, shape)
    elif header is True:
        head = first = _first_of_shape(rows, shape)
    else:
        head, first = (rows[0], rows[0]) if is_given else _find_header(lines, rows, shape)
    start = head.last + 1 if head else first.line
    if footer is None or footer is True:
        end = _first_note(lines, range(start, end), shape)
    sample = [row for row in rows if start <= row.line < end]
    sample += [row for row in spread if row.line < end and len(row.cells) == shape.width]
    if head:
        head = _with_names_in_place(lines, head, sample)
    top = head or first
    named = max(index for index, cell in enumerate(top.cells) if cell)
    used = [index for index in shape.used if index < len(top.cells)]
    return Outline(head, range(start, end), 1 + max([named, *used]), sample)


def _head(lines: Lines, header: int | bool | None, end: int) -> list[Row]:
    if header is None or isinstance(header, bool):
        # Titles and blank lines may fill the head of a file, and many lines may be one cell.
        span, is_given = range(lines.first, end), False
    else:
        span, is_given = range(header, end), True
    rows: list[Row] = []
    for row in lines.rows(span):
        if len(rows) >= len(lines.head):
            break
        rows.append(row)
    if is_given and (not rows or rows[0].line != header):
        raise DataError(f"line {header}, given as the header, is empty or past the end")
    if not rows:
        raise DataError("it has no rows with numbers or dates")
    return rows


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("# ") or row.cells[0] == "#"


def _first_of_shape(rows: list[Row], shape: _Shape) -> Row:
    def belongs(row: Row) -> bool:
        return shape.fits(row) or shape.names_columns(row) and not _is_comment(row)

    return next(filter(belongs, rows), rows[0])


def _find_header(lines: Lines, rows: list[Row], shape: _Shape) -> tuple[Row | None, Row]:
    """The row of names, or None; and the table's first row."""

    def is_data(row: Row) -> bool:
        return (
            row.has_values
            and (shape.fits(row) or is_value(row.filled[0]))
            and bool(len(row.filled) > 1 or shape.fits(row))
            and not _is_comment(row)
        )

    above = list(takewhile(lambda row: not is_data(row), rows))
    names = [
        row for row in above if shape.names_columns(row) or _lacks_row_names(lines, row, shape)
    ]
    if names and not shape.kinds:
        return names[0], names[0]
    if names:
        if len(names) > 1 and _is_stacked(lines, *names[-2:]):
            raise DataError(
                f"lines {names[-2].line} and {names[-1].line} both look like headers. "
                + HEADER_ADVICE
            )
        return names[-1], names[-1]
    if len(above) == len(rows):
        raise DataError("it has no rows with numbers or dates")

    top, below = rows[len(above)], rows[len(above) + 1 :]
    labels = [row.cells[0] for row in below]
    has_no_corner = top.cells[0] == "" and any(labels)
    if has_no_corner or (below and top.cells[1:] == labels) or not shape.fits(top) and below:
        return top, top
    if not is_value(top.filled[0]):
        # Labelled facts, such as `Year,2021`, may stand apart above the header.
        facts = [top, *takewhile(lambda row: not is_value(row.filled[0]) and row.has_values, below)]
        rest = below[len(facts) - 1 :]
        if rest and rest[0].line > facts[-1].last + 1 and shape.names_columns(rest[0]):
            return rest[0], rest[0]
    is_square = len(below) == len(top.filled) > 2
    is_under_words = above and above[-1].last == top.line - 1 and not _is_comment(above[-1])
    is_under_words = is_under_words and not shape.fits(above[-1])
    if is_square or is_under_words or not is_value(top.filled[0]):
        raise DataError(
            f"it is unclear whether line {top.line} is a header or data. {HEADER_ADVICE}"
        )
    return None, _first_of_shape(rows, shape)


def _is_stacked(lines: Lines, upper: Row, lower: Row) -> bool:
    """Whether the upper row is as likely a header as a title that happens to have commas."""
    spaced = lines.separator + " "
    is_prose = spaced in lines[upper.line] and spaced not in lines[lower.line]
    is_prose |= lines.separator == " " and len(upper.cells) != len(lower.cells)
    is_note = _NOTE.match(upper.filled[0]) or upper.filled[0].endswith(":")
    if is_prose or is_note or len(upper.filled) + (not upper.cells[0]) < len(lower.filled):
        return False
    # A row with some values may be data with a faulty cell, and so must not displace a header.
    return lower.has_values or (upper.last + 1 == lower.line and not upper.has_values)


def _lacks_row_names(lines: Lines, row: Row, shape: _Shape) -> bool:
    return len(row.cells) == shape.width - 1 and lines[row.line].startswith('"')


def _with_names_in_place(lines: Lines, head: Row, sample: list[Row]) -> Row:
    """Without the mark that NumPy puts before a header, and with a corner over R's row names."""
    cells = head.cells
    if _is_comment(head) and cells[0] != "#" and not cells[0].startswith("# of "):
        cells = [cells[0].removeprefix("# "), *cells[1:]]
    elif cells[0] == "#" and usual_width(sample) == len(cells) - 1:
        cells = cells[1:]
    if sample and all(
        len(row.cells) == len(cells) + 1
        and row.cells[-1]
        and (lines[row.line].startswith('"') or kind_of(row.cells[0]) in (Kind.TEXT, Kind.BAND))
        and (lines[row.line].startswith('"') or lines.separator != ",")
        for row in sample
    ):
        cells = ["", *cells]
    return head._replace(cells=cells)


def _first_note(lines: Lines, body: range, shape: _Shape) -> int:
    """The line at which closing notes begin, or the body's end."""
    closing: list[Row] = []
    for line in reversed(body):
        if lines.is_blank(line):
            continue
        rows = lines.alone([line])
        if not rows or len(closing) > _MOST_NOTES or _is_surely_data(rows[0], shape):
            break
        closing.insert(0, rows[0])

    first = None
    for row in closing:
        words, is_apart = row.filled[0], first is not None or lines.is_blank(row.line - 1)
        is_sentence = (" " in words or ":" in words) and not words[0].isdigit()
        is_sentence |= lines.separator == " " and not shape.spans(row) and len(row.cells) > 1
        if _NOTE.match(words) or _NOTE.match(lines[row.line]):
            is_note = True
        elif shape.fits(row):
            if is_apart and first is None and is_sentence and len(row.filled) == 1:
                raise DataError(
                    f"it is unclear whether line {row.line} is a note or a row without values. "
                    f"{FOOTER_ADVICE.format(row.line)}; or else footer=False"
                )
            is_note = first is not None
        else:
            is_alone = len(row.filled) == 1 or not shape.spans(row)
            has_labels = shape.used[0] not in shape.kinds
            is_note = is_apart and (is_sentence or not row.has_values)
            is_note |= is_sentence and is_alone and not has_labels and len(shape.used) > 1
        first = (first or row.line) if is_note else None
    return first or body.stop


def _is_surely_data(row: Row, shape: _Shape) -> bool:
    return is_value(row.filled[0]) or (shape.fits(row) and row.has_values)
