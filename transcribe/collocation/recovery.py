"""From the programme's unknowns and multipliers to a trajectory, and back."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from transcribe.arrays import HAIR, TINY, Array
from transcribe.collocation.layout import Layout
from transcribe.collocation.magnitudes import magnitudes
from transcribe.collocation.transcription import Transcription
from transcribe.curves import Curve
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory import Duals, Trajectory, flat

_ENDS = (0.0, 1.0)


class Point(NamedTuple):
    """Unknowns w with the multipliers of rows (1 for the objective) and of bounds, such that
    `rows @ F'(w) + bounds = 0` at an optimum."""

    w: Array
    rows: Array
    bounds: Array


def to_trajectory(program: Transcription, w: Array, guess: Trajectory) -> Trajectory:
    layout, model = program.layout, program.case.model
    mesh, scheme = layout.mesh, layout.scheme
    at_nodes, at_boundary, *_ = program.assembly.outputs(w)
    outputs = at_nodes[layout.node_of_stage]
    increments = mesh.widths[:, None, None] * outputs[..., : model.nx + 1]
    states = scheme.state_interpolant @ w[layout.states]
    states += scheme.rate_interpolant @ increments[..., :-1]
    controls = w[layout.controls]
    controls[:, 1] = np.sum(layout.middle_coefficient * controls, axis=1)
    return Trajectory(
        case=program.case,
        timeline=program.timeline,
        mesh=mesh,
        knot_times=_knot_times(program, w),
        states=Curve(mesh.edges, states),
        controls=Curve(mesh.edges, controls),
        tap_states=w[layout.tap_states],
        variables=w[layout.variables],
        integrals=w[layout.integrals],
        cost=float(at_boundary[0, 0] + np.sum(increments[..., -1] @ scheme.weights)),
        compartments=guess.compartments,
        extinct=guess.extinct,
        usual_controls=guess.usual_controls if guess.duals else magnitudes(guess).controls,
    )


def _knot_times(program: Transcription, w: Array) -> Array:
    """Free times as their expressions give them, kept between the fixed times around them."""
    timeline = program.timeline
    times = timeline.times.copy()
    events = [knot.events[0] for knot in timeline.knots if knot.free]
    times[timeline.free] = program.case.event_times(w[program.layout.variables])[events]
    ceiling = np.minimum.accumulate(np.where(timeline.free, np.inf, times)[::-1])[::-1]
    return np.maximum.accumulate(np.minimum(times, ceiling))


def with_duals(
    program: Transcription, point: Point, trajectory: Trajectory, with_sensitivities: bool
) -> Trajectory:
    layout, model = program.layout, trajectory.model
    weights = trajectory.steps[:, None] * layout.scheme.weights
    densities = _stage_densities(program, point, weights)
    atoms = _split_off_atoms(layout, densities, weights)
    integral_weights = point.rows[layout.quadratures]
    constants = np.concatenate([trajectory.constants, integral_weights])
    costates = _costates(layout, point.rows[layout.defects], densities, trajectory, constants)

    # Only the sum over an interval is reliable for limits on states: nodes and midpoints compete.
    mean = np.tensordot(densities, layout.scheme.weights, (1, 0))[:, None]
    densities = np.where(hamiltonian(model).mixed, densities, mean)
    durations = np.zeros(program.timeline.segments)
    durations[layout.free_segments] = point.bounds[layout.durations[layout.free_segments]]
    duals = Duals(
        costates=costates,
        densities=Curve.through(layout.mesh.edges, layout.scheme.points, densities),
        atoms=atoms,
        integral_weights=integral_weights,
        conditions=point.rows[layout.conditions],
        variables=point.bounds[layout.variables],
        times=point.bounds[layout.times] * program.timeline.free,
        durations=durations,
        sensitivities=_sensitivities(program, point) if with_sensitivities else None,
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
        return multipliers[indices] / np.maximum(time[indices], 1e-14 * weights.sum() + TINY)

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
    is_cut = np.array([bool(each) for each in timeline.impulses])
    is_cut[[0, -1]] = True
    atoms = np.zeros((timeline.segments, 2, densities.shape[2]))
    for side, (intervals, stage, inward) in enumerate(_segment_ends(layout)):
        own, beside = densities[intervals, stage], densities[intervals, inward]
        is_atom = (
            is_cut[side : timeline.segments + side, None]
            & on_states
            & (np.abs(own) > 3 * np.abs(beside))
        )
        excess = np.where(is_atom, own - beside, 0.0)
        densities[intervals, stage] -= excess
        atoms[:, side] = excess * weights[intervals, stage, None]
    return atoms


def _segment_ends(layout: Layout) -> list[tuple[Array, int, int]]:
    """For the segments' starts, then their ends: the intervals, the stage and the next one in."""
    return [(layout.mesh.knot_edges[:-1], 0, 1), (layout.mesh.knot_edges[1:] - 1, -1, -2)]


def _costates(
    layout: Layout, defects: Array, densities: Array, trajectory: Trajectory, constants: Array
) -> Curve:
    """The costate at an interval's end is the derivative of that interval's part of the
    Lagrangian in the state there, which has the scheme's full order. Between the ends it is the
    cubic with slopes -∂H/∂x."""
    scheme, steps = layout.scheme, trajectory.steps[:, None, None]
    ends, sign = [0, -1], np.array([[1.0], [-1.0]])
    samples, densities = trajectory.sample(_ENDS), flat(densities[:, ends])

    def gradient(costates: Array) -> Array:
        adjoint = hamiltonian(trajectory.model).adjoint
        slopes = adjoint(*samples, flat(costates), densities, constants)[1]
        # A fixed end may sit where a derivative is infinite, as sqrt(x) does at 0.
        slopes[[0, -1]] = np.where(np.abs(slopes[[0, -1]]) < HAIR**-0.3, slopes[[0, -1]], 0.0)
        return slopes.reshape(costates.shape)

    weights = scheme.weights[ends, None]
    at_stages = scheme.rate_defects.T[ends] @ defects / weights
    values = sign * (scheme.state_defects.T[ends] @ defects + steps * weights * gradient(at_stages))
    inner = values - sign * steps * gradient(values) / 3
    return Curve(layout.mesh.edges, np.concatenate([values[:, :1], inner, values[:, 1:]], axis=1))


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
    for indices, values in zip(layout.tap_states, (case.initial, case.final), strict=False):
        ends.append(np.where(np.isnan(values), 0.0, pull[indices]))
        pull[indices[~np.isnan(values)]] = 0.0
    on_bounds = []
    states = np.vstack([flat(layout.states), layout.tap_states])
    for indices in (states, flat(layout.controls), layout.variables[None]):
        unique, first = np.unique(indices, return_index=True)
        component, size = first % max(indices.shape[1], 1), indices.shape[1]
        on_bounds += [
            np.bincount(component, side(pull[unique], 0), size) for side in (np.maximum, np.minimum)
        ]

    on_durations = pull[layout.durations]
    on_durations[layout.free_segments] = 0.0
    on_knots = pull[layout.times] - np.diff(on_durations, prepend=0, append=0)
    on_events = np.zeros(len(case.model.events.free))
    for knot, weight in zip(timeline.knots, on_knots, strict=True):
        if knot.events and not knot.free:
            on_events[knot.events[0]] = weight
    total = in_parameters + case.gradient([*on_bounds, *ends, on_events])
    return np.where(timeline.is_torn_by(case), np.nan, total)


def to_unknowns(program: Transcription, guess: Trajectory) -> Array:
    """`guess`, which must have the same order of events, on the programme's mesh."""
    layout = program.layout
    w = np.zeros(layout.size + 1)
    w[layout.states] = _at_stages(guess.states, layout, layout.scheme.points)
    w[layout.tap_states] = guess.tap_states
    left, middle, right = _at_stages(guess.controls, layout, (0.0, 0.5, 1.0)).transpose(1, 0, 2)
    w[layout.controls[:, 0]], w[layout.controls[:, 2]] = left, right
    on_left, on_middle, on_right = layout.middle_coefficient
    rest = 2 * middle - (0.5 + on_left) * left - (0.5 + on_right) * right
    w[layout.controls[:, 1]] = rest / np.maximum(on_middle, 1)
    w[layout.variables], w[layout.integrals] = guess.variables, guess.integrals
    times = np.where(program.timeline.free, guess.knot_times, program.timeline.times)
    w[layout.times], w[layout.durations] = times, np.diff(times)
    return program.bounds().clip(w[:-1])


def to_point(program: Transcription, w: Array, duals: Duals) -> Point:
    """Multipliers on the programme's mesh, for a warm start."""
    layout, limits = program.layout, program.case.model.limits
    scheme, mesh = layout.scheme, layout.mesh
    weights = (mesh.widths * w[layout.durations][mesh.segment])[:, None] * scheme.weights
    rows = np.zeros(layout.rows)
    rows[0] = 1.0
    from_stages = np.linalg.pinv(scheme.rate_defects.T) * scheme.weights
    rows[layout.defects] = from_stages @ _at_stages(duals.costates, layout, scheme.points)
    masses = _at_stages(duals.densities, layout, scheme.points) * weights[..., None]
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


def _at_stages(curve: Curve, layout: Layout, fractions: tuple[float, ...]) -> Array:
    if curve.edges is layout.mesh.edges:
        return curve.at_fractions(fractions)
    return curve(layout.mesh.places(fractions), left=np.array(fractions) == 1)
