"""What a table's rows look like, by which they are told from a header, a title or a note."""

from __future__ import annotations

from collections import Counter, defaultdict
from functools import cached_property

from transcribe.data.cells import Kind, kind_of
from transcribe.data.lines import Row, usual_width

_BROAD = dict.fromkeys((Kind.CODE, Kind.CENSORED, Kind.DECORATED), Kind.NUMBER)
# A spreadsheet's error stands where a value should be, so its row is one of the table's.
_BROAD[Kind.FAILED] = Kind.MISSING


class Shape:
    """Which columns are `used`, and the `kinds` of those that hold values."""

    def __init__(self, rows: list[Row]) -> None:
        self.width = usual_width(rows)
        alike = [row for row in rows if len(row.cells) == self.width]
        valued = [row for row in alike if row.has_values]
        self.used: list[int] = []
        self.kinds: dict[int, Kind] = {}
        for index, cells in enumerate(zip(*(row.cells for row in valued or alike), strict=True)):
            self.used += [index] * any(cells)
            kinds = Counter(broad_kind(cell) for cell in cells)
            kind = max((Kind.NUMBER, Kind.DATE), key=kinds.__getitem__)
            if kinds[kind] and kinds[kind] >= kinds[Kind.TEXT]:
                self.kinds[index] = kind
        self._rows = [row for row in alike if valued and valued[0] <= row <= valued[-1]]

    def spans(self, row: Row) -> bool:
        return len(row.cells) > self.used[-1]

    def strays(self, row: Row) -> list[str]:
        """Its cells that are neither a value nor a gap, where the other rows have values."""
        return [
            row.cells[index]
            for index, kind in (self.kinds.items() if self.spans(row) else ())
            if broad_kind(row.cells[index]) not in (kind, Kind.MISSING, Kind.BAND)
        ]

    def fits(self, row: Row) -> bool:
        return self.spans(row) and not self.strays(row)

    def recurs(self, word: str, row: Row) -> bool:
        """Whether it strays into other rows of the table too, as the mark of a gap does."""
        return bool(self._rows_with[word] - {tuple(row.cells)})

    def names_columns(self, row: Row) -> bool:
        """A matrix's header may lack its corner, and R's lacks one over the row names."""
        if not self.kinds:
            return len(row.filled) >= len(self.used) - (not row.cells[0])
        least = len(self.used) - (len(self.used) > 2 or not row.cells[0])
        has_bands = any(kind_of(cell) is Kind.BAND for cell in row.cells[1:])
        return len(row.filled) >= least and (not self.fits(row) or has_bands and not row.has_values)

    @cached_property
    def _rows_with(self) -> dict[str, set[tuple[str, ...]]]:
        """Equal rows count once, since a header may be repeated."""
        rows = defaultdict(set)
        for row in self._rows:
            for word in set(self.strays(row)):
                rows[word].add(tuple(row.cells))
        return rows


def broad_kind(cell: str) -> Kind:
    return _BROAD.get(kind := kind_of(cell), kind)
