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
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.curves import Curve, basis, interpolation
from transcribe.trajectory.trajectory import Trajectory, flat

_NEWTON_STEPS = 3
# A correction is small by nature; a step beyond this share of a control's size is no such thing.
_LONGEST_STEP = 0.1
# A slack of this many times the most at any collocation point is the polynomial's own doing.
_SAG = 3


def projected(trajectory: Trajectory, scheme: Scheme, sizes: Array) -> Trajectory:
    """The values at the collocation points do not change. See test_catalogue[metapopulation]."""
    model, functions = trajectory.model, hamiltonian(trajectory.model)
    if not functions.mixed.any():
        return trajectory
    fractions = lobatto_points(2 * len(scheme.points) + 1)
    shape = (trajectory.mesh.intervals, len(fractions), -1)
    x, u, t, s = trajectory.sample(fractions)
    limits = functions.flows(x, u, t, s, trajectory.constants).limits.reshape(shape)
    collocated = functions.flows(*trajectory.sample(scheme.points), trajectory.constants).limits

    # Squares of the Lagrange polynomials give an interpolant that never turns positive.
    lagrange = basis(len(scheme.points) - 1, fractions) @ interpolation(scheme.points)
    wanted = lagrange**2 @ trajectory.by_interval(collocated)
    # Along an active limit a sag is as much of an error as an overshoot.
    is_off = (limits > np.maximum(wanted, 0)) | (limits < _SAG * wanted.min(axis=1, keepdims=True))
    chosen = np.repeat(
        (is_off.any(axis=1) | model.limits.equal) & functions.mixed, len(fractions), axis=0
    )
    if not chosen.any():
        return trajectory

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
        u = bounds.clip(u + np.clip(finite(step), -_LONGEST_STEP * sizes, _LONGEST_STEP * sizes))
        limits = functions.flows(x, u, t, s, trajectory.constants).limits.reshape(shape)
    controls = Curve.through(trajectory.mesh.edges, fractions, u.reshape(shape))
    return dataclasses.replace(trajectory, controls=controls)
