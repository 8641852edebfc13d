"""Quantities with two sets of labels, such as age by dose.

The user writes with a matrix. A statement and a record have its cells in one column, row by row as
in NumPy, under labels such as "V[80-84,2]". Such a quantity has two `orders`.
"""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse

from transcribe.errors import ModelError
from transcribe.modelling.statement import Named, Order, Parameter


class Grid(NamedTuple):
    rows: Order
    columns: Order

    @classmethod
    def of(cls, item: Named | None) -> Grid | None:
        """None for a matrix parameter too, which keeps its shape in the statement."""
        if item is None or isinstance(item, Parameter) or len(item.orders) == 1:
            return None
        return cls(*(each or () for each in item.orders))

    @classmethod
    def numbered(cls, shape: Sequence[int]) -> Grid:
        return cls(*map(numbers_to, shape))

    @classmethod
    def spanning(cls, pairs: Iterable[Sequence[Any]]) -> Grid:
        """In the order in which the labels first appear."""
        return cls(*(tuple(dict.fromkeys(map(str, each))) for each in zip(*pairs, strict=True)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def words(self) -> Order:
        return tuple(f"{row},{column}" for row in self.rows for column in self.columns)

    @property
    def transposed(self) -> Grid:
        return Grid(self.columns, self.rows)


def numbers_to(count: int) -> Order:
    return tuple(map(str, range(count)))


def matrix_shape(value: Any) -> tuple[int, int] | None:
    """If it has several rows and several columns."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if isinstance(value, list | tuple) and all(
        isinstance(x, list | tuple | np.ndarray) for x in value
    ):
        shape = (len(value), *{np.size(x) if hasattr(x, "shape") else len(x) for x in value})
    return (shape[0], shape[1]) if len(shape) == 2 and min(shape) > 1 else None


def flat(value: Any) -> Any:
    """A matrix of symbols as a column. Anything else passes through."""
    return ca.vec(value.T) if isinstance(value, ca.SX) and matrix_shape(value) else value


def shaped(column: ca.SX, shape: tuple[int, int] | None) -> ca.SX:
    """The inverse of `flat`. It is a copy, since SX can be assigned into."""
    return column[:, :] if shape is None else ca.reshape(column, *shape[::-1]).T


def symbol_of(item: Named) -> ca.SX:
    """As the user writes with it."""
    return shaped(item.symbol, grid.shape if (grid := Grid.of(item)) else None)


def cells(value: Any, shape: tuple[int, int], what: str, may_be_flat: bool = False) -> Any:
    """A matrix without labels, or one for each of several times, with its cells in a row.

    CasADi flattens by columns and NumPy by rows, so values that are flat already are refused,
    unless they `may_be_flat` because a solution gives them so."""
    if value is None or isinstance(value, ca.MX):
        return value
    array, size = _as_array(value, what), shape[0] * shape[1]
    is_casadi = isinstance(value, ca.SX | ca.DM)
    if array.size == 1 and (size > 1 or array.ndim < 2):
        return array.item()
    if array.shape[-2:] == shape and array.ndim <= 3:
        return array.reshape(*array.shape[:-2], size)
    if array.shape[-1:] == (size,) and (1 in shape or (may_be_flat and not is_casadi)):
        return array
    advice = " Transpose it with .T." if array.shape[-2:] == shape[::-1] else ""
    if not advice and array.dtype == object:
        advice = " casadi.horzcat joins columns, and casadi.repmat repeats one."
    raise ModelError(
        f"{what} has shape {array.shape}; expected a {shape[0]}x{shape[1]} matrix, or one value "
        f"for all of it.{advice}"
    )


def _as_array(value: Any, what: str) -> Any:
    """Expressions become arrays of their scalars, which NumPy would not make of them."""
    if isinstance(value, ca.SX):
        array = np.empty(value.numel(), dtype=object)
        for place, element in enumerate(ca.densify(value).elements()):
            array[place] = element
        return array.reshape(value.shape, order="F")
    if isinstance(value, ca.DM):
        return value.full()
    if not isinstance(value, list | tuple):
        return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    parts = [_as_array(each, what) for each in value]
    parts = [x.reshape(()) if x.shape == (1, 1) else x for x in parts]
    if len({each.shape for each in parts}) > 1:
        raise ModelError(f"{what} has rows of different lengths.")
    return np.stack(parts) if parts else np.zeros(0)


def plain_word(word: str) -> str:
    """ "80-84,2" for that with a space, and for "('80-84', 2)", as a MultiIndex spells it."""
    if word.startswith("(") and word.endswith(")"):
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            word = ",".join(map(str, ast.literal_eval(word)))
    return word.replace(", ", ",")


def by_columns(labels: Sequence[str], shape: tuple[int, ...]) -> tuple[str, ...]:
    """A matrix parameter's labels, in the order of its symbols."""
    return tuple(np.array(labels, dtype=object).reshape(shape).ravel(order="F"))
