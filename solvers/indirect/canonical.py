"""Pontryagin's canonical system of a problem: the control law, and the conditions at its knots."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.collocation.kernels import boundary_kernel
from transcribe.collocation.schemes import HERMITE_SIMPSON
from transcribe.errors import AccuracyWarning
from transcribe.evidence.pontryagin import gradient_at
from transcribe.evidence.verdict import Verdict, allowed_violation
from transcribe.host import warn
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.timeline import Timeline
from transcribe.results.describe import describe
from transcribe.results.question import Question
from transcribe.results.solution import Origin, Solution
from transcribe.simulation.rollout import boundary_states, boundary_terms, through_impulses
from transcribe.solvers.answering import judged
from transcribe.solvers.diagnosis.doubts import doubt_about
from transcribe.solvers.indirect.scope import check_covered, refusal
from transcribe.solvers.outcome import Outcome
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.mesh import Mesh
from transcribe.trajectory.trajectory import Duals, Trajectory, flat

POINTS = HERMITE_SIMPSON.points


class Extremal(NamedTuple):
    """States, costates and controls at the ends and middle of every interval of `mesh`."""

    mesh: Mesh
    states: Array
    costates: Array
    controls: Array
    variables: Array


class Canonical:
    def __init__(self, case: Case) -> None:
        check_covered(case)
        self.case, self.model = case, case.model
        self.timeline = Timeline.at(case, np.zeros(case.model.nv))
        self._functions = hamiltonian(case.model)
        # No variable appears between impulses, so any value serves there.
        self.constants = np.concatenate([np.zeros(case.model.nv), case.p])

    def where(self, segments: Array, fractions: Array) -> tuple[Array, Array]:
        """Times, as a column, and signals."""
        times = self.timeline.times
        t = times[segments] + fractions * np.diff(times)[segments]
        return t[:, None], self.timeline.signals(segments, t)

    def control(self, x: Array, costates: Array, t: Array, s: Array) -> Array:
        """The minimiser of H within the bounds, at each row."""
        nu, bounds = self.model.nu, self.case.controls
        rest = (t, s, costates, self._no_densities(t), self.constants)

        def derivatives(u: Array) -> tuple[Array, Array]:
            slope = self._functions.in_controls(x, u, *rest).slope
            return slope, self._functions.control_hessian(x, u, *rest)[0].reshape(len(u), nu, nu)

        start = np.tile(bounds.inside(), (len(x), 1))
        return _box_minimum(
            derivatives, start, bounds, "the Hamiltonian is not convex in the controls"
        )

    def flows(self, x: Array, costates: Array, u: Array, t: Array, s: Array) -> tuple[Array, Array]:
        """x' and λ'."""
        rates = self._functions.flows(x, u, t, s, self.constants).rates
        slopes = self._functions.adjoint(
            x, u, t, s, costates, self._no_densities(t), self.constants
        )
        return rates, -slopes.in_states

    def chain(self, knot: int, arriving: Array, variables: Array) -> list[Array]:
        constants = np.concatenate([variables, self.case.p])
        return through_impulses(self.timeline, knot, arriving, constants)

    def back_through(
        self, knot: int, leaving: Array, at_points: Array, variables: Array, conditions: Array
    ) -> Array:
        """The costate before a knot from the one after it. Each jump's multiplier, which is the
        costate just after it, is written into `conditions`."""
        nx, links = self.model.nx, self.timeline.boundary_links()
        impulses = self.timeline.impulses[knot]
        for link in range(len(impulses), -1, -1):
            slopes = gradient_at(
                self.case, self.timeline, self._inputs(at_points, variables), conditions
            ).states
            here = [k == knot and place % (len(impulses) + 1) == link for k, place in links]
            leaving = leaving + slopes[here].sum(axis=0)
            if link:
                index = impulses[link - 1] - self.model.events.impulses[0]
                conditions[index * nx : (index + 1) * nx], leaving = leaving, np.zeros(nx)
        return leaving

    def best_variables(self, at_points: Array, variables: Array, conditions: Array) -> Array:
        """The minimiser of the impulses' own Hamiltonian: their cost plus λ⁺·jump."""
        nv, hessian = self.model.nv, boundary_kernel(self.model).hessian
        own = (hessian.rows < nv) & (hessian.columns < nv)

        def derivatives(values: Array) -> tuple[Array, Array]:
            inputs = self._inputs(at_points, values[0])
            arguments = (
                inputs,
                self.timeline.boundary_lines(),
                np.append(1.0, conditions),
                self.case.p,
            )
            upper = np.zeros((nv, nv))
            upper[hessian.rows[own], hessian.columns[own]] = hessian.evaluate.once(*arguments)[0][
                own
            ]
            slope = gradient_at(self.case, self.timeline, inputs, conditions).variables
            return slope[None], (upper + np.triu(upper, 1).T)[None]

        fault = "the cost is not strictly convex in the variables"
        return _box_minimum(derivatives, variables[None], self.case.variables, fault)[0]

    def solution(self, extremal: Extremal, method: str, iterations: int, tol: float) -> Solution:
        """The extremal as a Solution, with the same verdict as a transcription's."""
        trajectory = self._trajectory(extremal)
        verdict = Verdict(trajectory, HERMITE_SIMPSON, tol)
        errors = verdict.estimate
        if errors.violation.max() > allowed_violation(tol):
            worst = self.model.limits.names[int(errors.slack.min(axis=(0, 1)).argmin())]
            raise refusal(f"{worst} is a constraint on the state, and it is active")
        doubt = (
            None if verdict.is_optimal else f"The {method} is inaccurate: {doubt_about(verdict)}."
        )
        if doubt:
            warn(doubt, AccuracyWarning)
        record = describe(trajectory, errors, errors.error, method, iterations)
        found = Solution(record, Origin(trajectory, HERMITE_SIMPSON, tol))
        return judged(Question(self.case), Outcome(found), doubt)[0]

    def _trajectory(self, extremal: Extremal) -> Trajectory:
        mesh, x, costates, u, variables = extremal
        model, timeline, scheme = self.model, self.timeline, HERMITE_SIMPSON
        t, s = self.stages(mesh)
        steps = np.ptp(t.reshape(-1, 3), axis=1)
        first = mesh.knot_edges

        def hermite(values: Array, rates: Array) -> Curve:
            changes = steps[:, None, None] * rates.reshape(values.shape)
            return Curve(mesh.edges, scheme.state_coefficients(values, changes))

        arriving = [self.case.initial, *x[first[1:] - 1, -1]]
        at_points = boundary_states(
            timeline, [self.chain(*each, variables) for each in enumerate(arriving)]
        )
        conditions = np.zeros(model.boundary.count)
        for knot, leaving in reversed(
            list(enumerate([*costates[first[:-1], 0], np.zeros(model.nx)]))
        ):
            self.back_through(knot, leaving, at_points, variables, conditions)
        slope = gradient_at(
            self.case, timeline, self._inputs(at_points, variables), conditions
        ).variables
        on_bound = np.any(
            np.isclose(variables, np.array(self.case.variables), rtol=1e-7, atol=1e-9), axis=0
        )
        rates, costate_rates = self.flows(flat(x), flat(costates), flat(u), t, s)
        duals = Duals(
            costates=hermite(costates, costate_rates),
            densities=Curve(mesh.edges, np.zeros((mesh.intervals, 2, len(model.limits.equal)))),
            atoms=np.zeros((timeline.segments, 2, len(model.limits.equal))),
            integral_weights=np.zeros(0),
            conditions=conditions,
            variables=-slope * on_bound,
            times=np.zeros(timeline.segments + 1),
            durations=np.zeros(timeline.segments),
            sensitivities=None,
        )
        trajectory = Trajectory(
            case=self.case,
            timeline=timeline,
            mesh=mesh,
            knot_times=timeline.times,
            states=hermite(x, rates),
            controls=Curve.through(mesh.edges, POINTS, u),
            boundary_states=at_points,
            variables=variables,
            integrals=np.zeros(0),
            cost=np.nan,
            compartments=np.zeros(model.nx, dtype=bool),
            duals=duals,
        )
        running = self._functions.flows(*trajectory.sample(POINTS), self.constants).running
        cost = steps @ running.reshape(-1, 3) @ scheme.weights + boundary_terms(trajectory)[0]
        return dataclasses.replace(trajectory, cost=float(cost))

    def stages(self, mesh: Mesh) -> tuple[Array, Array]:
        segments = np.repeat(mesh.segment, len(POINTS))
        return self.where(segments, mesh.places(POINTS).ravel() - segments)

    def _inputs(self, at_points: Array, variables: Array) -> Array:
        return np.append(
            variables, np.hstack([at_points, np.zeros((len(at_points), self.model.nu))])
        )

    def _no_densities(self, t: Array) -> Array:
        return np.zeros((len(t), len(self.model.limits.equal)))


def _box_minimum(
    derivatives: Callable[[Array], tuple[Array, Array]], start: Array, bounds: Bounds, fault: str
) -> Array:
    """Projected Newton steps on many small convex problems at once, one a row."""
    values, identity = start, np.eye(start.shape[1])
    for _ in range(50 if start.size else 0):
        slope, curvature = derivatives(values)
        is_held = ((values <= bounds.lower) & (slope >= 0)) | (
            (values >= bounds.upper) & (slope <= 0)
        )
        is_held |= slope == 0
        reduced = np.where(is_held[:, :, None] | is_held[:, None, :], identity, curvature)
        if np.any(np.diagonal(reduced, axis1=1, axis2=2) <= 0):
            raise refusal(fault)
        step = np.linalg.solve(reduced, np.where(is_held, 0.0, slope)[..., None])[..., 0]
        previous, values = values, bounds.clip(values - step)
        if not np.any(np.abs(values - previous) > 1e-12 * np.abs(values).max(axis=0) + TINY):
            break
    return values
