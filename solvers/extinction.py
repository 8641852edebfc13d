"""Compartments that are exactly empty and stay so, as after the last case is isolated.

An interior-point method leaves a trace in such a compartment, and where the disease would spread,
the trace is a whole epidemic. So these states are fixed at zero, with the variables that emptied
them at their bounds, and their multipliers are found afterwards by a linear solve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

from transcribe.arrays import Array, finite, stack, used
from transcribe.collocation.recovery import Point
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.simulation.integrator import jump_maps
from transcribe.trajectory import Trajectory


class Extinct(NamedTuple):
    """Indices in a programme: the empty states, the rows that would fix them, and the variables."""

    states: Array
    rows: Array
    variables: Array


def find_extinct(simulated: Trajectory) -> Array | None:
    """For each segment, the compartments that are zero throughout and not by coincidence."""
    model, timeline = simulated.model, simulated.timeline
    is_zero = ~simulated.states.coefficients.any(axis=1) & simulated.compartments
    first = simulated.mesh.knot_edges[:-1]
    extinct = np.logical_and.reduceat(is_zero, first, axis=0) if model.nx else is_zero[first]
    if not extinct.any():
        return None
    # A state that is zero only because a variable or control happens to be zero could move.
    steered = _steered(simulated)
    stays = (simulated.case.initial == 0) & ~steered
    for knot in range(timeline.segments):
        for event in timeline.impulses[knot]:
            index = event - model.events.impulses[0]
            before = np.where(stays, 0.0, 1.1 * simulated.tap_states[2 + 2 * index] + 1e-3)
            time = simulated.knot_times[knot : knot + 1]
            signals = timeline.signals(np.array([knot]), time)
            (after,) = jump_maps(model)[index].once(before, time, signals, simulated.constants)
            stays = (after == 0) & ~steered
        if timeline.times[knot + 1] > timeline.times[knot]:
            stays = stays & extinct[knot]
        extinct[knot] &= stays
    return extinct if extinct.any() else None


def _steered(simulated: Trajectory) -> Array:
    """The states with a rate that is not zero when they are, for some controls and variables."""
    model = simulated.model
    x, u, t, s = simulated.sample((0.5,))
    is_empty = x == 0
    constants = simulated.constants + 0.37 * (np.arange(len(simulated.constants)) < model.nv)
    rates = hamiltonian(model).flows(1.1 * x, 1.3 * u + 0.37, t, s, constants)[0]
    return np.any(is_empty & (rates != 0), axis=0)


def locate(program: Transcription, guess: Trajectory) -> Extinct | None:
    layout, model = program.layout, guess.model
    if guess.extinct is None:
        return None
    by_interval = guess.extinct[layout.mesh.segment][:, None]
    states = [layout.states[np.broadcast_to(by_interval, layout.states.shape)]]
    rows = [layout.defects[np.broadcast_to(by_interval, layout.defects.shape)]]
    knots = guess.timeline.tap_knots()
    for index in range(len(model.impulses)):
        tap = 3 + 2 * index
        if knots[tap] < guess.timeline.segments:
            is_empty = guess.extinct[knots[tap]] & (guess.tap_states[tap] == 0)
            states.append(layout.tap_states[tap, is_empty])
            rows.append(layout.conditions[index * model.nx + np.flatnonzero(is_empty)])
    in_jumps = used(model.v, stack(model.boundary.jumps))
    on_bound = np.any(guess.variables == np.array(guess.case.variables), axis=0)
    return Extinct(
        np.setdiff1d(np.concatenate(states), layout.tap_states[0]),
        np.concatenate(rows),
        layout.variables[in_jumps & on_bound],
    )


def with_multipliers(program: Transcription, point: Point, extinct: Extinct) -> Point:
    """Complete the multipliers, so that the empty states are stationary too."""
    assembly, rows, bounds = program.assembly, point.rows.copy(), point.bounds.copy()
    pattern = assembly.jacobian_pattern
    entries = (finite(assembly.jacobian(point.w)), (pattern.rows, pattern.columns))
    jacobian = csc_array(entries, shape=(assembly.rows, assembly.size))
    rows[extinct.rows], bounds[extinct.states] = 0.0, 0.0
    block = jacobian[:, extinct.states]
    rows[extinct.rows] = spsolve(csc_array(block[extinct.rows].T), -(rows @ block))
    bounds[extinct.variables] = -(rows @ jacobian[:, extinct.variables])
    return Point(point.w, rows, bounds)


def pulls_inward(trajectory: Trajectory) -> bool:
    """Whether a variable that was held on its bound would rather leave it."""
    assert trajectory.duals is not None
    lower, upper = trajectory.case.variables
    force, values = trajectory.duals.variables, trajectory.variables
    is_wrong = ((values == lower) & (force > 0)) | ((values == upper) & (force < 0))
    return bool(np.any(is_wrong & (lower < upper) & ~trajectory.model.idle_variables))
