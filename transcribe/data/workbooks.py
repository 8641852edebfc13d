"""A workbook's sheet as delimited text, so that one reader serves both."""

from __future__ import annotations

import contextlib
import csv
import io
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from transcribe.data.cells import UNSAVED, marks_shown, trimmed
from transcribe.data.formulas import unsaved_cells
from transcribe.errors import DataError, listing

SEPARATOR = ";"
# What unpacking and parsing raise for a faulty workbook.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    LookupError,
    ValueError,
    OSError,
    SyntaxError,
    StopIteration,
)


def unpacked_size(data: bytes) -> int:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return sum(each.file_size for each in archive.infolist())
    except zipfile.BadZipFile:
        return len(data)


def sheet_as_text(
    data: bytes, sheet: str | int | None, decimal: str | None
) -> tuple[bytes, str | None]:
    """A line for each row, and the decimal mark unless numbers typed as text leave it open."""
    rows = _rows(data, sheet)
    typed = [trimmed(cell) for row in rows for cell in row if isinstance(cell, str)]
    allowed = marks_shown(typed)
    is_open = len(allowed) == 2 and marks_shown(cell + "0" for cell in typed) != allowed
    mark = decimal or ("," if allowed == {","} else ".")

    def spelt(cell: Any) -> str:
        if isinstance(cell, float):
            return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", mark)
        return "" if cell is None else trimmed(str(cell))

    text = io.StringIO()
    csv.writer(text, delimiter=SEPARATOR).writerows(map(spelt, row) for row in rows)
    return text.getvalue().encode(), decimal if is_open else mark


def _rows(data: bytes, sheet: str | int | None) -> list[list[Any]]:
    """All of one length, with each error as the sheet shows it."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        with contextlib.closing(book), zipfile.ZipFile(io.BytesIO(data)) as archive:
            name = _chosen({each.title: each for each in book.worksheets}, sheet)
            rows, unsaved = [*_filled_parts(book[name])], unsaved_cells(archive, name)
    except DataError:
        raise
    except _DAMAGE:
        raise DataError("it is damaged, or a zip file that is not an .xlsx workbook") from None
    width = max([0, *map(len, rows), *(column for _, column in unsaved)])
    rows += [[] for _ in range(len(rows), max([0, *(row for row, _ in unsaved)]))]
    for row, column in unsaved:
        cells = rows[row - 1]
        cells += [None] * (column - len(cells))
        cells[column - 1] = UNSAVED
    while rows and not rows[-1]:
        rows.pop()
    return [row + [None] * (width - len(row)) for row in rows]


def _chosen(sheets: dict[str, Any], sheet: str | int | None) -> str:
    if sheet is None:
        filled = [name for name, each in sheets.items() if any(_filled_parts(each))]
        if len(filled) > 1:
            raise DataError(f"it has the sheets {listing(filled)}. Choose one with sheet=")
        return (filled or list(sheets))[0]
    for place, name in enumerate(sheets):
        if sheet in (place, name):
            return name
    raise DataError(f"it has no sheet {sheet!r}, only {listing(sheets)}")


def _filled_parts(sheet: Any) -> Iterator[list[Any]]:
    """Each row, up to its last value."""
    # Some programs record a wrong size, at which openpyxl would stop.
    sheet.reset_dimensions()
    for cells in sheet.iter_rows(values_only=True):
        row = list(cells)
        while row and row[-1] in (None, ""):
            row.pop()
        yield row
