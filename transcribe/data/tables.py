"""Read a table as people save it."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe.arrays import Array
from transcribe.data import workbooks
from transcribe.data.calendars import DATE_NAME
from transcribe.data.cells import Kind, decimal_marks, is_value, kind_of, marks_shown, shapes
from transcribe.data.columns import CENSORED, TIME_NAME, Column, Conventions, whole_if_possible
from transcribe.data.encodings import as_utf8
from transcribe.data.lines import Lines
from transcribe.data.outline import FOOTER_ADVICE, Outline, outline
from transcribe.data.parsing import Body, Words, parse, without
from transcribe.errors import DataError, listing
from transcribe.host import quiet

if TYPE_CHECKING:
    import pandas as pd

# A table takes up to six times its size in memory while it is read.
MOST_BYTES = 500_000_000
_TOTALS = re.compile(r"(?i)(grand )?totals?|sum")
_PLAIN = re.compile(r"[-+]?(0|1+)?([.,]1*)?([eE][-+]?1+)?")


@quiet
def read_table(
    path: str | os.PathLike[str],
    *,
    index: str | None = None,
    header: int | bool | None = None,
    footer: int | bool | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    weeks: bool | None = None,
    censored: str | None = None,
    text: str | Collection[Any] = (),
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Case counts, a schedule or a contact matrix from a text or .xlsx file, as a DataFrame.

    A line in the table's shape is data and is never dropped. Only blank lines, and titles and notes
    outside the table, are skipped. Where a file is ambiguous, a DataError names the line and the
    keyword that settles it.

    index: the column to use as the index. The row labels of a matrix become it unasked.
    header, footer: the number of the header's line, and of the first line after the table; or
        False for none.
    weeks: whether 2021-03 is a week, and not a month.
    censored: what a count such as <5 means: "missing", "zero", "half" or "limit".
    text: columns to leave as they are written.
    """
    _check_keywords(header, footer, decimal, censored, separator)
    try:
        lines, decimal = _lines(Path(path).expanduser(), encoding, separator, sheet, decimal)
        found = outline(lines, header, footer)
        names: list[Any] = [*found.header.cells] if found.header else [*range(found.width)]
        names, as_text = names[: found.width], [text] if isinstance(text, str) else list(text)
        for name in [*as_text, *[index] * (index is not None)]:
            if name not in names:
                raise DataError(f"it has no column {name!r}, only {listing(names)}")
        decimal = decimal or _decimal_mark(found, lines.separator)
        numeric = _plain_columns(found, names, decimal) - set(map(names.index, as_text))
        body = parse(lines, found, numeric, decimal)
        del lines
        names, body = _without_padding(names, body, found, index)
        if footer is None:
            _refuse_totals(body)
        conventions = Conventions(set(decimal or ".,"), dayfirst, weeks, censored)
        table = _frame(
            names, body, conventions, as_text, found.header is not None and index is None
        )
    except DataError as error:
        raise DataError(f"Cannot read {path}: {error}.") from None
    return table if index is None else table.set_index(index)


def _check_keywords(
    header: Any, footer: Any, decimal: str | None, censored: str | None, separator: str | None
) -> None:
    for name, line in {"header": header, "footer": footer}.items():
        if not isinstance(line, bool | None) and (
            not isinstance(line, int | np.integer) or line < 1
        ):
            raise DataError(f"{name} must be a line's number, from 1, or False, but is {line!r}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', but is {decimal!r}.")
    if censored not in (None, *CENSORED):
        raise DataError(f"censored must be one of {listing(CENSORED)}, but is {censored!r}.")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise DataError(f"separator must be one character within a line, but is {separator!r}.")


def _lines(
    path: Path,
    encoding: str | None,
    separator: str | None,
    sheet: str | int | None,
    decimal: str | None,
) -> tuple[Lines, str | None]:
    """The file as text, and its decimal mark if that is known."""

    def check_size(size: int) -> None:
        if size > MOST_BYTES:
            raise DataError(
                f"it holds over {MOST_BYTES // 10**6} MB, which is the limit. Cut it down to the "
                "rows that you need, or use pandas.read_csv with chunksize="
            )

    check_size(path.stat().st_size)
    with path.open("rb") as file:
        data = file.read() if path.is_file() else file.read(MOST_BYTES + 1)
    check_size(len(data))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("it is an old .xls or an encrypted workbook. Save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        check_size(workbooks.unpacked_size(data))
        data, decimal = workbooks.sheet_as_text(data, sheet, decimal)
        encoding, separator = "utf-8", workbooks.SEPARATOR
    return Lines(as_utf8(data, encoding), separator), decimal


def _decimal_mark(found: Outline, separator: str) -> str | None:
    """None if the sample leaves it to the other rows."""
    numbers = set(shapes([cell for row in found.sample for cell in row.cells]))
    numbers = {each for each in numbers if kind_of(each) is Kind.NUMBER}
    marks = marks_shown(numbers)
    if len(marks) == 2 and separator in ", " and re.search("[.,]", "".join(numbers)):
        return "."
    return min(marks) if len(marks) == 1 else None


def _plain_columns(found: Outline, names: list[Any], decimal: str | None) -> set[int]:
    """Those whose sample pandas can read as numbers by itself."""
    rows, plain = [row.cells for row in found.sample if len(row.cells) >= found.width], set()
    other_marks = set(".,") - {decimal}
    for index, (name, cells) in enumerate(zip(names, zip(*rows, strict=False), strict=False)):
        present = [each for each in set(shapes(list(cells))) if kind_of(each) is not Kind.MISSING]
        is_plain = all(_PLAIN.fullmatch(each) and not other_marks & set(each) for each in present)
        if is_plain and any(cells) and not DATE_NAME.search(str(name)):
            plain.add(index)
    # A matrix's labels are compared as they are written.
    return plain - {0} if len(found.sample) < found.width else plain


def _without_padding(
    names: list[Any], body: Body, found: Outline, index: str | None
) -> tuple[list[Any], Body]:
    """Columns without a name or a cell go. So do empty rows, unless only its place dates a row."""
    kept = [
        (name, column)
        for name, column in zip(names, body.columns, strict=True)
        if not isinstance(column, Words) or any(column.distinct) or (found.header and name)
    ]
    names = [name for name, _ in kept] if found.header else list(range(len(kept)))
    body = body._replace(columns=[column for _, column in kept])
    if body.is_empty.all():
        raise DataError("it has no rows with numbers or dates")
    has_labels = index is not None or any(
        TIME_NAME.fullmatch(str(name)) or name == "" or _is_label(column) for name, column in kept
    )
    is_outside = np.logical_and.accumulate(body.is_empty)
    is_outside |= np.logical_and.accumulate(body.is_empty[::-1])[::-1]
    return names, without(body, body.is_empty if has_labels else is_outside)


def _is_label(column: Array | Words) -> bool:
    kinds = map(kind_of, column.distinct[:2] if isinstance(column, Words) else ())
    return any(kind in (Kind.TEXT, Kind.DATE, Kind.BAND, Kind.CODE) for kind in kinds)


def _refuse_totals(body: Body) -> None:
    first, line = body.columns[0], body.lines[-1]
    if isinstance(first, Words) and _TOTALS.fullmatch(cell := first.distinct[first.codes[-1]]):
        raise DataError(
            f"line {line} has {cell!r}, a row of totals. {FOOTER_ADVICE.format(line)}; to keep the "
            "row, footer=False"
        )


def _frame(
    names: list[Any], body: Body, conventions: Conventions, as_text: list[Any], may_label: bool
) -> pd.DataFrame:
    import pandas as pd

    is_matrix = may_label and _is_matrix(names, body)
    has_labels = is_matrix or (may_label and names[0] == "")
    for name, count in Counter(names[has_labels:]).items():
        if name == "" or count > 1:
            fault = "a column has no name" if name == "" else f"{count} columns are named {name!r}"
            raise DataError(f"{fault} in the header above line {body.lines[0]}")
    columns = [
        Column(str(name), each, body.lines) if isinstance(each, Words) else each
        for name, each in zip(names, body.columns, strict=True)
    ]
    if len(conventions.marks) > 1:
        numbers = (shape for each in columns if isinstance(each, Column) for shape in each.numbers)
        conventions = conventions._replace(marks=decimal_marks(numbers) or conventions.marks)

    values = []
    for place, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not isinstance(column, Column):
            values.append(whole_if_possible(column))
        elif name in as_text or (is_matrix and not place):
            values.append(column.as_text())
        else:
            values.append(column.converted(conventions))
    if not as_text and all(each.dtype.kind not in "ifM" for each in values):
        raise DataError("it has no rows with numbers or dates. To read words alone, give text=")
    labels = pd.Index(values.pop(0), name=names[0] or None) if has_labels else None
    return pd.DataFrame(dict(zip(names[has_labels:], values, strict=True)), labels, copy=False)


def _is_matrix(names: list[Any], body: Body) -> bool:
    first, *others = body.columns
    if not isinstance(first, Words) or len(body.lines) != len(others):
        return False
    across, down = (
        [word.lower() for word in each] for each in (names[1:], first.each(first.distinct))
    )
    if sorted(across) == sorted(down):
        if across != down:
            raise DataError(
                "the matrix's columns are not in the order of its rows. Sort them alike"
            )
        return True
    cells = (cell for each in others if isinstance(each, Words) for cell in each.distinct)
    has_only_values = all(is_value(cell) or kind_of(cell) is Kind.MISSING for cell in cells)
    return len(down) > 1 and not any(map(is_value, down)) and has_only_values
