"""The right multiplier for a constraint that leaves its controls no room, as a supply of zero does.

Any large enough value then satisfies the optimality conditions, and an interior-point method
returns a huge one. Only the smallest says what easing the constraint would gain.
"""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.collocation.kernels import boundary_kernel
from transcribe.collocation.magnitudes import magnitudes
from transcribe.collocation.recovery import Point
from transcribe.collocation.scaling import scales
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.trajectory import Trajectory, flat

# A control within this share of its size from a bound cannot move towards it.
_ON_BOUND = 1e-6
# A multiplier this many times the least one is the barrier's doing, not the estimate's roughness.
_EXCESSIVE = 10
# Changes below this share of the largest multiplier are not worth recovering costates again.
_NOTICEABLE = 1e-3
# A constraint holds back only controls if it pulls on all else by under this share of that.
_OTHER_PULL = 1e-3


def smallest_multipliers(program: Transcription, point: Point, solved: Trajectory) -> Point | None:
    """None if no multiplier needs to change. See
    test_a_budget_of_zero_has_the_multiplier_of_easing_it."""
    layout, model, duals = program.layout, solved.model, solved.duals
    assert duals is not None
    functions = hamiltonian(model)
    if not model.nu or not (model.nq or model.limits.imposed[: model.path.numel()].any()):
        return None
    samples = solved.sample(layout.scheme.points)
    costates, densities, _ = solved.multipliers(layout.scheme.points)
    near, bounds = _ON_BOUND * magnitudes(solved).controls, solved.case.controls
    at_lower, at_upper = samples.u - bounds.lower < near, bounds.upper - samples.u < near

    def slopes(weights: Array, costates: Array = costates) -> Array:
        constants = np.append(solved.constants, weights)
        return finite(functions.in_controls(*samples, costates, 0 * densities, constants).slope)

    def least(slope: Array, use: Array, controls: Array | slice) -> Array:
        """At each stage, the price at which no control wants to leave its bound; NaN if the
        constraint could also be eased by moving one."""
        is_stuck = np.where(use > 0, at_lower[:, controls], at_upper[:, controls]) | (use == 0)
        prices = np.max(-slope[:, controls] / np.where(use == 0, np.inf, use), axis=1, initial=0.0)
        return np.where(is_stuck.all(axis=1), prices, np.nan)

    def holds_only_controls(indices: Array | list[int]) -> bool:
        """If a variable, a time or a state could ease it too, its multiplier is unique."""
        own = np.zeros(layout.rows)
        own[indices] = point.rows[indices]
        lower, upper = program.bounds()
        sizes = scales(program, point.w, solved).unknowns
        pulls = np.abs(finite(program.assembly.gradient(point.w, own)[0])) * sizes
        is_free = np.minimum(point.w - lower, upper - point.w) > _ON_BOUND * sizes
        return bool(pulls[is_free].sum() <= _OTHER_PULL * pulls[~is_free].sum())

    rows, weights = point.rows.copy(), duals.integral_weights.copy()
    jacobian = boundary_kernel(model).jacobian
    for index, own in enumerate(np.diag(np.sign(weights))):
        use = slopes(own, 0 * costates) - slopes(0 * own, 0 * costates)
        price = least(slopes(weights * (own == 0)), use, slice(None)).max()
        users = jacobian.rows[jacobian.columns == model.nv + index]
        if use.any() and _EXCESSIVE * price < abs(weights[index]) and len(users) == 1 and users[0]:
            budget = [layout.quadratures[index], layout.conditions[users[0] - 1]]
            factor = price / abs(weights[index]) if holds_only_controls(budget) else 1.0
            rows[budget] *= factor
            weights[index] *= factor

    steering = functions.mixed_steering
    (entries,) = steering.evaluate(*samples, solved.constants)
    slope, times = slopes(weights), (solved.steps[:, None] * layout.scheme.weights).ravel()
    inequalities = np.flatnonzero(model.limits.imposed & ~model.limits.equal)
    for limit in np.intersect1d(steering.limits, inequalities):
        own = steering.limits == limit
        prices = least(slope, entries[:, own], steering.controls[own])
        masses = np.bincount(flat(layout.path)[:, limit], prices * times, layout.rows)
        indices = np.unique(layout.path[..., limit])
        indices = indices[(_EXCESSIVE * masses[indices] < rows[indices]) & entries[:, own].any()]
        if len(indices) and holds_only_controls(indices):
            rows[indices] = masses[indices]

    if np.abs(rows - point.rows).max() < _NOTICEABLE * np.abs(point.rows).max():
        return None
    on_bounds, controls = point.bounds.copy(), layout.controls[layout.controls >= 0]
    on_bounds[controls] = -program.assembly.gradient(point.w, rows)[0][controls]
    return Point(point.w, rows, on_bounds)
