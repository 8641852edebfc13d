"""From a column's spellings of dates to the dates."""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, NoReturn

import numpy as np

from transcribe.arrays import Array
from transcribe.data import cells as spelling

# Refuses the file for one of its cells, with the reason.
Refusal = Callable[[str, str], NoReturn]

# Words for each in column names: English, French, German, Spanish, Italian, Portuguese and Dutch.
DATE_NAME = re.compile(r"(?i)(?<![a-z])(date|datum|fecha)|^data$|[a-z](?-i:Date)")
_WEEK_NAME = re.compile(r"(?i)week|semaine|woche|semana|settimana|(?<![a-z])(wk|kw)(?![a-z])")
_MONTH_NAME = re.compile(r"(?i)month|monat|maand|(?<![a-z])(mois|mes|mese|mês)(?![a-z])")
_MMWR_NAME = re.compile(r"(?i)mmwr")
_ISO_NAME = re.compile(r"(?i)(?<![a-z])iso|(?-i:ISO|Iso)")
# An "epidemiological week" is ISO's in some countries and MMWR's in others.
_EPI_NAME = re.compile(r"(?i)epi[ _.-]?[wy]|[eé]pid[eé]mi|(?<![a-z])([eé]pi|cdc|se|ew)(?![a-z])")
COMPACT = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
ISO = re.compile(r"1111-11-11([ T]11:11(:11(\.1{1,6})?)?Z?)?")
TEXT_ADVICE = "To keep the column as text, name it in text="
_WEEKS_ADVICE = 'weeks="iso" if weeks start on Monday, or weeks="mmwr" if on Sunday'
# Two-digit years that are far apart are best read from this year on, as spreadsheets read them.
_USUAL_START = 30
# The middle of a column of two-digit years lies in the hundred years from this one.
_EARLIEST_MIDDLE = 1950


class DateKeywords(NamedTuple):
    """The keywords about dates. `has_several` says that more than one column may hold weeks, and
    `doubts` gathers what the caller is to be warned of."""

    dayfirst: bool | None
    yearfirst: bool | None
    weeks: bool | Literal["iso", "mmwr"] | None
    has_several: bool
    doubts: list[str]

    @property
    def overrules_names(self) -> bool:
        """Among several columns, `weeks` is meant for those whose names leave a doubt."""
        return self.weeks is not None and not self.has_several


def may_be_week(cell: str) -> bool:
    return bool(spelling.WEEK.fullmatch(cell) or spelling.WEEK_OR_MONTH.fullmatch(cell))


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


def as_dates(name: str, cells: list[str], calendar: DateKeywords, refuse: Refusal) -> Array:
    """Times of day are kept as they are written, whatever their zone."""
    import pandas as pd

    parts = [match.groups() for match in map(spelling.WITH_CLOCK.fullmatch, cells) if match]
    days = {day: cell for (day, _), cell in zip(parts, cells, strict=True)}
    are_weeks = _are_weeks(name, days, calendar, refuse)
    has_weeks = any(map(may_be_week if are_weeks else spelling.WEEK.fullmatch, days))
    week = _mmwr_day if has_weeks and _is_mmwr(name, calendar) else datetime.date.fromisocalendar
    figures = _in_order(days, calendar, refuse)
    years = _full_years(year for year, _, _ in figures.values())

    @functools.cache
    def date(day: str) -> Any:
        if day in figures:
            year, month, number = figures[day]
            found = _day(f"{years.get(year, year)}-{month}-{number}")
        elif match := spelling.WEEK.fullmatch(day):
            found = week(int(match[1]), int(match[2]), int(match[3] or 1))
        elif match := spelling.WEEK_OR_MONTH.fullmatch(day):
            found = (week if are_weeks else datetime.date)(int(match[1]), int(match[2]), 1)
        else:
            found = _day(day)
        return np.datetime64(found, "us")

    @functools.cache
    def elapsed(clock: str | None) -> Any:
        return pd.Timestamp(f"1970-01-01 {clock or ''}").to_datetime64() - np.datetime64(0, "us")

    found = np.empty(len(cells), "datetime64[us]")
    for index, (day, clock) in enumerate(parts):
        try:
            found[index] = date(day) + elapsed(clock)
        except (ValueError, OverflowError):
            refuse(cells[index], f"which is not a real date. {TEXT_ADVICE}")
    return found


def _day(text: str) -> datetime.date:
    import pandas as pd

    if match := spelling.YEAR_FIRST.fullmatch(text) or COMPACT.fullmatch(text):
        return datetime.date(*map(int, match.groups()))
    return pd.Timestamp(text).date()


def _in_order(
    days: dict[str, str], calendar: DateKeywords, refuse: Refusal
) -> dict[str, tuple[str, ...]]:
    """The year, month and day of each date whose spelling leaves their order or century open."""

    def has_year_first(first: str, last: str) -> bool:
        return bool(calendar.yearfirst) and len(first) == 2 == len(last)

    figures, year_last = {}, []
    for match in filter(None, map(spelling.DAY_AND_WORD.fullmatch, days)):
        first, month, last = match.groups()
        figures[match[0]] = (first, month, last)[:: 1 if has_year_first(first, last) else -1]
    for match in filter(None, map(spelling.YEAR_LAST.fullmatch, days)):
        if has_year_first(match[1], match[4]):
            figures[match[0]] = match.group(1, 3, 4)
        else:
            year_last.append(match)
    if (dayfirst := calendar.dayfirst) is None:
        may_have_year_first = calendar.yearfirst is None
        dayfirst = _is_day_first(year_last, may_have_year_first, days, refuse)
    order = (4, 3, 1) if dayfirst else (4, 1, 3)
    return figures | {match[0]: match.group(*order) for match in year_last}


def _is_day_first(
    matches: list[re.Match[str]], may_have_year_first: bool, days: dict[str, str], refuse: Refusal
) -> bool:
    def fits(day: int, month: int) -> bool:
        return all(0 < int(match[day]) <= 31 and int(match[month]) <= 12 for match in matches)

    is_day_first = all(int(match[3]) <= 12 for match in matches)
    if all(match[2] == "." for match in matches):
        return is_day_first
    are_short = may_have_year_first and all(len(m[1]) == len(m[4]) == 2 for m in matches)
    fitting = {
        "dayfirst=True if the day comes first": fits(1, 3),
        "dayfirst=False if the month comes first": fits(3, 1),
        "yearfirst=True if the year comes first": are_short and fits(4, 3),
    }
    as_day, as_month, as_year = fitting.values()
    differing = [match for match in matches if int(match[1]) != int(match[3])]
    # In 21/01/13 the year may come first, unless it is the first figure that changes most.
    firsts, lasts = (len({match[place] for match in matches}) for place in (1, 4))
    if (as_day and as_month and differing) or (as_year and (firsts <= lasts or not as_day)):
        advice = ", or ".join(keyword for keyword, is_fit in fitting.items() if is_fit)
        refuse(
            days[(differing or matches)[0][0]],
            f"whose order of day, month and year is ambiguous. Give {advice}",
        )
    return is_day_first


def _full_years(spellings: Iterable[str]) -> dict[str, int]:
    """Two-digit years stay together: they start after the longest step from one to the next."""
    years = sorted({int(each) for each in spellings if len(each) == 2})
    if not years:
        return {}

    def step_up_to(place: int) -> int:
        step = (years[place] - years[place - 1]) % 100
        return step * (2 if (years[place] - _USUAL_START) % 100 < step else 1)

    start = years[max(range(len(years)), key=step_up_to)]
    since = {year: (year - start) % 100 for year in years}
    half = max(since.values()) // 2
    first = _EARLIEST_MIDDLE + (start + half - _EARLIEST_MIDDLE) % 100 - half
    return {f"{year:02}": first + since[year] for year in years}


def _are_weeks(name: str, days: dict[str, str], calendar: DateKeywords, refuse: Refusal) -> bool:
    """Whether 2021-03 is a week or a month."""
    matches = [match for match in map(spelling.WEEK_OR_MONTH.fullmatch, days) if match]
    periods = {(int(match[1]), int(match[2])) for match in matches}
    if calendar.overrules_names:
        return bool(calendar.weeks)
    if not matches or _WEEK_NAME.search(name):
        return True
    if _MONTH_NAME.search(name):
        return False
    if _MMWR_NAME.search(name):
        return True
    if calendar.weeks is not None:
        return bool(calendar.weeks)
    if any(number > 12 for _, number in periods):
        return True
    turns_year = any(number == 12 and (year + 1, 1) in periods for year, number in periods)
    if not turns_year and not DATE_NAME.search(name):
        refuse(
            days[matches[0][0]],
            f"which may be a week or a month. Give {_WEEKS_ADVICE}, or weeks=False for months",
        )
    return False


def _is_mmwr(name: str, calendar: DateKeywords) -> bool:
    is_named = _MMWR_NAME.search(name) or _ISO_NAME.search(name)
    if isinstance(calendar.weeks, str) and (calendar.overrules_names or not is_named):
        return calendar.weeks == "mmwr"
    if calendar.weeks is None and not is_named and _EPI_NAME.search(name):
        calendar.doubts.append(
            f"Column {name!r} was read as ISO weeks, but may hold MMWR weeks. Give {_WEEKS_ADVICE}."
        )
    return bool(_MMWR_NAME.search(name))


def _mmwr_day(year: int, week: int, day: int) -> datetime.date:
    """Weeks start on Sunday, and belong to the year that has their Wednesday."""
    fourth = datetime.date(year, 1, 4)
    sunday = fourth + datetime.timedelta(days=7 * (week - 1) - fourth.isoweekday() % 7)
    if (sunday + datetime.timedelta(days=3)).year != year or not 1 <= day <= 7:
        raise ValueError("no such week or day")
    return sunday + datetime.timedelta(days=day - 1)
