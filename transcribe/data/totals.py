"""The rows of totals that close a table."""

from __future__ import annotations

import re

from transcribe.data.cells import Kind, is_value, kind_of
from transcribe.data.lines import Row

# In English, French, German, Spanish, Italian, Portuguese and Dutch.
_WORD = (
    r"(grand |gran |sub-?|sous-|eind)?tota(l|ls|le|les|li|is|ux|al|len)|sum|summe|somme|suma|soma"
    r"|somma|(ins)?gesamt(summe|ergebnis|zahl)?|zusammen"
)
_TOTAL = re.compile(
    rf"(?i)({_WORD})( (g[eé]n[eé]ra(le?|al)|geral|global|complessivo))? ?(\(.*\))?[ :.*†]*"
)
# These may label a row of data too, as "Total deaths" does. So they count only beside a plain
# total, or where their numbers are the sums of those above.
SUMMARY = re.compile(
    rf"(?i)(.*\W)?({_WORD})(\W.*)?"
    r"|(mean|average|median|moyenne|mittelwert|durchschnitt|m[eé]dia|promedio|gemiddelde|%):?"
)


def label_place(row: Row) -> int | None:
    """Where a word such as Total stands, before the numbers that it labels."""
    last = max(index for index, cell in enumerate(row.cells) if cell)
    labels = row.cells[: last + (len(row.filled) == 1)]
    places = (index for index, cell in enumerate(labels) if kind_of(cell) is Kind.TEXT)
    return next((index for index in places if SUMMARY.fullmatch(labels[index])), None)


def first_total(closing: list[Row], sample: list[Row]) -> tuple[int, str] | None:
    """The line and label at which totals begin among the `closing` rows, below any data."""
    labelled = [(row, place) for row in closing if (place := label_place(row)) is not None]
    if not labelled:
        return None
    above = [row for row in sample if row.line < labelled[0][0].line]
    is_series = sum(any(map(is_value, row.cells[:place])) for row, place in labelled) > 1
    totals: list[tuple[Row, str]] = []
    for row, place in labelled:
        label = row.cells[place]
        # Total may be one group among others, as beside Male and Female in a column of sexes.
        is_usual = not above or any(label_place(each) == place for each in above)
        is_sure = _TOTAL.fullmatch(label) and not any(row.cells[:place])
        totals = [*totals, (row, label)] if is_sure or not (is_usual or is_series) else []
    rows = [row for row, _ in totals]
    if any(_TOTAL.fullmatch(label) for _, label in totals) or _add_up(above, rows):
        return totals[0][0].line, totals[0][1]
    return None


def _add_up(above: list[Row], totals: list[Row]) -> bool:
    """Whether in some column the rows above sum to one of the totals, or to all together."""
    return len(above) > 1 and any(
        0 < _sum(above, index) == _sum(rows, index)
        for rows in [totals, *([each] for each in totals)]
        for index in range(len(above[0].cells))
    )


def _sum(rows: list[Row], index: int) -> int:
    """Of the digits alone, which needs no decimal mark if all have as many decimals."""
    cells = (cell for row in rows for cell in row.cells[index : index + 1])
    return sum(int(re.sub(r"\D", "", cell)) for cell in cells if kind_of(cell) is Kind.NUMBER)
