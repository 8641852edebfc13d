"""A change of variables that lays normal draws along a curved ridge.

Where the data fix some directions tightly and others loosely, the tight ones must follow a curve as
the loose ones move. A sampler that goes straight is rejected there, and its draws are too narrow.
So each direction is shifted by a polynomial in the looser ones. That keeps volumes, so any such
shift is valid, and a good one only makes the weights more even.
"""

from __future__ import annotations

import copy
import itertools

import numpy as np

from transcribe.arrays import TINY, Array

# For each degree, the polynomials have this many of the loosest directions.
_DIRECTIONS = {0: 0, 1: 7, 2: 7, 3: 3, 4: 1}
# They are level beyond this many standard deviations, where nothing has shaped them.
_REACH = 4.0


class Bend:
    """It starts straight. The directions are those of some `steps`, in units of the `sizes`."""

    def __init__(self, steps: Array, sizes: Array) -> None:
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov((steps / sizes).T)))
        deviations, axes = np.sqrt(np.abs(variances[::-1])) + TINY**0.25, axes[:, ::-1]
        self._centre = steps.mean(axis=0)
        self._onto, self._back = axes / sizes[:, None] / deviations, (axes * deviations).T * sizes
        self._monomials = [
            list(each)
            for degree, count in _DIRECTIONS.items()
            for each in itertools.combinations_with_replacement(
                range(min(count, len(sizes) - 1)), degree
            )
        ]
        self._tightest = np.array([max(each, default=-1) for each in self._monomials])
        self._coefficients = np.zeros((len(self._monomials), len(sizes)))

    def _terms(self, steps: Array) -> Array:
        own = ((steps - self._centre) @ self._onto).clip(-_REACH, _REACH)
        return np.column_stack([own[:, each].prod(axis=1) for each in self._monomials])

    def __call__(self, steps: Array) -> Array:
        return steps + self._terms(steps) @ self._coefficients @ self._back

    def learnt(self, steps: Array, corrections: Array, weights: Array) -> Bend:
        """One that moves the image of each step by its correction too, by weighted least
        squares."""
        other = copy.deepcopy(self)
        terms, wanted = (
            weights[:, None] * self._terms(steps),
            weights[:, None] * corrections @ self._onto,
        )
        last = self._tightest.max() + 1
        for direction in range(last + 1):
            own = slice(direction, direction + 1 if direction < last else None)
            is_looser = self._tightest < direction
            found = np.linalg.lstsq(terms[:, is_looser], wanted[:, own], rcond=None)[0]
            other._coefficients[is_looser, own] += found
        return other
