"""From the programme's unknowns and multipliers to a trajectory, and back."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from transcribe.arrays import NEAR_ZERO, TINY, Array
from transcribe.collocation.control_basis import applied, control_basis
from transcribe.collocation.layout import Layout, path_kinds
from transcribe.collocation.schemes import ENDS, Scheme
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.angles import periods
from transcribe.modelling.case import Constants
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Duals, Trajectory, flat

# A multiplier at a segment's end that is this many times its neighbour's acts at that instant.
_ATOM = 3
# Beyond this a slope is that of sqrt(x) at a zero that NEAR_ZERO stands in for.
_INFINITE_SLOPE = NEAR_ZERO**-0.3


class Point(NamedTuple):
    """Unknowns w with the multipliers of rows (1 for the objective) and of bounds, such that
    `rows @ F'(w) + bounds = 0` at an optimum."""

    w: Array
    rows: Array
    bounds: Array


def to_trajectory(program: Transcription, w: Array, guess: Trajectory) -> Trajectory:
    layout, model = program.layout, program.case.model
    scheme, knot_times = layout.scheme, _knot_times(program, w)
    mesh = _slid(layout.mesh, w[layout.shifts], knot_times)
    at_nodes, at_boundary, *_ = program.assembly.outputs(w)
    outputs = at_nodes[layout.node_of_stage]
    increments = layout.mesh.widths[:, None, None] * outputs[..., : model.nx + 1]
    states = scheme.state_coefficients(w[layout.states], increments[..., :-1])
    controls = applied(control_basis(scheme).coefficients, layout.forms, w[layout.controls])
    return Trajectory(
        case=program.case,
        timeline=program.timeline,
        mesh=mesh,
        knot_times=knot_times,
        states=Curve(mesh.edges, states),
        controls=Curve(mesh.edges, controls),
        boundary_states=w[layout.boundary_states],
        variables=w[layout.variables],
        integrals=w[layout.integrals],
        cost=float(at_boundary[0, 0] + np.sum(increments[..., -1] @ scheme.weights)),
        compartments=guess.compartments,
        extinct=guess.extinct,
    )


def _slid(mesh: Mesh, shifts: Array, knot_times: Array) -> Mesh:
    if not mesh.sliding:
        return mesh
    moves, anchors, sliding = np.zeros(len(mesh.edges)), mesh.anchors, list(mesh.sliding)
    moves[sliding] = shifts / (np.diff(knot_times)[mesh.segment[sliding]] + TINY)
    edges = mesh.edges + np.interp(mesh.edges, mesh.edges[anchors], moves[anchors])
    return dataclasses.replace(mesh, edges=edges, sliding=())


def _knot_times(program: Transcription, w: Array) -> Array:
    """Free times as their expressions give them, kept between the fixed times around them."""
    timeline = program.timeline
    times = timeline.times.copy()
    events = [knot.events[0] for knot in timeline.knots if knot.free]
    times[timeline.free] = program.case.event_times(w[program.layout.variables])[events]
    ceiling = np.minimum.accumulate(np.where(timeline.free, np.inf, times)[::-1])[::-1]
    return np.maximum.accumulate(np.minimum(times, ceiling))


def with_duals(program: Transcription, point: Point, trajectory: Trajectory) -> Trajectory:
    layout, model, scheme = program.layout, trajectory.model, program.layout.scheme
    # The floor keeps the multiplier of a point that has no weight, or of a segment of no length.
    weights = trajectory.steps[:, None] * scheme.weights + 1e-14 * trajectory.steps.sum() + TINY
    densities = _stage_densities(program, point, weights)
    atoms = _split_off_atoms(layout, densities, weights)
    if scheme.is_damped:
        densities[:, 1] += densities[:, 0] * weights[:, :1] / weights[:, 1:2]
        densities[:, 0] = 0.0
    integral_weights = point.rows[layout.quadratures]
    constants = np.concatenate([trajectory.constants, integral_weights])
    # Only the sum over an interval is reliable for limits on states: nodes and midpoints compete.
    mean = np.tensordot(densities, scheme.weights, (1, 0))[:, None]
    smooth = np.where(hamiltonian(model).mixed, densities, mean)
    costates = _costates(program, point, densities, smooth, trajectory, constants)
    durations = np.zeros(program.timeline.segments)
    durations[layout.free_segments] = point.bounds[layout.durations[layout.free_segments]]
    duals = Duals(
        costates=costates,
        densities=Curve.through(
            trajectory.mesh.edges, scheme.collocated, smooth[:, scheme.is_damped :]
        ),
        atoms=atoms,
        integral_weights=integral_weights,
        conditions=point.rows[layout.conditions],
        variables=point.bounds[layout.variables],
        times=point.bounds[layout.times] * program.timeline.free,
        durations=durations,
        sensitivities=_sensitivities(program, point),
    )
    return dataclasses.replace(trajectory, duals=duals)


def _stage_densities(program: Transcription, point: Point, weights: Array) -> Array:
    """Each limit's multiplier, divided by the time that its row stands for."""
    layout, limits = program.layout, program.case.model.limits
    lower, upper = program.bounds()
    on_bounds = np.where(lower < upper, point.bounds, 0.0)

    def per_time(multipliers: Array, indices: Array) -> Array:
        shares = np.broadcast_to(weights[..., None], indices.shape).ravel()
        time = np.bincount(indices.ravel(), shares, len(multipliers))
        return multipliers[indices] / time[indices]

    parts = (
        per_time(point.rows, layout.path),
        per_time(np.maximum(-on_bounds, 0), layout.states[..., limits.lower_states]),
        per_time(np.maximum(on_bounds, 0), layout.states[..., limits.upper_states]),
    )
    return np.concatenate(parts, axis=2)


def _split_off_atoms(layout: Layout, densities: Array, weights: Array) -> Array:
    """Take out of `densities` the multipliers that belong to one instant at a segment's end.

    A limit on states that binds only at the last moment acts like a final condition. Spread over
    the last interval, it would distort the costate there however fine the mesh.
    """
    timeline, on_states = layout.timeline, ~hamiltonian(layout.model).mixed
    # A limit on held controls alone has one row a segment, which stands for all of it.
    on_states[: layout.path.shape[-1]] &= ~path_kinds(layout.model).steady
    # In discrete time the states stand still, so a limit binds for a whole step or not at all.
    on_states &= not layout.model.has_ramps
    atoms = np.zeros((timeline.segments, 2, densities.shape[2]))
    for side, (intervals, stage, inward) in enumerate(_segment_ends(layout)):
        own, beside = densities[intervals, stage], densities[intervals, inward]
        is_atom = on_states & (np.abs(own) > _ATOM * np.abs(beside))
        excess = np.where(is_atom, own - beside, 0.0)
        densities[intervals, stage] -= excess
        atoms[:, side] = excess * weights[intervals, stage, None]
    return atoms


def _segment_ends(layout: Layout) -> list[tuple[Array, int, int]]:
    """For the segments' starts, then their ends: the intervals, the stage and the next one in."""
    return [(layout.mesh.knot_edges[:-1], 0, 1), (layout.mesh.knot_edges[1:] - 1, -1, -2)]


def _costates(
    program: Transcription,
    point: Point,
    densities: Array,
    smooth: Array,
    trajectory: Trajectory,
    constants: Array,
) -> Curve:
    """The costate at an interval's end is the derivative of that interval's part of the
    Lagrangian in the state there, which has the scheme's full order."""
    steps, ends, sign = trajectory.steps[:, None, None], [0, -1], np.array([[1.0], [-1.0]])
    scheme, defects = program.layout.scheme, point.rows[program.layout.defects]
    samples = trajectory.sample(ENDS)

    def gradient(costates: Array, densities: Array) -> Array:
        adjoint = hamiltonian(trajectory.model).adjoint
        slopes = adjoint(*samples, flat(costates), flat(densities[:, ends]), constants).in_states
        # A fixed end may sit where a derivative is infinite.
        slopes[ends] = np.where(np.abs(slopes[ends]) < _INFINITE_SLOPE, slopes[ends], 0.0)
        return slopes.reshape(costates.shape)

    weights = scheme.weights[:, None]
    values = scheme.rate_defects.T @ defects / (weights + TINY)
    forces = steps * weights[ends] * gradient(values[:, ends], densities)
    if program.steps is not None:
        slopes = program.assembly.input_gradients(point.w, point.rows)[-1]
        forces[:, 0] += slopes[:: defects.shape[1], : defects.shape[2]]
    values[:, ends] = sign * (scheme.state_defects.T[ends] @ defects + forces)
    changes = -steps * gradient(values[:, ends], smooth)
    return Curve(trajectory.mesh.edges, scheme.costate_coefficients(values, changes))


def _sensitivities(program: Transcription, point: Point) -> Array:
    """d(cost)/d(parameters) by the envelope theorem: through the functions, and through the
    bounds, values and times that the unknowns are held at."""
    layout, case, timeline = program.layout, program.case, program.timeline
    if not len(case.p):
        return np.zeros(0)
    in_unknowns, in_parameters = program.assembly.gradient(point.w, point.rows)
    lower, upper = program.bounds()
    pull = np.append(np.where(lower == upper, in_unknowns, -point.bounds), 0.0)

    ends = []
    for indices, values in zip(layout.boundary_states, (case.initial, case.final), strict=False):
        ends.append(np.where(np.isnan(values), 0.0, pull[indices]))
        pull[indices[~np.isnan(values)]] = 0.0
    on_lower, on_upper = [], []
    states = np.vstack([flat(layout.states), layout.boundary_states])
    for indices in (states, flat(layout.controls), layout.variables[None]):
        unique, first = np.unique(indices, return_index=True)
        component, size = first % max(indices.shape[1], 1), indices.shape[1]
        on_lower.append(np.bincount(component, np.maximum(pull[unique], 0), size))
        on_upper.append(np.bincount(component, np.minimum(pull[unique], 0), size))
    lower, upper = np.concatenate(on_lower), np.concatenate(on_upper)

    on_durations = pull[layout.durations]
    on_durations[layout.free_segments] = 0.0
    on_knots = pull[layout.times] - np.diff(on_durations, prepend=0, append=0)
    on_events = np.zeros(len(case.model.events.free))
    for knot, weight in zip(timeline.knots, on_knots, strict=True):
        if knot.events and not knot.free:
            on_events[knot.events[0]] = weight
    unused = [0 * lower, 0 * upper, 0 * case.simple_values]
    weights = Constants._make([lower, upper, *unused, *ends, on_events])
    total = in_parameters + case.gradient(weights)
    return np.where(timeline.is_torn_by(case), np.nan, total)


def to_unknowns(program: Transcription, guess: Trajectory) -> Array:
    """`guess`, which must have the same order of events, on the programme's mesh."""
    layout = program.layout
    w = np.zeros(layout.size + 1)
    edges, scheme = layout.mesh.edges, layout.scheme
    states = guess.states.on(edges, scheme.points)
    # A polynomial undershoots a steep fall, where the compartment itself cannot.
    w[layout.states] = np.where(
        guess.compartments & (edges is not guess.mesh.edges), np.maximum(states, 0), states
    )
    w[layout.boundary_states] = guess.boundary_states
    controls = _unwound(guess).on(edges, scheme.points)
    in_force = np.where(
        program.timeline.controls_on[layout.mesh.segment, None], layout.controls, -1
    )
    w[in_force] = applied(control_basis(scheme).slots, layout.forms, controls)
    w[layout.variables], w[layout.integrals] = guess.variables, guess.integrals
    times = np.where(program.timeline.free, guess.knot_times, program.timeline.times)
    w[layout.times], w[layout.durations] = times, np.diff(times)
    return program.bounds().clip(w[:-1])


def _unwound(guess: Trajectory) -> Curve:
    """The controls without whole turns of an angle between mesh points, if its bounds allow. The
    scheme's points may miss such a turn, and refining would only squeeze it into less time."""
    values, turns, (lower, upper) = (
        guess.controls.coefficients.copy(),
        periods(guess.model),
        guess.case.controls,
    )
    for control in np.flatnonzero(turns):
        ends = values[:, [0, -1], control]
        unwound = np.unwrap(ends.ravel(), period=turns[control]).reshape(ends.shape)
        unwound -= (
            turns[control]
            * np.round(
                (unwound.mean() - np.clip(0, lower[control], upper[control])) / turns[control]
            )
            * np.any(unwound != ends)
        )
        if (
            np.any(unwound != ends)
            and lower[control] <= unwound.min()
            and unwound.max() <= upper[control]
        ):
            values[..., control] = np.linspace(
                unwound[:, 0], unwound[:, 1], values.shape[1], axis=1
            )
    return Curve(guess.controls.edges, values)


def to_point(program: Transcription, w: Array, duals: Duals) -> Point:
    """Multipliers on the programme's mesh, for a warm start."""
    layout, limits = program.layout, program.case.model.limits
    scheme, mesh = layout.scheme, layout.mesh
    weights = (mesh.widths * w[layout.durations][mesh.segment])[:, None] * scheme.weights
    rows = np.zeros(layout.rows)
    rows[0] = 1.0
    rows[layout.defects] = _from_stages(scheme) @ duals.costates.on(mesh.edges, scheme.points)
    masses = duals.densities.on(mesh.edges, scheme.points) * weights[..., None]
    for side, (intervals, stage, _) in enumerate(_segment_ends(layout)):
        masses[intervals, stage] += duals.atoms[:, side]
    masses = np.where(limits.equal, masses, np.maximum(masses, 0))
    splits = np.cumsum([layout.path.shape[-1], len(limits.lower_states)])
    path, below, above = np.split(masses, splits, axis=2)
    np.add.at(rows, layout.path, path)
    rows[layout.quadratures], rows[layout.conditions] = duals.integral_weights, duals.conditions

    # The ties of free times, and the bounds on controls, take whatever stationarity leaves over.
    gradient = program.assembly.gradient(w, rows)[0]
    free = layout.free_segments
    if len(free):
        ties = np.zeros(program.timeline.segments)
        ties[free] = -(gradient[layout.durations] + duals.durations)[free]
        rows[layout.duration_ties] = ties[free]
        on_knots = gradient[layout.times] + np.diff(ties, prepend=0, append=0)
        rows[layout.time_ties] = on_knots[layout.free_knots]
    bounds = np.zeros(layout.size + 1)
    bounds[layout.controls] = -np.append(gradient, 0.0)[layout.controls]
    np.add.at(bounds, layout.states[..., limits.lower_states], -below)
    np.add.at(bounds, layout.states[..., limits.upper_states], above)
    bounds[layout.variables], bounds[layout.durations] = duals.variables, duals.durations
    return Point(w, rows, bounds[:-1])


@functools.cache
def _from_stages(scheme: Scheme) -> Array:
    """From the costates at the stages to the defects' multipliers."""
    if scheme.is_explicit:
        return np.eye(len(scheme.points))[1:]
    return np.linalg.pinv(scheme.rate_defects.T) * scheme.weights
