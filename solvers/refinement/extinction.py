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
from transcribe.trajectory.trajectory import Trajectory


class Extinct(NamedTuple):
    """Indices in a programme: the empty states, the rows that would fix them, and the variables."""

    states: Array
    rows: Array
    variables: Array


def locate(program: Transcription, guess: Trajectory) -> Extinct | None:
    layout, model = program.layout, guess.model
    if guess.extinct is None or layout.scheme.is_explicit:
        return None
    by_interval = guess.extinct[layout.mesh.segment][:, None]
    states = [layout.states[np.broadcast_to(by_interval, layout.states.shape)]]
    rows = [layout.defects[np.broadcast_to(by_interval, layout.defects.shape)]]
    knots = guess.timeline.boundary_knots()
    for index, after in enumerate(model.boundary.after):
        if knots[after] < guess.timeline.segments:
            is_empty = guess.extinct[knots[after]] & (guess.boundary_states[after] == 0)
            states.append(layout.boundary_states[after, is_empty])
            rows.append(layout.conditions[index * model.nx + np.flatnonzero(is_empty)])
    in_jumps = used(model.v, stack(model.boundary.jumps))
    on_bound = np.any(guess.variables == np.array(guess.case.variables), axis=0)
    return Extinct(
        np.setdiff1d(np.concatenate(states), layout.boundary_states[0]),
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
