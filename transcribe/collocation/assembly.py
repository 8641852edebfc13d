"""A sparse function and its derivatives, assembled from those of a single node.

    F(w) = A w + Σ over blocks of  place · vec(kernel(select · w))

Row 0 of F is the objective and the rest are constraints. Since `select` and `place` are constant,
every non-zero of the Jacobian and the Hessian is a fixed linear combination of the non-zeros of
the kernels' own derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csr_array

from transcribe.arrays import Array, Batch, nonzeros, rows, stack


class Derivative(NamedTuple):
    """A function that returns a matrix's non-zeros, and where they sit in it."""

    evaluate: Batch
    rows: Array
    columns: Array


class Kernel:
    """`outputs(inputs; data, parameters)` at one node. The solver moves the `moving` inputs."""

    def __init__(
        self, inputs: ca.SX, data: ca.SX, parameters: ca.SX, outputs: ca.SX, moving: int
    ) -> None:
        self._inputs, self._data, self._parameters = inputs, data, parameters
        self._outputs = outputs
        self._moving = rows(inputs, np.arange(moving))
        self._weights = ca.SX.sym("weights", outputs.numel())
        self.input_size, self.output_size = inputs.numel(), outputs.numel()
        self.values = Batch([inputs, data], parameters, [outputs])

    @cached_property
    def jacobian(self) -> Derivative:
        values, *where = nonzeros(ca.jacobian(self._outputs, self._moving))
        return Derivative(Batch([self._inputs, self._data], self._parameters, [values]), *where)

    @cached_property
    def hessian(self) -> Derivative:
        """The upper triangle of the Hessian of the outputs' weighted sum."""
        hessian = ca.hessian(ca.dot(self._weights, self._outputs), self._moving)[0]
        values, *where = nonzeros(ca.triu(hessian))
        return Derivative(self._weighted([values]), *where)

    @cached_property
    def gradient(self) -> Batch:
        """The gradient of the outputs' weighted sum, in all inputs and then the parameters."""
        total = ca.dot(self._weights, self._outputs)
        return self._weighted([ca.gradient(total, stack([self._inputs, self._parameters]))])

    def _weighted(self, outputs: list[ca.SX]) -> Batch:
        return Batch([self._inputs, self._data, self._weights], self._parameters, outputs)


@dataclass
class Block:
    """A kernel at many nodes. `spread` is the transpose of `place`: one row an output."""

    kernel: Kernel
    select: csr_array
    spread: csr_array
    data: Array

    def inputs(self, w: Array) -> Array:
        return (self.select @ w).reshape(len(self.data), self.kernel.input_size)

    def weights(self, multipliers: Array) -> Array:
        return (self.spread @ multipliers).reshape(len(self.data), self.kernel.output_size)


class Pattern(NamedTuple):
    """Non-zeros in column-major order, as `combine @ sources`."""

    rows: Array
    columns: Array
    combine: csr_array


class Assembly:
    """`parameters` and the blocks' data may change between solves; the structure may not."""

    def __init__(self, linear: csr_array, blocks: Sequence[Block], parameters: Array) -> None:
        self.linear, self.blocks, self.parameters = linear, blocks, parameters
        self.rows, self.size = linear.shape
        self._place = [block.spread.T for block in blocks]
        self.jacobian_pattern = self._jacobian_pattern()
        self.hessian_pattern = self._hessian_pattern()

    def values(self, w: Array) -> Array:
        total = self.linear @ w
        for block, place in zip(self.blocks, self._place, strict=True):
            total += place @ self.outputs(block, w).ravel()
        return total

    def outputs(self, block: Block, w: Array) -> Array:
        return block.kernel.values(block.inputs(w), block.data, self.parameters)[0]

    def jacobian(self, w: Array) -> Array:
        sources = [
            block.kernel.jacobian.evaluate(block.inputs(w), block.data, self.parameters)[0].ravel()
            for block in self.blocks
        ]
        return self.jacobian_pattern.combine @ np.concatenate([[1.0], *sources])

    def hessian(self, w: Array, multipliers: Array) -> Array:
        """The upper triangle of the Hessian of `multipliers @ F`."""
        sources = [
            block.kernel.hessian.evaluate(
                block.inputs(w), block.data, block.weights(multipliers), self.parameters
            )[0].ravel()
            for block in self.blocks
        ]
        return self.hessian_pattern.combine @ np.concatenate(sources)

    def gradient(self, w: Array, multipliers: Array) -> tuple[Array, Array]:
        """The gradient of `multipliers @ F` in all of w, fixed parts too, and in the parameters."""
        in_w, in_parameters = multipliers @ self.linear, np.zeros(len(self.parameters))
        for block in self.blocks:
            (both,) = block.kernel.gradient(
                block.inputs(w), block.data, block.weights(multipliers), self.parameters
            )
            inputs, parameters = np.split(both, [block.kernel.input_size], axis=1)
            in_w += inputs.ravel() @ block.select
            in_parameters[: parameters.shape[1]] += parameters.sum(axis=0)
        return in_w, in_parameters

    def symbolic(self, w: ca.MX) -> ca.MX:
        """F as a CasADi graph, for solvers that take their own derivatives."""
        total = _as_casadi(self.linear) @ w
        for block in self.blocks:
            count, function = len(block.data), block.kernel.values
            inputs = ca.reshape(_as_casadi(block.select) @ w, block.kernel.input_size, count)
            parameters = self.parameters[: function.function.numel_in(2)]
            outputs = function.mapped(count)(inputs, ca.DM(block.data.T), parameters)
            total += _as_casadi(block.spread).T @ ca.vec(outputs)
        return total

    def _jacobian_pattern(self) -> Pattern:
        linear = self.linear.tocoo()
        terms = [(linear.row, linear.col, np.zeros(linear.nnz, dtype=int), linear.data)]
        offset = 1
        for block in self.blocks:
            kernel, derivative = block.kernel, block.kernel.jacobian
            outputs = _at_every_node(derivative.rows, kernel.output_size, block)
            inputs = _at_every_node(derivative.columns, kernel.input_size, block)
            row, column, source, factor = _products(block.spread, outputs, block.select, inputs)
            terms.append((row, column, source + offset, factor))
            offset += len(inputs)
        return _merge(terms, self.rows, offset)

    def _hessian_pattern(self) -> Pattern:
        terms, offset = [], 0
        for block in self.blocks:
            size, derivative = block.kernel.input_size, block.kernel.hessian
            first = _at_every_node(derivative.rows, size, block)
            second = _at_every_node(derivative.columns, size, block)
            row, column, source, factor = _products(block.select, first, block.select, second)
            # An entry above the kernel's diagonal stands for its mirror image as well.
            mirrored = (first != second)[source]
            factor = np.where(mirrored & (row == column), 2 * factor, factor)
            kept = mirrored | (row <= column)
            term = (np.minimum(row, column), np.maximum(row, column), source + offset, factor)
            terms.append((term[0][kept], term[1][kept], term[2][kept], term[3][kept]))
            offset += len(first)
        return _merge(terms, self.size, offset)


def sparse(shape: tuple[int, int], *terms: tuple[Array | int, Array | int, Array | float]) -> csr_array:
    """A matrix from (rows, columns, values), broadcast together. Row -1 means no entry."""
    flat = [[part.ravel() for part in np.broadcast_arrays(*term)] for term in terms]
    row, column, value = (np.concatenate(parts) for parts in zip(*flat, strict=True))
    kept = (value != 0) & (row >= 0) & (column >= 0)
    return csr_array((value[kept].astype(float), (row[kept], column[kept])), shape=shape)


def _at_every_node(indices: Array, size: int, block: Block) -> Array:
    return (np.arange(len(block.data))[:, None] * size + indices).ravel()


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


def _merge(terms: list[tuple[Array, Array, Array, Array]], height: int, sources: int) -> Pattern:
    row, column, source, factor = (np.concatenate(parts) for parts in zip(*terms, strict=True))
    keys = column.astype(np.int64) * height + row
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    pointers = np.append(starts, len(keys))
    combine = csr_array((factor[order], source[order], pointers), shape=(len(starts), sources))
    columns, unique_rows = np.divmod(keys[starts], height)
    return Pattern(unique_rows, columns, combine)


def _as_casadi(matrix: csr_array) -> ca.DM:
    entries = matrix.tocoo()
    values = ca.DM(entries.data)
    return ca.DM.triplet(entries.row.tolist(), entries.col.tolist(), values, *matrix.shape)
