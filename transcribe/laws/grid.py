"""A rectangular grid of states, and interpolation on it.

The interpolation is multilinear, with a cubic correction along each axis. That correction uses
second differences that are limited by their neighbours, so a kink sets off no ripples for a
minimisation to exploit. Min and Gibou use a quadratic one in "A second order accurate level set
method on non-graded adaptive Cartesian grids".
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from transcribe.arrays import NEAR_ZERO, Array

# On a logarithmic axis, a state under this is zero. It leaves room for `NEAR_ZERO` to grow.
EXTINCT = 1e-60
# A second difference counts up to this many times its neighbours'. An exponential's stay within
# that in cells of one e-fold.
_STEEPEST = 3.0
# Weights are made for this many points at a time, which then fit in the processor's cache.
_CHUNK = 4096


class Place(NamedTuple):
    """Along one axis: the number of the `cell`, and the `share` of it that lies before a point."""

    cell: Array
    share: Array


@dataclass(frozen=True, eq=False)
class Axis:
    """If it `is_log`, the first of its `nodes` is zero, and stands for zero alone: an outbreak that
    is very small is not over. Beyond the ends, a state counts as at the end."""

    nodes: Array
    is_log: bool

    @functools.cached_property
    def coordinates(self) -> Array:
        return self.coordinate(self.nodes)

    @functools.cached_property
    def per_width(self) -> tuple[Array, Array]:
        """One over the width of each cell, and of each two in a row, as columns."""
        widths = np.diff(self.coordinates)[:, None]
        return 1 / widths, 1 / (widths[:-1] + widths[1:])

    def coordinate(self, states: Array) -> Array:
        if not self.is_log:
            return np.fmin(np.fmax(states, self.nodes[0]), self.nodes[-1])
        logarithms = np.log(np.fmin(np.fmax(states, self.nodes[1]), self.nodes[-1]))
        return np.where(states > EXTINCT, logarithms, math.log(self.nodes[1] ** 2 / self.nodes[2]))

    def place(self, states: Array) -> Place:
        nodes, wanted = self.coordinates, self.coordinate(states)
        cell = np.searchsorted(nodes[1:-1], wanted, side="right")
        return Place(cell, (wanted - nodes[cell]) / np.diff(nodes)[cell])

    def bend_weights(self, place: Place) -> Array:
        """What multiplies the second divided differences at a cell's two ends, in Newton's form of
        the cubic through four nodes."""
        widths = np.diff(self.coordinates)
        widths = np.concatenate([widths[:1], widths, widths[-1:]])
        before, own, after = (widths[place.cell + shift] for shift in range(3))
        bend = -place.share * (1 - place.share) * own**2
        later = (before + place.share * own) / (before + own + after)
        return np.array([bend * (1 - later), bend * later])


class Grid:
    """A table on it is flat, with the last axis varying fastest."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = list(axes)
        self.shape = tuple(len(axis.nodes) for axis in axes)
        self.size = math.prod(self.shape)
        corners = np.array(list(itertools.product((0, 1), repeat=len(axes))))
        self._corners = np.ravel_multi_index(tuple(corners.T), self.shape)

    def points(self) -> Array:
        """A row for each node. Zero is approached from above, where a model may only have a
        limit."""
        nodes = [np.where(x.nodes == 0, NEAR_ZERO, x.nodes) for x in self.axes]
        return np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(self.size, -1)

    def places(self, points: Array) -> list[Place]:
        return [axis.place(each) for axis, each in zip(self.axes, points.T, strict=True)]

    def around(self, points: Array) -> tuple[Array, Array]:
        """The corners of each point's cell and their multilinear weights, a column a point."""
        places = self.places(points)
        return self._nodes(places), _products([np.array([1 - x.share, x.share]) for x in places])

    def _nodes(self, places: list[Place]) -> Array:
        first = np.ravel_multi_index(tuple(each.cell for each in places), self.shape)
        return self._corners[:, None] + first

    def interpolation(self, points: Array) -> csr_array:
        """The matrix that takes a table `with_bends`, flattened, to its values at the points."""
        kinds, corners = 1 + len(self.axes), len(self._corners)
        weights = np.empty((len(points), corners, kinds))
        columns = np.empty(weights.shape, dtype=np.int32)
        for first in range(0, len(points), _CHUNK):
            part = slice(first, first + _CHUNK)
            places = self.places(points[part])
            linear = [np.array([1 - each.share, each.share]) for each in places]
            nodes = kinds * self._nodes(places).T
            for kind in range(kinds):
                factors = list(linear)
                if kind:
                    factors[kind - 1] = self.axes[kind - 1].bend_weights(places[kind - 1])
                weights[part, :, kind], columns[part, :, kind] = _products(factors).T, nodes + kind
        starts = np.arange(len(points) + 1, dtype=np.int32) * np.int32(corners * kinds)
        return csr_array(
            (weights.ravel(), columns.ravel(), starts), shape=(len(points), kinds * self.size)
        )

    def with_bends(self, table: Array) -> Array:
        """A row for each node: its value, and its limited second difference along each axis."""
        result, table = np.empty((self.size, 1 + len(self.axes))), table.astype(float, copy=False)
        result[:, 0] = table
        for number, axis in enumerate(self.axes):
            shape = -1, self.shape[number], math.prod(self.shape[number + 1 :])
            values, target = (
                table.reshape(shape),
                result.reshape(*shape, len(result.T))[..., 1 + number],
            )
            slopes = (values[:, 1:] - values[:, :-1]) * axis.per_width[0]
            bends = (slopes[:, 1:] - slopes[:, :-1]) * axis.per_width[1]
            most = _STEEPEST * np.concatenate([bends[:, :1], bends, bends[:, -1:]], axis=1)
            upper, lower = (
                np.minimum(most[:, :-2], most[:, 2:]),
                np.maximum(most[:, :-2], most[:, 2:]),
            )
            np.minimum(bends, np.maximum(upper, 0, out=upper), out=bends)
            np.maximum(bends, np.minimum(lower, 0, out=lower), out=bends)
            target[:, 0], target[:, 1:-1], target[:, -1] = bends[:, 0], bends, bends[:, -1]
        return result

    def at(self, table: Array, points: Array) -> Array:
        return self.interpolation(points) @ self.with_bends(table).ravel()


def _products(factors: list[Array]) -> Array:
    """Of one of the two rows of each factor, in every way."""
    return functools.reduce(
        lambda so_far, factor: (so_far[:, None] * factor).reshape(2 * len(so_far), factor.shape[1]),
        factors,
    )
