"""Scales for the programme's unknowns, rows and objective, read off a guess."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import NEAR_ZERO, TINY, Array, finite, widen
from transcribe.collocation.magnitudes import Magnitudes, magnitudes
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.components import spread
from transcribe.trajectory.trajectory import Trajectory, flat

# A compartment's scale follows it down to this share of its peak.
_TAIL = 1e-4
# This is enough in a solution of a model that has no pole or root in the states.
_SMOOTH_TAIL = 1e-1
# But the scale goes on down to the amount that moves the cost by this share.
_FELT = 1e-2
# Though never below this share of the peak.
_DEEPEST = 1e-30
# Curvature counts for moves of a tenth of each size.
_TENTH_SQUARED = 1e-2
# And for this much where nothing moves.
_LEAST_MOVE_SQUARED = 1e-10


class Scales(NamedTuple):
    """The solver sees (w - `origin`) / `unknowns` and F / `rows`. `cost` is how much the
    objective varies."""

    origin: Array
    unknowns: Array
    rows: Array
    cost: float


def scales(program: Transcription, w: Array, guess: Trajectory) -> Scales:
    """Every scale is a power of two, so that scaling moves nothing across a bound."""
    layout, assembly, sizes = program.layout, program.assembly, magnitudes(guess)
    unknowns = np.ones(layout.size + 1)
    unknowns[layout.boundary_states], unknowns[layout.states] = _state_scales(
        program, w, guess, sizes
    )
    unknowns[layout.controls] = sizes.controls
    unknowns[layout.variables] = sizes.variables
    unknowns[layout.times] = unknowns[layout.durations] = np.ptp(w[layout.times]) or 1.0
    unknowns[layout.shifts], unknowns[layout.integrals] = unknowns[layout.times[0]], 0.0

    pattern, values = assembly.jacobian_pattern, np.abs(finite(assembly.values(w)))
    slopes = np.abs(finite(assembly.jacobian(w)))
    gross = np.bincount(pattern.rows, slopes * unknowns[pattern.columns], layout.rows)
    integrals = np.maximum(np.abs(w[layout.integrals]), gross[layout.quadratures] / 2)
    unknowns[layout.integrals] = np.where(integrals > 0, integrals, 1.0)

    terms = slopes * unknowns[pattern.columns]
    rows = values.copy()
    np.maximum.at(rows, pattern.rows, terms)
    rows = np.where(rows > 0, rows, 1.0)
    cost = (
        np.sum(terms[pattern.rows == 0]) + _curvature(program, w, unknowns, bool(guess.duals))
        or values[0]
        or 1.0
    )
    # The gradient at each node is then of order one, as IPOPT's tolerances and barrier assume.
    # With the states eliminated, the cost is shared among the decisions instead.
    shares = len(layout.node_interval)
    if layout.scheme.is_explicit:
        shares = max(len(np.unique(layout.controls)), 1)
    rows[0] = cost / shares
    # IPOPT measures nearness to a bound against the bound's value, which for a date means nothing.
    origin = np.zeros(layout.size)
    dates = np.append(
        layout.times, layout.variables[guess.case.time_slopes(guess.variables).any(axis=0)]
    )
    origin[dates] = unknowns[dates] * np.trunc(w[dates] / unknowns[dates])
    return Scales(origin, _power_of_two(unknowns[:-1]), _power_of_two(rows), float(cost))


def _state_scales(
    program: Transcription, w: Array, guess: Trajectory, sizes: Magnitudes
) -> tuple[Array, Array]:
    """At boundary points and stages. Compartments span decades, so theirs follow their values."""
    values = np.abs(w[program.layout.states])
    is_local = guess.compartments & spread(
        guess.model.states, lambda each: each.scale is None, bool
    )
    floor = _smallest_that_matters(guess, sizes.states)
    at_boundary = np.clip(np.abs(guess.boundary_states), floor, sizes.states)
    at_stages = np.clip(widen(flat(values)).reshape(values.shape), floor, sizes.states)
    return (
        np.where(is_local & (guess.boundary_states > NEAR_ZERO), at_boundary, sizes.states),
        np.where(is_local, at_stages, sizes.states),
    )


def _smallest_that_matters(guess: Trajectory, sizes: Array) -> Array:
    """Following a compartment all the way down would only make the solver fuss over its tail."""
    initial, floor = np.abs(guess.boundary_states[0]), _TAIL * sizes
    if guess.duals is not None:
        leverage = finite(np.abs(guess.duals.costates.coefficients)).max(axis=(0, 1))
        tail = _SMOOTH_TAIL if guess.model.is_defined_for_all_states else _TAIL
        floor = np.clip(_FELT * abs(guess.cost) / (leverage + TINY), _DEEPEST * sizes, tail * sizes)
    return np.minimum(np.where(initial > NEAR_ZERO, initial, np.inf), floor)


def _curvature(program: Transcription, w: Array, unknowns: Array, is_solved: bool) -> float:
    """What the objective gains from its curvature alone, in case the guess is at its bottom.

    Near a solution only the ranges that states really cover count, and a stiff penalty on an end
    value does not: either could dwarf the cost, and with it any error.
    """
    assembly, layout = program.assembly, program.layout
    pattern, objective = assembly.hessian_pattern, np.eye(1, assembly.rows)[0]
    diagonal = pattern.rows == pattern.columns
    entries = np.abs(finite(assembly.hessian(w, objective)[diagonal]))
    moves = unknowns.copy()
    if is_solved:
        moves[layout.states] = np.minimum(
            moves[layout.states], np.ptp(flat(w[layout.states]), axis=0)
        )
        moves[layout.controls] = np.abs(w[layout.controls[:, [0, -1]]]).max(axis=(0, 1))
        moves[layout.boundary_states] = moves[layout.integrals] = 0.0
    squares = moves**2 + _LEAST_MOVE_SQUARED * unknowns**2
    return _TENTH_SQUARED * float(entries @ squares[pattern.rows[diagonal]])


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(np.maximum(values, TINY**0.5))))
