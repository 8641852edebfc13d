"""Read a table as people save it."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from transcribe.data import workbooks
from transcribe.data.calendars import DATE_NAME, DateKeywords
from transcribe.data.cells import Kind, kind_of, marks_shown, shapes
from transcribe.data.columns import CENSORED, Conventions
from transcribe.data.encodings import as_utf8
from transcribe.data.frames import frame
from transcribe.data.gaps import Gaps, failure
from transcribe.data.lines import Lines
from transcribe.data.outline import Outline, outline
from transcribe.data.parsing import parse
from transcribe.errors import DataError, listing
from transcribe.host import guest, warn

if TYPE_CHECKING:
    import pandas as pd

# A table takes up to six times its size in memory while it is read.
MOST_BYTES = 500_000_000
_PLAIN = re.compile(r"[-+]?(0|1+)?([.,]1*)?([eE][-+]?1+)?")


@guest
def read_table(
    path: str | os.PathLike[str],
    *,
    index: str | int | None = None,
    header: int | bool | None = None,
    footer: int | bool | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    yearfirst: bool | None = None,
    weeks: bool | Literal["iso", "mmwr"] | None = None,
    censored: Literal["missing", "zero", "half", "limit", "keep"] | None = None,
    missing: str | float | Collection[str | float] = (),
    text: str | int | Collection[str | int] = (),
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read case counts, a schedule or a contact matrix from a text or .xlsx file.

    A line in the table's shape is data and is never dropped. Only blank lines, and titles and notes
    outside the table, are skipped. Most files need no keyword. Where one is ambiguous, the error
    names the line and the keyword that settles it.

    Parameters
    ----------
    path : str or os.PathLike
        The file, of at most 500 MB.
    index : str or int, optional
        The column to use as the index. The row labels of a matrix become it unasked.
    header : int or bool, optional
        The number of the header's line, from 1. ``True`` takes the first line in the table's shape.
        ``False`` says that there is no header, and the columns are then named 0, 1 and so on.
    footer : int or bool, optional
        The number of the first line after the table. ``False`` reads to the end of the file.
        ``True`` skips closing notes, as the default does, but keeps rows of totals.
    decimal : {".", ","}, optional
        The decimal mark.
    dayfirst : bool, optional
        Whether ``01/02/2024`` is 1 February, and not 2 January.
    yearfirst : bool, optional
        Whether ``21/01/13`` is 13 January 2021. A year of four digits is known wherever it stands.
    weeks : {"iso", "mmwr"} or bool, optional
        Whether ``2021-03`` is an ISO week, which starts on Monday, an MMWR week, which starts on
        Sunday, or with ``False`` a month. ``True`` is ISO unless the column's name has "mmwr" in
        it. A week becomes the date of its first day.
    censored : {"missing", "zero", "half", "limit", "keep"}, optional
        What a count such as ``<5`` becomes: a gap, 0, 2.5 or 5; or that text, for `fit`.
    missing : str, float or a collection of them, optional
        What marks a gap, such as ``"X"`` or ``-999``, besides an empty cell, ``NA`` and the like.
        It holds in every column but those in ``text``.
    text : str, int or a collection of them, optional
        The columns to leave as they are written.
    separator : str, optional
        The character between the cells of a text file.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``.
    sheet : str or int, optional
        The name of a workbook's sheet, or its place from 0. It is needed if several have cells.

    Returns
    -------
    pandas.DataFrame
        Columns of numbers, dates or text. Numbers are integers where all are whole and none is
        missing.

    Raises
    ------
    DataError
        If the file is faulty or ambiguous, or a keyword is not valid.
    OSError
        If the file cannot be opened.

    Warns
    -----
    UserWarning
        If a column with a name such as "epiweek" is read as ISO weeks, and ``weeks`` is not given.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import transcribe as tr
    >>> lines = ["Measles", "", "date;cases;rate", "04.01.2021;1 500;0,5", "18.01.2021;X;1,25"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := Path(folder, "cases.csv")).write_text("\\n".join(lines))
    ...     table = tr.read_table(path, index="date", missing="X")
    >>> table.index.strftime("%Y-%m-%d").tolist()
    ['2021-01-04', '2021-01-18']
    >>> table["cases"].tolist(), table["rate"].tolist()
    ([1500.0, nan], [0.5, 1.25])
    """
    _check_keywords(header, footer, decimal, weeks, censored, separator)
    gaps, calendar = Gaps.of(missing), DateKeywords(dayfirst, yearfirst, weeks, False, [])
    as_text = [text] if isinstance(text, str | int) else list(text)
    try:
        lines, mark = _lines(Path(path).expanduser(), encoding, separator, sheet, decimal, gaps)
        found = outline(lines, header, footer)
        names = _names(found, gaps)
        for name in [*as_text, *[index] * (index is not None)]:
            if name not in names:
                raise DataError(f"it has no column {name!r}, only {listing(names)}")
        mark = mark or _decimal_mark(found, lines.separator)
        numeric = _plain_columns(found, names, mark) - set(map(names.index, as_text))
        body = parse(lines, found, numeric, mark)
        del lines
        conventions = Conventions(set(mark or ".,"), calendar, censored, gaps)
        table = frame(names, body, found, conventions, as_text, has_index=index is not None)
    except DataError as error:
        raise DataError(f"Cannot read {path}: {error}.") from None
    for doubt in calendar.doubts:
        warn(doubt, UserWarning)
    return table if index is None else table.set_index(index)


def _check_keywords(
    header: Any, footer: Any, decimal: Any, weeks: Any, censored: Any, separator: str | None
) -> None:
    for name, line in {"header": header, "footer": footer}.items():
        if not isinstance(line, bool | None) and (
            not isinstance(line, int | np.integer) or line < 1
        ):
            raise DataError(f"{name} must be a line's number, from 1, or False, but is {line!r}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', but is {decimal!r}.")
    if weeks not in (None, True, False, "iso", "mmwr"):
        raise DataError(f"weeks must be 'iso', 'mmwr', True or False, but is {weeks!r}.")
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
    gaps: Gaps,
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
    return Lines(as_utf8(data, encoding), separator, gaps), decimal


def _names(found: Outline, gaps: Gaps) -> list[Any]:
    if not found.header:
        return [*range(found.width)]
    for name in found.header.cells:
        if kind_of(name) is Kind.FAILED and name not in gaps.words:
            raise DataError(f"line {found.header.line} has {name!r} for a name, {failure(name)}")
    return found.header.cells[: found.width]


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
