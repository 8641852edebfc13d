"""Read a table as people save it."""

from __future__ import annotations

import os
import re
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from transcribe.data.cells import Row, read_rows
from transcribe.data.columns import converted, decimal_marks, is_missing, is_value
from transcribe.errors import DataError, listing

if TYPE_CHECKING:
    import pandas as pd

_FOOTNOTE = re.compile(r"(?i)[#*(]|(source|note|data|export|generat|creat|updat)\w*\b")


def read_table(
    path: str | os.PathLike[str],
    *,
    index: str | None = None,
    header: int | bool | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Case counts, a schedule or a contact matrix from a text or .xlsx file, as a DataFrame.

    The encoding, separator, decimal mark, header and form of dates are detected. Where a file is
    ambiguous, a DataError names the line and the keyword that settles it: `header` is the number
    of the header's line, or False for none.

    `index` names the column to use as the index. The row labels of a matrix become it unasked.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', but is {decimal!r}.")
    if separator is not None and len(separator) != 1:
        raise DataError(f"separator must be one character, but is {separator!r}.")
    try:
        rows, separator = read_rows(Path(path).expanduser(), encoding, separator, sheet)
        rows = [row for row in rows if not all(map(is_missing, row.cells))]
        names, body = _header_and_body(_without_footnotes(rows), header)
        return _frame(names, body, _marks(body, decimal, separator), dayfirst, index)
    except DataError as error:
        raise DataError(f"Cannot read {path}: {error}.") from None


def _filled(row: Row) -> list[Any]:
    return [cell for cell in row.cells if cell != ""]


def _has_values(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _without_footnotes(rows: list[Row]) -> list[Row]:
    """Closing rows of text alone: set off by a gap, or beginning as notes do."""
    end = len(rows)
    while end > 1 and not is_value(_filled(rows[end - 1])[0]):
        row, first = rows[end - 1], str(_filled(rows[end - 1])[0])
        is_sentence = " " in first or ":" in first
        if _has_values(row) and not (
            is_sentence and _FOOTNOTE.match(first) and row.line > rows[end - 2].line + 1
        ):
            break
        if not is_sentence and not _FOOTNOTE.match(first):
            break
        if len(_filled(row)) > 1 and not _FOOTNOTE.match(first):
            break
        end -= 1
    return rows[:end]


def _header_and_body(
    rows: list[Row], header: int | bool | None
) -> tuple[list[Any] | None, list[Row]]:
    valued = [row for row in rows if _has_values(row)]
    if not valued:
        raise DataError("it has no rows with numbers or dates")
    counts = Counter(len(_filled(row)) for row in valued)
    width = max(counts, key=lambda count: (counts[count], count))
    # A title has fewer cells than the table; a matrix's header may lack its corner.
    first = next(
        number
        for number, row in enumerate(rows)
        if len(_filled(row)) >= width
        or (
            len(_filled(row)) == width - 1 and (width > 2 or row.cells[0] == "" or _has_values(row))
        )
    )
    if header is False:
        return None, _rectangular(rows[first:])
    if header is None:
        place = _find_header(rows, first)
    elif header is True:
        place = first
    elif (
        place := next((number for number, row in enumerate(rows) if row.line == header), None)
    ) is None:
        raise DataError(f"line {header}, given as the header, is empty or past the end")
    if place is None:
        return None, _rectangular(rows[first:])
    head, *body = _rectangular(rows[place:])
    if not body:
        raise DataError(f"it has no rows below the header on line {head.line}")
    return head.cells, body


def _find_header(rows: list[Row], first: int) -> int | None:
    """The row of names just above the values; None if the table has none."""
    advice = "Give header= the number of the header's line, or False"
    for place in range(first, min(first + 20, len(rows) - 1)):
        row, above = rows[place], rows[first:place]
        is_names = not _has_values(row) and not all(map(is_missing, row.cells[1:] or row.cells))
        if (
            is_names
            and _has_values(rows[place + 1])
            and len(_filled(row)) >= len(_filled(rows[place + 1])) - 1
        ):
            is_stacked = above and not _has_values(above[-1]) and above[-1].line == row.line - 1
            is_units = any(re.match(r"[(\[]", str(cell)) for cell in row.cells)
            if is_stacked and (is_units or 2 < len(_filled(row)) == len(_filled(above[-1]))):
                raise DataError(
                    f"lines {above[-1].line} and {row.line} both look like headers. Remove one"
                )
            if any(is_value(_filled(each)[0]) and len(_filled(each)) > 1 for each in above):
                break
            return place

    top, below = rows[first], rows[first + 1 :]
    labels = [str(row.cells[0]) for row in below]
    names_a_column = any(
        not is_value(cell)
        and not is_missing(cell)
        and any(is_value(row.cells[column]) for row in below if column < len(row.cells))
        for column, cell in enumerate(top.cells)
    )
    has_no_corner = top.cells[0] == "" and any(labels)
    if names_a_column or has_no_corner or (below and list(map(str, top.cells[1:])) == labels):
        return first
    could_be_header = len(below) == len(_filled(top)) > 2 or not is_value(_filled(top)[0])
    if could_be_header or (first and rows[first - 1].line == top.line - 1):
        raise DataError(f"it is unclear whether line {top.line} is a header or data. {advice}")
    return None


def _rectangular(rows: list[Row]) -> list[Row]:
    """Without empty columns. A row of another length means a lost or a stray separator."""
    used = [column for column, cell in enumerate(rows[0].cells) if cell != ""]
    last = used[-1] + 1 if len(rows[0].cells) > used[-1] + 1 else len(rows[0].cells)
    last = max(
        [
            last,
            *(
                len(row.cells)
                for row in rows
                if len(row.cells) == len(rows[0].cells) and row.cells[-1] != ""
            ),
        ]
    )
    for row in rows:
        if len(row.cells) < last or any(cell != "" for cell in row.cells[last:]):
            raise DataError(
                f"line {row.line} has {len(row.cells)} cells, but line {rows[0].line} has {last}. "
                "Look for a missing separator, or for one inside a number that is not in quotes"
            )
    kept = [column for column in range(last) if any(row.cells[column] != "" for row in rows)]
    return [Row(row.line, [row.cells[column] for column in kept]) for row in rows]


def _marks(body: list[Row], decimal: str | None, separator: str | None) -> set[str]:
    """The decimal marks that the file allows."""
    if decimal:
        return {decimal}
    marks = decimal_marks([cell for row in body for cell in row.cells])
    if len(marks) == 2 and separator in (",", " "):
        return {"."}
    return marks or {".", ","}


def _frame(
    names: list[Any] | None,
    body: list[Row],
    marks: set[str],
    dayfirst: bool | None,
    index: str | None,
) -> pd.DataFrame:
    import pandas as pd

    columns = list(zip(*(row.cells for row in body), strict=True))
    lines, labels = [row.line for row in body], None
    titles: list[Any] = list(range(len(columns))) if names is None else list(map(str, names))
    first = list(map(str, columns[0]))
    if re.fullmatch(r"(?i)(grand )?totals?|sum", first[-1]):
        raise DataError(f"line {lines[-1]} has {first[-1]!r}, a row of totals. Remove it")
    if names is not None and index is None:
        across, down = ([word.lower() for word in words] for words in (titles[1:], first))
        is_matrix = sorted(across) == sorted(down)
        if is_matrix and across != down:
            raise DataError(
                "the matrix's columns are not in the order of its rows. Sort them alike"
            )
        is_matrix |= (
            len(across) == len(down) > 1
            and not any(map(is_value, columns[0]))
            and all(is_value(cell) or is_missing(cell) for column in columns[1:] for cell in column)
        )
        if is_matrix or titles[0] == "":
            labels = pd.Index(
                first if is_matrix else converted("", columns[0], lines, marks, dayfirst),
                name=titles[0] or None,
            )
            titles, columns = titles[1:], columns[1:]
    for title, count in Counter(titles).items():
        if title == "" or count > 1:
            fault = (
                "a column has no name" if title == "" else f"{count} columns are named {title!r}"
            )
            raise DataError(f"{fault} in the header above line {lines[0]}")
    table = pd.DataFrame(
        {
            title: converted(title, cells, lines, marks, dayfirst)
            for title, cells in zip(titles, columns, strict=True)
        },
        index=labels,
    )
    if index is not None and index not in titles:
        raise DataError(f"it has no column {index!r}, only {listing(titles)}")
    return table if index is None else table.set_index(index)
