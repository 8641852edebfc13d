"""What the cost's error is relative to. It depends on the answer alone, never on a start."""

from __future__ import annotations

import dataclasses

import numpy as np

from transcribe.arrays import TINY, Array, finite
from transcribe.collocation.magnitudes import cost_variation, grown_share, local_sizes, magnitudes
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.simulation.rollout import boundary_terms
from transcribe.trajectory.trajectory import Trajectory

# How many times its estimate an error is allowed to be, wherever two costs are compared.
CAUTION = 3
# A cost that cannot be told from zero is measured against this share of how much it varies.
_ZERO = 1e-4
# Any other is at least the rounding of that variation.
_ROUNDING = 1e-12
# Each quantity is moved by this share of its range.
_NUDGE = 0.1
# Or by this share of its size, if it has no range.
_LEAST_NUDGE = 1e-6


def cost_size(trajectory: Trajectory, error: float) -> float:
    cost = abs(trajectory.cost)
    if cost > CAUTION * error:
        return max(cost, _ROUNDING * cost_variation(trajectory))
    # Where every compartment that costs is empty, only filling them a little gives a measure.
    change = _nudged_change(trajectory) or _nudged_change(
        dataclasses.replace(trajectory, compartments=np.zeros_like(trajectory.compartments))
    )
    return max(cost, _ZERO * change, TINY)


def _nudged_change(trajectory: Trajectory) -> float:
    """At a zero of the cost its slopes vanish too, so it is evaluated a little way off."""
    model, case, sizes = trajectory.model, trajectory.case, magnitudes(trajectory)
    flows, (x, u, t, s) = hamiltonian(model).flows, trajectory.sample((0.5,))
    moves = np.minimum(_NUDGE * np.ptp(x, axis=0), sizes.states) + _LEAST_NUDGE * sizes.states
    # Measured by its own rounding, a state that rests at zero would be refined without end.
    is_at_zero = np.abs(x).max(axis=0) <= _LEAST_NUDGE * sizes.states
    moves = np.where(is_at_zero, _NUDGE * sizes.states, moves)
    here, in_ends = flows(x, u, t, s, trajectory.constants).running, boundary_terms(trajectory)[0]
    running, ends, shares = [], [], grown_share(trajectory)[:, None]
    # Opposite pairs, so that one of each is within the bounds; mixed signs, so that none cancels.
    for signs in _sign_patterns(model.nx + model.nu + model.nv):
        on_x, on_u, on_v = np.split(signs, [model.nx, model.nx + model.nu])
        moved = dataclasses.replace(
            trajectory,
            boundary_states=trajectory.boundary_states + on_x * moves,
            variables=trajectory.variables + _NUDGE * on_v * sizes.variables,
            integrals=trajectory.integrals + _NUDGE * sizes.integrals,
        )
        states = x + shares * on_x * local_sizes(trajectory, _NUDGE * x, moves)
        controls = case.controls.clip(u + shares * _NUDGE * on_u * sizes.controls)
        there = flows(states, controls, t, s, moved.constants).running
        running.append(trajectory.steps @ np.abs(finite(there - here))[:, 0])
        ends.append(abs(finite(np.array(boundary_terms(moved)[0] - in_ends))))
    # A stiff penalty on an end value would dwarf the rest of the cost, and with it any error.
    return float(
        max(running) + (_NUDGE * cost_variation(trajectory) if max(running) else max(ends))
    )


def _sign_patterns(count: int) -> Array:
    patterns = np.array([np.ones(count), np.resize([1.0, -0.5], count)])
    return np.vstack([patterns, -patterns])
