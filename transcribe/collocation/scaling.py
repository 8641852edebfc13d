"""Scales for the programme's unknowns, rows and objective, read off a guess."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import TINY, Array, Batch, nonzeros, stack, widen
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.components import spread
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.model import Model, per_model
from transcribe.trajectory import Trajectory, flat

import os
_DEEPEST = float(os.environ.get("DEEP", 1e-10))


class Scales(NamedTuple):
    """The solver sees w / `unknowns` and F / `rows`. `cost` is how much the objective varies."""

    unknowns: Array
    rows: Array
    cost: float


def scales(program: Transcription, w: Array, guess: Trajectory) -> Scales:
    """Every scale is a power of two, so that scaling moves nothing across a bound."""
    layout, model, assembly = program.layout, guess.model, program.assembly
    unknowns = np.ones(layout.size + 1)
    overall = state_sizes(guess)
    local = _local_sizes(w[layout.states], overall, layout.states)
    declared = declared_scales(model.states)
    is_local = guess.compartments & np.isnan(declared)
    overall = np.where(np.isnan(declared), overall, declared)
    at_taps = np.maximum(np.abs(guess.tap_states), _DEEPEST * overall)
    unknowns[layout.tap_states] = np.where(is_local & (guess.tap_states > 0), at_taps, overall)
    unknowns[layout.states] = np.where(is_local, local, overall)
    unknowns[layout.controls] = control_sizes(guess)
    unknowns[layout.variables] = variable_sizes(guess)
    span = np.ptp(w[layout.times]) or 1.0
    unknowns[layout.times] = unknowns[layout.durations] = span
    unknowns[layout.integrals] = 0.0

    pattern, values = assembly.jacobian_pattern, np.abs(_finite(assembly.values(w)))
    slopes = np.abs(_finite(assembly.jacobian(w)))
    gross = np.bincount(pattern.rows, slopes * unknowns[pattern.columns], layout.rows)
    integrals = np.maximum(np.abs(w[layout.integrals]), gross[layout.quadratures] / 2)
    unknowns[layout.integrals] = np.where(integrals > 0, integrals, 1.0)

    terms = slopes * unknowns[pattern.columns]
    rows = values.copy()
    np.maximum.at(rows, pattern.rows, terms)
    rows = np.where(rows > 0, rows, 1.0)
    cost = np.sum(terms[pattern.rows == 0]) + _curvature(program, w, unknowns) or values[0] or 1.0
    # The gradient at each node is then of order one, as IPOPT's tolerances and barrier assume.
    rows[0] = cost / len(layout.node_interval)
    return Scales(_power_of_two(unknowns[:-1]), _power_of_two(rows), float(cost))


def _curvature(program: Transcription, w: Array, unknowns: Array) -> float:
    """What the objective gains from its curvature alone, in case the guess is at its bottom."""
    assembly = program.assembly
    pattern, objective = assembly.hessian_pattern, np.eye(1, assembly.rows)[0]
    diagonal = pattern.rows == pattern.columns
    entries = np.abs(_finite(assembly.hessian(w, objective)[diagonal]))
    return 1e-2 * float(entries @ unknowns[pattern.rows[diagonal]] ** 2)


def state_sizes(trajectory: Trajectory) -> Array:
    """Each state's magnitude, or its range if that is much smaller."""
    values = np.vstack([flat(trajectory.states.at_fractions((0.0, 0.5))), trajectory.tap_states])
    magnitude, extent = np.abs(values).max(axis=0), np.ptp(values, axis=0)
    sizes = np.clip(2 * extent, 1e-2 * magnitude, magnitude)
    bounds = trajectory.case.states
    return np.where(sizes > 0, sizes, np.clip(bounds.upper - bounds.lower, TINY**0.1, 1.0))


def _local_sizes(values: Array, overall: Array, indices: Array) -> Array:
    """The magnitude of each state near each stage."""
    nearby = widen(np.abs(flat(values))).reshape(values.shape)
    return np.clip(nearby, _DEEPEST * overall, overall)


def control_sizes(trajectory: Trajectory) -> Array:
    bounds = trajectory.case.controls
    largest = np.abs(trajectory.controls.coefficients).max(axis=(0, 1))
    width = np.where(bounds.upper > bounds.lower, bounds.upper - bounds.lower, 1.0)
    sizes = np.maximum(largest, np.minimum(width, control_reach(trajectory)))
    declared = declared_scales(trajectory.model.controls)
    return np.where(np.isnan(declared), sizes, declared)


def variable_sizes(trajectory: Trajectory) -> Array:
    bounds = trajectory.case.variables
    width = bounds.upper - bounds.lower
    magnitude = np.abs(trajectory.variables)
    is_narrow = (width > 0) & (width < 1e3 * np.maximum(magnitude, 1.0))
    sizes = np.where(is_narrow, np.maximum(magnitude, 0.1 * width), magnitude)
    declared = declared_scales(trajectory.model.variables)
    return np.where(np.isnan(declared), np.where(sizes > 0, sizes, 1.0), declared)


def control_reach(trajectory: Trajectory) -> Array:
    """How much of each control changes some state by its own size over the horizon."""
    function, states, controls = _push(trajectory.model)
    (push,) = function(*trajectory.sample((0.5,)), trajectory.constants)
    magnitude = np.abs(trajectory.states.coefficients).max(axis=(0, 1))[states]
    effect = np.zeros(trajectory.model.nu)
    total = trajectory.steps @ np.abs(_finite(push))
    np.maximum.at(effect, controls, total / np.where(magnitude > 0, magnitude, np.inf))
    return 1 / np.where(effect > 0, effect, 1.0)


def control_allowance(trajectory: Trajectory) -> Array:
    """How much may be added to all controls at once before a mixed constraint is reached."""
    functions = hamiltonian(trajectory.model)
    allowance = np.full(trajectory.model.nu, np.inf)
    if functions.mixed.any() or trajectory.model.held.any():
        arguments = (*trajectory.sample((0.0,)), trajectory.constants)
        steering = functions.mixed_steering
        slack = -functions.flows(*arguments)[3].mean(axis=0)[steering.limits]
        slopes = np.maximum(steering.evaluate(*arguments)[0][0], 0)
        total = np.bincount(steering.limits, slopes)[steering.limits]
        binding = (slopes > 0) & (slack > 0)
        np.minimum.at(allowance, steering.controls[binding], slack[binding] / total[binding])
    return allowance


def declared_scales(items: tuple) -> Array:
    return spread(items, lambda item: np.nan if item.scale is None else item.scale)


@per_model
def _push(model: Model) -> tuple[Batch, Array, Array]:
    values, states, controls = nonzeros(ca.jacobian(model.rates, model.u))
    point = [model.x, model.u, model.t, model.s]
    return Batch(point, stack([model.v, model.p]), [values]), states, controls


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(np.maximum(values, TINY**0.5))))
