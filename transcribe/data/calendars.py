"""From a column's spellings of dates to the dates."""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from transcribe.arrays import Array
from transcribe.data import cells as spelling

# Refuses the file for one of its cells, with the reason.
Refusal = Callable[[str, str], NoReturn]

# Words for each in column names: English, French, German, Spanish, Italian, Portuguese and Dutch.
DATE_NAME = re.compile(r"(?i)(?<![a-z])(date|datum|fecha)|^data$|[a-z](?-i:Date)")
_WEEK_NAME = re.compile(r"(?i)week|semaine|woche|semana|settimana|(?<![a-z])(wk|kw)(?![a-z])")
_MONTH_NAME = re.compile(r"(?i)month|monat|maand|(?<![a-z])(mois|mes|mese|mês)(?![a-z])")
COMPACT = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
ISO = re.compile(r"1111-11-11([ T]11:11(:11(\.1{1,6})?)?Z?)?")
TEXT_ADVICE = "To keep the column as text, name it in text="


def are_seasons(name: str, cells: list[str]) -> bool:
    """As in 2019-20, 2020-21."""
    matches = map(spelling.WEEK_OR_MONTH.fullmatch, cells)
    is_next = (each and (int(each[1]) + 1) % 100 == int(each[2]) for each in matches)
    return all(is_next) and not _WEEK_NAME.search(name) and not _MONTH_NAME.search(name)


def iso_dates(cells: list[str]) -> Array | None:
    """The quick way, for millions of times in the shape of ISO; None if some date is not real."""
    try:
        return np.array([cell.removesuffix("Z") for cell in cells], dtype="datetime64[us]")
    except ValueError:
        return None


def as_dates(
    name: str, cells: list[str], dayfirst: bool | None, weeks: bool | None, refuse: Refusal
) -> Array:
    """Times of day are kept as they are written, whatever their zone."""
    import pandas as pd

    parts = [match.groups() for match in map(spelling.WITH_CLOCK.fullmatch, cells) if match]
    days = {day: cell for (day, _), cell in zip(parts, cells, strict=True)}
    if dayfirst is None:
        dayfirst = _is_day_first(days, refuse)
    if weeks is None:
        weeks = _are_weeks(name, days, refuse)

    @functools.cache
    def date(day: str) -> Any:
        return np.datetime64(_day(day, dayfirst, weeks), "us")

    @functools.cache
    def elapsed(clock: str | None) -> Any:
        return pd.Timestamp(f"1970-01-01 {clock or ''}").to_datetime64() - np.datetime64(0, "us")

    found = np.empty(len(cells), "datetime64[us]")
    for index, (day, clock) in enumerate(parts):
        try:
            found[index] = date(day) + elapsed(clock)
        except ValueError:
            refuse(cells[index], f"which is not a real date. {TEXT_ADVICE}")
    return found


def _day(text: str, dayfirst: bool, weeks: bool) -> datetime.date:
    import pandas as pd

    if match := spelling.YEAR_FIRST.fullmatch(text) or COMPACT.fullmatch(text):
        return datetime.date(*map(int, match.groups()))
    if match := spelling.YEAR_LAST.fullmatch(text):
        day, month = match.group(1, 3) if dayfirst else match.group(3, 1)
        return datetime.date(_year(match[4]), int(month), int(day))
    if match := spelling.WEEK.fullmatch(text):
        return datetime.date.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 1))
    if match := spelling.WEEK_OR_MONTH.fullmatch(text):
        return (datetime.date.fromisocalendar if weeks else datetime.date)(
            int(match[1]), int(match[2]), 1
        )
    if match := spelling.DAY_AND_WORD.fullmatch(text):
        text = f"{match[1]} {match[2]} {_year(match[3])}"
    return pd.Timestamp(text).date()


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else datetime.datetime.strptime(digits, "%y").year


def _is_day_first(days: dict[str, str], refuse: Refusal) -> bool:
    matches = [match for match in map(spelling.YEAR_LAST.fullmatch, days) if match]
    fits = [all(int(match[place]) <= 12 for match in matches) for place in (3, 1)]
    if all(match[2] == "." for match in matches):
        return fits[0]
    differing = [match for match in matches if int(match[1]) != int(match[3])]
    # In 21/01/13 the year may come first, unless it is the first figure that changes most.
    firsts, lasts = (len({match[place] for match in matches}) for place in (1, 4))
    may_be_year = fits[0] and firsts <= lasts and all(len(m[1]) == len(m[4]) for m in matches)
    if (all(fits) and differing) or may_be_year:
        refuse(
            days[(differing or matches)[0][0]],
            "whose order of day and month is ambiguous. Give dayfirst=True or dayfirst=False",
        )
    return fits[0]


def _are_weeks(name: str, days: dict[str, str], refuse: Refusal) -> bool:
    """Whether 2021-03 is a week or a month."""
    matches = [match for match in map(spelling.WEEK_OR_MONTH.fullmatch, days) if match]
    periods = {(int(match[1]), int(match[2])) for match in matches}
    if not matches or _WEEK_NAME.search(name):
        return True
    if _MONTH_NAME.search(name):
        return False
    if any(number > 12 for _, number in periods):
        return True
    turns_year = any(number == 12 and (year + 1, 1) in periods for year, number in periods)
    if not turns_year and not DATE_NAME.search(name):
        refuse(
            days[matches[0][0]], "which may be a week or a month. Give weeks=True or weeks=False"
        )
    return False
