"""Whether a declaration is of a matrix, and with which two sets of labels.

Two lists, a dict or a MultiIndex can also be the labels of a vector. The other arguments and the
earlier declarations tell which is meant.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from transcribe import memory
from transcribe.errors import ModelError, listing
from transcribe.host import warn
from transcribe.modelling.grids import Grid, matrix_shape, numbers_to
from transcribe.modelling.labels import Matcher, as_pandas
from transcribe.modelling.statement import Statement
from transcribe.modelling.values import as_count, label_words


def of_unknown(
    statement: Statement, name: str, labels: Any, values: Sequence[Any], size: Any
) -> Grid | None:
    """For a state, control or variable with these ends and bounds. None for a vector."""
    values = [as_pandas(each) for each in values]
    matrices = [each for each in values if matrix_shape(each)]
    shape = matrix_shape(matrices[0]) if matrices else None
    if is_pair := isinstance(size, list | tuple) and len(size) == 2:
        rows, columns = (as_count(each, f"The size of {name!r}") for each in size)
        memory.require(rows * columns * memory.BYTES_A_SYMBOL, f"{name!r}, of size {size},")
        shape = rows, columns
    if labels is not None:
        grid = of_labels(statement, name, labels, shape is not None, values, size)
    else:
        tables = (_of_table(statement, name, each) for each in matrices)
        grid = next(filter(None, tables), Grid.numbered(shape) if shape else None)
    if grid and size is not None and (shape if is_pair else size) != grid.shape:
        raise ModelError(f"{name!r} has size={size}, but its labels make that {grid.shape}.")
    for each in matrices:
        if grid and (other := _of_parameter(statement, each)):
            _check_same_layout(name, grid, other)
    return grid


def of_labels(
    statement: Statement,
    name: str,
    labels: Any,
    is_matrix: bool,
    values: Sequence[Any] = (),
    size: Any = None,
) -> Grid | None:
    """If it `is_matrix`, its `values` or `size` have shown that."""
    if getattr(labels, "nlevels", 1) == 2:
        grid = Grid.spanning(labels) if len(labels) else None
        is_full = grid and len(grid.words) == len(labels) == len(set(labels))
        return grid if is_full and (is_matrix or _earlier(statement, grid)) else None
    sets = list(labels.values()) if isinstance(labels, Mapping) else labels
    if not isinstance(sets, list | tuple) or len(sets) != 2 or not all(map(_is_set, sets)):
        return None
    grid = Grid(*(tuple(label_words(each)) for each in sets))
    if not is_matrix and not _earlier(statement, grid):
        are_pairs = all(isinstance(each, tuple) for each in labels) and len(set(grid.shape)) == 1
        if are_pairs or tuple(label_words(labels)) in Matcher.of(statement).known:
            return None
        if 2 in (size, *map(_count, values)):
            warn(
                f"{name!r} has values for two components, so it is a vector with the labels "
                f"{listing(label_words(labels))}. For a {len(grid.rows)}x{len(grid.columns)} "
                "matrix, give values of that shape; for the vector, give its labels as strings.",
                UserWarning,
            )
            return None
    for order in grid:
        if not order or len(set(order)) < len(order):
            raise ModelError(f"Each set of labels of {name!r} needs different ones: {list(order)}.")
    size = len(grid.rows) * len(grid.columns)
    memory.require(size * memory.BYTES_A_SYMBOL, f"{name!r}, of size {size:,},")
    return grid


def _is_set(labels: Any) -> bool:
    return (
        not isinstance(labels, str | bytes) and hasattr(labels, "__len__") and np.iterable(labels)
    )


def _count(value: Any) -> int:
    if hasattr(value, "shape"):
        return math.prod(value.shape)
    return len(value) if _is_set(value) else 1


def _earlier(statement: Statement, grid: Grid | None) -> Grid | None:
    """That of a state, control or variable with the same labels, in any order and either way up."""
    sets = sorted(map(sorted, grid or ()))
    known = filter(None, map(Grid.of, statement.named))
    return next((each for each in known if sorted(map(sorted, each)) == sets), None)


def _of_table(statement: Statement, name: str, value: Any) -> Grid | None:
    """The labels of a DataFrame or a matrix parameter. A table follows earlier quantities."""
    if not hasattr(value, "iloc"):
        return _of_parameter(statement, value)
    own = Grid(*(tuple(map(str, axis)) for axis in value.axes))
    if earlier := _earlier(statement, own):
        return earlier
    known = Matcher.of(statement).adopting([value], repr(name), 2).own
    grid = Grid(*(first or second for first, second in zip(known, own, strict=True)))
    return of_labels(statement, name, grid, is_matrix=True)


def _of_parameter(statement: Statement, value: Any) -> Grid | None:
    for each in statement.parameters if isinstance(value, ca.SX) else ():
        if (
            any(each.orders)
            and each.symbol.shape == value.shape
            and ca.is_equal(each.symbol, value)
        ):
            sides = zip(each.orders, value.shape, strict=True)
            return Grid(*(order or numbers_to(count) for order, count in sides))
    return None


def _check_same_layout(name: str, grid: Grid, other: Grid) -> None:
    """Symbols go by place, so a parameter with the same labels must have them in the same order."""
    for mine, theirs in zip(grid, other, strict=True):
        is_misplaced = sorted(theirs) in map(sorted, grid) and theirs != mine
        if is_misplaced and theirs != numbers_to(len(theirs)):
            raise ModelError(
                f"{name!r} has the labels {listing(mine)} where the parameter that it is given has "
                f"{listing(theirs)}. Declare that with the same labels=."
            )
