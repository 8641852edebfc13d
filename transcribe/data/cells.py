"""From a file to rows of cells: its encoding, and its separator or sheet."""

from __future__ import annotations

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from transcribe.errors import DataError, listing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What text in another code page looks like when it is read as Windows-1252.
_GARBLED = re.compile(
    r"[^\x00-\x7f\xa0]{3}|[A-Za-z][‚ƒ„…†‡ˆ‰‹“”•˜™›¡-¬®-±³-¿×÷ŽŠŒŸ][a-z]|[a-z][À-Þ]|[a-z][‚ƒ„†‡ˆ‰Ž]"
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class Row(NamedTuple):
    """A row that is not empty. Cells are trimmed text, or a spreadsheet's numbers and dates."""

    line: int
    cells: list[Any]


def read_rows(
    path: Path, encoding: str | None, separator: str | None, sheet: str | int | None
) -> tuple[list[Row], str | None]:
    """The rows, and the separator if the file is text."""
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("it is an old .xls or an encrypted workbook. Save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return _sheet_rows(data, sheet), None
    text = _decoded(data, encoding).translate(_INVISIBLE)
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*(?=\r|\n)', text):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or _separator(text)
    return _text_rows(text, separator, strict=True), separator


def _decoded(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(b"\0") > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(b"\0") > data[::2].count(b"\0") else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise DataError(
                f"it cannot be read as {encoding} ({error}). Give the right encoding="
            ) from None
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text and (odd := re.search("\ufffd", text) or _GARBLED.search(text)):
            line = text.count("\n", 0, odd.start()) + 1
            raise DataError(
                f"line {line} is neither UTF-8 nor plausible Windows-1252. Give its code page, "
                "as in encoding='cp1251', or save it as UTF-8"
            ) from None
    if "\0" in text:
        raise DataError("it is not text. Expected a CSV or an .xlsx file")
    return text


def _separator(text: str) -> str:
    """The one that splits most rows alike. A comma must do better, as it may be a decimal mark."""

    def score(separator: str) -> float:
        rows = _text_rows(text, separator, strict=False)
        counts = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        if not counts:
            return 0.0
        return max(counts.values()) / len(rows) * (0.7 if separator == "," else 1.0)

    best = max(";\t|,", key=score)
    return best if score(best) > 0 or score(" ") < 1 else " "


def _text_rows(text: str, separator: str, strict: bool) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if strict and reader.line_num - line > 2:
                raise DataError(f"a quotation mark on line {line} is never closed")
            trimmed = [" ".join(cell.split()) for cell in cells]
            if any(trimmed) and not trimmed[0].startswith("# "):
                rows.append(Row(line, trimmed))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {line} is not valid CSV ({error})") from None
    return rows


def _sheet_rows(data: bytes, sheet: str | int | None) -> list[Row]:
    import pandas as pd

    try:
        sheets = pd.read_excel(
            io.BytesIO(data),
            sheet_name=None,
            header=None,
            dtype=object,
            na_filter=False,
            engine="openpyxl",
        )
    except (zipfile.BadZipFile, KeyError, ValueError, OSError):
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

    def trimmed(cell: Any) -> Any:
        return " ".join(cell.translate(_INVISIBLE).split()) if isinstance(cell, str) else cell

    rows = [
        Row(line, list(map(trimmed, cells)))
        for line, cells in enumerate(sheets[names[sheet]].to_numpy(), 1)
    ]
    return [row for row in rows if any(cell != "" for cell in row.cells)]
