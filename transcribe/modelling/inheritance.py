"""The labels that an expression takes from the states and controls that it is made from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from transcribe.arrays import Array, used
from transcribe.modelling.grids import Grid, flat, matrix_shape, numbers_to
from transcribe.modelling.lookup import words_of
from transcribe.modelling.statement import Order, Statement

# A column of symbols, and their labels.
Source = tuple[ca.SX, Grid | Order]


def sources_in(statement: Statement) -> list[Source]:
    return [
        (each.symbol, Grid.of(each) or words_of(each.name, each.labels))
        for each in (*statement.states, *statement.controls)
        if each.size > 1 and each.labels[0].startswith(f"{each.name}[")
    ]


def of_output(statement: Statement, expression: ca.SX) -> Grid | Order | None:
    """A vector has those of the vectors of its size that it uses, if they all agree."""
    sources = sources_in(statement)
    if not matrix_shape(expression):
        column = ca.vec(expression)
        found = {
            labels
            for symbol, labels in sources
            if not isinstance(labels, Grid)
            and len(labels) == column.numel()
            and used(symbol, column).any()
        } - {numbers_to(column.numel())}
        if found:
            return found.pop() if len(found) == 1 else None
    # An integral or a final value is laid out as what it reads.
    for reading in reversed(statement.readings) if any(map(Grid.of, statement.named)) else ():
        expression = ca.substitute(expression, reading.symbol, reading.expression)
    return inherited(expression, [each for each in sources if isinstance(each[1], Grid)])


def inherited(expression: ca.SX, sources: Sequence[Source]) -> Grid | Order | None:
    """Those of the sources that it follows component by component, if they all agree. A matrix that
    follows none has numbers."""
    shape, column = matrix_shape(expression), ca.vec(flat(expression))
    varying = {n for n, each in enumerate(ca.densify(column).elements()) if not each.is_constant()}
    found = set()
    for symbol, labels in sources if column.numel() > 1 else ():
        rows, uses = map(np.array, ca.jacobian_sparsity(column, symbol).get_triplet())
        # A square matrix has two readings. The right one explains more of what is used.
        counts = {}
        for reading, places in _readings(labels, shape, column.numel()) if len(rows) else ():
            if set(own := rows[places[uses] == rows]) >= varying:
                counts[reading] = len(own)
        found |= {each for each, count in counts.items() if count == max(counts.values())}
    numbered = Grid.numbered(shape) if shape else numbers_to(column.numel())
    if len(found := found - {numbered}) == 1:
        return found.pop()
    return numbered if shape else None


def _readings(
    labels: Grid | Order, shape: tuple[int, int] | None, size: int
) -> Iterator[tuple[Grid | Order, Array]]:
    """Labels that fit the expression, and the place in it of each of the source's components."""
    if not isinstance(labels, Grid):
        if shape is None and len(labels) == size:
            yield labels, np.arange(size)
        return
    rows, columns = np.indices(labels.shape).reshape(2, -1)
    for grid, first, second in ((labels, rows, columns), (labels.transposed, columns, rows)):
        if shape == grid.shape:
            yield grid, first * len(grid.columns) + second
        elif shape is None and len(grid.rows) == size:
            yield grid.rows, first
