"""Scales for the programme's unknowns, rows and objective, read off a guess."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import HAIR, TINY, Array, finite, widen
from transcribe.collocation.magnitudes import Magnitudes
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.components import spread
from transcribe.trajectory import Trajectory, flat


class Scales(NamedTuple):
    """The solver sees w / `unknowns` and F / `rows`. `cost` is how much the objective varies."""

    unknowns: Array
    rows: Array
    cost: float


def scales(program: Transcription, w: Array, guess: Trajectory, sizes: Magnitudes) -> Scales:
    """Every scale is a power of two, so that scaling moves nothing across a bound."""
    layout, assembly = program.layout, program.assembly
    unknowns = np.ones(layout.size + 1)
    unknowns[layout.tap_states], unknowns[layout.states] = _state_scales(program, w, guess, sizes)
    unknowns[layout.controls] = sizes.controls
    unknowns[layout.variables] = sizes.variables
    unknowns[layout.times] = unknowns[layout.durations] = np.ptp(w[layout.times]) or 1.0
    unknowns[layout.integrals] = 0.0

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
    rows[0] = cost / len(layout.node_interval)
    return Scales(_power_of_two(unknowns[:-1]), _power_of_two(rows), float(cost))


def _state_scales(
    program: Transcription, w: Array, guess: Trajectory, sizes: Magnitudes
) -> tuple[Array, Array]:
    """At the taps and at the stages. Compartments span decades, so theirs follow their values."""
    values = np.abs(w[program.layout.states])
    is_local = guess.compartments & spread(
        guess.model.states, lambda each: each.scale is None, bool
    )
    floor = _smallest_that_matters(guess, sizes.states)
    at_taps = np.clip(np.abs(guess.tap_states), floor, sizes.states)
    at_stages = np.clip(widen(flat(values)).reshape(values.shape), floor, sizes.states)
    return (
        np.where(is_local & (guess.tap_states > HAIR), at_taps, sizes.states),
        np.where(is_local, at_stages, sizes.states),
    )


def _smallest_that_matters(guess: Trajectory, sizes: Array) -> Array:
    """Following a compartment all the way down would only make the solver fuss over its tail."""
    initial = np.abs(guess.tap_states[0])
    floor = np.minimum(np.where(initial > HAIR, initial, np.inf), 1e-4 * sizes)
    if guess.duals is not None:
        leverage = finite(np.abs(guess.duals.costates.coefficients)).max(axis=(0, 1))
        floor = np.minimum(
            floor, np.maximum(1e-2 * abs(guess.cost) / (leverage + TINY), 1e-30 * sizes)
        )
    return floor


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
        moves[layout.controls] = np.abs(w[layout.controls[:, ::2]]).max(axis=(0, 1))
        moves[layout.tap_states] = moves[layout.integrals] = 0.0
    squares = moves**2 + 1e-10 * unknowns**2
    return 1e-2 * float(entries @ squares[pattern.rows[diagonal]])


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(np.maximum(values, TINY**0.5))))
