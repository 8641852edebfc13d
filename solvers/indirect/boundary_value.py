"""Pontryagin's two-point boundary-value problem, solved by SciPy's `solve_bvp`.

All segments run side by side over [0, 1], so that the conditions at knots become boundary
conditions. The impulses' variables are its unknown parameters.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np
from scipy.integrate import solve_bvp

from transcribe.arrays import Array
from transcribe.errors import SolveError
from transcribe.hints import (
    Numbers,
)
from transcribe.host import guest
from transcribe.modelling.case import bind
from transcribe.modelling.problem import Problem, compiled
from transcribe.modelling.values import as_positive
from transcribe.results.solution import Solution
from transcribe.simulation.rollout import boundary_states
from transcribe.solvers.indirect.canonical import POINTS, Canonical, Extremal
from transcribe.solvers.indirect.forward_backward import sweeps
from transcribe.solvers.indirect.scope import refusal
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import flat

_MOST_EQUATIONS = 200


@guest
def boundary_value_problem(
    problem: Problem, *, parameters: Mapping[str, Numbers] | None = None, tol: float = 1e-6
) -> Solution:
    """Solve for the states and costates together, from a few forward-backward sweeps.

    Parameters
    ----------
    problem : Problem
        What to solve.
    parameters : dict, optional
        Values that replace the declared ones, by name.
    tol : float, default 1e-6
        The tolerance of SciPy's ``solve_bvp``, which gets no less than 1e-7.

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
    >>> round(tr.solvers.indirect.boundary_value_problem(p).cost, 2)
    305.05
    """
    system, tol = Canonical(bind(compiled(problem), parameters)), as_positive(tol, "tol")
    segments, nx = system.timeline.segments, system.model.nx
    if 2 * nx * segments > _MOST_EQUATIONS:
        raise refusal(f"its {segments} segments make more than {_MOST_EQUATIONS} equations")
    grid = np.linspace(0, 1, 1 + max(400 // segments, 10))
    first_sweeps = itertools.islice(sweeps(system, _mesh(system, grid)), 40)
    guess, change = next(first_sweeps)
    while change > 1e-2:
        guess, change = next(first_sweeps, (guess, 0.0))
    equations = _Equations(system, guess)
    result = solve_bvp(
        equations.rates,
        equations.conditions,
        grid,
        equations.packed(guess),
        # solve_bvp needs at least one parameter if it is to pass any.
        p=np.append(guess.variables, 0.0),
        tol=max(tol, 1e-7),
        max_nodes=20_000,
    )
    if not result.success:
        raise SolveError(f"The boundary-value problem was not solved: {result.message}")
    mesh = _mesh(system, result.x)
    within = (mesh.places(POINTS) - mesh.segment[:, None])[: len(result.x) - 1].ravel()
    states, costates = equations.unpacked(result.sol(within))
    controls = system.control(states, costates, *system.stages(mesh))
    parts = (
        each.reshape(mesh.intervals, 3, each.shape[1]) for each in (states, costates, controls)
    )
    extremal = Extremal(mesh, next(parts), next(parts), next(parts), result.p[:-1])
    return system.solution(extremal, "boundary-value problem", result.niter, tol)


def _mesh(system: Canonical, grid: Array) -> Mesh:
    knots = np.arange(system.timeline.segments + 1.0)
    edges = np.append((knots[:-1, None] + grid[:-1]).ravel(), knots[-1])
    return Mesh(edges, np.isin(edges, knots[system.timeline.may_jump]))


class _Equations:
    """The unknown y stacks (x, λ) of every segment, each over its largest value in the guess."""

    def __init__(self, system: Canonical, guess: Extremal) -> None:
        self._system, self._segments = system, system.timeline.segments
        largest = np.abs(np.concatenate([guess.states, guess.costates], axis=2)).max(axis=(0, 1))
        self._sizes = np.where(largest > 0, largest, 1.0)

    def packed(self, guess: Extremal) -> Array:
        both = np.concatenate([guess.states, guess.costates], axis=2)
        both = both.reshape(self._segments, -1, 3, len(self._sizes))
        return self._pack(flat(np.concatenate([both[:, :, 0], both[:, -1:, 2]], axis=1)))

    def unpacked(self, y: Array) -> list[Array]:
        """States and costates, one row a point, segment after segment."""
        both = y.reshape(self._segments, len(self._sizes), -1).transpose(0, 2, 1) * self._sizes
        return np.split(flat(both), 2, axis=1)

    def rates(self, grid: Array, y: Array, _: Array) -> Array:
        system = self._system
        segments = np.repeat(np.arange(self._segments), len(grid))
        t, s = system.where(segments, np.tile(grid, self._segments))
        x, costates = self.unpacked(y)
        rates = np.hstack(system.flows(x, costates, system.control(x, costates, t, s), t, s))
        return self._pack(rates * np.diff(system.timeline.times)[segments, None])

    def conditions(self, start: Array, end: Array, unknown: Array) -> Array:
        system, variables = self._system, unknown[:-1]
        (x_start, costate_start), (x_end, costate_end) = self.unpacked(start), self.unpacked(end)
        arriving = [system.case.initial, *x_end]
        chains = [system.chain(knot, state, variables) for knot, state in enumerate(arriving)]
        at_points, multipliers = (
            boundary_states(system.timeline, chains),
            np.zeros(system.model.boundary.count),
        )
        leaving = [*costate_start, np.zeros(system.model.nx)]
        before = [
            system.back_through(knot, leaving[knot], at_points, variables, multipliers)
            for knot in range(self._segments, -1, -1)
        ][::-1]
        misses = np.hstack(
            [x_start - [chain[-1] for chain in chains[:-1]], costate_end - before[1:]]
        )
        best = system.best_variables(at_points, system.case.variables.clip(variables), multipliers)
        return np.concatenate([(misses / self._sizes).ravel(), variables - best, unknown[-1:]])

    def _pack(self, rows: Array) -> Array:
        both = (rows / self._sizes).reshape(self._segments, -1, len(self._sizes))
        return both.transpose(0, 2, 1).reshape(self._segments * len(self._sizes), -1)
