"""Residuals of Pontryagin's conditions, derived from the model.

Each is in the cost's units: the residual times the size of the quantity that it belongs to.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array, Batch, finite
from transcribe.collocation.kernels import boundary_kernel
from transcribe.collocation.magnitudes import Magnitudes
from transcribe.evidence.estimate import FRACTIONS, WEIGHTS, Estimate
from transcribe.modelling.case import Case
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.timeline import Timeline
from transcribe.trajectory import Trajectory, flat


class BoundaryGradient(NamedTuple):
    """Of the boundary terms' Lagrangian, in the variables and in each tap's states."""

    variables: Array
    taps: Array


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
    (gradient,) = kernel.gradient.once(inputs, timeline.tap_lines(), weights, case.p)
    tapped = gradient[model.nv + model.nq : kernel.input_size].reshape(len(model.boundary.taps), -1)
    return BoundaryGradient(gradient[: model.nv], tapped[:, : model.nx])


def outer_costates(trajectory: Trajectory) -> Array:
    """The costates before any impulse at the start, and after any at the end."""
    duals, impulses = trajectory.duals, trajectory.timeline.impulses
    assert duals is not None
    ends = np.array([duals.costates.coefficients[0, 0], duals.costates.coefficients[-1, -1]])
    if impulses[0] or impulses[-1]:
        # An impulse's two taps come straight after those of the one before, as its event does.
        taps = boundary_gradient(trajectory).taps
        if impulses[0]:
            ends[0] = taps[2 * impulses[0][0] - 2]
        if impulses[-1]:
            ends[1] = -taps[2 * impulses[-1][-1] - 1]
    return ends


def adjoint_residuals(trajectory: Trajectory, sizes: Magnitudes) -> Array:
    """For each interval, the change of λ over it plus ∫ ∂H/∂x, and any break in λ before it."""
    duals, mesh = trajectory.duals, trajectory.mesh
    assert duals is not None
    samples = trajectory.sample(FRACTIONS)
    slopes = hamiltonian(trajectory.model).adjoint(*samples, *trajectory.multipliers(FRACTIONS))[1]
    shape = (mesh.intervals, len(FRACTIONS), trajectory.model.nx)
    costates = duals.costates.coefficients
    integrals = trajectory.steps[:, None] * (WEIGHTS @ finite(slopes).reshape(shape))
    residuals = np.abs(costates[:, -1] - costates[:, 0] + integrals)
    residuals[1:] += np.abs(costates[1:, 0] - costates[:-1, -1]) * ~mesh.is_knot[1:-1, None]
    nearby = np.abs(samples.x).reshape(shape).max(axis=1)
    local = np.where(trajectory.compartments, np.minimum(nearby, sizes.states), sizes.states)
    return np.max(residuals * local, axis=1, initial=0.0)


def knot_residuals(trajectory: Trajectory, sizes: Magnitudes) -> Array:
    """For each knot: transversality at the two ends, and the jump condition where it applies.

    Every state in a knot's chain must balance the costate that leaves it, the one that arrives,
    and the gradient of the boundary terms, unless it is fixed or rests on a bound.
    """
    duals, timeline, case = trajectory.duals, trajectory.timeline, trajectory.case
    assert duals is not None
    first, costates = trajectory.mesh.knot_edges, duals.costates.coefficients
    balances = [np.zeros((len(each) + 1, case.model.nx)) for each in timeline.impulses]
    forces = _at_segment_ends(trajectory, hamiltonian(case.model).adjoint)
    for knot, chain in enumerate(balances):
        if knot:
            chain[0] += forces[knot - 1, 1] - costates[first[knot] - 1, -1]
        if knot < timeline.segments:
            chain[-1] += forces[knot, 0] + costates[first[knot], 0]
    links = timeline.tap_links()
    for (knot, link), slope in zip(links, boundary_gradient(trajectory).taps, strict=True):
        balances[knot][link] += slope
    for (knot, link), state in zip(links, trajectory.tap_states, strict=True):
        room = np.minimum(state - case.states.lower, case.states.upper - state)
        balances[knot][link] *= room > 1e-6 * sizes.states
    balances[0][0] *= np.isnan(case.initial)
    balances[-1][-1] *= np.isnan(case.final)
    return np.array([np.max(np.abs(chain) * sizes.states, initial=0.0) for chain in balances])


def _at_segment_ends(trajectory: Trajectory, gradient: Batch) -> Array:
    """What the atoms add to one of the Hamiltonian's gradients: (segments, 2, components)."""
    assert trajectory.duals is not None
    first = trajectory.mesh.knot_edges
    ends = np.column_stack([2 * first[:-1], 2 * first[1:] - 1]).ravel()
    samples = [each[ends] for each in trajectory.sample((0.0, 1.0))]
    costates, _, constants = trajectory.multipliers((0.0, 1.0))
    atoms = flat(trajectory.duals.atoms)
    with_atoms, without = (
        gradient(*samples, 0 * costates[ends], each, constants)[-1] for each in (atoms, 0 * atoms)
    )
    return finite(with_atoms - without).reshape(len(first) - 1, 2, without.shape[1])


def variable_residuals(trajectory: Trajectory, estimate: Estimate, sizes: Magnitudes) -> Array:
    """The Lagrangian's derivative in each variable. Moving a knot adds H before it less H after
    it, which for a free final time gives H(T) + ∂cost/∂T = 0."""
    model, duals, timeline = trajectory.model, trajectory.duals, trajectory.timeline
    assert duals is not None
    arguments = (*trajectory.sample(FRACTIONS), *trajectory.multipliers(FRACTIONS))
    weights = (trajectory.steps[:, None] * WEIGHTS).ravel()
    total = weights @ hamiltonian(model).in_variables(*arguments)[0]
    total += _at_segment_ends(trajectory, hamiltonian(model).in_variables).sum(axis=(0, 1))
    total += boundary_gradient(trajectory).variables + duals.variables

    first = trajectory.mesh.knot_edges
    before = np.append(0.0, estimate.hamiltonian[first[1:] - 1, -1] + duals.durations)
    after = np.append(estimate.hamiltonian[first[:-1], 0] + duals.durations, 0.0)
    events = [knot.events[0] for knot in timeline.knots if knot.free]
    slopes = trajectory.case.time_slopes(trajectory.variables)[events]
    total += (before - after + duals.times)[timeline.free] @ slopes
    is_fixed = (np.ptp(trajectory.case.variables, axis=0) == 0) | model.idle_variables
    return np.where(is_fixed, 0.0, np.abs(total) * sizes.variables)
