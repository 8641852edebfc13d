"""Piecewise polynomials that may jump, in Bernstein form."""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from transcribe.arrays import Array, lobatto_points

# A change across an edge is a jump if it is this share of the component's size.
_JUMP = 1e-6


@functools.cache
def _binomials(degree: int) -> tuple[Array, Array]:
    """The powers from zero to `degree`, and the binomial coefficient of each."""
    return np.arange(degree + 1.0), np.array([math.comb(degree, k) for k in range(degree + 1)])


def _bernstein(degree: int, theta: Array) -> Array:
    """The polynomials of `degree` at fractions of an interval, along a new last axis."""
    (powers, binomials), theta = _binomials(degree), theta[..., None]
    return binomials * theta**powers * (1 - theta) ** powers[::-1]


@functools.cache
def basis(degree: int, fractions: tuple[float, ...]) -> Array:
    """The Bernstein polynomials of `degree`, one row for each fraction of an interval."""
    return _bernstein(degree, np.array(fractions))


@functools.cache
def interpolation(values: tuple[float, ...], slopes: tuple[float, ...] = ()) -> Array:
    """From values at some fractions, then slopes at others, to Bernstein coefficients."""
    degree = len(values) + len(slopes) - 1
    conditions = [basis(degree, values)]
    if slopes:
        conditions.append(
            basis(degree - 1, slopes) @ (degree * np.diff(np.eye(degree + 1), axis=0))
        )
    inverse = np.linalg.inv(np.vstack(conditions))
    # Zeros are made exact, so that an end value is one coefficient and nothing else.
    return np.where(np.abs(inverse) < 1e-13, 0.0, inverse)


@functools.cache
def _to_powers(degree: int) -> Array:
    """From Bernstein coefficients to those of 1, θ, θ² and so on."""
    steps = range(degree + 1)
    return np.array(
        [[(-1.0) ** (k - j) * math.comb(degree, k) * math.comb(k, j) for j in steps] for k in steps]
    )


@dataclass(frozen=True, eq=False)
class Curve:
    """`coefficients` has shape (intervals, degree + 1, components).

    The first and last coefficients are an interval's end values, and the curve stays within the
    range of its coefficients.
    """

    edges: Array
    coefficients: Array

    @classmethod
    def through(cls, edges: Array, fractions: tuple[float, ...], values: Array) -> Curve:
        """The curve with `values` at the same `fractions` of every interval."""
        return cls(edges, interpolation(fractions) @ values)

    @classmethod
    def joined(cls, curves: Sequence[Curve]) -> Curve:
        """Each until the next starts, all at the highest of their degrees."""
        count = max(each.coefficients.shape[1] for each in curves)
        points = lobatto_points(max(count, 2))
        coefficients = [
            each.coefficients
            if each.coefficients.shape[1] == count
            else interpolation(points) @ each.at_fractions(points)
            for each in curves
        ]
        edges = np.concatenate([*(each.edges[:-1] for each in curves), curves[-1].edges[-1:]])
        return cls(edges, np.concatenate(coefficients))

    def jumps(self) -> Array:
        """For each inner edge, whether some component jumps there."""
        values = self.coefficients
        steps = np.abs(values[1:, 0] - values[:-1, -1])
        return np.any(steps > _JUMP * np.abs(values).max(axis=(0, 1)), axis=1)

    def shifted(self, distance: float) -> Curve:
        return Curve(self.edges + distance, self.coefficients)

    def at_fractions(self, fractions: tuple[float, ...]) -> Array:
        """Values with shape (intervals, fractions, components)."""
        return basis(self.coefficients.shape[1] - 1, fractions) @ self.coefficients

    def on(self, edges: Array, fractions: tuple[float, ...]) -> Array:
        """As `at_fractions`, of the intervals between other `edges`."""
        if edges is self.edges:
            return self.at_fractions(fractions)
        theta = np.array(fractions)
        return self(edges[:-1, None] * (1 - theta) + edges[1:, None] * theta, left=theta == 1)

    def powers(self) -> Array:
        """In each interval, the coefficients of 1, θ, θ² and so on."""
        return _to_powers(self.coefficients.shape[1] - 1) @ self.coefficients

    def piece(self, interval: int, start: float, end: float) -> Callable[[float], Array]:
        """One interval's polynomial, stretched from `start` to `end`, for an integrator to call."""
        # From the first, so that a constant does not flicker in its last digit.
        first, width = self.coefficients[interval, 0], end - start
        terms = _to_powers(self.coefficients.shape[1] - 1) @ (self.coefficients[interval] - first)
        terms[0], powers = first, _binomials(len(terms) - 1)[0]
        return lambda time: (((time - start) / width) ** powers).dot(terms)

    def pieces(self) -> Callable[[float], Array]:
        """The whole curve at one place at a time, for an integrator to call."""
        edges = self.edges.tolist()
        piece = functools.cache(lambda index: self.piece(index, edges[index], edges[index + 1]))
        return lambda time: piece(bisect.bisect(edges, time, 1, len(edges) - 1) - 1)(time)

    def changes(self) -> Curve:
        """The derivative with respect to the fraction of each interval."""
        degree = self.coefficients.shape[1] - 1
        return Curve(self.edges, degree * np.diff(self.coefficients, axis=1))

    def __call__(self, places: Array, left: Array | bool = False) -> Array:
        """Values at `places`, from the left where `left` is true."""
        edges, degree = self.edges, self.coefficients.shape[1] - 1
        if left is not False:
            places = np.where(left, np.nextafter(places, -np.inf), places)
        places = np.minimum(np.maximum(places, edges[0]), edges[-1])
        interval = edges[1:-1].searchsorted(places, side="right")
        start, width = edges[interval], edges[interval + 1] - edges[interval]
        weights = _bernstein(degree, np.asarray((places - start) / (width + (width <= 0))))
        return (weights[..., None] * self.coefficients.take(interval, axis=0)).sum(axis=-2)
