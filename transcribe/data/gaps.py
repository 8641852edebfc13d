"""Cells that stand in for a value: marks of a gap, and a spreadsheet's failures."""

from __future__ import annotations

import json
import re
from collections.abc import Collection
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.data.cells import UNSAVED, Kind, as_floats, decimal_marks, kind_of, trimmed
from transcribe.data.encodings import GAP
from transcribe.errors import DataError

# Signs and words that often mark a gap. They can mean other things, so none is taken for a gap
# unasked. They only tell a row with gaps from a header or a note, and its column from text.
SIGN = re.compile(r"(?i)x+|[^\w\s+]+|n[./]?[adr]\.?")
MARK = re.compile(rf"{SIGN.pattern}|missing|unknown|suppressed|not (available|reported)")


class Gaps(NamedTuple):
    """What `missing=` names: the `words` as cells spell them, and `numbers` with decimals."""

    words: frozenset[str]
    numbers: tuple[float, ...]

    @classmethod
    def of(cls, missing: str | float | Collection[str | float]) -> Gaps:
        given: Any = missing
        marks = (
            [*given]
            if isinstance(given, Collection) and not isinstance(given, str | bytes | dict)
            else [given]
        )
        if not all(isinstance(each, str | Real) and not isinstance(each, bool) for each in marks):
            raise DataError(
                f"missing must be a word, a number or a list of them, but is {missing!r}."
            )
        numbers = [float(each) for each in marks if not isinstance(each, str)]
        words = {trimmed(each) for each in marks if isinstance(each, str)}
        # A whole number is spelt alike under either decimal mark, and may stand among dates.
        words |= {str(int(each)) for each in numbers if each.is_integer()}
        return cls(
            frozenset(words - {""}), tuple(each for each in numbers if not each.is_integer())
        )

    def among_cells(self, cells: list[str]) -> list[str]:
        return [GAP if cell in self.words else cell for cell in cells] if self.words else cells

    def among_numbers(self, values: Array, marks: set[str]) -> Array:
        """By value, since -999 may be written -999.0. `marks` are the file's decimal marks."""
        numbers = [*self.numbers]
        for word in self.words:
            if kind_of(word) is Kind.NUMBER:
                numbers += [as_floats([word], mark)[0] for mark in marks & decimal_marks([word])]
        if numbers and (is_gap := np.isin(values, numbers)).any():
            return np.where(is_gap, np.nan, values)
        return values

    def keyword(self, *cells: str) -> str:
        """What to give so that these cells are gaps too."""
        marks = [*sorted(self.words | set(cells)), *self.numbers]
        return "missing=" + json.dumps(marks if len(marks) > 1 else marks[0], ensure_ascii=False)


def failure(cell: str) -> str:
    """Why a spreadsheet left this cell without a value, and the cure."""
    if cell == UNSAVED:
        return (
            "a formula with no stored value. Open the workbook in a spreadsheet program and save it"
        )
    return "a spreadsheet's error. Correct it in a spreadsheet program and save again"
