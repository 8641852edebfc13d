"""Residuals of Pontryagin's conditions, derived from the model.

Each is in the cost's units: the residual times the size of the quantity that it belongs to.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, finite, remembered
from transcribe.collocation.kernels import boundary_kernel
from transcribe.collocation.magnitudes import local_sizes, magnitudes
from transcribe.collocation.schemes import ENDS, Scheme
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.timeline import Timeline
from transcribe.trajectory.trajectory import Trajectory, flat

# A state within this share of its size from a bound rests on it.
_ON_BOUND = 1e-6
# When a held value moves by its size, its slope is taken to change by this share of its terms.
_HELD_BEND = 0.1


class BoundaryGradient(NamedTuple):
    """Of the boundary terms' Lagrangian: in the variables, at each boundary point, and in the
    parameters."""

    variables: Array
    states: Array
    controls: Array
    parameters: Array


@remembered
def boundary_gradient(trajectory: Trajectory) -> BoundaryGradient:
    assert trajectory.duals is not None
    inputs, conditions = trajectory.boundary_inputs(), trajectory.duals.conditions
    return gradient_at(trajectory.case, trajectory.timeline, inputs, conditions)


def gradient_at(
    case: Case, timeline: Timeline, inputs: Array, conditions: Array
) -> BoundaryGradient:
    model, kernel = case.model, boundary_kernel(case.model)
    weights = np.zeros(kernel.output_size)
    weights[0], weights[1 : 1 + len(conditions)] = 1.0, conditions
    (gradient,) = kernel.gradient.once(inputs, timeline.boundary_lines(), weights, case.p)
    at_points = gradient[model.nv + model.nq : kernel.input_size].reshape(
        len(model.boundary.points), -1
    )
    states, controls = np.hsplit(at_points, [model.nx])
    return BoundaryGradient(gradient[: model.nv], states, controls, gradient[kernel.input_size :])


def outer_costates(trajectory: Trajectory) -> Array:
    """The costates before any impulse at the start, and after any at the end."""
    duals, impulses, model = trajectory.duals, trajectory.timeline.impulses, trajectory.model
    assert duals is not None
    ends = np.array([duals.costates.coefficients[0, 0], duals.costates.coefficients[-1, -1]])
    number = model.events.impulses.index
    if impulses[0]:
        ends[0] = boundary_gradient(trajectory).states[
            model.boundary.before[number(impulses[0][0])]
        ]
    if impulses[-1]:
        ends[1] = -boundary_gradient(trajectory).states[
            model.boundary.after[number(impulses[-1][-1])]
        ]
    return ends


class Along(NamedTuple):
    """`adjoint` is each interval's residual in the costates' equation. H must change only by
    ∫ ∂H/∂t within a segment: `unsteadiness` is each interval's departure from that, and `ends`
    is H at each segment's two ends by the segment's whole course, which is far smoother than H at
    one instant."""

    adjoint: Array
    unsteadiness: Array
    ends: Array


def along(trajectory: Trajectory, scheme: Scheme, is_pinned: Array) -> Along:
    """Along a limit on states, in the intervals that are `is_pinned`, the multiplier is only a
    mean. The costate is then known at the mesh points alone."""
    duals, mesh, steps = trajectory.duals, trajectory.mesh, trajectory.steps
    assert duals is not None
    points, weights, by_interval = scheme.check_points, scheme.check_weights, trajectory.by_interval
    samples = trajectory.sample(points)
    found = hamiltonian(trajectory.model).adjoint(*samples, *_keeping_means(trajectory, scheme))

    costates = duals.costates.coefficients
    integrals = steps[:, None] * (weights @ by_interval(finite(found.in_states)))
    residuals = np.abs(costates[:, -1] - costates[:, 0] + integrals)
    residuals[1:] += np.abs(costates[1:, 0] - costates[:-1, -1]) * ~mesh.is_knot[1:-1, None]
    nearby = by_interval(np.abs(samples.x)).max(axis=1)
    residuals *= local_sizes(trajectory, nearby, magnitudes(trajectory).states)

    in_time = by_interval(finite(found.in_time))
    rises = steps[:, None] * np.sum(in_time * _clock_rates(trajectory)[mesh.segment, None], axis=2)
    at_edges = np.append(0.0, np.cumsum(rises @ weights))
    explicit = at_edges[:-1] + (rises * (1 - np.array(points))) @ weights
    values = by_interval(finite(found.value[:, 0]))
    constant = np.where(is_pinned, values[:, -1] - at_edges[1:], values @ weights - explicit)
    level = np.bincount(mesh.segment, mesh.widths * constant)
    if is_pinned.any():
        # The mean multiplier lets H wander along the limit; only an offset throughout is real.
        is_new = np.append(True, ~is_pinned[1:] | ~is_pinned[:-1]) | mesh.is_knot[:-1]
        first, run = np.flatnonzero(is_new), np.cumsum(is_new) - 1
        lowest, highest = (each.reduceat(constant, first)[run] for each in (np.minimum, np.maximum))
        constant = np.clip(level[mesh.segment], lowest, highest)
        level = np.bincount(mesh.segment, mesh.widths * constant)
    # Nor is it known when within an interval a moving limit's multiplier acts.
    doubt, departures = np.ptp(rises[is_pinned], axis=1).sum() / 2, constant - level[mesh.segment]
    return Along(
        adjoint=np.max(residuals, axis=1, initial=0.0) * ~is_pinned,
        unsteadiness=steps * (departures - np.clip(departures, -doubt, doubt)),
        ends=level[:, None]
        + np.column_stack([at_edges[mesh.knot_edges[:-1]], at_edges[mesh.knot_edges[1:]]]),
    )


def _keeping_means(trajectory: Trajectory, scheme: Scheme) -> tuple[Array, Array, Array]:
    """The multipliers at the check points, each density with its own mean on each interval.

    Where a limit is only touched, its density is a spike on any mesh, and the polynomial through
    that dips below zero. Merely cutting the dip off would add a force that no refinement removes.
    """
    assert trajectory.duals is not None
    points, weights = scheme.check_points, scheme.check_weights
    costates, densities, constants = trajectory.multipliers(points)
    clipped = trajectory.by_interval(densities)
    means = np.maximum(weights @ trajectory.duals.densities.at_fractions(points), 0)
    shares = np.where(trajectory.model.limits.equal, 1.0, means / (weights @ clipped + TINY))
    return costates, flat(clipped * shares[:, None]), constants


def knot_residuals(trajectory: Trajectory) -> Array:
    """For each knot: transversality at the two ends, and the jump condition where it applies.

    Every state in a knot's chain must balance the costate that leaves it, the one that arrives,
    and the gradient of the boundary terms, unless it is fixed or rests on a bound.
    """
    duals, timeline, case = trajectory.duals, trajectory.timeline, trajectory.case
    assert duals is not None
    first, costates = trajectory.mesh.knot_edges, duals.costates.coefficients
    sizes, adjoint = magnitudes(trajectory).states, hamiltonian(case.model).adjoint
    balances = [np.zeros((len(each) + 1, case.model.nx)) for each in timeline.impulses]
    forces = _from_atoms(trajectory, lambda *point: adjoint(*point).in_states, case.model.nx)
    for knot, chain in enumerate(balances):
        if knot:
            chain[0] += forces[knot - 1, 1] - costates[first[knot] - 1, -1]
        if knot < timeline.segments:
            chain[-1] += forces[knot, 0] + costates[first[knot], 0]
    links = timeline.boundary_links()
    for (knot, link), slope in zip(links, boundary_gradient(trajectory).states, strict=True):
        balances[knot][link] += slope
    for (knot, link), state in zip(links, trajectory.boundary_states, strict=True):
        room = np.minimum(state - case.states.lower, case.states.upper - state)
        balances[knot][link] *= room > _ON_BOUND * sizes
    balances[0][0] *= np.isnan(case.initial)
    balances[-1][-1] *= np.isnan(case.final)
    return np.array([np.max(np.abs(chain) * sizes, initial=0.0) for chain in balances])


def variable_residuals(trajectory: Trajectory, scheme: Scheme, ends: Array) -> Array:
    """The Lagrangian's derivative in each variable, given H at the segments' `ends`. Moving a knot
    adds H before it less H after it, which for a free final time gives H(T) + ∂cost/∂T = 0."""
    model, duals, timeline = trajectory.model, trajectory.duals, trajectory.timeline
    assert duals is not None
    total = _decision_slopes(trajectory, scheme)[:, : model.nv].sum(axis=0)
    total += boundary_gradient(trajectory).variables + duals.variables

    adjoint = hamiltonian(model).adjoint
    in_time = _from_atoms(trajectory, lambda *point: adjoint(*point).in_time, 1 + model.ns)
    moving_limits = np.sum(in_time * _clock_rates(trajectory)[:, None], axis=2)
    before = np.append(0.0, ends[:, 1] + duals.durations + moving_limits[:, 1])
    after = np.append(ends[:, 0] + duals.durations - moving_limits[:, 0], 0.0)
    events = [knot.events[0] for knot in timeline.knots if knot.free]
    slopes = trajectory.case.time_slopes(trajectory.variables)[events]
    total += (before - after + duals.times)[timeline.free] @ slopes
    is_fixed = (np.ptp(trajectory.case.variables, axis=0) == 0) | model.idle_variables
    return np.where(is_fixed, 0.0, np.abs(total) * magnitudes(trajectory).variables)


class Held(NamedTuple):
    """For controls that change only on dates: the Lagrangian's `slope` in them for each unit of
    time, on each interval, and what the cost may `gain` by moving them."""

    slope: Array
    gain: float


def held_controls(trajectory: Trajectory, scheme: Scheme) -> Held:
    """The cost is taken to curve as H does, and a little more in proportion to the terms of each
    value's own slope. The whole cost's curvature would excuse any one of a thousand values."""
    model, timeline, mesh = trajectory.model, trajectory.timeline, trajectory.mesh
    slopes, gain = np.zeros((mesh.intervals, model.nu)), 0.0
    if not model.held.any():
        return Held(slopes, gain)
    sizes, firsts = magnitudes(trajectory).controls, mesh.knot_edges[:-1]
    found = hamiltonian(model).in_controls(
        *trajectory.sample((0.5,)), *trajectory.multipliers((0.5,))
    )
    bends = _HELD_BEND * finite(np.abs(found.slope) + found.leverage) / sizes
    bends += np.maximum(finite(found.curvature), 0)
    bends = np.add.reduceat(trajectory.steps[:, None] * bends, firsts)
    by_segment = _decision_slopes(trajectory, scheme)[:, model.nv :]
    reading = np.minimum(timeline.boundary_knots(), timeline.segments - 1)
    np.add.at(by_segment, reading, boundary_gradient(trajectory).controls)
    values = trajectory.controls.coefficients[firsts, 0]
    durations, (lower, upper) = np.diff(trajectory.knot_times), trajectory.case.controls
    for name, part in slices(model.controls).items():
        if name in model.events.changes:
            piece = timeline.pieces(name)
            first = np.flatnonzero(np.diff(piece, prepend=-1))
            slope, bend = (np.add.reduceat(each[:, part], first) for each in (by_segment, bends))
            here, reach = values[first, part], sizes[part]
            step = np.clip(-slope / (bend + TINY), -reach, reach)
            step = np.clip(step, lower[part] - here, upper[part] - here)
            gain += float(np.sum(finite(-step * (slope + bend * step / 2))))
            lengths = np.add.reduceat(durations, first)[:, None]
            slopes[:, part] = (slope / (lengths + TINY))[piece[mesh.segment]]
    return Held(slopes, abs(gain))


def _decision_slopes(trajectory: Trajectory, scheme: Scheme) -> Array:
    """For each segment, the gradient of ∫ H + ν·g in the variables, then the controls."""
    model, points = trajectory.model, scheme.check_points
    gradient = hamiltonian(model).in_decisions
    (slopes,) = gradient(*trajectory.sample(points), *trajectory.multipliers(points))
    totals = trajectory.steps[:, None] * (
        scheme.check_weights @ trajectory.by_interval(finite(slopes))
    )
    instants = _from_atoms(trajectory, lambda *point: gradient(*point)[0], model.nv + model.nu)
    return np.add.reduceat(totals, trajectory.mesh.knot_edges[:-1]) + instants.sum(axis=1)


def _clock_rates(trajectory: Trajectory) -> Array:
    """For each segment, the rates of time and of the signals."""
    lines = trajectory.timeline.lines
    return np.hstack([np.ones((len(lines), 1)), lines[:, trajectory.model.ns :]])


def _from_atoms(trajectory: Trajectory, gradient: Callable[..., Array], size: int) -> Array:
    """What the atoms add to one of the Hamiltonian's gradients: (segments, 2, size)."""
    assert trajectory.duals is not None
    first, atoms = trajectory.mesh.knot_edges, flat(trajectory.duals.atoms)
    if not atoms.any():
        return np.zeros((len(first) - 1, 2, size))
    ends = np.column_stack([2 * first[:-1], 2 * first[1:] - 1]).ravel()
    samples = [each[ends] for each in trajectory.sample(ENDS)]
    costates, _, constants = trajectory.multipliers(ENDS)
    with_atoms, without = (
        gradient(*samples, 0 * costates[ends], each, constants) for each in (atoms, 0 * atoms)
    )
    return finite(with_atoms - without).reshape(len(first) - 1, 2, size)
