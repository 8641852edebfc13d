"""Collocation schemes. Everything about one follows from its points.

On an interval of length h with states X and rates F at `points`, the defects are
`state_defects @ X + h * rate_defects @ F`, and integrals are `h * weights @ L`. See Hairer and
Wanner, "Solving Ordinary Differential Equations II", for the Lobatto IIIA and Radau IIA families.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from transcribe.arrays import Array, lobatto_points, quadrature_weights
from transcribe.errors import unknown_name
from transcribe.trajectory.curves import basis, interpolation

ENDS = (0.0, 1.0)
# Table entries below this are zeros that rounding has blurred, and would fill the Jacobian.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Scheme:
    """`points` run from 0 to 1. A scheme that `is_damped` ignores the rate at the first of them,
    which makes fast decays die out instead of ringing. One that `is_explicit` takes a Runge-Kutta
    step from each point to the next, and its defects are those of the steps."""

    name: str
    points: tuple[float, ...]
    is_damped: bool = False
    is_explicit: bool = False

    @cached_property
    def collocated(self) -> tuple[float, ...]:
        """The points at which the state's slope equals its rate."""
        return self.points[self.is_damped :]

    @cached_property
    def weights(self) -> Array:
        return self._integrals[-1]

    @cached_property
    def order(self) -> int:
        """The first power that the weights do not integrate exactly."""
        powers = np.arange(2 * len(self.points))
        errors = self.weights @ np.array(self.points)[:, None] ** powers - 1 / (powers + 1)
        return int(np.argmax(np.abs(errors) > _ROUNDING))

    @cached_property
    def control_degree(self) -> int:
        """The least that keeps the order, since degree d costs an error of order 2d + 2. Any more
        lets the optimiser exploit the scheme's error."""
        return max((self.order - 1) // 2, 1)

    @cached_property
    def constrained_degree(self) -> int:
        """What a control needs to meet a constraint at every point."""
        return len(self.points) - 1

    @cached_property
    def state_defects(self) -> Array:
        identity = np.eye(len(self.points))
        if self.is_explicit:
            return identity[:-1] - identity[1:]
        return self._separation @ (identity[0] - identity[1:])

    @cached_property
    def rate_defects(self) -> Array:
        table = self._separation @ self._integrals[1:]
        return np.where(self.is_explicit | (np.abs(table) < _ROUNDING), 0.0, table)

    @cached_property
    def check_points(self) -> tuple[float, ...]:
        """Where errors are measured: a Lobatto rule of higher order, with unseen points."""
        return lobatto_points(max(len(self.points) + 2, 5))

    @cached_property
    def check_weights(self) -> Array:
        return quadrature_weights(self.check_points)

    def state_coefficients(self, states: Array, changes: Array) -> Array:
        """The collocation polynomial, from the states at the points and h times the rates."""
        if self.is_damped:
            return interpolation(self.points) @ states
        return interpolation(self.points, ENDS[:1]) @ np.concatenate([states, changes[:, :1]], 1)

    def costate_coefficients(self, costates: Array, end_changes: Array) -> Array:
        """From the costates at the points, and h times their slopes at the ends.

        Slopes magnify errors in the stiff models that a damped scheme is for. A single inner
        point's costate is rougher than the cubic through the ends.
        """
        if self.is_damped:
            return interpolation(self.points) @ costates
        kept = list(range(len(self.points))) if len(self.points) > 3 else [0, -1]
        known = np.concatenate([costates[:, kept], end_changes], axis=1)
        return interpolation(tuple(self.points[each] for each in kept), ENDS) @ known

    @cached_property
    def _integrals(self) -> Array:
        """The Butcher table: from the rates at the points to their integral up to each point."""
        count = len(self.collocated)
        antiderivative = np.tril(np.ones((count + 1, count)), -1) / count
        table = basis(count, self.points) @ antiderivative @ interpolation(self.collocated)
        return np.pad(table, ((0, 0), (int(self.is_damped), 0)))

    @cached_property
    def _separation(self) -> Array:
        """Measures inner states from the chord between the ends, which makes the rows sparser."""
        mixing = np.eye(len(self.points) - 1)
        mixing[:-1, -1] = -np.array(self.points[1:-1])
        return mixing


TRAPEZOIDAL = Scheme("trapezoidal", lobatto_points(2))
HERMITE_SIMPSON = Scheme("hermite-simpson", lobatto_points(3))
LOBATTO_5 = Scheme("lobatto-5", lobatto_points(5))
RADAU = Scheme("radau", (0.0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0), is_damped=True)
RUNGE_KUTTA = Scheme("runge-kutta", lobatto_points(3), is_explicit=True)

SCHEMES = {
    scheme.name: scheme for scheme in (TRAPEZOIDAL, HERMITE_SIMPSON, RADAU, LOBATTO_5, RUNGE_KUTTA)
}


def scheme_named(name: str) -> Scheme:
    if not isinstance(name, str) or name not in SCHEMES:
        raise unknown_name("scheme", name, SCHEMES)
    return SCHEMES[name]
