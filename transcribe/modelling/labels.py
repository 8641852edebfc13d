"""Put values that carry labels, such as a pandas Series, in the order of a vector's components.

Sorting and grouping change the order of a table's rows, so a place in it means nothing. A vector
that has no labels of its own follows any other in the problem that has the value's labels.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError, listing
from transcribe.host import warn
from transcribe.modelling.grids import Grid, cells, numbers_to, plain_word
from transcribe.modelling.statement import Named, Order, Statement
from transcribe.modelling.values import is_function, label_words

_COMPONENT = re.compile(r".*?\[(.*)\]")
_BY_PLACE = "To take the values as they stand, give their .to_numpy()."


class _Axis(NamedTuple):
    """The `number` of an axis of a value, and its `labels`. Integers without a name
    `may_be_row_numbers`."""

    number: int
    labels: Order
    may_be_row_numbers: bool


class Matcher(NamedTuple):
    """For a quantity with its `own` order of labels, or None, along each of its axes; in a problem
    whose quantities have the `known` orders.

    If it has a `grid`, a matrix comes out as its cells, row by row. Values without labels that are
    like that already are taken only if they `may_be_flat`."""

    known: tuple[Order, ...] = ()
    own: tuple[Order | None, ...] = (None,)
    grid: Grid | None = None
    may_be_flat: bool = False

    @classmethod
    def of(cls, statement: Statement, item: Named | None = None) -> Matcher:
        orders = (order for each in statement.named for order in each.orders if order)
        return cls(tuple(dict.fromkeys(orders)), item.orders if item else (None,), Grid.of(item))

    def __call__(self, value: Any, what: str) -> Any:
        """`value` in order. A table that is given for a vector has a column for each component."""
        value = as_pandas(value)
        if self.grid:
            return self._cells(self.grid, value, what)
        if len(self.own) == 2 and all(self.own) and hasattr(value, "iloc") and value.ndim == 1:
            # A value for each pair of a matrix parameter's labels.
            grid = Grid(*filter(None, self.own))
            found = self._cells(grid, value, what)
            return np.reshape(found, grid.shape) if np.size(found) > 1 else found
        value = _upright(value, self.own)
        for axis, own in zip(_axes(value, len(self.own)), self.own, strict=True):
            order = axis and (own or self._known_order(axis, what))
            if axis and order and (places := _places(axis, order, what)):
                value = value.take(places, axis=axis.number)
        return value

    def _cells(self, grid: Grid, value: Any, what: str) -> Any:
        if isinstance(value, list | tuple) and value and all(hasattr(x, "columns") for x in value):
            return np.array([self._cells(grid, each, what) for each in value])
        if not hasattr(value, "iloc"):
            return cells(value, grid.shape, what, self.may_be_flat)
        if value.ndim == 2 and sorted(value.shape) == sorted(grid.shape):
            return cells(self._table(grid, _upright(value, grid), what), grid.shape, what)
        axis = _axes(value, 1)[0]
        if axis is None or axis.may_be_row_numbers:
            return cells(value.to_numpy(), grid.shape, what, self.may_be_flat)
        found = value.take(_places_of_cells(axis, grid, what), axis=axis.number).to_numpy()
        return found.ravel() if axis.number == 0 else found

    def _table(self, grid: Grid, table: Any, what: str) -> Array:
        """A table's values with its rows and its columns in order."""
        array, (rows, columns) = table.to_numpy(), _axes(table, 2)
        # Columns that are numbers, such as doses, are never the numbers of rows.
        own = tuple(map(str, table.columns))
        if columns or sorted(own) == sorted(grid.columns):
            columns = _Axis(1, own, may_be_row_numbers=False)
        for axis, order in zip((rows, columns), grid, strict=True):
            if axis and grid == Grid.numbered(grid.shape):
                order = self._known_order(axis, what) or order
            if axis and (places := _places(axis, order, what)):
                array = array.take(places, axis=axis.number)
        return array

    def results(self, function: Callable[[float], Any], what: str) -> Callable[[float], Any]:
        """The function of time, with each of its results in order."""
        is_idle = not self.known and not any(self.own)
        return function if is_idle else functools.partial(_result, self, function, what)

    def adopting(self, values: Sequence[Any], what: str, axes: int = 1) -> Matcher:
        """For a new quantity without `labels=`. Labels that the problem has not met before keep the
        order in which the first of the `values` has them."""
        matcher, own = self, []
        for along in zip(*(_axes(as_pandas(each), axes) for each in values), strict=True):
            axis = next((each for each in along if each and not each.may_be_row_numbers), None)
            order = axis and (matcher._known_order(axis, what) or axis.labels)
            # Repeated labels, and a single one, say nothing of an order.
            order = order if order and len(set(order)) == len(order) > 1 else None
            if order and order not in matcher.known:
                matcher = matcher._replace(known=(*matcher.known, order))
            own.append(order)
        return self._replace(own=tuple(own))

    def _known_order(self, axis: _Axis, what: str) -> Order | None:
        alike = [each for each in self.known if sorted(each) == sorted(_bare(axis.labels, each))]
        if len(alike) > 1 and not axis.may_be_row_numbers:
            raise ModelError(
                f"{what} has labels that the problem uses in two orders, so it is unclear which is "
                f"meant. Declare the quantity with labels=. {_BY_PLACE}"
            )
        return alike[0] if alike else None


def matched(statement: Statement, name: str, value: Any) -> Any:
    """A value, or a function of time, for the quantity that is declared under `name`."""
    if isinstance(value, float | int):
        return value
    item = next(each for each in statement.named if each.name == name)
    match, what = Matcher.of(statement, item)._replace(may_be_flat=True), f"The value for {name!r}"
    return match.results(value, what) if is_function(value) else match(value, what)


def for_new(
    statement: Statement, name: str, labels: Any, values: Sequence[Any], axes: int = 1
) -> Matcher:
    """The matcher of a quantity that is being declared from these `values`."""
    matcher = Matcher.of(statement)
    if isinstance(labels, Grid):
        for order in labels:
            _check_not_implied_otherwise(statement, name, order)
        return matcher._replace(own=tuple(labels), grid=labels)
    if labels is None or axes > 1:
        return matcher.adopting(values, repr(name), axes)
    order = tuple(label_words(labels))
    _check_not_implied_otherwise(statement, name, order)
    return matcher._replace(own=(order if len(order) > 1 else None,))


def _check_not_implied_otherwise(statement: Statement, name: str, order: Order) -> None:
    for item in statement.named:
        is_implied = item.labels[0] == f"{item.name}[0]"
        for other in item.orders if is_implied else ():
            if other and other != order and sorted(other) == sorted(order):
                raise ModelError(
                    f"{item.name!r} was declared from values in the order {listing(other)}, but "
                    f"{name!r} has the labels {listing(order)}, so their components would not "
                    f"correspond. Declare {name!r} first, or give {item.name!r} the same labels=."
                )


def aligned(matrix: Any, vectors: Mapping[str, Any], labels: Any = None) -> tuple[Any, list[Any]]:
    """Data on the same groups, for a model of the catalogue, all in one order: that of `labels`,
    or else of the first vector that has any, or else of the matrix's rows."""
    given = [beside(labels, each) for each in vectors.values()]
    if labels is not None:
        match = Matcher(own=(tuple(label_words(labels)),))
    else:
        rows = matrix.iloc[:, 0] if hasattr(matrix, "columns") else None
        match = Matcher().adopting([*given, rows], "The data")
    matrix = match._replace(own=match.own * 2)(matrix, "The matrix")
    return matrix, [match(each, name) for name, each in zip(vectors, given, strict=True)]


def beside(labels: Any, value: Any) -> Any:
    """A column of the table that `labels` is from goes with it row by row, whatever its index."""
    is_beside = all(hasattr(each, "iloc") and each.ndim == 1 for each in (labels, value))
    return value.to_numpy() if is_beside and value.index.equals(labels.index) else value


def _result(matcher: Matcher, function: Callable[[float], Any], what: str, time: float) -> Any:
    return matcher(function(time), what)


def as_pandas(value: Any) -> Any:
    """A dict by label counts as a Series, and so does one of xarray's arrays."""
    if isinstance(value, Mapping):
        import pandas as pd

        index = pd.Index(list(value), name="label", tupleize_cols=False)
        return pd.Series(dict(enumerate(value.values())), dtype=object).set_axis(index)
    return value.to_pandas() if hasattr(value, "coords") and value.ndim in (1, 2) else value


def _upright(value: Any, orders: Sequence[Order | None]) -> Any:
    """A table is transposed if its labels show that its rows are the matrix's columns."""
    if len(orders) != 2 or not hasattr(value, "iloc") or value.ndim != 2:
        return value
    sets = [set(map(str, index)) for index in value.axes]

    def agreement(sets: list[set[str]]) -> int:
        """Numbers from zero may be no labels at all, and so do not count."""
        pairs = zip(sets, orders, strict=True)
        return sum(set(order or ()) == own != set(numbers_to(len(own))) for own, order in pairs)

    return value.T if agreement(sets[::-1]) > agreement(sets) else value


def _places_of_cells(axis: _Axis, grid: Grid, what: str) -> list[int]:
    """On an axis with a label for each cell: a pair in either order, or "V[80-84,2]"."""
    words = tuple(map(plain_word, grid.words))
    places = {plain_word(x): place for place, x in enumerate(_bare(axis.labels, words))}
    turned = [plain_word(f"{column},{row}") for row in grid.rows for column in grid.columns]
    for order in (words, turned):
        if len(axis.labels) == len(order) and places.keys() == set(order):
            return [places[each] for each in order]
    raise ModelError(
        f"{what} has the labels {listing(axis.labels)}, but expected a table with the rows "
        f"{listing(grid.rows)} and the columns {listing(grid.columns)}, or a value for each pair."
    )


def _axes(value: Any, count: int) -> list[_Axis | None]:
    """Those that go with a quantity's `count` axes; None where there are no labels."""
    if not hasattr(value, "iloc") or value.ndim < count:
        return [None] * count
    is_column = value.ndim == 2 and count == 1 and value.shape[1] == 1
    found: list[_Axis | None] = []
    for number in [0] if is_column else range(value.ndim - count, value.ndim):
        index = value.axes[number]
        labels = tuple(map(str, index))
        is_numbered = index.dtype.kind in "iu" and index.name is None
        is_default = is_numbered and labels == tuple(map(str, range(len(labels))))
        found.append(None if is_default else _Axis(number, labels, is_numbered))
    return found


def _bare(labels: Order, order: Order) -> Order:
    """A row of `to_frame` has "S[north]" for "north"."""
    parts = [_COMPONENT.fullmatch(each) for each in labels]
    is_wrapped = all(parts) and set(labels).isdisjoint(order)
    return tuple(each[1] for each in parts if each) if is_wrapped else labels


def _places(axis: _Axis, order: Order, what: str) -> list[int] | None:
    """Where each label of the `order` is on the axis. None to take the values as they stand."""
    labels = _bare(axis.labels, order)
    if labels == order:
        return None
    if sorted(labels) == sorted(order):
        if axis.may_be_row_numbers and set(labels) == set(map(str, range(len(labels)))):
            raise ModelError(
                f"{what} has the index {listing(labels)}, which may be labels or only the numbers "
                f"of its rows. If they are labels, give the index a name. {_BY_PLACE}"
            )
        places = {label: place for place, label in enumerate(labels)}
        return [places[label] for label in order]
    if axis.may_be_row_numbers:
        return None
    mismatch = f"{what} has the labels {listing(labels)}, but expected {listing(order)}."
    if not set(map(str.casefold, labels)).isdisjoint(map(str.casefold, order)):
        raise ModelError(f"{mismatch} {_BY_PLACE}")
    warn(f"{mismatch} They have none in common, so places are matched. {_BY_PLACE}", UserWarning)
    return None
