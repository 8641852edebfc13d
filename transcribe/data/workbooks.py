"""A workbook's sheet as delimited text, so that one reader serves both."""

from __future__ import annotations

import csv
import io
import zipfile
from typing import Any

from transcribe.data.cells import marks_shown
from transcribe.errors import DataError, listing

SEPARATOR = ";"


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
    typed = [" ".join(cell.split()) for row in rows for cell in row if isinstance(cell, str)]
    allowed = marks_shown(typed)
    is_open = len(allowed) == 2 and marks_shown(cell + "0" for cell in typed) != allowed
    mark = decimal or ("," if allowed == {","} else ".")

    def spelt(cell: Any) -> str:
        if isinstance(cell, float):
            return repr(float(cell)).replace(".", mark)
        return " ".join(str(cell).split())

    text = io.StringIO()
    csv.writer(text, delimiter=SEPARATOR).writerows(map(spelt, row) for row in rows)
    return text.getvalue().encode(), decimal if is_open else mark


def _rows(data: bytes, sheet: str | int | None) -> list[list[Any]]:
    import pandas as pd

    options = {"header": None, "dtype": object, "na_filter": False, "engine": "openpyxl"}
    try:
        sheets = pd.read_excel(io.BytesIO(data), sheet_name=None, **options)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise DataError("it is damaged, or a zip file that is not an .xlsx workbook") from None
    filled = [name for name, table in sheets.items() if not table.empty]
    if sheet is None and len(filled) > 1:
        raise DataError(f"it has the sheets {listing(filled)}. Choose one with sheet=")
    names = (
        dict(enumerate(sheets))
        | {name: name for name in sheets}
        | {None: (filled or list(sheets))[0]}
    )
    if sheet not in names:
        raise DataError(f"it has no sheet {sheet!r}, only {listing(sheets)}")
    return sheets[names[sheet]].to_numpy().tolist()
