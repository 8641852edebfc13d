"""Numerical helpers that every layer uses."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from transcribe.host import checkpoint

Array = NDArray[Any]
Symbolic: TypeAlias = ca.SX | ca.MX
Owner = TypeVar("Owner")
Built = TypeVar("Built")

# Keeps a divisor from being zero.
TINY = 1e-300
# Stands in for a zero at which a model has only a limit, as x·log(x) does. Its cube is a float.
NEAR_ZERO = 1e-100
# A map that shares an input takes longer to build than this many numbers take to copy.
_QUICK_TO_COPY = 20_000
# Maps that are kept besides the newest: a pass samples each function in a few ways.
_KEPT = 7
_EMPTY = ca.SX(0, 1)


def stack(columns: Sequence[ca.SX]) -> ca.SX:
    """Columns one above the other, as a dense SX even when there are none."""
    # All symbolic work comes by here often, so this one checkpoint serves for it.
    checkpoint()
    if all(isinstance(column, ca.SX) for column in columns):
        # CasADi takes far longer to join columns than to count them.
        columns = [column for column in columns if column.numel()]
        if len(columns) <= 1:
            return _dense(columns[0]) if columns else ca.SX(0, 1)
        return _dense(ca.vcat(columns))
    return _dense(ca.vcat([_EMPTY, *columns]))


def _dense(matrix: Symbolic) -> Symbolic:
    return matrix if matrix.is_dense() else ca.densify(matrix)


def nonzeros(matrix: Symbolic) -> tuple[Symbolic, Array, Array]:
    """A sparse matrix's entries as a column, with their rows and columns."""
    rows, columns = matrix.sparsity().get_triplet()
    values = (
        ca.sparsity_cast(matrix, ca.Sparsity.dense(len(rows), 1)) if rows else type(matrix)(0, 1)
    )
    return values, np.array(rows, dtype=int), np.array(columns, dtype=int)


def as_casadi(matrix: csr_array) -> ca.DM:
    triplets = matrix.tocoo()
    triplets.sum_duplicates()
    values = ca.DM(triplets.data)
    return ca.DM.triplet(triplets.row.tolist(), triplets.col.tolist(), values, *matrix.shape)


def depends(expression: ca.SX, symbols: ca.SX) -> Array:
    """For each row of `expression`, whether it varies with any of `symbols`."""
    if expression.numel() == 0 or symbols.numel() == 0:
        return np.zeros(expression.numel(), dtype=bool)
    return np.array(ca.which_depends(expression, symbols, 1, True), dtype=bool)


def rows(column: ca.SX, indices: Array) -> ca.SX:
    return column[indices.tolist()] if len(indices) else ca.SX(0, 1)


def used(symbols: ca.SX, expression: ca.SX) -> Array:
    """For each of `symbols`, whether `expression` varies with it."""
    if expression.numel() == 0 or symbols.numel() == 0:
        return np.zeros(symbols.numel(), dtype=bool)
    return np.array(ca.which_depends(expression, symbols, 1, False), dtype=bool)


def finite(values: Array) -> Array:
    """`values` with zero for NaN and the infinities."""
    return np.where(np.isfinite(values), values, 0.0)


@functools.cache
def lobatto_points(count: int) -> tuple[float, ...]:
    """Gauss-Lobatto points on [0, 1], which include both ends."""
    inner = np.polynomial.Legendre.basis(count - 1).deriv().roots().real
    return (0.0, *((inner - inner[::-1]) / 4 + 0.5).tolist(), 1.0)


@functools.cache
def quadrature_weights(points: tuple[float, ...]) -> Array:
    """The weights that integrate the polynomial through `points` over [0, 1]."""
    legendre = np.polynomial.legendre.legvander(2 * np.array(points) - 1, len(points) - 1)
    return np.linalg.inv(legendre)[0]


@functools.cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def widen(values: Array) -> Array:
    """Each row's maximum with its two neighbours."""
    wide = values.copy()
    wide[1:] = np.maximum(wide[1:], values[:-1])
    wide[:-1] = np.maximum(wide[:-1], values[1:])
    return wide


def remembered(build: Callable[[Owner], Built]) -> Callable[[Owner], Built]:
    """Build something once for each model or trajectory, and keep it in that one's `cache`."""
    key = f"{build.__module__}.{build.__qualname__}"

    def cached(owner: Any) -> Built:
        if key not in owner.cache:
            owner.cache[key] = build(owner)
        return owner.cache[key]

    return cached


class Batch:
    """A CasADi function evaluated on many rows at once, on numpy's own memory.

    The `inputs` take one row a point; `shared` is one vector for all points, and comes last.
    If `outputs` is a NamedTuple, so are the results.
    """

    def __init__(
        self, inputs: Sequence[Symbolic], shared: Symbolic, outputs: Sequence[Symbolic]
    ) -> None:
        dense = [_dense(output) for output in outputs]
        self.function = ca.Function("batch", [*inputs, shared], dense)
        self._input_sizes = [symbol.numel() for symbol in inputs]
        self._output_sizes = [output.numel() for output in dense]
        self._pack = getattr(outputs, "_make", list)
        self._mapped: dict[tuple[int, bool], ca.Function] = {}

    def mapped(self, count: int, shares: bool = True) -> ca.Function:
        """The function of `count` points, with one `shared` or one each. The last few are kept."""
        function = self.function if count == 1 else self._mapped.get((count, shares))
        if function is None:
            reduced = [False] * len(self._input_sizes) + [True], [False] * len(self._output_sizes)
            function = self.function.map(count, *reduced) if shares else self.function.map(count)
            self._mapped = dict(list(self._mapped.items())[-_KEPT:]) | {(count, shares): function}
        return function

    def __call__(self, *arguments: Array) -> Any:
        checkpoint()
        count = len(arguments[0])
        results = [np.empty((count, size)) for size in self._output_sizes]
        if count:
            given = [np.ascontiguousarray(each, dtype=float) for each in arguments]
            if count > 1 and count * given[-1].size < _QUICK_TO_COPY:
                given[-1] = given[-1][None].repeat(count, axis=0)
            self.bound(given, results)()
        return self._pack(results)

    def bound(self, arguments: Sequence[Array], results: Sequence[Array]) -> Callable[[], None]:
        """A call that reads and writes these very arrays, which must be contiguous floats."""
        shares = arguments[-1].ndim == 1 and arguments[-1].size > 0
        buffer, run = self.mapped(len(arguments[0]), shares).buffer()
        for index, argument in enumerate(arguments):
            if argument.size:
                buffer.set_arg(index, argument.data)
        for index, result in enumerate(results):
            if result.size:
                buffer.set_res(index, result.data)
        # CasADi holds bare pointers, so the call itself must keep their owners alive.
        run.owners = (buffer, arguments, results)
        return run

    def once(self, *arguments: Array) -> Any:
        """The outputs at a single point."""
        rows = [np.reshape(argument, (1, -1)) for argument in arguments]
        return self._pack(result[0] for result in self(*rows))
