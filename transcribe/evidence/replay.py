"""Integrate a solution's controls again, independently of the scheme that found them."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array, lobatto_points
from transcribe.simulation.integrator import Inputs, open_loop
from transcribe.simulation.rollout import boundary_states, boundary_terms, through_impulses
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.trajectory import Trajectory

FRACTIONS = lobatto_points(9)
# LSODA's tolerance, far below any that a solve is asked for.
_ACCURACY = 1e-11


class Replay(NamedTuple):
    """`deviation` is each interval's relative distance from the solution's states at its end."""

    trajectory: Trajectory
    deviation: Array
    restarts: int


def replay(solved: Trajectory, sizes: Array, restart_at: float) -> Replay:
    """Unstable dynamics magnify any error, so where the states stray by more than `restart_at`
    the integration starts again from the solution, and the costate prices the difference."""
    model, timeline, mesh, nx = solved.model, solved.timeline, solved.mesh, solved.model.nx
    flow, times = open_loop(model), solved.time(mesh.places(FRACTIONS))
    path, deviation = np.empty((*times.shape, flow.size)), np.zeros(mesh.intervals)
    y = np.concatenate([solved.boundary_states[0], np.zeros(1 + model.nq)])
    chains: list[list[Array]] = []
    restarts, states = 0, solved.states.at_fractions(FRACTIONS)
    costates = solved.duals.costates.at_fractions(FRACTIONS) if solved.duals else 0 * states

    def distance(first: Array, second: Array) -> float:
        return float(np.max(np.abs(first - second) / sizes, initial=0.0))

    def cross_knot() -> None:
        knot = len(chains)
        time = solved.knot_times[knot]
        chains.append(through_impulses(timeline, knot, time, y[:nx].copy(), solved.constants))
        y[:nx] = chains[-1][-1]

    for interval in range(mesh.intervals):
        if mesh.is_knot[interval]:
            cross_knot()
        fixed = np.concatenate([timeline.lines[mesh.segment[interval]], solved.constants])
        control = _polynomial(solved, interval, times[interval])
        for stride in (len(FRACTIONS) - 1, 1):
            state, again = y.copy(), 0
            for first in range(0, len(FRACTIONS) - 1, stride):
                piece = slice(first, first + stride + 1)
                own = states[interval, piece]
                values = flow.advance(state, times[interval, piece], control, fixed, _ACCURACY)
                if solved.duals and distance(values[-1, :nx], own[-1]) > restart_at:
                    state[nx] += costates[interval, first] @ (state[:nx] - own[0])
                    state[:nx], again = own[0], again + 1
                    values = flow.advance(state, times[interval, piece], control, fixed, _ACCURACY)
                path[interval, piece], state = values, values[-1].copy()
            on_entry = distance(y[:nx], states[interval, 0])
            deviation[interval] = max(on_entry, distance(state[:nx], states[interval, -1]))
            # One long interval can be unstable by itself; then it is taken in shorter pieces.
            if deviation[interval] <= 10 * restart_at:
                break
        y, restarts = state, restarts + again
    cross_knot()
    replayed = dataclasses.replace(
        solved,
        states=Curve.through(mesh.edges, FRACTIONS, path[..., :nx]),
        boundary_states=boundary_states(timeline, chains),
        integrals=y[nx + 1 :],
    )
    cost = float(y[nx] + boundary_terms(replayed)[0])
    return Replay(dataclasses.replace(replayed, cost=cost), deviation, restarts)


def _polynomial(solved: Trajectory, interval: int, times: Array) -> Inputs:
    lower, upper = solved.case.controls if solved.duals is not None else (-np.inf, np.inf)
    piece = solved.controls.piece(interval, times[0], times[-1])
    return lambda time: np.minimum(np.maximum(piece(time), lower), upper)
