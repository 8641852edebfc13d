"""The bounds that the solver is given: the problem's own, adjusted to what it can work with."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import NEAR_ZERO, Array, depends, remembered
from transcribe.collocation.magnitudes import limit_sizes, magnitudes
from transcribe.collocation.scaling import Scales
from transcribe.collocation.schemes import Scheme
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.case import Bounds
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.model import Model
from transcribe.modelling.redundancy import conserved, redundant_conditions
from transcribe.solvers.backends.interface import Launch
from transcribe.solvers.refinement.extinction import Extinct
from transcribe.solvers.refinement.records import Start
from transcribe.trajectory.trajectory import Trajectory

# A bound this many scales away is left out: a warm start would give it a multiplier that it has not
# earned, and the barrier would pull towards the middle.
_FAR_FROM_A_SOLUTION = 1e2
# The same for a mere guess, whose scales are less sure.
_FAR_FROM_A_GUESS = 1e3
# Under this share of its scale, a solution has all but emptied a compartment.
_ALL_BUT_EMPTY = 1e-2
# A sliding switch moves by at most this share of the way to the next switch or knot.
_LONGEST_SLIDE = 0.4


class Working(NamedTuple):
    """`is_hopeless` says that the bounds cross, or that fixed values already break a row."""

    unknowns: Bounds
    rows: Bounds
    is_hopeless: bool

    @property
    def inequalities(self) -> int:
        sides = [
            np.isfinite(side) & (each.lower < each.upper) for each in self[:2] for side in each
        ]
        return max(int(sum(map(np.count_nonzero, sides))), 1)


def has_unprotected(guess: Trajectory, scheme: Scheme) -> bool:
    """Whether the solver moves a compartment that lacks a declared bound to keep it positive."""
    return not scheme.is_explicit and bool(
        np.any(guess.compartments & (guess.case.states.lower < 0))
    )


def working_bounds(
    program: Transcription,
    w: Array,
    start: Start,
    scales: Scales,
    extinct: Extinct | None,
    slack: float,
    moved: float,
) -> Working:
    """`slack` is the relative violation that is forgiven in a row of fixed values. Bounds are kept
    well beyond `moved` scales away."""
    layout, guess, model = program.layout, start.guess, start.guess.model
    unknowns, rows = program.bounds(), program.row_bounds()
    _drop_far(unknowns, program, w, guess, scales, moved)
    if start.protect:
        is_quick = start.launch is Launch.COLD
        indices = layout.states[..., guess.compartments & (_exposed(model) | (not is_quick))]
        # Where a solution has all but emptied one, the barrier would only fill it up again.
        least = _ALL_BUT_EMPTY * scales.unknowns[indices] * (guess.duals is not None)
        unknowns.lower[indices[(w[indices] > least) & (unknowns.lower[indices] < 0)]] = 0.0
    if not np.isfinite(program.assembly.outputs(w)[0][0]).all():
        # x·log(x) and S·I/N have limits at an initial zero, which a value just above it gives.
        zeros = layout.boundary_states[0, guess.case.initial == 0]
        unknowns.lower[zeros] = unknowns.upper[zeros] = NEAR_ZERO
    idle = layout.variables[model.idle_variables]
    unknowns.lower[idle] = unknowns.upper[idle] = w[idle]
    if len(layout.shifts):
        anchors = layout.mesh.anchors
        gaps = _LONGEST_SLIDE * np.diff(guess.time(layout.mesh.edges[anchors]))
        place = np.searchsorted(anchors, layout.mesh.sliding)
        unknowns.lower[layout.shifts], unknowns.upper[layout.shifts] = -gaps[place - 1], gaps[place]

    # A row that no unknown can change leaves no interior if it is active.
    pattern = program.assembly.jacobian_pattern
    is_fixed = (
        np.bincount(pattern.rows, (unknowns.lower < unknowns.upper)[pattern.columns], layout.rows)
        == 0
    )
    is_fixed[0] = False
    values = program.assembly.values(unknowns.clip(w))
    excess = np.where(is_fixed, np.abs(values - rows.clip(values)), 0.0)
    is_broken = np.any(excess > slack * scales.rows) and np.any(
        excess > slack * _judged_sizes(program, guess, scales)
    )
    left_out = [np.flatnonzero(is_fixed), _redundant_rows(program, guess)]
    if extinct:
        unknowns.lower[extinct.states] = unknowns.upper[extinct.states] = 0.0
        unknowns.lower[extinct.variables] = unknowns.upper[extinct.variables] = w[extinct.variables]
        left_out.append(extinct.rows)
    rows.lower[np.concatenate(left_out)], rows.upper[np.concatenate(left_out)] = -np.inf, np.inf
    return Working(unknowns, rows, bool(is_broken or np.any(unknowns.lower > unknowns.upper)))


@remembered
def _exposed(model: Model) -> Array:
    """The states that a control could drive below zero; or all, if the model may be undefined
    there. A barrier on the others only inflates the tail of an epidemic that has ended."""
    return depends(model.rates, model.u) | (not model.is_defined_for_all_states)


def _judged_sizes(program: Transcription, guess: Trajectory, scales: Scales) -> Array:
    """Path rows are measured as the verdict measures them, so that any state of an optimal answer
    can be the start of another problem."""
    path, samples, sizes = program.layout.path, guess.sample((0.0,)), scales.rows.copy()
    limits = hamiltonian(guess.model).flows(*samples, guess.constants).limits
    sizes[path] = np.maximum(sizes[path], limit_sizes(guess, samples, limits)[: path.shape[-1]])
    return sizes


def _drop_far(
    bounds: Bounds,
    program: Transcription,
    w: Array,
    guess: Trajectory,
    scales: Scales,
    moved: float,
) -> None:
    layout, room = program.layout, _FAR_FROM_A_SOLUTION * scales.unknowns
    if guess.duals is None:
        room = _FAR_FROM_A_GUESS * scales.unknowns
        room[layout.states] = _FAR_FROM_A_GUESS * magnitudes(guess).states
    room = np.maximum(room, _FAR_FROM_A_SOLUTION * moved * scales.unknowns)
    bounds.lower[w - bounds.lower > room] = -np.inf
    bounds.upper[bounds.upper - w > room] = np.inf


def _redundant_rows(program: Transcription, guess: Trajectory) -> Array:
    layout, case, model = program.layout, guess.case, guess.model
    count = layout.path.shape[-1]
    constant = layout.path[..., conserved(case)[:count]].ravel()
    if np.isnan(case.initial).any():
        # What is conserved must still be imposed once.
        constant = np.setdiff1d(constant, layout.path[0, 0])
    implied = layout.path[..., ~model.limits.imposed[:count]].ravel()
    return np.concatenate([constant, implied, layout.conditions[redundant_conditions(model)]])
