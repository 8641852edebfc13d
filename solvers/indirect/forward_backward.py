"""The forward-backward sweep: states forward by Runge-Kutta, costates backward, and a step
towards the controls that minimise H."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import casadi as ca
import numpy as np

from transcribe import memory
from transcribe.arrays import TINY, Array, remembered, stack
from transcribe.errors import SolveError
from transcribe.hints import (
    Numbers,
)
from transcribe.host import guest
from transcribe.modelling.case import bind
from transcribe.modelling.model import Model
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_count, as_positive
from transcribe.results.solution import Solution
from transcribe.simulation.rollout import boundary_states
from transcribe.solvers.indirect.canonical import Canonical, Extremal
from transcribe.solvers.starts.policies import plain_variables
from transcribe.trajectory.mesh import Mesh, even_mesh
from transcribe.trajectory.trajectory import flat

_MOST_SWEEPS = 500


@guest
def forward_backward_sweep(
    problem: Problem,
    *,
    parameters: Mapping[str, Numbers] | None = None,
    tol: float = 1e-6,
    intervals: int = 1000,
) -> Solution:
    """Solve by sweeps on an even mesh: states forward, costates backward, and better controls.

    Parameters
    ----------
    problem : Problem
        What to solve.
    parameters : dict, optional
        Values that replace the declared ones, by name.
    tol : float, default 1e-6
        It stops once the controls change by less than this share.
    intervals : int, default 1000
        The number of Runge-Kutta steps.

    Returns
    -------
    Solution
        To set beside that of `transcribe.solve`.

    Raises
    ------
    ModelError
        Unless the problem has box controls in which H is strictly convex, and impulses at fixed
        times only.
    SolveError
        If it does not converge.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.problems.two_control_sir()
    >>> round(tr.solvers.indirect.forward_backward_sweep(p).cost, 2)
    305.05
    """
    system, tol = Canonical(bind(compiled(problem), parameters)), as_positive(tol, "tol")
    values = as_count(intervals, "intervals") * (system.model.nx + system.model.nu)
    memory.require(values * memory.BYTES_A_MESH_VALUE, f"intervals={intervals}")
    mesh = even_mesh(system.timeline, int(intervals))
    for count, (extremal, change) in enumerate(sweeps(system, mesh), start=1):
        if change <= tol:
            return system.solution(extremal, "forward-backward sweep", count, tol)
    raise SolveError(
        f"The forward-backward sweep did not converge: the controls still change by {change:.1e}. "
        "Try boundary_value_problem, or tr.solve."
    )


def sweeps(system: Canonical, mesh: Mesh) -> Iterator[tuple[Extremal, float]]:
    """Each sweep's result, and the relative change of the controls that it asks for."""
    model, case = system.model, system.case
    t, s = system.stages(mesh)
    controls = np.tile(case.controls.clip(np.zeros(model.nu)), (mesh.intervals, 3, 1))
    variables, share, last_change = case.variables.clip(0 * plain_variables(case)), 0.5, np.inf
    for _ in range(_MOST_SWEEPS):
        states, at_points = _forward(system, mesh, controls, variables)
        costates, conditions = _backward(system, mesh, states, controls, at_points, variables)
        if not np.isfinite(costates).all():
            raise SolveError(
                "The sweep's integration blew up. Give more intervals, or use tr.solve."
            )
        wanted = system.control(flat(states), flat(costates), t, s).reshape(controls.shape)
        wanted_variables = system.best_variables(at_points, variables, conditions)
        change = max(
            _distance(flat(wanted), flat(controls)),
            _distance(wanted_variables[:, None], variables[:, None]),
        )
        yield Extremal(mesh, states, costates, controls, variables), change
        # A full step overshoots when the controls are cheap, so it shrinks whenever one does.
        share = max(share / 2, 0.01) if change > last_change else min(1.1 * share, 0.5)
        controls = controls + share * (wanted - controls)
        variables, last_change = variables + share * (wanted_variables - variables), change


def _distance(first: Array, second: Array) -> float:
    sizes = np.abs(first).sum(axis=0) + np.abs(second).sum(axis=0) + TINY
    return float(np.max(np.abs(first - second).sum(axis=0) / sizes, initial=0.0))


def _forward(
    system: Canonical, mesh: Mesh, controls: Array, variables: Array
) -> tuple[Array, Array]:
    known = _known(system, mesh, controls)
    states = np.empty((mesh.intervals, 3, system.model.nx))
    chains = [system.chain(0, system.case.initial, variables)]
    for segment in range(system.timeline.segments):
        here = mesh.segment == segment
        states[here] = _march(
            _steps(system.model)[0], chains[-1][-1], known[here], system.constants
        )
        chains.append(system.chain(segment + 1, states[here][-1, -1], variables))
    return states, boundary_states(system.timeline, chains)


def _backward(
    system: Canonical,
    mesh: Mesh,
    states: Array,
    controls: Array,
    at_points: Array,
    variables: Array,
) -> tuple[Array, Array]:
    known = np.concatenate([_known(system, mesh, controls), states], axis=2)
    costates, conditions = np.empty_like(states), np.zeros(system.model.boundary.count)
    leaving = np.zeros(system.model.nx)
    for knot in range(system.timeline.segments, -1, -1):
        leaving = system.back_through(knot, leaving, at_points, variables, conditions)
        if knot:
            here = mesh.segment == knot - 1
            marched = _march(
                _steps(system.model)[1], leaving, known[here][::-1, ::-1], system.constants
            )
            costates[here], leaving = marched[::-1, ::-1], marched[-1, -1]
    return costates, conditions


def _known(system: Canonical, mesh: Mesh, controls: Array) -> Array:
    """(t, signals, controls) at the three points of every interval."""
    return np.hstack([*system.stages(mesh), flat(controls)]).reshape(mesh.intervals, 3, -1)


def _march(step: ca.Function, start: Array, known: Array, constants: Array) -> Array:
    """Values at the start, middle and end of each interval in turn."""
    ends, middles = step.mapaccum(len(known))(start, flat(known).T, constants)
    ends = ends.full().T
    return np.stack([np.vstack([start, ends[:-1]]), middles.full().T, ends], axis=1)


@remembered
def _steps(model: Model) -> tuple[ca.Function, ca.Function]:
    """A classical Runge-Kutta step of the states, and one of the costates."""
    costate, constants = ca.SX.sym("costate", model.nx), stack([model.v, model.p])
    slope = -ca.gradient(model.running_cost + ca.dot(costate, model.rates), model.x)
    given = stack([model.t, model.s, model.u])

    def runge_kutta(y: ca.SX, given: ca.SX, rate: ca.SX) -> ca.Function:
        f = ca.Function("f", [y, given, constants], [rate])
        known = ca.SX.sym("known", given.numel(), 3)
        first, middle, last = ca.horzsplit(known)
        h = last[0] - first[0]
        k1 = f(y, first, constants)
        k2 = f(y + h / 2 * k1, middle, constants)
        k3 = f(y + h / 2 * k2, middle, constants)
        end = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(y + h * k3, last, constants))
        halfway = (y + end) / 2 + h / 8 * (k1 - f(end, last, constants))
        return ca.Function("step", [y, known, constants], [end, halfway])

    return runge_kutta(model.x, given, model.rates), runge_kutta(
        costate, stack([given, model.x]), slope
    )
