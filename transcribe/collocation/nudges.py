"""How the model's terms answer a finite move, where a slope would vanish at the optimum."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.collocation.kernels import boundary_kernel
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.trajectory.trajectory import Trajectory

# A move is felt if it changes some term by this share of the term's size.
_FELT = 1e-2
# A variable's size is too small if the first of these multiples of it is not felt.
_MULTIPLES = 10.0 ** np.arange(2, 19)


class Terms(NamedTuple):
    """`running` has the cost, then all else that holds at all times, a row an interval.
    `at_points` has the rest of the objective, then the point conditions."""

    running: Array
    at_points: Array

    def changes(self, other: Terms, steps: Array) -> Array:
        """The cost's, then each other term's; those that hold at all times as means."""
        running = steps @ np.abs(finite(other.running - self.running))
        at_points = np.abs(finite(other.at_points - self.at_points))
        return np.concatenate(
            [running[:1] + at_points[0], running[1:] / steps.sum(), at_points[1:]]
        )


def terms(
    trajectory: Trajectory, states: Array | float, controls: Array | float, variables: Array | float
) -> Terms:
    """With each quantity moved by so much."""
    model, (x, u, t, s) = trajectory.model, trajectory.sample((0.5,))
    moved = dataclasses.replace(
        trajectory,
        boundary_states=trajectory.boundary_states + states,
        variables=trajectory.variables + variables,
    )
    flows = hamiltonian(model).flows(x + states, u + controls, t, s, moved.constants)
    (at_points,) = boundary_kernel(model).values.once(
        moved.boundary_inputs(), moved.timeline.boundary_lines(), moved.case.p
    )
    running = np.hstack([flows.running, flows.rates, flows.integrands, flows.limits])
    return Terms(running, at_points[: 1 + model.boundary.count])


def cost_of_moving(trajectory: Trajectory, states: Array, variables: Array) -> float:
    here, there = terms(trajectory, 0, 0, 0), terms(trajectory, states, 0, variables)
    return float(here.changes(there, trajectory.steps)[0])


def felt_moves(
    trajectory: Trajectory, states: Array, controls: Array, variables: Array, chosen: Array
) -> Array:
    """The sizes of the `variables`, with each `chosen` one raised until it is felt. One that rests
    near a bound of zero may belong at a billion, and its own value would never show that."""
    here, steps, sizes = terms(trajectory, 0, 0, 0), trajectory.steps, variables.copy()
    scales = here.changes(terms(trajectory, states, controls, 0), steps)
    scales += here.changes(Terms(0 * here.running, 0 * here.at_points), steps)
    lower, upper = trajectory.case.variables - trajectory.variables
    for index in chosen:
        room = upper[index] if upper[index] > -lower[index] else lower[index]
        for move in _MULTIPLES * sizes[index]:
            move = np.copysign(min(move, abs(room)), room)
            moved = terms(trajectory, 0, 0, move * (np.arange(len(sizes)) == index))
            if np.any(here.changes(moved, steps) > _FELT * scales):
                sizes[index] = (
                    abs(move) if abs(move) > _MULTIPLES[0] * sizes[index] else sizes[index]
                )
                break
            if move == room:
                break
    return sizes
