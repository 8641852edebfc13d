"""Find the first crossing along a stretch that was integrated on fixed sides."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.interpreter.dynamics import Dynamics
from transcribe.simulation.integrator import just_inside
from transcribe.trajectory.crossings import first_negative, probes
from transcribe.trajectory.curves import Curve

# Whatever is under this share of its own largest value is taken for noise.
NOISE = 1e-17
# A margin in time alone is exact but for this share of its terms.
_ROUNDING = 1e-14


class Watch:
    """A margin that rests on its threshold must not cross it with every rounding. So it counts as
    negative only beyond the `tolerance` of the states in it."""

    def __init__(self, dynamics: Dynamics, tolerance: float) -> None:
        self._dynamics, self._tolerance = dynamics, tolerance
        self._largest: Array | float = 0.0
        self._largest_if_accepted: Array | float = 0.0

    def first_crossing(self, points: Curve, fixed: Array, is_steered: bool) -> float | None:
        """Of the margins that depend on the states, or of those that do not."""
        dynamics, (first, last) = self._dynamics, just_inside(*points.edges[[0, -1]])
        chosen = dynamics.is_steered == is_steered

        def margins(times: Array, left: Array | bool = False) -> tuple[Array, Array]:
            own = points(times, left)
            own[:, dynamics.integrator.size] = np.minimum(np.maximum(times, first), last)
            values, terms = dynamics.margins(own, fixed)
            return values[:, chosen], finite(terms[:, chosen])

        times = points.edges
        if is_steered or not dynamics.is_linear_in_time:
            terms = margins(times)[1].max(axis=0)
            times = probes(lambda times, left: margins(times, left)[0], times, terms=terms)
        values, terms = margins(times)
        largest = np.maximum(self._largest if is_steered else 0.0, np.maximum.accumulate(terms))
        noise = (
            self._tolerance * terms + NOISE * largest if is_steered else _ROUNDING * largest[-1:]
        )
        is_wrong = values < -noise
        wrong = 1 + np.flatnonzero(is_wrong[1:].any(axis=1))
        if is_steered:
            self._largest_if_accepted = largest[wrong[0] - 1 if len(wrong) else -1]
        if not len(wrong):
            return None
        bracket, crossed = slice(wrong[0] - 1, wrong[0] + 1), is_wrong[wrong[0]]
        # One that starts just below zero, by rounding, would cross again and again on the spot.
        level = 0.0 if is_steered else np.where(values[wrong[0] - 1] < 0, -noise[0], 0.0)

        def least(values: Array) -> Array:
            return np.fmin.reduce((values - level)[:, crossed], axis=1)

        return first_negative(
            lambda times: least(margins(times)[0]), times[bracket], least(values[bracket])
        )

    def accept(self) -> None:
        """The last stretch is kept, as far as its crossing."""
        self._largest = self._largest_if_accepted
