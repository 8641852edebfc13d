"""The paths of many copies of a system, each on steps of its own."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.trajectory.curves import Curve

DEGREE = 4


class Steps(NamedTuple):
    """A row for each step: which copy took it, when, and its Bernstein `coefficients`, in the shape
    (steps, DEGREE + 1, components)."""

    copies: Array
    starts: Array
    ends: Array
    coefficients: Array

    @classmethod
    def joined(cls, parts: Sequence[Steps]) -> Steps:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def among(self, chosen: Array | slice) -> Steps:
        return Steps(*(each[chosen] for each in self))


class Paths:
    """The `steps` are in the order of the copies, and then of time. Those of a copy begin at its
    entry of `firsts`."""

    def __init__(self, steps: Steps) -> None:
        self.steps = steps.among(np.argsort(steps.copies, kind="stable"))
        self.firsts = np.flatnonzero(np.diff(self.steps.copies, prepend=-1))

    @cached_property
    def _keys(self) -> Array:
        # NumPy orders complex numbers by their real parts, and then by their imaginary ones.
        return self.steps.copies + 1j * self.steps.starts

    def __call__(self, copies: Array, times: Array, left: Array | bool = False) -> Array:
        """A row for each pair of a copy and a time."""
        steps, asked = self.steps, np.where(left, np.nextafter(times, -np.inf), times)
        rows = self._keys.searchsorted(copies + 1j * asked, side="right") - 1
        rows = np.maximum(rows, self.firsts[copies])
        fractions = (times - steps.starts[rows]) / (steps.ends[rows] - steps.starts[rows])
        # Bernstein's polynomials written out, which is several times quicker than by powers.
        a, b = 1 - fractions.clip(0, 1), fractions.clip(0, 1)
        aa, ab, bb = a * a, a * b, b * b
        weights = np.array([aa * aa, 4 * aa * ab, 6 * ab * ab, 4 * ab * bb, bb * bb])
        return np.einsum("kr,rkc->rc", weights, steps.coefficients.take(rows, axis=0))

    def of_all(self, times: Array, left: Array | bool = False) -> Array:
        """In the shape (copies, times, components)."""
        count, left = len(self.firsts), np.broadcast_to(left, times.shape)
        copies = np.arange(count).repeat(len(times))
        values = self(copies, np.tile(times, count), np.tile(left, count))
        return values.reshape(count, len(times), values.shape[1])

    def curve(self, copy: int) -> Curve:
        own = self.steps.among(slice(*self.steps.copies.searchsorted([copy, copy + 1])))
        return Curve(np.append(own.starts, own.ends[-1]), own.coefficients.copy())
