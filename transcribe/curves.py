"""Piecewise polynomials that may jump, in Bernstein form."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BPoly

from transcribe.arrays import Array


@functools.cache
def basis(degree: int, fractions: tuple[float, ...]) -> Array:
    """The Bernstein polynomials of `degree`, one row for each fraction of an interval."""
    theta, powers = np.array(fractions)[:, None], np.arange(degree + 1)
    binomials = np.array([math.comb(degree, power) for power in powers])
    return binomials * theta**powers * (1 - theta) ** (degree - powers)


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
        return cls(edges, np.linalg.inv(basis(len(fractions) - 1, fractions)) @ values)

    def at_fractions(self, fractions: tuple[float, ...]) -> Array:
        """Values with shape (intervals, fractions, components)."""
        return basis(self.coefficients.shape[1] - 1, fractions) @ self.coefficients

    def changes(self) -> Curve:
        """The derivative with respect to the fraction of each interval."""
        degree = self.coefficients.shape[1] - 1
        return Curve(self.edges, degree * np.diff(self.coefficients, axis=1))

    def __call__(self, places: Array, left: Array | bool = False) -> Array:
        """Values at `places`, from the left where `left` is true."""
        if not self.coefficients.shape[2]:
            return np.zeros((*np.shape(places), 0))
        places = np.where(left, np.nextafter(places, -np.inf), places)
        polynomial = BPoly.construct_fast(self.coefficients.transpose(1, 0, 2), self.edges)
        return polynomial(np.clip(places, self.edges[0], self.edges[-1]))
