"""From the answer to a transformed problem back to a trajectory of the original."""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, finite, lobatto_points
from transcribe.modelling.timeline import Timeline
from transcribe.modelling.transforms.transform import Transform
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory, flat

_FRACTIONS = lobatto_points(4)


def restored_variables(transform: Transform, values: Array) -> Array:
    """The declared variables come first in either model. Auxiliary ones are matched in order."""
    model, inner = transform.original.model, transform.case.model
    declared, in_inner = (
        sum(each.size for each in of.statement.variables) for of in (model, inner)
    )
    return np.append(values[:declared], np.resize(values[in_inner:], model.nv - declared))


def restore(transform: Transform, found: Trajectory, mesh: Mesh | None = None) -> Trajectory:
    """On `mesh`, or on the answer's own. The two problems must have the same events. Multipliers
    are matched by their constraints' names, and are zero for the rest."""
    case, model, inner = transform.original, transform.original.model, found.model
    edges = (mesh or found.mesh).edges
    slopes = ca.diag(ca.jacobian(transform.states, model.x)) if model.nx else model.x
    mapping = Batch([model.x], model.p, [transform.states, slopes])

    def values(curve: Curve, count: int | None = None) -> Array:
        return curve.on(edges, _FRACTIONS)[..., :count]

    def curve(values: Array) -> Curve:
        return Curve.through(edges, _FRACTIONS, values)

    inner_states = values(found.states, model.nx)
    states, stretch = (
        each.reshape(inner_states.shape) for each in mapping(flat(inner_states), case.p)
    )
    variables = restored_variables(transform, found.variables)
    timeline = Timeline.at(case, variables)
    # The ends and the impulses are numbered alike in both; any other point is read off the curve.
    is_before = np.array([not point.after for point in model.boundary.points])
    at_points = found.states(timeline.boundary_knots().astype(float), is_before)
    shared = 2 + 2 * len(model.impulses)
    at_points[:shared] = found.boundary_states[:shared]
    at_points, stretch_at_points = mapping(at_points[:, : model.nx], case.p)

    duals = found.duals
    if duals is not None:
        limits, path = model.limits, np.ones((*stretch.shape[:2], model.path.numel()))
        per_unit = np.concatenate(
            [path, stretch[..., limits.lower_states], stretch[..., limits.upper_states]], axis=2
        )
        densities = by_name(values(duals.densities), inner.limits.names, limits.names) / per_unit
        conditions = by_name(duals.conditions, inner.boundary.names, model.boundary.names)
        of_jumps = stretch_at_points[model.boundary.after].ravel()
        conditions[: len(of_jumps)] /= of_jumps
        duals = dataclasses.replace(
            duals,
            costates=curve(finite(values(duals.costates, model.nx) / stretch)),
            densities=curve(finite(densities)),
            atoms=np.zeros((timeline.segments, 2, len(limits.names))),
            integral_weights=np.resize(duals.integral_weights, model.nq),
            conditions=conditions,
            variables=restored_variables(transform, duals.variables),
        )
    return dataclasses.replace(
        found,
        case=case,
        timeline=timeline,
        mesh=mesh or found.mesh,
        states=curve(states),
        controls=curve(values(found.controls, model.nu)),
        boundary_states=at_points,
        variables=variables,
        integrals=np.resize(found.integrals, model.nq),
        duals=duals,
    )


def by_name(values: Array, names: list[str], wanted: list[str]) -> Array:
    places = {name: place for place, name in enumerate(names)}
    padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
    return padded[..., [places.get(name, -1) for name in wanted]]
