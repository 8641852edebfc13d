"""Where a table ends, above its totals and notes."""

from __future__ import annotations

import re
from itertools import takewhile
from typing import NamedTuple

from transcribe.data.cells import Kind, is_value, kind_of
from transcribe.data.encodings import GAP
from transcribe.data.gaps import SIGN
from transcribe.data.lines import Lines, Row
from transcribe.data.shape import Shape, broad_kind
from transcribe.data.totals import first_total, label_place
from transcribe.errors import DataError

# Notes are looked for in this many closing lines.
_MOST_NOTES = 200
# How a note opens, in English, French, German, Spanish, Italian, Portuguese and Dutch.
NOTE = re.compile(
    r"(?i)# |#$|[*†©]|\(.* .*\)$|(source|note|data|export|generat|creat|updat|last updat)[\w ]*:"
    r"|(font[ei]s?|fuentes?|(daten)?quellen?|bron(nen)?|notas?|noot|remarques?|anmerkung(en)?"
    r"|hinweise?|stand|opmerking(en)?|observa\w+|l[eé][gy]end[ae]?|a[ck]?tuali[sz]\w+|aggiorna\w+"
    r"|mise à jour|données|daten|dados|datos|dati)\b[\w ()]*:"
)
_YEAR = re.compile(r"(19|20)\d\d\.?")


class Ending(NamedTuple):
    """The line at which the body must `stop`, and the `footers` that would leave out each line
    below the last row of data, along with any totals or notes above that line."""

    stop: int
    footers: dict[int, int]

    def advice(self, line: int) -> str:
        """A sentence to add to an error, or none if the table cannot end at that line."""
        if (footer := self.footers.get(line)) is None:
            return ""
        return f". If the table ends above line {footer}, give footer={footer}"


def ending(
    lines: Lines, body: range, shape: Shape, sample: list[Row], footer: int | bool | None
) -> Ending:
    rows = _closing_rows(lines, body, shape)
    data = [
        row.line for row in rows if label_place(row) is None and _is_like_data(lines, row, shape)
    ]
    stop, is_unclear = None, False
    for row in [*takewhile(lambda row: not _is_surely_data(row, shape), rows[::-1])][::-1]:
        is_note = _is_note(lines, row, shape, sample, is_below_note=stop is not None)
        if is_note is None and row.line > max(data, default=0):
            stop, is_unclear = row.line, True
        elif not is_note or stop is None:
            stop, is_unclear = row.line if is_note else None, False

    last = max((line for line in data if line < (stop or body.stop)), default=0)
    below = [row for row in rows if row.line > last]
    total = first_total(below, sample)
    marked = [row.line for row in below if _is_plainly_note(lines, row, shape, sample)]
    first = min([*marked, total[0] if total else body.stop])
    found = Ending(body.stop, {row.line: min(row.line, first) for row in below})
    if footer is not None and footer is not True:
        return found
    if stop and is_unclear and stop < first:
        raise DataError(
            f"it is unclear whether line {stop} is a note or a row without values"
            f"{found.advice(stop)}; or else footer={marked[0] if marked else False}"
        )
    if footer is None and total and total[0] < (stop or body.stop):
        raise DataError(
            f"line {total[0]} has {total[1]!r}, a row of totals{found.advice(total[0])}; to keep "
            f"the row, footer={stop is not None}"
        )
    return found._replace(stop=stop or body.stop)


def _closing_rows(lines: Lines, body: range, shape: Shape) -> list[Row]:
    """Those below the last that is surely data, and no total."""
    rows: list[Row] = []
    last = None
    for line in reversed(body):
        # An odd quotation mark closes a cell of several lines, and the next one above opens it.
        is_odd = lines[line].count('"') % 2
        if last is None and (is_odd or lines.is_blank(line)):
            last = line if is_odd else None
        elif last is None or is_odd:
            found = [*lines.rows(range(line, (last or line) + 1))]
            if len(found) != 1 or (
                _is_surely_data(found[0], shape) and label_place(found[0]) is None
            ):
                break
            rows.insert(0, found[0])
            last = None
        if len(rows) + (last or line) - line > _MOST_NOTES:
            break
    return rows


def _is_surely_data(row: Row, shape: Shape) -> bool:
    words, *others = row.filled
    if ":" in words and NOTE.match(words) and all(map(_YEAR.fullmatch, others)):
        # As in `Source: WHO, 2021`, which a comma cuts into a label and a number.
        return False
    if is_value(words) or (shape.fits(row) and row.has_values):
        return True
    strays = shape.strays(row)
    has_gaps = strays and all(SIGN.fullmatch(each) or shape.recurs(each, row) for each in strays)
    return bool(has_gaps) and bool(others) and not NOTE.match(words)


def _is_like_data(lines: Lines, row: Row, shape: Shape) -> bool:
    """As a row is that has gaps alone, or a faulty cell, or too few cells."""
    if _is_surely_data(row, shape):
        return True
    is_prose = not shape.spans(row) and lines.separator + " " in lines[row.line]
    if len(row.filled) == 1 or is_prose or NOTE.match(row.filled[0]):
        return False
    kinds = {index: broad_kind(cell) for index, cell in enumerate(row.cells) if cell}
    if shape.used[0] in shape.kinds and kinds.get(shape.used[0]) is Kind.TEXT:
        return False
    return shape.fits(row) or any(kinds.get(index) is kind for index, kind in shape.kinds.items())


def _is_plainly_note(lines: Lines, row: Row, shape: Shape, sample: list[Row]) -> bool:
    """By its own look, wherever it stands."""
    words = row.filled[0]
    if words == GAP or _is_surely_data(row, shape):
        return False
    if NOTE.match(words) or NOTE.match(lines[row.line]):
        return True
    if any(map(is_value, row.filled)) or not _is_sentence(lines, row, shape):
        return False
    if _is_indented(lines, row, sample):
        return not shape.spans(row) or (len(row.filled) == 1 and words.endswith((".", ":")))
    has_colon = not shape.spans(row) and ": " in words + " "
    return has_colon and not any(":" in each.cells[0] for each in sample if each.has_values)


def _is_note(
    lines: Lines, row: Row, shape: Shape, sample: list[Row], is_below_note: bool
) -> bool | None:
    """None if it may as well be a row without values."""
    if _is_plainly_note(lines, row, shape, sample):
        return True
    is_apart = is_below_note or lines.is_blank(row.line - 1)
    is_sentence, is_alone = _is_sentence(lines, row, shape), len(row.filled) == 1
    if not shape.fits(row):
        is_label = shape.used[0] not in shape.kinds or len(shape.used) == 1
        is_stray = is_sentence and (is_alone or not shape.spans(row)) and not is_label
        return is_stray or (is_apart and (is_sentence or not row.has_values))
    if is_below_note or not is_alone:
        return is_below_note
    if Kind.FAILED in map(kind_of, row.written):
        # A note may be a formula too.
        return is_apart and len(shape.used) > 1
    return None if is_sentence and (is_apart or _is_indented(lines, row, sample)) else False


def _is_sentence(lines: Lines, row: Row, shape: Shape) -> bool:
    words = row.filled[0]
    if lines.separator == " " and not shape.spans(row) and len(row.cells) > 1:
        return True
    return (" " in words or ":" in words) and not words[0].isdigit()


def _is_indented(lines: Lines, row: Row, sample: list[Row]) -> bool:
    """Where no row with values is."""

    def has_space(each: Row) -> bool:
        return lines[each.line].removeprefix('"').startswith((" ", "\xa0"))

    return has_space(row) and not any(has_space(each) and each.has_values for each in sample)
