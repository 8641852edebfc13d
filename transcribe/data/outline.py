"""Where the table is among a file's titles and notes."""

from __future__ import annotations

from collections import Counter
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from transcribe.data.cells import Kind, is_value, kind_of
from transcribe.data.endings import NOTE, Ending, ending
from transcribe.data.gaps import MARK
from transcribe.data.lines import Lines, Row, usual_width
from transcribe.data.shape import Shape
from transcribe.errors import DataError

# Rows from all over a long file join its head, in showing what each column holds.
_SPREAD = 200
HEADER_ADVICE = "Give header= the number of the header's line, or False"


class Outline(NamedTuple):
    """The `header` if there is one, the lines of the `body`, and a `sample` of its rows. Each row
    has at least `width` cells, and nothing in any further ones."""

    header: Row | None
    body: range
    width: int
    sample: list[Row]
    ending: Ending


def outline(lines: Lines, header: int | bool | None, footer: int | bool | None) -> Outline:
    end = lines.count + 1 if isinstance(footer, bool) or footer is None else footer
    rows = _head(lines, header, end)
    beyond = np.linspace(rows[-1].last + 1, end - 1, _SPREAD * (rows[-1].last + 1 < end), dtype=int)
    spread = lines.alone(np.unique(beyond)[: len(lines.head)].tolist())
    is_given = header is not None and not isinstance(header, bool)
    shape = Shape([row for row in rows[is_given:] + spread if not _is_comment(row)] or rows)
    if header is False:
        head, first = None, _first_of_shape(rows, shape)
    elif header is True:
        head = first = _first_of_shape(rows, shape)
    else:
        head, first = (rows[0], rows[0]) if is_given else _find_header(lines, rows, shape)
    start = head.last + 1 if head else first.line
    sample = [row for row in rows if row.line >= start]
    sample += [row for row in spread if len(row.cells) == shape.width]
    end_of_table = ending(lines, range(start, end), shape, sample, footer)
    sample = [row for row in sample if row.line < end_of_table.stop]
    if head:
        head = _with_names_in_place(lines, head._replace(cells=head.written), sample)
    top = head or first
    named = max(index for index, cell in enumerate(top.cells) if cell)
    used = [index for index in shape.used if index < len(top.cells)]
    return Outline(
        head, range(start, end_of_table.stop), 1 + max([named, *used]), sample, end_of_table
    )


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


def _first_of_shape(rows: list[Row], shape: Shape) -> Row:
    def belongs(row: Row) -> bool:
        strays = shape.strays(row)
        if len(row.filled) > 1 and strays and all(shape.recurs(each, row) for each in strays):
            return True
        return shape.fits(row) or shape.names_columns(row) and not _is_comment(row)

    return next(filter(belongs, rows), rows[0])


def _find_header(lines: Lines, rows: list[Row], shape: Shape) -> tuple[Row | None, Row]:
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
    if names := _without_rows_of_gaps(lines, names, shape):
        if len(names) > 1 and _is_stacked(lines, *names[-2:]):
            advice, strays = HEADER_ADVICE, shape.strays(names[-1])
            if len(set(strays)) == 1:
                advice += f". If {strays[0]!r} marks a gap, give {lines.gaps.keyword(*strays)}"
            raise DataError(
                f"lines {names[-2].line} and {names[-1].line} both look like headers. {advice}"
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


def _without_rows_of_gaps(lines: Lines, names: list[Row], shape: Shape) -> list[Row]:
    """A row of data looks like a header if it has words, such as X, for its gaps."""
    counts = Counter(word for row in names[1:] for word in shape.strays(row))
    while len(names) > 1:
        upper, lower = names[-2:]
        # A heading over groups of columns leaves some blank, which a header does not.
        is_under_header = len(upper.filled) >= len(lower.filled) and _is_stacked(
            lines, upper, lower
        )
        are_gaps = [
            shape.recurs(word, lower)
            or (MARK.fullmatch(word) and (counts[word] > 1 or is_under_header and lower.has_values))
            for word in shape.strays(lower)
        ]
        if not are_gaps or not all(are_gaps):
            break
        names = names[:-1]
    return names


def _is_stacked(lines: Lines, upper: Row, lower: Row) -> bool:
    """Whether the upper row is as likely a header as a title that happens to have commas."""
    spaced = lines.separator + " "
    is_prose = spaced in lines[upper.line] and spaced not in lines[lower.line]
    is_prose |= lines.separator == " " and len(upper.cells) != len(lower.cells)
    is_note = NOTE.match(upper.filled[0]) or upper.filled[0].endswith(":")
    if is_prose or is_note or len(upper.filled) + (not upper.cells[0]) < len(lower.filled):
        return False
    # A row with some values may be data with a faulty cell, and so must not displace a header.
    return lower.has_values or (upper.last + 1 == lower.line and not upper.has_values)


def _lacks_row_names(lines: Lines, row: Row, shape: Shape) -> bool:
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
