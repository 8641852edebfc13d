"""Make the controls keep mixed constraints between the collocation points as well as at them.

A polynomial control cannot follow a limit such as u·S = M exactly, and where it changes fast it
overshoots by far more than the cost's error. Refining for that alone would be wasteful, so the
control is corrected between the points, and the error estimate then judges the corrected one.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.arrays import TINY, Array, finite, lobatto_points
from transcribe.collocation.schemes import Scheme
from transcribe.curves import Curve, basis
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory import Trajectory, flat

_FRACTIONS = lobatto_points(7)
_NEWTON_STEPS = 3


def projected(trajectory: Trajectory, scheme: Scheme, sizes: Array) -> Trajectory:
    """The values at the collocation points do not change."""
    model, functions = trajectory.model, hamiltonian(trajectory.model)
    if not functions.mixed.any():
        return trajectory
    shape = (trajectory.mesh.intervals, len(_FRACTIONS), -1)
    x, u, t, s = trajectory.sample(_FRACTIONS)
    limits = functions.flows(x, u, t, s, trajectory.constants)[3].reshape(shape)

    # Squares of the Lagrange polynomials give an interpolant that never turns positive.
    degree = len(scheme.points) - 1
    lagrange = basis(degree, _FRACTIONS) @ np.linalg.inv(basis(degree, scheme.points))
    wanted = lagrange**2 @ limits[:, [_FRACTIONS.index(point) for point in scheme.points]]
    excess = (limits > np.maximum(wanted, 0)).any(axis=1) | model.limits.equal
    chosen = np.repeat(excess & functions.mixed, len(_FRACTIONS), axis=0)

    steering, bounds = functions.mixed_steering, trajectory.case.controls
    for _ in range(_NEWTON_STEPS):
        errors = flat(limits - wanted) * chosen
        (entries,) = steering.evaluate(x, u, t, s, trajectory.constants)
        # A control moves in proportion to its distance from its bounds.
        room = 1 / (1 / (u - bounds.lower + TINY) + 1 / (bounds.upper - u + TINY) + 1 / sizes)
        room = np.where(model.held, 0.0, room * sizes)
        step = np.zeros_like(u)
        for limit in np.flatnonzero(chosen.any(axis=0)):
            own = steering.limits == limit
            slopes, controls = entries[:, own], steering.controls[own]
            left = errors[:, limit] + np.sum(slopes * step[:, controls], axis=1) * chosen[:, limit]
            direction = room[:, controls] * slopes
            step[:, controls] -= (
                direction * (left / (np.sum(direction * slopes, axis=1) + TINY))[:, None]
            )
        u = bounds.clip(u + np.clip(finite(step), -0.1 * sizes, 0.1 * sizes))
        limits = functions.flows(x, u, t, s, trajectory.constants)[3].reshape(shape)
    controls = Curve.through(trajectory.mesh.edges, _FRACTIONS, u.reshape(shape))
    return dataclasses.replace(trajectory, controls=controls)
