"""The second-order condition: no feasible change of the decisions may curve the cost downwards.

A start on a symmetry stays on it, and can end where every first-order condition holds. So smooth
changes of the controls and variables are projected onto the active constraints, and the
Lagrangian's Hessian is diagonalised among them. Smooth ones, because the curvature that a mesh
gives a zigzag on a singular arc is the scheme's own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from transcribe.arrays import TINY, Array, finite
from transcribe.collocation import recovery
from transcribe.collocation.assembly import Functions, symmetric
from transcribe.collocation.magnitudes import resting_controls
from transcribe.collocation.marching import marching
from transcribe.collocation.recovery import Point
from transcribe.collocation.reduced import Reduced, candidate_rows
from transcribe.collocation.scaling import Scales, scales
from transcribe.collocation.schemes import RUNGE_KUTTA
from transcribe.collocation.stiffness import parts_for_stability
from transcribe.collocation.transcription import Transcription, transcribed
from transcribe.evidence.estimate import Estimate
from transcribe.evidence.linear_systems import solved
from transcribe.modelling.redundancy import conserved
from transcribe.trajectory.trajectory import Trajectory

# Each control is changed by at least this many cosines, and by more if the controls are few.
_WAVES = 6
# No more directions than this are tried in all.
_MOST_DIRECTIONS = 24
# A bound or inequality within this share of its scale is held, as if it were active.
_NEAR = 1e-2
# Lets the projection through constraints that are not independent. Any more would let a fine mesh's
# dynamics give way, and show a false saddle.
_REGULARISATION = 1e-12
# The weight in the projection of what only follows the decisions, as states do.
_FOLLOWING = 1e-6
# A direction that the projection shrinks to this share is not feasible at all.
_BLOCKED = 1e-4
# Multipliers are rough, so curvature under this share of its terms may be of either sign.
_SIGNIFICANT = 0.02
# The step that is judged, as a share of the scales.
_STEP = 0.3
# It is this many times longer for controls that rest and have no bounds.
_FROM_REST = 30
# A gain of this share of the cost is ample to leave a saddle by.
_AMPLE = 1e-2
# With this many states, the directions are carried along explicit steps.
_MANY_STATES = 150
# Unless more limits than this are active, over all intervals; each is then a dense row.
_FEW_LIMITS = 300


def downhill(estimate: Estimate, worthwhile: float) -> Trajectory | None:
    """A trajectory some way down from a saddle; None if no gain of `worthwhile` is found."""
    trajectory = estimate.trajectory
    assert trajectory.duals is not None
    if not trajectory.model.nu + trajectory.model.nv:
        return None
    scheme = RUNGE_KUTTA if _is_quicker_marched(estimate) else estimate.scheme
    with transcribed(trajectory.case, trajectory.timeline, trajectory.mesh, scheme) as program:
        w = recovery.to_unknowns(program, trajectory)
        point, scaling = (
            recovery.to_point(program, w, trajectory.duals),
            scales(program, w, trajectory),
        )
        room = np.minimum(w - program.bounds().lower, program.bounds().upper - w) / scaling.unknowns
        least_curved = _reduced_form if scheme.is_explicit else _full_form
        if (found := least_curved(program, point, scaling, room > _NEAR)) is None:
            return None
        curvature, terms, direction = found
        if -curvature <= _SIGNIFICANT * terms:
            return None
        enough = np.sqrt(2 * max(_AMPLE * estimate.cost_size, 2 * worthwhile) / -curvature)
        scaled = np.append(w / scaling.unknowns, 0.0)
        scaled[program.layout.controls[..., resting_controls(trajectory)]] = 0.0
        length = _step_length(program, scaled, direction, room, enough)
        if -curvature * length**2 / 2 < worthwhile:
            return None
        moved = program.bounds().clip(w + length * direction * scaling.unknowns)
        moved = marching(program).advance(moved) if scheme.is_explicit else moved
        return recovery.to_trajectory(program, moved, trajectory)


def _is_quicker_marched(estimate: Estimate) -> bool:
    """The full form's factors fill in on a large network. Explicit steps have none, if they are
    stable."""
    trajectory, model = estimate.trajectory, estimate.trajectory.model
    if model.nx < _MANY_STATES or model.limits.equal.any() or estimate.active.sum() > _FEW_LIMITS:
        return False
    return bool(np.all(parts_for_stability(trajectory, RUNGE_KUTTA) <= 1))


class _Valley(NamedTuple):
    """The least `curvature`, the size of the `terms` that sum to it, and its scaled direction."""

    curvature: float
    terms: float
    direction: Array


def _full_form(
    program: Transcription, point: Point, scaling: Scales, is_free: Array
) -> _Valley | None:
    assembly, pattern = program.assembly, program.assembly.hessian_pattern
    entries = finite(assembly.hessian(point.w, point.rows))
    entries *= scaling.unknowns[pattern.rows] * scaling.unknowns[pattern.columns]
    is_diagonal = pattern.rows == pattern.columns
    if not entries[~is_diagonal].any() and np.all(entries >= 0):
        return None
    is_held = _held_rows(program, point.w, scaling)
    changes = _smooth_changes(program)
    # The many jumps of discrete time make the factors a hundred times slower without pivots.
    pivots = program.case.model.has_ramps
    directions = _feasible_directions(assembly, point.w, scaling, is_free, is_held, changes, pivots)
    if not directions.shape[1]:
        return None
    hessian = symmetric(entries, pattern.rows, pattern.columns, assembly.size)
    curvatures, combinations = np.linalg.eigh(directions.T @ (hessian @ directions))
    direction = directions @ combinations[:, 0]
    return _Valley(curvatures[0], np.abs(direction) @ abs(hessian) @ np.abs(direction), direction)


def _reduced_form(
    program: Transcription, point: Point, scaling: Scales, is_free: Array
) -> _Valley | None:
    """The states follow the decisions by themselves, and the terms have cancelled already."""
    candidates, _ = candidate_rows(program, program.bounds(), program.row_bounds())
    is_pressed = np.abs(point.bounds) * scaling.unknowns > _NEAR**2 * scaling.rows[0]
    is_fixed = program.bounds().lower == program.bounds().upper
    is_held = np.append(_held_rows(program, point.w, scaling), ~is_free & (is_pressed | is_fixed))
    reduced = Reduced(program, point.w, is_free, candidates[is_held[candidates]])
    if not reduced.size:
        return None
    (decisions, multipliers, _), own = reduced.point(point), reduced.scales(scaling)
    changes = _smooth_changes(program)[reduced.decisions]
    all_free, limits = np.ones(reduced.size, dtype=bool), np.arange(reduced.rows) > 0
    directions = _feasible_directions(reduced, decisions, own, all_free, limits, changes)
    if not directions.shape[1]:
        return None
    matrix = reduced.curvature(decisions, multipliers, directions * own.unknowns[:, None])
    curvatures, combinations = np.linalg.eigh(matrix)
    direction = np.zeros(program.layout.size)
    direction[reduced.decisions] = directions @ combinations[:, 0]
    return _Valley(curvatures[0], np.abs(curvatures).max(), direction)


def _step_length(
    program: Transcription, scaled: Array, direction: Array, room: Array, enough: float
) -> float:
    """Controls at rest have scales that say little. They go as far as is `enough`, or as their
    bounds allow."""
    moves, controls = np.abs(direction), program.layout.controls[program.layout.controls >= 0]
    length = _STEP / moves.max()
    if moves[controls] @ np.abs(scaled[controls]) >= _NEAR * moves[controls].sum():
        return length
    allowed = np.min(room[moves > 0] / moves[moves > 0])
    # A state that only they move has no scale of its own either.
    furthest = _FROM_REST * _STEP / moves[controls].max()
    return max(length, min(allowed if np.isfinite(allowed) else furthest, enough))


def _held_rows(program: Transcription, w: Array, scaling: Scales) -> Array:
    layout, limits = program.layout, program.case.model.limits
    is_held = program.row_bounds().lower == 0
    is_held |= program.assembly.values(w) > -_NEAR * scaling.rows
    idle = (conserved(program.case) | ~limits.imposed)[: layout.path.shape[-1]]
    is_held[0] = is_held[layout.path[..., idle]] = False
    return is_held


def _feasible_directions(
    functions: Functions,
    w: Array,
    scaling: Scales,
    is_free: Array,
    is_held: Array,
    changes: Array,
    pivots: bool = False,
) -> Array:
    """The `changes`, projected onto the rows that are held, and orthonormal in the decisions."""
    forcing, pattern = changes[is_free], functions.jacobian_pattern
    if not forcing.any():
        return np.zeros((len(w), 0))
    free, size = int(is_free.sum()), is_free.sum() + is_held.sum()
    kept = is_held[pattern.rows] & is_free[pattern.columns]
    slopes = finite(functions.jacobian(w)) * scaling.unknowns[pattern.columns]
    slopes = (slopes / scaling.rows[pattern.rows])[kept]
    down = (free + np.cumsum(is_held) - 1)[pattern.rows[kept]]
    across, diagonal = (np.cumsum(is_free) - 1)[pattern.columns[kept]], np.arange(size)
    weights = np.where(forcing.any(axis=1), 1.0, _FOLLOWING)
    values = np.concatenate([weights, np.full(size - free, -_REGULARISATION), slopes, slopes])
    places = np.concatenate([diagonal, down, across]), np.concatenate([diagonal, across, down])
    matrix = sparse.csc_array((values, places), shape=(size, size))
    padded = np.vstack([forcing, np.zeros((size - free, forcing.shape[1]))])
    projected = solved(matrix, padded, free, pivots)[:free]

    decided = projected[forcing.any(axis=1)]
    squares, mixes = np.linalg.eigh(decided.T @ decided)
    is_feasible = squares > _BLOCKED**2 * np.sum(forcing**2, axis=0).max()
    directions = np.zeros((len(w), int(is_feasible.sum())))
    directions[is_free] = projected @ mixes[:, is_feasible] / np.sqrt(squares[is_feasible] + TINY)
    return directions


def _smooth_changes(program: Transcription) -> Array:
    """Columns that move one control by a cosine, or one variable or initial state; or if there
    are too many of those, random mixtures of them."""
    layout, model = program.layout, program.case.model
    singles = np.append(layout.variables, layout.boundary_states[0, np.isnan(program.case.initial)])
    each = max(_WAVES, (_MOST_DIRECTIONS - len(singles)) // max(model.nu, 1))
    count = each * model.nu + len(singles)
    mixes = np.eye(count)
    if count > _MOST_DIRECTIONS:
        mixes = np.random.default_rng(0).normal(size=(count, _MOST_DIRECTIONS))
    passed = (
        np.arange(layout.mesh.intervals)[:, None] + layout.scheme.points
    ) / layout.mesh.intervals
    waves = np.cos(np.pi * passed[..., None] * np.arange(each))
    on_controls = mixes[len(singles) :].reshape(model.nu, each, mixes.shape[1])
    changes = np.zeros((layout.size + 1, mixes.shape[1]))
    changes[layout.controls] = np.einsum("isw,cwm->iscm", waves, on_controls)
    changes[singles] = mixes[: len(singles)]
    return changes[:-1]
