"""The second-order condition: no feasible change of the decisions may curve the cost downwards.

A start on a symmetry stays on it, and can end where every first-order condition holds. So smooth
changes of the controls and variables are projected onto the active constraints, and the
Lagrangian's Hessian is diagonalised among them. Smooth ones, because the curvature that a mesh
gives a zigzag on a singular arc is the scheme's own.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from transcribe.arrays import TINY, Array, finite
from transcribe.collocation import recovery
from transcribe.collocation.scaling import scales
from transcribe.collocation.transcription import Transcription, transcribed
from transcribe.evidence.estimate import Estimate
from transcribe.modelling.redundancy import conserved
from transcribe.trajectory.trajectory import Trajectory

# Cosines for each control, and the most directions in all.
_WAVES, _MOST_DIRECTIONS = 6, 24
# A bound or inequality within this share of its scale is held, as if it were active.
_NEAR = 1e-2
# Lets the projection through constraints that are not independent.
_REGULARISATION = 1e-12
# The weight in the projection of what only follows the decisions, as states do.
_FOLLOWING = 1e-3
# A direction that the projection shrinks to this share is not feasible at all.
_BLOCKED = 1e-4
# Multipliers are rough, so curvature under this share of its terms may be of either sign.
_SIGNIFICANT = 0.02
# The step that is judged, as a share of the scales. Controls at rest have small scales that say
# little, so their step may be longer by the second figure.
_STEP, _FROM_REST = 0.3, 30


def downhill(estimate: Estimate, worthwhile: float) -> Trajectory | None:
    """A trajectory some way down from a saddle; None if no gain of `worthwhile` is found."""
    trajectory = estimate.trajectory
    assert trajectory.duals is not None
    if not trajectory.model.nu + trajectory.model.nv:
        return None
    with transcribed(
        trajectory.case, trajectory.timeline, trajectory.mesh, estimate.scheme
    ) as program:
        w, assembly = recovery.to_unknowns(program, trajectory), program.assembly
        multipliers = recovery.to_point(program, w, trajectory.duals).rows
        scaling, pattern = scales(program, w, trajectory), assembly.hessian_pattern
        entries = finite(assembly.hessian(w, multipliers))
        entries *= scaling.unknowns[pattern.rows] * scaling.unknowns[pattern.columns]
        is_diagonal = pattern.rows == pattern.columns
        if not entries[~is_diagonal].any() and np.all(entries >= 0):
            return None
        room = np.minimum(w - program.bounds().lower, program.bounds().upper - w) / scaling.unknowns
        directions = _feasible_directions(program, w, scaling.unknowns, scaling.rows, room > _NEAR)
        if not directions.shape[1]:
            return None

        entries = np.where(is_diagonal, entries / 2, entries)
        half = directions[pattern.rows].T @ (entries[:, None] * directions[pattern.columns])
        curvatures, combinations = np.linalg.eigh(half + half.T)
        direction = directions @ combinations[:, 0]
        terms = np.abs(entries * direction[pattern.rows] * direction[pattern.columns]).sum()
        length = _step_length(program, w / scaling.unknowns, direction, room)
        if -curvatures[0] < max(2 * _SIGNIFICANT * terms, 2 * worthwhile / length**2):
            return None
        moved = program.bounds().clip(w + length * direction * scaling.unknowns)
        return recovery.to_trajectory(program, moved, trajectory)


def _step_length(program: Transcription, scaled: Array, direction: Array, room: Array) -> float:
    moves, controls = np.abs(direction), program.layout.controls[program.layout.controls >= 0]
    length = _STEP / moves.max()
    if moves[controls] @ np.abs(scaled[controls]) >= _NEAR * moves[controls].sum():
        return length
    return float(np.clip(np.min(room[moves > 0] / moves[moves > 0]), length, _FROM_REST * length))


def _feasible_directions(
    program: Transcription, w: Array, unknowns: Array, rows: Array, is_free: Array
) -> Array:
    """Orthonormal columns, in scaled unknowns."""
    layout, assembly, model = program.layout, program.assembly, program.case.model
    forcing = _smooth_changes(program)[is_free]
    if not forcing.any():
        return np.zeros((layout.size, 0))
    is_held = (program.row_bounds().lower == 0) | (assembly.values(w) > -_NEAR * rows)
    idle = (conserved(program.case) | ~model.limits.imposed)[: layout.path.shape[-1]]
    is_held[0] = is_held[layout.path[..., idle]] = False

    pattern, free, size = (
        assembly.jacobian_pattern,
        int(is_free.sum()),
        is_free.sum() + is_held.sum(),
    )
    kept = is_held[pattern.rows] & is_free[pattern.columns]
    slopes = (finite(assembly.jacobian(w)) * unknowns[pattern.columns] / rows[pattern.rows])[kept]
    down = (free + np.cumsum(is_held) - 1)[pattern.rows[kept]]
    across, diagonal = (np.cumsum(is_free) - 1)[pattern.columns[kept]], np.arange(size)
    weights = np.where(forcing.any(axis=1), 1.0, _FOLLOWING)
    values = np.concatenate([weights, np.full(size - free, -_REGULARISATION), slopes, slopes])
    places = np.concatenate([diagonal, down, across]), np.concatenate([diagonal, across, down])
    # Supernodes cost more than they save on so narrow a band.
    factors = splu(sparse.csc_array((values, places), shape=(size, size)), relax=1, panel_size=1)
    projected = factors.solve(np.vstack([forcing, np.zeros((size - free, forcing.shape[1]))]))[
        :free
    ]

    squares, mixes = np.linalg.eigh(projected.T @ projected)
    is_feasible = squares > _BLOCKED**2 * np.sum(forcing**2, axis=0).max()
    directions = np.zeros((layout.size, int(is_feasible.sum())))
    directions[is_free] = projected @ mixes[:, is_feasible] / np.sqrt(squares[is_feasible] + TINY)
    return directions


def _smooth_changes(program: Transcription) -> Array:
    """Columns that move one control by a cosine, or one variable or initial state; or if there
    are too many of those, random mixtures of them."""
    layout, model = program.layout, program.case.model
    singles = np.append(layout.variables, layout.boundary_states[0, np.isnan(program.case.initial)])
    count = _WAVES * model.nu + len(singles)
    mixes = np.eye(count)
    if count > _MOST_DIRECTIONS:
        mixes = np.random.default_rng(0).normal(size=(count, _MOST_DIRECTIONS))
    passed = (
        np.arange(layout.mesh.intervals)[:, None] + layout.scheme.points
    ) / layout.mesh.intervals
    waves = np.cos(np.pi * passed[..., None] * np.arange(_WAVES))
    on_controls = mixes[len(singles) :].reshape(model.nu, _WAVES, mixes.shape[1])
    changes = np.zeros((layout.size + 1, mixes.shape[1]))
    changes[layout.controls] = np.einsum("isw,cwm->iscm", waves, on_controls)
    changes[singles] = mixes[: len(singles)]
    return changes[:-1]
