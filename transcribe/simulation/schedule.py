"""Controls that were decided beforehand, as polynomials in time."""

from __future__ import annotations

import bisect
from collections.abc import Callable

import numpy as np

from transcribe.arrays import Array
from transcribe.simulation.integrator import Inputs, just_inside
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.following import following

# Coefficients that differ by less than this share are one constant, rounded.
_SAME = 1e-12


class Schedule:
    """`breaks` has the times between which every control is one polynomial."""

    def __init__(self, curve: Curve) -> None:
        values = curve.coefficients
        rounding = _SAME * np.abs(values).max(axis=(0, 1))
        is_flat = np.all(np.ptp(values, axis=1) <= rounding, axis=1)
        is_level = np.all(np.abs(values[1:, 0] - values[:-1, 0]) <= rounding, axis=1)
        starts = np.append(True, ~(is_level & is_flat[1:] & is_flat[:-1]))
        self.curve = Curve(curve.edges[np.append(starts, True)], values[starts])
        self.breaks, self._is_flat = self.curve.edges[1:-1], is_flat[starts]

    def __call__(self, time: float) -> Array:
        return self.curve(np.array(time))

    def on(self, times: Array) -> Array:
        """At each row of `times`, whose ends may miss a break by a rounding."""
        piece, edges = np.searchsorted(self.breaks, times.mean(axis=1)), self.curve.edges
        return self.curve(
            np.clip(times, edges[piece, None], np.nextafter(edges[piece + 1, None], -np.inf))
        )

    def around(self, time: float) -> Inputs:
        """The piece that holds at `time`: a constant, or a quick function of time."""
        piece = bisect.bisect(self.breaks, time)
        if self._is_flat[piece]:
            return self.curve.coefficients[piece, 0]
        return self.curve.piece(piece, *self.curve.edges[piece : piece + 2].tolist())


def tabulated(function: Callable[[float], Array], edges: Array, accuracy: float) -> Inputs:
    """Polynomials that stand in for a function of time, with its integral to that `accuracy`.

    The integrator must not call a user's function itself. That may use SciPy's `odeint`, or make a
    simulation of its own, and LSODA cannot run within itself.
    """
    first, last = just_inside(edges[0], edges[-1])

    def values(times: Array, _: Array | bool) -> Array:
        return np.array([function(time) for time in np.clip(times, first, last).tolist()])

    curve = following(values, edges, accuracy * (last - first))
    constant = curve.coefficients[0, 0]
    return constant if np.all(curve.coefficients == constant) else curve.pieces()
