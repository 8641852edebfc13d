"""From a column of cells to numbers, dates or text."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from transcribe.errors import DataError

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "-", "–", "—", ".", "..", "..."}
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CLOCK = r"(?:[ T](\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?(?:Z|[+-]\d\d:?\d\d)?))?"
_YEAR_FIRST = re.compile(r"\d{4}(?:([-/.])\d\d?\1\d\d?" + _CLOCK + r"|-(?:0\d|1[0-2]))")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)" + _CLOCK)
_WEEK = re.compile(r"(\d{4})-?W(\d\d)")
_WORDED = re.compile(
    r"(?i)(?:\w+,? )?(?:\d\d?\w*[ .-]+)?"
    rf"(?:{_MONTHS})[a-z]*[ .,-]+(?:\d\d?\w*,? )?\d{{4}}"
)


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    ways = (
        r"\d+",
        rf"[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+",
        r"[1-9]\d{0,2}(?:[ '’]\d{3})+",
        # Lakhs and crores.
        rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}",
    )
    whole = "|".join(ways)
    return re.compile(rf"[-+−]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def is_missing(cell: Any) -> bool:
    return cell.lower() in _MISSING if isinstance(cell, str) else bool(cell != cell)


def is_value(cell: Any) -> bool:
    """Whether the cell is a number or a date under any convention."""
    return _is_number(cell) or _is_date(cell)


def decimal_marks(cells: Sequence[Any]) -> set[str]:
    """The marks under which every number among `cells` is well formed."""
    numbers = [cell for cell in cells if isinstance(cell, str) and _is_number(cell)]
    return {mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, numbers))}


def converted(
    name: Any, cells: Sequence[Any], lines: Sequence[int], marks: set[str], dayfirst: bool | None
) -> Any:
    """`marks` are the decimal marks that the rest of the file allows."""
    present = [
        (line, cell) for line, cell in zip(lines, cells, strict=True) if not is_missing(cell)
    ]
    numbers, dates = (sum(test(cell) for _, cell in present) for test in (_is_number, _is_date))
    # Values with a unit or a sign stuck on, such as 5% or <10, must not pass as a column of text.
    numberish = sum(
        bool(re.fullmatch(r"[<>~$€£(]? ?[-\d.,' ]+ ?[%*$€£)]?", str(cell)))
        and not re.search(r"\d ?- ?\d", str(cell))
        for _, cell in present
    )
    if 2 * max(numbers, dates, numberish) < len(present):
        return [None if cell == "" else str(cell) for cell in cells]
    test, kind = (_is_date, "a date") if dates > numbers else (_is_number, "a number")
    for line, cell in present:
        if not test(cell):
            raise DataError(
                f"line {line} has {cell!r} in column {name!r}, where {kind} is expected. Correct "
                "it, or leave the cell empty"
            )
    if dates > numbers:
        return _dates(name, cells, present, dayfirst)
    if (
        str(name).lower() == "date"
        and present
        and all(re.fullmatch(r"[2-6]\d{4}", str(cell)) for _, cell in present)
    ):
        raise DataError(
            f"line {present[0][0]} has {present[0][1]!r} in column {name!r}, which looks like a "
            "spreadsheet's serial number. Format the column as dates and save again"
        )
    return _numbers(name, cells, present, marks)


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())
    return isinstance(cell, int | float | np.number) and not isinstance(cell, bool)


def _is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(each.fullmatch(cell) for each in (_YEAR_FIRST, _YEAR_LAST, _WEEK, _WORDED))
    return isinstance(cell, datetime.date)


def _numbers(
    name: Any, cells: Sequence[Any], present: list[tuple[int, Any]], marks: set[str]
) -> Any:
    def value(cell: Any, mark: str) -> float:
        if isinstance(cell, str):
            return float(re.sub(rf"[^-+\deE{mark}]", "", cell.replace("−", "-")).replace(",", "."))
        return float(cell)

    possible = decimal_marks(cells) & marks
    if not possible:
        line, cell = next(
            each for each in present if min(marks, default=",") not in decimal_marks(each[1:])
        )
        raise DataError(
            f"line {line} has {cell!r} in column {name!r}, which does not fit the decimal mark of "
            "the other numbers. Use one mark throughout"
        )
    for line, cell in present if len(possible) > 1 else ():
        if value(cell, ".") != value(cell, ","):
            raise DataError(
                f"line {line} has {cell!r} in column {name!r}, which is ambiguous: "
                f"{value(cell, '.'):g} or {value(cell, ','):g}. Give decimal='.' or decimal=','"
            )
    values = np.array(
        [np.nan if is_missing(cell) else value(cell, min(possible)) for cell in cells]
    )
    is_whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
    return values.astype(np.int64) if is_whole else values


def _dates(
    name: Any, cells: Sequence[Any], present: list[tuple[int, Any]], dayfirst: bool | None
) -> Any:
    import pandas as pd

    year_last = [
        (line, match) for line, cell in present if (match := _YEAR_LAST.fullmatch(str(cell)))
    ]
    if year_last and dayfirst is None:
        fits = [all(int(match[place]) <= 12 for _, match in year_last) for place in (3, 1)]
        is_dotted = all(match[2] == "." for _, match in year_last)
        line, match = next(
            (each for each in year_last if int(each[1][1]) != int(each[1][3])), year_last[0]
        )
        if (all(fits) and not is_dotted and int(match[1]) != int(match[3])) or (
            len(match[4]) == 2 and not is_dotted
        ):
            raise DataError(
                f"line {line} has the date {match[0]!r} in column {name!r}, in which the order of "
                "day and month is ambiguous. Give dayfirst=True or dayfirst=False"
            )
        dayfirst = fits[0]

    def parsed(line: int, cell: Any) -> Any:
        text = cell
        if match := _YEAR_LAST.fullmatch(str(cell)):
            day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
            year = (
                match[4] if len(match[4]) == 4 else datetime.datetime.strptime(match[4], "%y").year
            )
            text = f"{year}-{month:0>2}-{day:0>2} {match[5] or ''}"
        try:
            if match := _WEEK.fullmatch(str(cell)):
                text = datetime.date.fromisocalendar(int(match[1]), int(match[2]), 1)
            return pd.Timestamp(text).tz_localize(None)
        except ValueError:
            raise DataError(
                f"line {line} has {cell!r} in column {name!r}, which is not a real date"
            ) from None

    stamps = iter([parsed(line, cell) for line, cell in present])
    return pd.DatetimeIndex(
        [pd.NaT if is_missing(cell) else next(stamps) for cell in cells]
    ).as_unit("us")
