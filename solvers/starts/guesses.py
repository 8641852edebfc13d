"""Trajectories to start from: at rest, simulated, and bent to meet what is declared."""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, finite, nonzeros, remembered, rows, stack, used
from transcribe.modelling.case import Case
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.model import Model
from transcribe.modelling.timeline import Timeline
from transcribe.simulation.integrator import IntegrationFailure
from transcribe.simulation.rollout import auxiliary_errors, boundary_terms, inputs_at, roll_out
from transcribe.solvers.starts.compartments import find_compartments, find_extinct
from transcribe.solvers.starts.policies import Controls, guessed
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Trajectory

FRACTIONS = (0.0, 0.5, 1.0)
# The integrator's tolerance: a start need only be of the right shape.
_ACCURACY = 1e-4
# A state has blown up if it is this many times any of its declared values.
_OVER_DECLARED = 1e8
# And also this many times what it was half way.
_OVER_HALF_WAY = 1e3


def at_rest(case: Case, timeline: Timeline, mesh: Mesh, variables: Array) -> Trajectory:
    """States at their initial values, and controls as near zero as they can be."""
    model = case.model
    initial = np.where(np.isnan(case.final), case.states.inside(), case.final)
    given = guessed(model.states, initial, (timeline.times[0], timeline.times[-1]))
    initial = given(timeline.times[0]) if callable(given) else given
    declared = case.initial_values(variables)
    initial = case.states.clip(np.where(np.isnan(declared), initial, declared))
    return Trajectory(
        case=case,
        timeline=timeline,
        mesh=mesh,
        knot_times=timeline.times,
        states=Curve(mesh.edges, np.tile(initial, (mesh.intervals, 2, 1))),
        controls=Curve(mesh.edges, np.tile(case.controls.clip(0.0), (mesh.intervals, 2, 1))),
        boundary_states=np.tile(initial, (len(model.boundary.points), 1)),
        variables=variables,
        integrals=np.zeros(model.nq),
        cost=np.nan,
        compartments=np.zeros(model.nx, dtype=bool),
    )


def unsimulated(resting: Trajectory, controls: Controls) -> Trajectory:
    """The states stay where they are."""
    mesh, times = resting.mesh, resting.time(resting.mesh.places(FRACTIONS))
    values = resting.by_interval(inputs_at(controls(resting), times, resting.model.nu))
    return dataclasses.replace(resting, controls=Curve.through(mesh.edges, FRACTIONS, values))


def simulated(resting: Trajectory, controls: Controls) -> Trajectory | None:
    """None if the simulation breaks down."""
    inputs = controls(resting)
    try:
        trajectory = roll_out(resting, inputs, FRACTIONS, _ACCURACY)
        for _ in range(2 if resting.model.auxiliaries else 0):
            variables = trajectory.variables + auxiliary_errors(trajectory)
            again = dataclasses.replace(resting, variables=variables)
            trajectory = roll_out(again, inputs, FRACTIONS, _ACCURACY)
    except IntegrationFailure:
        return None
    return None if _has_blown_up(trajectory) else _with_tight_ceilings(trajectory)


def _has_blown_up(simulated: Trajectory) -> bool:
    """Whether unstable dynamics have taken a state so far that it would only spoil the scales."""
    values = np.abs(simulated.states.coefficients)
    largest, half_way = values.max(axis=(0, 1)), values[: len(values) // 2 + 1].max(axis=(0, 1))
    declared = np.maximum(
        np.abs(simulated.boundary_states[0]), np.abs(finite(simulated.case.final))
    )
    is_large = np.where(
        declared > 0, largest > _OVER_DECLARED * declared, largest > _OVER_DECLARED * half_way
    )
    return bool(np.any(is_large & (largest > _OVER_HALF_WAY * half_way) & (half_way > 0)))


def _with_tight_ceilings(simulated: Trajectory) -> Trajectory:
    """A variable that only caps something, as `peak` in I <= peak, gets the least value that
    does. Only then does a simulation's cost say how good its policy is."""
    model, ceilings = simulated.model, _ceilings(simulated.model)
    if ceilings is None:
        return simulated
    function, limits, variables = ceilings
    arguments = (*simulated.sample(FRACTIONS), simulated.constants)
    excess = hamiltonian(model).flows(*arguments).limits[:, limits]
    moves = -excess / function(*arguments)[0]
    values = simulated.variables.copy()
    for variable in np.unique(variables):
        own, slopes = (
            moves[:, variables == variable],
            function(*arguments)[0][:, variables == variable],
        )
        if np.all(slopes < 0) or np.all(slopes > 0):
            values[variable] += finite(own.max() if slopes[0, 0] < 0 else own.min())
    moved = dataclasses.replace(simulated, variables=simulated.case.variables.clip(values))
    return dataclasses.replace(
        moved, cost=simulated.cost + boundary_terms(moved)[0] - boundary_terms(simulated)[0]
    )


@remembered
def _ceilings(model: Model) -> tuple[Batch, Array, Array] | None:
    """The slopes of the path inequalities in the variables that do not move the trajectory."""
    if not model.nv or not model.path.numel():
        return None
    moving = [model.rates, model.running_cost, model.integrands, model.events.times]
    moving += [*model.boundary.jumps, *model.boundary.pinned]
    passive = np.flatnonzero(~used(model.v, stack(moving)))
    inequalities = np.flatnonzero(~model.limits.equal[: model.path.numel()])
    slopes, limits, variables = nonzeros(
        ca.jacobian(rows(model.path, inequalities), rows(model.v, passive))
    )
    if not len(limits):
        return None
    function = Batch([model.x, model.u, model.t, model.s], stack([model.v, model.p]), [slopes])
    return function, inequalities[limits], passive[variables]


def bent(trajectory: Trajectory, obey: bool) -> Trajectory:
    """Towards the final values and into the bounds; if `obey`, onto the declared guesses."""
    case, mesh = trajectory.case, trajectory.mesh
    times = trajectory.time(mesh.places(FRACTIONS))
    span = (times[0, 0], times[-1, -1])
    passed = ((times - span[0]) / (span[1] - span[0] or 1.0))[..., None]
    states = trajectory.states.at_fractions(FRACTIONS)
    miss = np.nan_to_num(case.final - trajectory.boundary_states[1])
    # A positive state is bent by a factor, which keeps it positive.
    by_factor = (states > 0).all(axis=(0, 1)) & (case.final > 0)
    factor = np.where(by_factor, case.final / np.where(by_factor, states[-1, -1], 1.0), 1.0)
    values = np.where(by_factor, states * factor**passed, states + passed * miss)
    if obey:
        given = guessed(case.model.states, np.full(case.model.nx, np.nan), span)
        declared = inputs_at(given, times, case.model.nx).reshape(states.shape)
        values = np.where(np.isnan(declared), values, declared)
    values = case.states.clip(values)
    shift, knots = values - states, mesh.knot_edges[trajectory.timeline.boundary_knots()]
    at_points = trajectory.boundary_states + np.vstack([shift[:, 0], shift[-1:, -1]])[knots]
    result = dataclasses.replace(
        trajectory,
        states=Curve.through(mesh.edges, FRACTIONS, values),
        boundary_states=case.states.clip(at_points),
    )
    result = dataclasses.replace(result, compartments=find_compartments(result))
    return (
        dataclasses.replace(result, extinct=find_extinct(result))
        if np.isfinite(result.cost)
        else result
    )
