"""Find the constraints that cannot hold together, by solving for the least violation."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, rows, stack
from transcribe.collocation.magnitudes import condition_sizes, magnitudes
from transcribe.evidence.estimate import FRACTIONS, sizes_of_limits
from transcribe.evidence.junctions import LOWER, UPPER, stories
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of, row_names, slices
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Constraint, Pinned, Reading, Unknown
from transcribe.results.describe import describe
from transcribe.results.solution import Origin, Solution
from transcribe.simulation.rollout import boundary_terms
from transcribe.solvers.passes import Pass
from transcribe.solvers.search import search
from transcribe.solvers.settings import Settings
from transcribe.trajectory import Trajectory

_TOL = 1e-4
_NEGLIGIBLE = 1e-6


class Conflict(NamedTuple):
    """`message` is None if the constraints can all hold, as they do in `nearest`."""

    message: str | None
    nearest: Solution


class _Demand(NamedTuple):
    """Rows that should be <= 0, with their names and sizes."""

    residual: ca.SX
    names: list[str]
    sizes: Array


def find_conflict(start: Trajectory, settings: Settings) -> Conflict | None:
    """None if even the problem of least violation could not be solved."""
    model = start.model
    readings = list(model.statement.readings)
    demands = _demands(start, readings)
    if not demands:
        return None
    case = Case(_elastic_model(start, demands, readings), start.case.p)
    loose = dataclasses.replace(
        settings,
        tol=_TOL,
        adaptive=True,
        intervals=None,
        max_intervals=500 + 4 * start.timeline.segments,
    )
    found = search(case, loose).best
    if found is None or found.estimate.error > 0.1:
        return None
    trajectory = found.trajectory
    record = describe(trajectory, None, "failed", np.inf, settings.scheme.name, 0)
    nearest = Solution(record, Origin(trajectory, _TOL, found.cost_variation))
    excesses = [nearest[_slack_name(index)] for index in range(len(demands))]
    if max(excesses) < max(_NEGLIGIBLE, 3 * found.estimate.error * found.estimate.cost_size):
        return Conflict(None, nearest)

    broken, partners = [], []
    for index, (demand, excess) in enumerate(zip(demands, excesses, strict=True)):
        if excess > 1e-2 * max(excesses):
            broken.append(_breach(nearest, demand))
        elif (weights := _weights(found, index)).max() > 1e-4:
            partners.append(demand.names[int(np.argmax(weights))])
    partners += _binding_bounds(found, len(model.statement.variables))
    against = f" It is held back by {', '.join(partners[:8])}." if partners else ""
    message = (
        f"The problem is infeasible. At best, {'; and '.join(broken[:5])}.{against} "
        "Relax one of these; this error's .solution is the least violation found."
    )
    return Conflict(message, nearest)


def _demands(start: Trajectory, readings: list[Reading]) -> list[_Demand]:
    """Path constraints, bounds on states, point constraints and final values."""
    model = start.model
    samples = start.sample(FRACTIONS)
    limits = hamiltonian(model).flows(*samples, start.constants)[3]
    limit_sizes, sizes = sizes_of_limits(start, samples, limits), magnitudes(start)
    declared = ca.substitute(
        model.limits.residual,
        model.phases,
        stack([model.t >= each.time for each in model.switches]),
    )
    demands = []

    def add(residual: ca.SX, equal: Array, names: list[str], scale: Array) -> None:
        both = np.flatnonzero(equal)
        residual = stack([residual, -rows(residual, both)])
        demands.append(
            _Demand(residual, names + [names[i] for i in both], np.append(scale, scale[both]))
        )

    groups = [np.arange(part.start, part.stop) for part in slices(model.path_constraints).values()]
    offset = model.path.numel()
    for bounded in (model.limits.lower_states, model.limits.upper_states):
        for part in slices(model.states).values():
            groups.append(offset + np.flatnonzero((bounded >= part.start) & (bounded < part.stop)))
        offset += len(bounded)
    for group in filter(len, groups):
        names = [model.limits.names[row] for row in group]
        add(rows(declared, group), model.limits.equal[group], names, limit_sizes[group])

    point_sizes = np.maximum(condition_sizes(start, sizes), np.abs(boundary_terms(start)[1]))
    point_sizes = point_sizes[model.boundary.first_constraint :]
    for each in model.point_constraints:
        add(
            each.residual,
            each.equal,
            row_names(each),
            point_sizes[model.boundary.constraint_rows[each.name]],
        )
    for state, part in zip(model.states, slices(model.states).values(), strict=True):
        given = np.flatnonzero(state.final.given)
        if len(given):
            symbol = ca.SX.sym(f"final#{len(readings)}", state.size)
            readings.append(Reading(symbol, state.symbol, "final", side="right"))
            names = [f"the final value of {state.labels[row]!r}" for row in given]
            add(
                rows(symbol - state.final.value, given),
                np.ones(len(given)),
                names,
                sizes.states[part][given],
            )
    return demands


def _elastic_model(start: Trajectory, demands: list[_Demand], readings: list[Reading]) -> Model:
    """Each demand may be exceeded by a variable of its own, and their sum is the objective."""
    model, sizes = start.model, magnitudes(start).controls
    # With no cost at all, a control without bounds would wander off to infinity.
    is_open = np.isinf(np.ptp(start.case.controls, axis=0))
    effort = (
        ca.dot(ca.DM(is_open * 1.0), ca.sqrt(1 + (model.u / ca.DM(sizes)) ** 2))
        if is_open.any()
        else ca.SX(0)
    )
    readings.append(Reading(ca.SX.sym(f"integral#{len(readings)}"), effort, "integral"))
    restraint = 1e-6 * readings[-1].symbol / (np.ptp(start.knot_times) or 1.0)
    slacks = [
        Unknown(name, ca.SX.sym(name), (name,), ca.SX(0), ca.SX(np.inf), None, np.ones(1))
        for name in map(_slack_name, range(len(demands)))
    ]
    constraints = [
        Constraint(
            slack.name,
            demand.residual / demand.sizes - slack.symbol,
            np.zeros(len(demand.names), dtype=bool),
        )
        for slack, demand in zip(slacks, demands, strict=True)
    ]
    states = []
    for state in model.states:
        free = ca.SX(ca.DM.inf(state.size))
        unpinned = Pinned(state.final.value, np.zeros(state.size, dtype=bool))
        states.append(dataclasses.replace(state, lower=-free, upper=free, final=unpinned))
    statement = dataclasses.replace(
        model.statement,
        states=tuple(states),
        variables=(*model.statement.variables, *slacks),
        constraints=tuple(constraints),
        impulses=tuple(
            dataclasses.replace(each, cost=ca.SX(0)) for each in model.statement.impulses
        ),
        # The constant turns the relative tolerance into an absolute one for small violations.
        objective=1e-2 + restraint + ca.sum1(stack([slack.symbol for slack in slacks])),
        sense=1,
        readings=readings,
    )
    return Model(statement)


def _slack_name(index: int) -> str:
    return f"violation {index + 1}"


def _breach(nearest: Solution, demand: _Demand) -> str:
    origin = nearest._origin
    assert origin is not None
    trajectory = origin.trajectory
    is_running = trajectory.model.scope.is_running(demand.residual)
    times = trajectory.time(trajectory.mesh.places(FRACTIONS)).ravel()
    values = np.reshape(nearest(demand.residual, times), (len(times), -1))
    point, row = np.unravel_index(np.argmax(values / demand.sizes), values.shape)
    breach = f"{demand.names[row]} is violated by {values[point, row]:.4g}"
    if not is_running:
        return f"{breach} when the horizon ends at t={times[-1]:.4g}"
    during = times[values[:, row] > 0]
    span = f"between t={during[0]:.4g} and t={during[-1]:.4g}"
    return f"{breach} at t={times[point]:.4g} (and broken {span})"


def _weights(found: Pass, index: int) -> Array:
    """How hard each row of a demand presses; the objective's own weight on a violation is one."""
    trajectory, name = found.trajectory, _slack_name(index)
    model, duals = trajectory.model, trajectory.duals
    assert duals is not None
    if name in model.boundary.constraint_rows:
        return duals.conditions[model.boundary.first_constraint :][
            model.boundary.constraint_rows[name]
        ]
    masses = trajectory.steps @ duals.densities.coefficients.mean(axis=1) + duals.atoms.sum(
        axis=(0, 1)
    )
    return masses[slices(model.path_constraints)[name]]


def _binding_bounds(found: Pass, declared: int) -> list[str]:
    trajectory, model = found.trajectory, found.trajectory.model
    bounds, names = trajectory.case.controls, []
    for index, (label, story) in enumerate(
        zip(labels_of(model.controls), stories(found.estimate), strict=True)
    ):
        for kind, end in ((LOWER, "lower"), (UPPER, "upper")):
            if any(junction.kind == kind for junction in story):
                names.append(f"the {end} bound of {label!r} ({bounds[kind][index]:g})")
    assert trajectory.duals is not None
    pressure = trajectory.duals.variables * magnitudes(trajectory).variables
    for index, label in enumerate(labels_of(model.variables[:declared])):
        if abs(pressure[index]) > 1e-3 * trajectory.cost:
            end = "upper" if pressure[index] > 0 else "lower"
            names.append(f"the {end} bound of {label!r} ({trajectory.variables[index]:.6g})")
    return names
