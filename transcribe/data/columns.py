"""From a column's cells to numbers, dates or text."""

from __future__ import annotations

import re
from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from transcribe.arrays import Array
from transcribe.data.calendars import (
    COMPACT,
    DATE_NAME,
    ISO,
    TEXT_ADVICE,
    DateKeywords,
    are_seasons,
    as_dates,
    iso_dates,
    may_be_week,
)
from transcribe.data.cells import (
    BELOW,
    FAILED,
    NUMBERS,
    UNSAVED,
    Kind,
    as_floats,
    decimal_marks,
    kind_of,
    shapes,
)
from transcribe.data.encodings import GAP
from transcribe.data.endings import Ending
from transcribe.data.gaps import MARK, Gaps, failure
from transcribe.data.parsing import Words
from transcribe.data.totals import SUMMARY
from transcribe.errors import DataError

# The share of its limit that a count such as <5 is given.
CENSORED = {"missing": np.nan, "zero": 0.0, "half": 0.5, "limit": 1.0, "keep": 1.0}
# Under these names 07 is a number, and under the second <1 is a label.
TIME_NAME = re.compile(r"(?i)(t|time|hour|day|(epi|iso)?_?week|month|year)s?")
_AGE_NAME = re.compile(r"(?i)(?<![a-z])(ages?|âge|alter|edad|età)(?![a-z])|^age_?g")
_SERIAL = re.compile(r"[2-6]\d{4}")
# What may mark a gap: up to three words, with no digit, and no colon after a word as in a note.
_PHRASE = re.compile(r"(?!.*\w ?:)[^\d ]+( [^\d ]+){0,2}")
# Values have few shapes. With more than this many, a sample of the cells can show a column of text.
_FEW_SHAPES = 2000
# Cells are given their shapes this many at a time, to save memory.
_AT_ONCE = 50_000


class Conventions(NamedTuple):
    """The decimal `marks` that the file allows, and the keywords that settle the rest."""

    marks: set[str]
    calendar: DateKeywords
    censored: str | None
    gaps: Gaps


class Column:
    """`lines` has each row's line. The `gaps` and the table's `ending` go into advice."""

    def __init__(
        self, name: str | int, words: Words, lines: Array, gaps: Gaps, ending: Ending
    ) -> None:
        self.name, self._key, self._words, self._lines = str(name), name, words, lines
        self._gaps, self._ending = gaps, ending

    @property
    def may_hold_weeks(self) -> bool:
        return any(map(may_be_week, self._kinds))

    @cached_property
    def numbers(self) -> set[str]:
        """The shapes of the numbers in it."""
        return {shape for shape, kind in self._kinds.items() if kind is Kind.NUMBER}

    def refuse_failures(self, is_text: bool) -> None:
        """A column that `is_text` may show an error, but cannot show what was never stored."""
        # One search of all the cells is many times quicker than one of each.
        text = "".join(self._words.distinct)
        for cell in self._words.distinct if "#" in text or "Err:" in text else ():
            if cell == UNSAVED or (not is_text and FAILED.fullmatch(cell)):
                advice = "" if is_text else f". To accept gaps, give {self._gaps.keyword(cell)}"
                self._refuse(cell, failure(cell) + advice + self._ending.advice(self._line(cell)))

    def as_text(self) -> Any:
        import pandas as pd

        distinct = np.array(self._words.distinct, dtype=object)
        distinct[(distinct == "") | (distinct == GAP)] = None
        return pd.Series(distinct, copy=False).array.take(self._words.codes)

    def converted(self, conventions: Conventions) -> Any:
        counts: Counter[Kind] = Counter()
        for kind, count in zip(self._kinds.values(), self._shape_counts, strict=True):
            counts[kind] += count
        present = counts.total() - counts.pop(Kind.MISSING, 0)
        numbers = counts[Kind.NUMBER] + counts[Kind.CODE] + counts[Kind.INFINITY]
        countlike = numbers + counts[Kind.CENSORED] + counts[Kind.DECORATED]
        is_dated = bool(DATE_NAME.search(self.name))
        if is_dated and present and self._all(COMPACT):
            return self._dates(conventions)
        if 2 * counts[Kind.DATE] >= present and counts[Kind.DATE] > numbers:
            is_open = not conventions.calendar.overrules_names
            if is_open and are_seasons(self.name, self._cells(Kind.DATE)):
                return self.as_text()
            self._expect("a date", Kind.DATE)
            return self._dates(conventions)
        is_wordy = 2 * countlike < present and not (numbers and self._has_only_marks())
        if is_wordy or self._has_labels(counts, conventions):
            if self.name.lower() == "date" and all("1" in each for each in self._present):
                self._refuse(self._cells()[0], f"which is no known form of date. {TEXT_ADVICE}")
            return self.as_text()
        if counts[Kind.CENSORED] and conventions.censored is None:
            choices = ", ".join(map(repr, CENSORED))
            self._refuse(
                self._cells(Kind.CENSORED)[0],
                f"a count that is withheld. Give censored= one of {choices}. {TEXT_ADVICE}",
            )
        self._expect("a number", Kind.NUMBER, Kind.CODE, Kind.CENSORED, Kind.INFINITY)
        if self.name.lower() == "date" and present and self._all(_SERIAL):
            self._refuse(
                self._cells()[0],
                "which looks like a spreadsheet's serial number. Format the column as dates and "
                "save again",
            )
        return self._numbers(conventions)

    def _has_only_marks(self) -> bool:
        """Whether each of its words is one such as X, however many they are."""
        return all(
            map(
                MARK.fullmatch, self._cells(*set(Kind) - {Kind.MISSING, Kind.NUMBER, Kind.CENSORED})
            )
        )

    def _has_labels(self, counts: Counter[Kind], conventions: Conventions) -> bool:
        has_codes = counts[Kind.CODE] and not TIME_NAME.fullmatch(self.name)
        only_limits = not counts[Kind.NUMBER] and conventions.censored is None
        has_limits = counts[Kind.CENSORED] and (only_limits or _AGE_NAME.search(self.name))
        return bool(counts[Kind.BAND] or has_codes or has_limits)

    @cached_property
    def _shapes(self) -> Words:
        """The shape of each distinct cell."""
        import pandas as pd

        cells = self._words.distinct
        sample = shapes(cells[:: len(cells) // _FEW_SHAPES + 1])
        if len(cells) > _FEW_SHAPES and all(kind_of(each) is Kind.TEXT for each in set(sample)):
            return Words([Kind.TEXT.value], np.zeros(len(cells), dtype=int))
        numbers: dict[str, int] = {}
        codes = np.empty(len(cells), dtype=np.int32)
        for first in range(0, len(cells), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            own, distinct = pd.factorize(np.array(shapes(cells[part]), dtype=object))
            codes[part] = np.array([numbers.setdefault(each, len(numbers)) for each in distinct])[
                own
            ]
        return Words(list(numbers), codes)

    @cached_property
    def _kinds(self) -> dict[str, Kind]:
        return {shape: kind_of(shape) for shape in self._shapes.distinct}

    @property
    def _shape_counts(self) -> list[int]:
        counts = np.bincount(self._words.codes, minlength=len(self._words.distinct))
        return np.bincount(self._shapes.codes, counts).astype(int).tolist()

    @property
    def _present(self) -> list[str]:
        return [shape for shape, kind in self._kinds.items() if kind is not Kind.MISSING]

    def _mask(self, *kinds: Kind) -> Array:
        """The distinct cells of these kinds, or all that are not missing."""
        chosen = kinds or set(Kind) - {Kind.MISSING}
        return self._shapes.each([kind in chosen for kind in self._kinds.values()])

    def _cells(self, *kinds: Kind) -> list[str]:
        return np.array(self._words.distinct, dtype=object)[self._mask(*kinds)].tolist()

    def _all(self, pattern: re.Pattern[str]) -> bool:
        return all(map(pattern.fullmatch, self._cells()))

    def _refuse(self, cell: str, reason: str) -> NoReturn:
        raise DataError(f"line {self._line(cell)} has {cell!r} in column {self._key!r}, {reason}")

    def _line(self, cell: str) -> int:
        return self._lines[np.argmax(self._words.codes == self._words.distinct.index(cell))]

    def _expect(self, what: str, *kinds: Kind) -> None:
        for cell in self._cells(*set(Kind) - {Kind.MISSING, *kinds})[:1]:
            advice = "Correct it, or leave the cell empty"
            is_phrase = _PHRASE.fullmatch(cell) and not SUMMARY.fullmatch(cell)
            if (is_phrase and cell != self.name) or kind_of(cell) is Kind.NUMBER:
                advice += f". If it marks a gap, give {self._gaps.keyword(cell)}"
            advice += self._ending.advice(self._line(cell))
            self._refuse(cell, f"where {what} is expected. {advice}. {TEXT_ADVICE}")

    def _dates(self, conventions: Conventions) -> Array:
        dates = np.full(len(self._words.distinct), "NaT", "datetime64[us]")
        if (
            all(map(ISO.fullmatch, self._present))
            and (found := iso_dates(self._cells())) is not None
        ):
            dates[self._mask()] = found
        else:
            dates[self._mask()] = as_dates(
                self.name, self._cells(), conventions.calendar, self._refuse
            )
        return self._words.each(dates)

    def _numbers(self, conventions: Conventions) -> Array:
        values, cells = np.full(len(self._words.distinct), np.nan), self._cells()
        spelt = [BELOW.sub("", shape) for shape in self._present]
        if not (marks := decimal_marks(spelt) & conventions.marks):
            fits = NUMBERS[min(conventions.marks)].fullmatch
            self._refuse(
                next(cell for cell in cells if not fits(BELOW.sub("", cell))),
                "which does not fit the decimal mark of the other numbers. Use one mark throughout",
            )
        first, *others = (as_floats(cells, mark) for mark in sorted(marks, reverse=True))
        for index in np.flatnonzero(first != others[0])[:1] if others else ():
            self._refuse(
                cells[index],
                f"which is ambiguous: {first[index]:g} or {others[0][index]:g}. Give decimal='.' "
                "or decimal=','",
            )
        values[self._mask()] = first
        # A limit such as <5 is no gap, even if 5 is one.
        plain = self._mask(Kind.NUMBER, Kind.CODE, Kind.INFINITY)
        values[plain] = self._gaps.among_numbers(values[plain], conventions.marks)
        if conventions.censored:
            values[self._mask(Kind.CENSORED)] *= CENSORED[conventions.censored]
        if conventions.censored == "keep" and self._mask(Kind.CENSORED).any():
            return self._words.each(self._with_limits(values))
        return whole_if_possible(self._words.each(values))

    def _with_limits(self, values: Array) -> Array:
        """As text that a fit can read, whatever the file's decimal mark."""
        cells, is_limit = values.astype(object), self._mask(Kind.CENSORED)
        cells[is_limit] = [
            f"<{'=' * ('=' in cell or '≤' in cell)}{limit:.15g}"
            for cell, limit in zip(self._cells(Kind.CENSORED), values[is_limit], strict=True)
        ]
        return cells


def whole_if_possible(values: Array) -> Array:
    if values.dtype.kind == "f" and np.all((values == np.round(values)) & (np.abs(values) < 2**53)):
        return values.astype(np.int64)
    return values
