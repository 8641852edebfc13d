"""Start from an earlier solution."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from transcribe.arrays import TINY, Array, finite, lobatto_points
from transcribe.errors import ModelError
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.timeline import Timeline
from transcribe.results.ordering import in_order_of
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.solvers.starts.compartments import find_compartments, find_extinct
from transcribe.solvers.starts.guesses import FRACTIONS, at_rest
from transcribe.solvers.starts.policies import plain_variables
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory

# Enough points to carry any record's polynomials exactly.
_POLICY_FRACTIONS = lobatto_points(7)
# Relative differences under this are rounding.
_AT_KNOT = 1e-9


def carried_over(case: Case, earlier: Trajectory) -> Trajectory | None:
    """`earlier` with its mesh and multipliers, if it has the same model and order of events."""
    if earlier.model is not case.model or earlier.duals is None or earlier.extinct is not None:
        return None
    variables = case.variables.clip(earlier.variables)
    timeline = Timeline.at(case, variables)
    if timeline.order != earlier.timeline.order:
        return None
    return dataclasses.replace(
        earlier, case=case, timeline=timeline, knot_times=timeline.times, variables=variables
    )


def surprise(carried: Trajectory) -> float:
    """The share of the cost by which the initial values differ from those that were solved for."""
    assert carried.duals is not None
    change = finite(carried.case.initial - carried.boundary_states[0])
    prices = finite(carried.duals.costates.coefficients[0, 0])
    return min(float(np.abs(prices) @ np.abs(change)) / (abs(carried.cost) + TINY), 1.0)


def fitted(case: Case, guess: Solution) -> Solution:
    """The argument `guess=`, in the order of the problem's labels. It needs something in common
    with the problem, and no name of a different size."""
    if not isinstance(guess, Solution):
        raise ModelError(
            f"guess= takes a Solution, but got {type(guess).__name__}. Make one with "
            "tr.simulate, or give guess= where states and controls are declared."
        )
    model, record = case.model, guess._record
    known = record.series | record.constants
    shared = [
        each for each in (*model.states, *model.controls, *model.variables) if each.name in known
    ]
    if not shared:
        raise ModelError(
            f"The guess, a solution of {record.name!r}, has none of this problem's states, "
            "controls or variables."
        )
    for each in shared:
        if len(known[each.name].labels) != each.size:
            raise ModelError(
                f"{each.name!r} has size {len(known[each.name].labels)} in the guess, but size "
                f"{each.size} in the problem."
            )
    # Where labels cannot be matched, it is still as good a start as any.
    with contextlib.suppress(ModelError):
        record = in_order_of(model.statement, record)
    return guess if record is guess._record else Solution(record)


def recorded_variables(case: Case, record: Record) -> Array:
    values = plain_variables(case)
    for name, part in slices(case.model.variables).items():
        if name in record.constants:
            known = record.constants[name].value.ravel()
            values[part] = np.where(np.isfinite(known), known, values[part])
    return case.variables.clip(values)


def sampled(
    case: Case,
    timeline: Timeline,
    mesh: Mesh,
    variables: Array,
    record: Record,
    fractions: tuple[float, ...] = FRACTIONS,
) -> Trajectory:
    """The record's states and controls by name, stretched over the horizon; the others at rest."""
    model = case.model
    lines = at_rest(case, timeline, mesh, variables)
    span = timeline.times[[0, -1]]
    times = np.interp(lines.time(mesh.places(fractions)), span, record.edges[[0, -1]])
    left = np.broadcast_to(np.array(fractions) == 1, times.shape)

    def filled(curve: Curve, items: tuple) -> Curve:
        values = curve.at_fractions(fractions)
        for name, part in slices(items).items():
            if name in record.series:
                known = record.series[name](record.edges, times, left)
                values[..., part] = np.where(np.isfinite(known), known, values[..., part])
        return Curve.through(mesh.edges, fractions, values)

    states = filled(lines.states, model.states)
    before = np.array([not point.after for point in model.boundary.points])
    start = dataclasses.replace(
        lines,
        states=states,
        controls=filled(lines.controls, model.controls),
        boundary_states=states(timeline.boundary_knots().astype(float), before),
    )
    start = dataclasses.replace(start, compartments=find_compartments(start))
    return dataclasses.replace(start, extinct=find_extinct(start))


def with_degrees_of(mesh: Mesh, earlier: Mesh) -> Mesh:
    degrees = None if earlier.degrees is None else earlier.degrees[earlier.containing(mesh)]
    return dataclasses.replace(mesh, degrees=degrees)


def as_trajectory(case: Case, record: Record) -> Trajectory:
    """The record on its own mesh, but from this problem's initial state."""
    skipped = frozenset(name for name in case.model.optional if record.impulses.get(name) is None)
    case = case.skipping(skipped) if skipped else case
    variables = recorded_variables(case, record)
    timeline = Timeline.at(case, variables)
    times = np.interp(record.edges, record.edges[[0, -1]], timeline.times[[0, -1]])
    knots = np.arange(timeline.segments + 1.0)
    places = np.interp(times, timeline.times, knots)
    edges = np.union1d(knots, places[np.abs(places - np.round(places)) > _AT_KNOT])
    policy = sampled(
        case,
        timeline,
        Mesh(edges, np.ones(len(edges), dtype=bool)),
        variables,
        record,
        _POLICY_FRACTIONS,
    )
    at_points, declared = policy.boundary_states.copy(), case.initial_values(variables)
    at_points[0] = np.where(np.isnan(declared), at_points[0], declared)
    controls = (
        Curve.through(
            edges, _POLICY_FRACTIONS, policy.by_interval(policy.sample(_POLICY_FRACTIONS).u)
        )
        if record.status != "simulated"
        else policy.controls
    )
    return dataclasses.replace(policy, boundary_states=at_points, controls=controls)


def is_admissible(policy: Trajectory) -> bool:
    """Whether the events are in an allowed order, and held controls change only on their dates."""
    model, values = policy.model, policy.controls.coefficients
    for name, part in slices(model.controls).items():
        if name in model.events.changes:
            piece = policy.timeline.pieces(name)[policy.mesh.segment]
            is_on = policy.timeline.controls_on[policy.mesh.segment, part.start]
            piece, own = piece[is_on], values[is_on][..., part]
            first = own[np.searchsorted(piece, piece), :1]
            if np.any(np.abs(own - first) > _AT_KNOT * np.abs(first).max(initial=0.0)):
                return False
    return np.array_equal(policy.timeline.event_times, policy.case.event_times(policy.variables))
