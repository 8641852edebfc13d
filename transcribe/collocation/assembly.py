"""A sparse function and its derivatives, assembled from those of a single node.

    F(w) = A w + Σ over blocks of  place · vec(kernel(select · w))

Row 0 of F is the objective and the rest are constraints. Since `select` and `place` are constant,
every non-zero of the Jacobian and the Hessian is a fixed linear combination of the non-zeros of
the kernels' own derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np
from scipy.sparse import csr_array

from transcribe.arrays import Array, Batch, as_casadi
from transcribe.collocation.kernels import Kernel

# Rows, columns and values, to be broadcast together.
Term = tuple[Array | int, Array | int, Array | float]


class Entries(NamedTuple):
    """A sparse matrix as triplets, in which repeats add up."""

    rows: Array
    columns: Array
    values: Array


class Block(NamedTuple):
    """A kernel at many nodes, with one row of `data` for each.

    `select` has a row for each input of each node, and a column for each unknown. `spread`, the
    transpose of `place`, has a row for each output of each node, and a column for each row of F.
    """

    kernel: Kernel
    select: Entries
    spread: Entries
    data: Array


class Places(NamedTuple):
    """Non-zeros in column-major order."""

    rows: Array
    columns: Array


class Pattern(NamedTuple):
    """Non-zeros in column-major order, as `combine @ sources`."""

    rows: Array
    columns: Array
    combine: csr_array


class Functions(Protocol):
    """What a solver needs of a programme, in either of its forms."""

    size: int
    rows: int

    @property
    def jacobian_pattern(self) -> Pattern | Places: ...

    @property
    def hessian_pattern(self) -> Pattern | Places: ...

    def values(self, w: Array, /) -> Array: ...

    def jacobian(self, w: Array, /) -> Array: ...

    def hessian(self, w: Array, multipliers: Array, /) -> Array: ...


class Assembly:
    """`parameters` and the blocks' data may be overwritten in place between evaluations. So may
    `damping`, which is added to the objective's curvature in each unknown that has any.

    All blocks work on slices of a few shared arrays, so an evaluation is two sparse products
    and one call into CasADi for each block.
    """

    def __init__(
        self, shape: tuple[int, int], linear: Entries, blocks: Sequence[Block], parameters: int
    ) -> None:
        self.rows, self.size = shape
        self.blocks, self.parameters = blocks, np.zeros(parameters)
        self.damping = np.zeros(self.size)
        kernels = [block.kernel for block in blocks]
        self._inputs = _Workspace(blocks, [kernel.input_size for kernel in kernels])
        self._weights = _Workspace(blocks, [kernel.output_size for kernel in kernels])
        # The unknowns head the outputs, which makes the linear part one more block.
        self._outputs = _Workspace(blocks, [kernel.output_size for kernel in kernels], self.size)
        self._slopes = _Workspace(blocks, [len(kernel.jacobian.rows) for kernel in kernels], 1)
        self._slopes.all[0] = 1.0
        self._curvatures = _Workspace(blocks, [len(kernel.hessian.rows) for kernel in kernels])

        self._select = self._inputs.matrix([block.select for block in blocks], self.size)
        self._spread = self._weights.matrix([block.spread for block in blocks], self.rows)
        spread, first = self._spread, self.size
        outputs = np.arange(first, first + spread.shape[0]).repeat(np.diff(spread.indptr))
        placed = (linear, Entries(spread.indices, outputs, spread.data))
        self._place = _matrix(placed, (self.rows, len(self._outputs.all)))
        self._linear = linear
        self.jacobian_pattern = self._jacobian_pattern()
        self.hessian_pattern = self._hessian_pattern()
        self._diagonal = np.flatnonzero(self.hessian_pattern.rows == self.hessian_pattern.columns)
        self._on_diagonal = self.hessian_pattern.rows[self._diagonal]
        self._value_calls = self._calls([kernel.values for kernel in kernels], self._outputs)
        self._slope_calls = self._calls([each.jacobian.evaluate for each in kernels], self._slopes)
        self._curvature_calls = self._calls(
            [kernel.hessian.evaluate for kernel in kernels], self._curvatures, weighted=True
        )

    def values(self, w: Array) -> Array:
        self._run(self._value_calls, w)
        self._outputs.all[: self.size] = w
        return self._place @ self._outputs.all

    def outputs(self, w: Array) -> list[Array]:
        """What each block's kernel gives, one row a node."""
        self._run(self._value_calls, w)
        return [part.copy() for part in self._outputs.parts]

    def jacobian(self, w: Array) -> Array:
        self._run(self._slope_calls, w)
        return self.jacobian_pattern.combine @ self._slopes.all

    def hessian(self, w: Array, multipliers: Array) -> Array:
        """The upper triangle of the Hessian of `multipliers @ F`."""
        self._weights.all[:] = self._spread @ multipliers
        self._run(self._curvature_calls, w)
        entries = self.hessian_pattern.combine @ self._curvatures.all
        entries[self._diagonal] += multipliers[0] * self.damping[self._on_diagonal]
        return entries

    def input_gradients(self, w: Array, multipliers: Array) -> list[Array]:
        """For each block, the gradient of `multipliers @ F` in each node's inputs and then in the
        parameters."""
        self._inputs.all[:], self._weights.all[:] = self._select @ w, self._spread @ multipliers
        parts = zip(self.blocks, self._inputs.parts, self._weights.parts, strict=True)
        return [
            block.kernel.gradient(inputs, block.data, weights, self.parameters)[0]
            for block, inputs, weights in parts
        ]

    def gradient(self, w: Array, multipliers: Array) -> tuple[Array, Array]:
        """The gradient of `multipliers @ F` in all of w, fixed parts too, and in the parameters."""
        in_inputs, in_parameters = [], np.zeros(len(self.parameters))
        for block, both in zip(self.blocks, self.input_gradients(w, multipliers), strict=True):
            size = block.kernel.input_size
            in_inputs.append(both[:, :size].ravel())
            in_parameters[: both.shape[1] - size] += both[:, size:].sum(axis=0)
        linear = self._linear
        in_w = np.bincount(linear.columns, linear.values * multipliers[linear.rows], self.size)
        select = self._select
        terms = select.data * np.concatenate(in_inputs).repeat(np.diff(select.indptr))
        return in_w + np.bincount(select.indices, terms, self.size), in_parameters

    def symbolic(self, w: ca.MX) -> ca.MX:
        """F as a CasADi graph, for solvers that take their own derivatives."""
        inputs = ca.vertsplit(as_casadi(self._select) @ w, self._inputs.starts.tolist())
        outputs = [w]
        for block, selected in zip(self.blocks, inputs, strict=True):
            count, batch = len(block.data), block.kernel.values
            parameters = self.parameters[: batch.function.numel_in(2)]
            nodes = ca.reshape(selected, block.kernel.input_size, count)
            outputs.append(ca.vec(batch.mapped(count)(nodes, ca.DM(block.data.T), parameters)))
        return as_casadi(self._place) @ ca.vcat(outputs)

    def _calls(self, batches: list[Batch], results: _Workspace, weighted: bool = False) -> list:
        parts = zip(
            batches,
            self.blocks,
            self._inputs.parts,
            self._weights.parts,
            results.parts,
            strict=True,
        )
        return [
            batch.bound([inputs, block.data, *[weights] * weighted, self.parameters], [result])
            for batch, block, inputs, weights, result in parts
            if result.size
        ]

    def _run(self, calls: list, w: Array) -> None:
        self._inputs.all[:] = self._select @ w
        for call in calls:
            call()

    def _jacobian_pattern(self) -> Pattern:
        derivatives = [block.kernel.jacobian for block in self.blocks]
        outputs = self._weights.places([each.rows for each in derivatives])
        inputs = self._inputs.places([each.columns for each in derivatives])
        rows, columns, sources, factors = _products(self._spread, outputs, self._select, inputs)
        linear = self._linear
        return _merge(
            Entries(*map(np.concatenate, zip(linear, (rows, columns, factors), strict=True))),
            np.append(np.zeros(len(linear.rows), dtype=int), sources + 1),
            self.rows,
            len(self._slopes.all),
        )

    def _hessian_pattern(self) -> Pattern:
        derivatives = [block.kernel.hessian for block in self.blocks]
        first = self._inputs.places([each.rows for each in derivatives])
        second = self._inputs.places([each.columns for each in derivatives])
        rows, columns, sources, factors = _products(self._select, first, self._select, second)
        # An entry above a kernel's diagonal stands for its mirror image as well.
        mirrored = (first != second)[sources]
        factors = np.where(mirrored & (rows == columns), 2 * factors, factors)
        kept = mirrored | (rows <= columns)
        upper = Entries(
            np.minimum(rows, columns)[kept], np.maximum(rows, columns)[kept], factors[kept]
        )
        return _merge(upper, sources[kept], self.size, len(first))


class _Workspace:
    """One array, `all`, seen after a head as `parts`: one for each block, with a row a node."""

    def __init__(self, blocks: Sequence[Block], widths: list[int], head: int = 0) -> None:
        shapes = [(len(block.data), width) for block, width in zip(blocks, widths, strict=True)]
        self.starts = np.cumsum([head, *(count * width for count, width in shapes)])
        self.all = np.zeros(self.starts[-1])
        self.parts = [
            self.all[start : start + count * width].reshape(count, width)
            for start, (count, width) in zip(self.starts, shapes, strict=False)
        ]

    def places(self, columns: list[Array]) -> Array:
        """Where these columns of each part are in `all`, node after node."""
        return np.concatenate(
            [
                (start + part.shape[1] * np.arange(len(part))[:, None] + chosen).ravel()
                for start, part, chosen in zip(self.starts, self.parts, columns, strict=False)
            ]
        )

    def matrix(self, pieces: list[Entries], width: int) -> csr_array:
        """The blocks' matrices one above the other, with a row for each entry of `all`."""
        shifted = [
            each._replace(rows=each.rows + start)
            for each, start in zip(pieces, self.starts, strict=False)
        ]
        return _matrix(shifted, (len(self.all), width))


def entries(*terms: Term) -> Entries:
    """An index of -1 means no entry."""
    shapes = [np.broadcast(*term).shape for term in terms]
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    found = Entries(
        np.empty(ends[-1], dtype=int), np.empty(ends[-1], dtype=int), np.empty(ends[-1])
    )
    for term, shape, start, stop in zip(terms, shapes, ends, ends[1:], strict=False):
        for target, source in zip(found, term, strict=True):
            target[start:stop].reshape(shape)[...] = source
    kept = (found.values != 0) & (found.rows >= 0) & (found.columns >= 0)
    return Entries(*(part[kept] for part in found))


def symmetric(upper: Array, rows: Array, columns: Array, size: int) -> csr_array:
    """The whole matrix, from the non-zeros of its upper triangle."""
    halves = np.where(rows == columns, upper / 2, upper)
    return _matrix([Entries(rows, columns, halves), Entries(columns, rows, halves)], (size, size))


def _matrix(pieces: Sequence[Entries], shape: tuple[int, int]) -> csr_array:
    rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    # Sorting here takes a third of the time of SciPy's conversion from triplets.
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=shape[0])
    return csr_array((values[order], columns[order], np.append(0, counts.cumsum())), shape=shape)


def _products(
    left: csr_array, left_rows: Array, right: csr_array, right_rows: Array
) -> tuple[Array, Array, Array, Array]:
    """For each k, the outer product of row left_rows[k] of `left` and right_rows[k] of `right`.

    Returns every entry's two column numbers, its k and its value.
    """
    left_start, right_start = left.indptr[left_rows], right.indptr[right_rows]
    width = right.indptr[right_rows + 1] - right_start
    counts = (left.indptr[left_rows + 1] - left_start) * width
    source = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(source)) - np.repeat(np.cumsum(counts) - counts, counts)
    down, across = np.divmod(within, width[source])
    i, j = left_start[source] + down, right_start[source] + across
    return left.indices[i], right.indices[j], source, left.data[i] * right.data[j]


def _merge(terms: Entries, sources: Array, height: int, source_count: int) -> Pattern:
    keys = terms.columns.astype(np.int64) * height + terms.rows
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    parts = (terms.values[order], sources[order], np.append(starts, len(keys)))
    columns, rows = np.divmod(keys[starts], height)
    return Pattern(rows, columns, csr_array(parts, shape=(len(starts), source_count)))
