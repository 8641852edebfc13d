"""The multipliers of the named constraints, including those that the solve kept as bounds."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.magnitudes import magnitudes
from transcribe.evidence.estimate import Estimate
from transcribe.evidence.pontryagin import held_controls
from transcribe.trajectory.curves import Curve

# Further than this share of its size from a bound, a control's slope is only an error.
_ON_BOUND = 1e-2


def constraint_multipliers(estimate: Estimate) -> tuple[Curve, Array]:
    """For the rows of the path constraints, and for those of the point constraints."""
    trajectory, points = estimate.trajectory, estimate.scheme.check_points
    model, case, duals = trajectory.model, trajectory.case, trajectory.duals
    assert duals is not None
    at_points = duals.conditions[model.boundary.first_constraint :].copy()
    if not model.limits.simple:
        return duals.densities, at_points
    densities, controls = (
        duals.densities.at_fractions(points),
        trajectory.controls.at_fractions(points),
    )
    held = held_controls(trajectory, estimate.scheme).slope[:, None]
    slopes = np.where(model.held, held, trajectory.by_interval(estimate.descent.slope))
    claimed = set()
    for bound, value in zip(model.limits.simple, case.simple_values, strict=True):
        kind, component, side = key = bound.kind, bound.component, bound.side
        if key in claimed or value != getattr(case, kind)[side][component]:
            continue
        claimed.add(key)
        if kind == "variables":
            at_points[bound.row] = max(duals.variables[component] / bound.slope, 0.0)
        elif kind == "states":
            own = densities[..., model.limits.row_of_bound(component, side)]
            densities[..., bound.row] = own / abs(bound.slope)
        else:
            near = _ON_BOUND * magnitudes(trajectory).controls[component]
            is_on = np.abs(controls[..., component] - value) < near
            densities[..., bound.row] = np.maximum(-slopes[..., component] / bound.slope, 0) * is_on
    return Curve.through(trajectory.mesh.edges, points, densities), at_points
