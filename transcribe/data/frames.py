"""From a table's parsed body to a DataFrame."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from transcribe.arrays import Array
from transcribe.data.cells import Kind, decimal_marks, is_value, kind_of
from transcribe.data.columns import TIME_NAME, Column, Conventions, whole_if_possible
from transcribe.data.encodings import GAP
from transcribe.data.outline import Outline
from transcribe.data.parsing import Body, Words, without
from transcribe.errors import DataError

if TYPE_CHECKING:
    import pandas as pd


def frame(
    names: list[Any],
    body: Body,
    found: Outline,
    conventions: Conventions,
    as_text: list[Any],
    has_index: bool,
) -> pd.DataFrame:
    """`has_index` says that the caller has chosen one, so that row labels stay a column."""
    import pandas as pd

    gaps = conventions.gaps
    for name, each in zip(names, body.columns, strict=True):
        if isinstance(each, Words) and name not in as_text:
            each.distinct[:] = gaps.among_cells(each.distinct)
    names, body = _without_padding(names, body, found, has_index)
    columns = [
        Column(name, each, body.lines, gaps, found.ending) if isinstance(each, Words) else each
        for name, each in zip(names, body.columns, strict=True)
    ]
    for name, column in zip(names, columns, strict=True):
        if isinstance(column, Column):
            column.refuse_failures(is_text=name in as_text)
    may_label = found.header is not None and not has_index
    is_matrix = may_label and _is_matrix(names, body)
    has_labels = is_matrix or (may_label and names[0] == "")
    for name, count in Counter(names[has_labels:]).items():
        if name == "" or count > 1:
            fault = "a column has no name" if name == "" else f"{count} columns are named {name!r}"
            raise DataError(f"{fault} in the header above line {body.lines[0]}")
    conventions = _settled(conventions, [each for each in columns if isinstance(each, Column)])

    values = []
    for place, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not isinstance(column, Column):
            values.append(whole_if_possible(gaps.among_numbers(column, conventions.marks)))
        elif name in as_text or (is_matrix and not place):
            values.append(column.as_text())
        else:
            values.append(column.converted(conventions))
    if not as_text and all(each.dtype.kind not in "ifM" for each in values):
        raise DataError("it has no rows with numbers or dates. To read words alone, give text=")
    labels = pd.Index(values.pop(0), name=names[0] or None) if has_labels else None
    return pd.DataFrame(dict(zip(names[has_labels:], values, strict=True)), labels, copy=False)


def _settled(conventions: Conventions, columns: list[Column]) -> Conventions:
    """With what only all the columns together can show."""
    marks, calendar = conventions.marks, conventions.calendar
    if len(marks) > 1:
        marks = decimal_marks(shape for each in columns for shape in each.numbers) or marks
    if calendar.weeks is not None:
        calendar = calendar._replace(has_several=sum(each.may_hold_weeks for each in columns) > 1)
    return conventions._replace(marks=marks, calendar=calendar)


def _without_padding(
    names: list[Any], body: Body, found: Outline, has_index: bool
) -> tuple[list[Any], Body]:
    """Columns without a name or a cell go. So do empty rows, unless only its place dates a row."""
    kept = [
        (name, column)
        for name, column in zip(names, body.columns, strict=True)
        if not isinstance(column, Words)
        or (found.header and name)
        or any(cell and not (found.header and cell == GAP) for cell in column.distinct)
    ]
    names = [name for name, _ in kept] if found.header else list(range(len(kept)))
    body = body._replace(columns=[column for _, column in kept])
    if body.is_empty.all():
        raise DataError("it has no rows with numbers or dates")
    has_labels = has_index or any(
        TIME_NAME.fullmatch(str(name)) or name == "" or _is_label(column) for name, column in kept
    )
    is_outside = np.logical_and.accumulate(body.is_empty)
    is_outside |= np.logical_and.accumulate(body.is_empty[::-1])[::-1]
    return names, without(body, body.is_empty if has_labels else is_outside)


def _is_label(column: Array | Words) -> bool:
    kinds = map(kind_of, column.distinct[:2] if isinstance(column, Words) else ())
    return any(kind in (Kind.TEXT, Kind.DATE, Kind.BAND, Kind.CODE) for kind in kinds)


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
