"""What a cell holds, told from its spelling alone."""

from __future__ import annotations

import enum
import functools
import re
from collections.abc import Iterable

import numpy as np

from transcribe.arrays import Array
from transcribe.data.encodings import GAP

# GAP takes the place of each cell that missing= names.
MISSING = {"", GAP, "na", "n/a", "#n/a", "nan", "null", "-", "–", "—", ".", "..", "..."}
# Takes the place of a formula whose result is not stored in its workbook.
UNSAVED = "#FORMULA!"
# What spreadsheets show for a value that they cannot give, as in #REF!, #¡DIV/0! or Err:502.
FAILED = re.compile(r"#[¡¿]?[^\W\da-z][^\sa-z]*[!?]|#GETTING_DATA|#{5,}|Err:\d{3}")

MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
CLOCK = (
    r"(?:,?[ T](\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?)(?: ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?)?"
)
# Each way to spell a date, without its time of day.
YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
WEEK = re.compile(r"(\d{4})[- ]?W(\d\d?)(?:-(\d))?", re.I)
WEEK_OR_MONTH = re.compile(r"(\d{4})-(\d\d)")
DAY_AND_WORD = re.compile(rf"(\d\d?)[ /-]?({MONTH})[ /-]?(\d{{4}}|\d\d)", re.I)
WORDED = re.compile(
    rf"(?:\w+,? )?(?:\d\d?\w*[ .-]+)?{MONTH}[ .,-]+(?:\d\d?\w*,? )?\d{{4}}"
    rf"|\d{{4}}[ -]{MONTH}[ -]\d\d?",
    re.I,
)
WITH_CLOCK = re.compile(f"(.*?){CLOCK}", re.I)
_DATES = (YEAR_FIRST, YEAR_LAST, WEEK, WEEK_OR_MONTH, DAY_AND_WORD, WORDED)

BELOW = re.compile(r"(?:<=?|≤) ?")
_BAND = re.compile(r"\d+ ?\+|(?:>=?|≥) ?\d+|\d+ ?(?:-|–|to) ?\d+|\d+ (?:and|or) \w+", re.I)
_CODE = re.compile(r"0\d+")
_DECORATED = re.compile(r"[<>~$€£(]? ?[-\d.,' ]+ ?[%*$€£)]?")
_ONES = str.maketrans("023456789", "1" * 9)
# No number or date is longer.
_LONGEST_VALUE = 400


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    ways = (
        r"\d+",
        rf"[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+",
        r"[1-9]\d{0,2}(?:[ '’]\d{3})+",
        # Lakhs and crores.
        rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}",
    )
    digits = rf"(?:(?:{'|'.join(ways)})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+−]?(?:{digits}|[Ii]nf)")


NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Kind(enum.Enum):
    MISSING = "NA"
    NUMBER = "1,234.5"
    # As likely the name of a column as a number.
    INFINITY = "inf"
    CODE = "08123"
    DATE = "2021-01-31"
    CENSORED = "<5"
    BAND = "90+"
    DECORATED = "5%"
    FAILED = "#REF!"
    TEXT = "North"


def trimmed(cell: str) -> str:
    return " ".join(cell.split())


def shapes(cells: list[str]) -> list[str]:
    """With a one for every digit but a leading zero. A million cells have only a few shapes."""
    joined = "\n" + "\n".join(cells)
    for start in ("\n", "\n-", "<"):
        joined = joined.replace(start + "0", start + "\0")
    return joined.translate(_ONES).replace("\0", "0").split("\n")[1 : 1 + len(cells)]


def kind_of(cell: str) -> Kind:
    return Kind.TEXT if len(cell) > _LONGEST_VALUE else _kind_of_shape(shapes([cell])[0])


@functools.lru_cache(maxsize=4096)
def _kind_of_shape(shape: str) -> Kind:
    if shape.lower() in MISSING:
        return Kind.MISSING
    if FAILED.fullmatch(shape):
        return Kind.FAILED
    if _CODE.fullmatch(shape):
        return Kind.CODE
    if decimal_marks([shape]):
        return Kind.INFINITY if shape.endswith("nf") else Kind.NUMBER
    day = WITH_CLOCK.fullmatch(shape)
    if day and any(each.fullmatch(day[1]) for each in _DATES):
        return Kind.DATE
    if (sign := BELOW.match(shape)) and decimal_marks([shape[sign.end() :]]):
        return Kind.CENSORED
    if _BAND.fullmatch(shape):
        return Kind.BAND
    return Kind.DECORATED if _DECORATED.fullmatch(shape) else Kind.TEXT


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a date under any convention."""
    return kind_of(cell) in (Kind.NUMBER, Kind.CODE, Kind.DATE)


def decimal_marks(numbers: Iterable[str]) -> set[str]:
    """The marks under which all of `numbers` are well formed."""
    distinct = set(numbers)
    return {mark for mark, pattern in NUMBERS.items() if all(map(pattern.fullmatch, distinct))}


def as_floats(cells: list[str], mark: str) -> Array:
    text = "\n".join(cells).replace("−", "-")
    for unused in " '’<=≤.,".replace(mark, ""):
        text = text.replace(unused, "")
    return np.array(text.replace(",", ".").split(), dtype=float)


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The marks that the numbers among `cells` allow."""
    return decimal_marks(each for each in set(shapes(list(cells))) if kind_of(each) is Kind.NUMBER)
