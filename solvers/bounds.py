"""The bounds that the solver is given: the problem's own, adjusted to what it can work with."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import HAIR, Array
from transcribe.collocation.layout import path_kinds
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.case import Bounds
from transcribe.solvers.extinction import Extinct
from transcribe.trajectory import Trajectory


def has_unprotected(guess: Trajectory) -> bool:
    """Whether some compartment lacks a declared bound that keeps it positive."""
    return bool(np.any(guess.compartments & (guess.case.states.lower < 0)))


def working_bounds(
    program: Transcription, w: Array, guess: Trajectory, protect: bool, extinct: Extinct | None
) -> tuple[Bounds, Bounds]:
    """On the unknowns, then on the rows."""
    layout, model = program.layout, guess.model
    unknowns, rows = program.bounds(), program.row_bounds()
    if protect:
        indices = layout.states[..., guess.compartments]
        indices = indices[(w[indices] > 0) & (unknowns.lower[indices] < 0)]
        unknowns.lower[indices] = 0.0
    if not np.isfinite(program.assembly.outputs(w)[0][0]).all():
        # x·log(x) and S·I/N have limits at an initial zero, which a hair above it gives.
        zeros = layout.tap_states[0, guess.case.initial == 0]
        unknowns.lower[zeros] = unknowns.upper[zeros] = HAIR
    idle = layout.variables[model.idle_variables]
    unknowns.lower[idle] = unknowns.upper[idle] = w[idle]

    # A row that fixed end values already satisfy leaves no interior if it is active.
    for end, settled in zip((0, -1), path_kinds(model).settled, strict=True):
        if settled.any() and not guess.timeline.impulses[end]:
            indices = layout.path[end, end, settled]
            values = program.assembly.values(w)
            noise = 1e-12 * np.abs(values[layout.path[..., settled]]).max(axis=(0, 1))
            holds = (rows.lower[indices] - noise <= values[indices]) & (values[indices] <= noise)
            rows.lower[indices[holds]], rows.upper[indices[holds]] = -np.inf, np.inf
    if extinct:
        unknowns.lower[extinct.states] = unknowns.upper[extinct.states] = 0.0
        unknowns.lower[extinct.variables] = unknowns.upper[extinct.variables] = w[extinct.variables]
        rows.lower[extinct.rows], rows.upper[extinct.rows] = -np.inf, np.inf
    return unknowns, rows


def count_inequalities(bounds: tuple[Bounds, Bounds]) -> int:
    sides = [np.isfinite(side) & (each.lower < each.upper) for each in bounds for side in each]
    return int(sum(map(np.count_nonzero, sides)))
