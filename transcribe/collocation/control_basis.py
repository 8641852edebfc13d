"""How a control's unknowns on one interval make its polynomial.

An interval has a slot for each of the scheme's points. A control of a lower degree uses the two
end slots and the first inner ones. The unknowns are Bernstein coefficients, so that bounds on them
hold throughout the interval. Under an equality they are the values at the points instead: a
control on a circle could otherwise never pass from one side of it to the other.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.schemes import Scheme
from transcribe.trajectory.curves import basis, interpolation

# The form of a control whose unknowns are values. Every other form is numbered by its degree.
NODAL = 0


class ControlBasis(NamedTuple):
    """Square matrices, one for each form: from the slots to the `values` at the points, to the
    Bernstein `coefficients` of the highest degree, and to the `bulges` by which the inner values
    leave the chord; and from the values to the `slots`."""

    values: Array
    coefficients: Array
    bulges: Array
    slots: Array


@functools.cache
def control_basis(scheme: Scheme) -> ControlBasis:
    points, count = np.array(scheme.points), len(scheme.points)
    values = values_at(scheme, scheme.points)
    slots = np.tile(np.eye(count), (count, 1, 1))
    ends, inner = [0, -1], slice(1, -1)
    for form, table in enumerate(values if count > 2 else []):
        fit = np.linalg.pinv(table[inner, inner])
        slots[form, inner, inner] = fit
        slots[form][inner, ends] = -fit @ table[inner][:, ends]
    chord = (1 - points[:, None]) * values[:, :1] + points[:, None] * values[:, -1:]
    bulges = (values - chord)[:, inner]
    return ControlBasis(values, interpolation(scheme.points) @ values, bulges, slots)


@functools.cache
def values_at(scheme: Scheme, fractions: tuple[float, ...]) -> Array:
    """For each form, from the slots to the values at `fractions` of the interval."""
    count = len(scheme.points)
    values = np.zeros((count, len(fractions), count))
    # Rounding makes the zeros exact, which would otherwise fill the Jacobian.
    values[NODAL] = np.round(basis(count - 1, fractions) @ interpolation(scheme.points), 13)
    for degree in range(1, count):
        values[degree][:, [*range(degree), -1]] = basis(degree, fractions)
    return values


def applied(tables: Array, forms: Array, vectors: Array) -> Array:
    """Each form's matrix times `vectors`, which has shape (intervals, slots, controls)."""
    return np.einsum("icrs,isc->irc", tables[forms], vectors)
