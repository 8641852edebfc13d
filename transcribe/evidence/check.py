"""A second opinion on a solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, finite
from transcribe.collocation.magnitudes import Magnitudes, condition_sizes, magnitudes
from transcribe.collocation.schemes import HERMITE_SIMPSON, SCHEMES
from transcribe.errors import ModelError
from transcribe.evidence import pontryagin
from transcribe.evidence.discontinuities import crossings
from transcribe.evidence.estimate import Estimate, estimate, sizes_of_limits
from transcribe.evidence.replay import FRACTIONS, replay
from transcribe.modelling.components import labels_of
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.values import as_positive
from transcribe.results import summary
from transcribe.results.solution import Solution
from transcribe.simulation.integrator import IntegrationFailure
from transcribe.simulation.rollout import boundary_terms
from transcribe.trajectory import Trajectory, flat


class Finding(NamedTuple):
    """One test: a relative `value` that must not exceed `limit`, and the `time` of its worst."""

    value: float
    limit: float
    time: float | None = None
    note: str = ""

    @property
    def ok(self) -> bool:
        """Whether the test is passed."""
        return bool(self.value <= self.limit)


@dataclass(frozen=True, repr=False)
class Report:
    """What `check` found: the re-simulated `cost`, and `findings` by name."""

    cost: float
    findings: dict[str, Finding]

    @property
    def ok(self) -> bool:
        """Whether every test is passed."""
        return all(finding.ok for finding in self.findings.values())

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return summary.as_text(*self._table())

    def _repr_html_(self) -> str:
        return summary.as_html(*self._table())

    def _table(self) -> tuple[str, summary.Rows]:
        rows = [("", "test", "found", "limit", "")]
        for name, each in self.findings.items():
            when = "" if each.time is None or not each.value > 0 else f"at t={each.time:.5g}"
            numbers = (f"{each.value:.1e}", f"{each.limit:.0e}")
            rows.append(
                ("ok" if each.ok else "FAIL", name, *numbers, f"{each.note} {when}".strip())
            )
        return (
            f"Check {'passed' if self.ok else 'FAILED'}: re-simulated cost {self.cost:.10g}",
            rows,
        )


def check(solution: Solution, *, tol: float | None = None) -> Report:
    """Re-simulate the controls, and test the constraints and Pontryagin's conditions.

    `tol` defaults to that of the solve, or 1e-6. What enters the cost at first order is held to
    a multiple of it, and what enters at second order to a multiple of its square root.
    """
    if not isinstance(solution, Solution):
        raise ModelError(f"check takes a Solution, but got {type(solution).__name__}.")
    if solution._origin is None:
        raise ModelError(
            "A loaded solution does not carry its equations. Check "
            "tr.solve(problem, guess=solution) instead."
        )
    trajectory, asked, variation = solution._origin
    tol = asked if tol is None else as_positive(tol, "tol")
    with np.errstate(all="ignore"):
        sizes = magnitudes(trajectory)
        if trajectory.duals is None:
            cost, findings = _feasibility(trajectory, sizes, abs(trajectory.cost) + TINY, tol)
            findings["optimality"] = Finding(np.inf, 0.0, note="not shown by a simulation")
        else:
            scheme = SCHEMES.get(solution._record.scheme, HERMITE_SIMPSON)
            errors = estimate(trajectory, scheme, variation)
            cost, findings = _feasibility(trajectory, sizes, errors.cost_size, tol)
            findings |= _optimality(trajectory, errors, sizes, variation, tol)
    return Report(trajectory.model.statement.sense * cost, findings)


def _feasibility(
    solved: Trajectory, sizes: Magnitudes, cost_size: float, tol: float
) -> tuple[float, dict[str, Finding]]:
    largest = np.maximum(np.abs(solved.states.coefficients).max(axis=(0, 1)), sizes.states)
    try:
        again = replay(solved, largest, restart_at=100 * tol)
    except IntegrationFailure as failure:
        return np.nan, {"dynamics": Finding(np.inf, 0.0, failure.time, "cannot be integrated")}
    pieces = f"in {again.restarts + 1} pieces;" if again.restarts else ""
    gap = abs(again.trajectory.cost - solved.cost) / cost_size
    violations = _violations(again.trajectory, largest, sizes)
    return again.trajectory.cost, {
        "cost gap": Finding(gap, 10 * tol),
        "dynamics": _worst(solved, again.deviation, 1000 * tol)._replace(note=pieces),
        "constraints": max(
            violations, key=lambda each: np.nan_to_num(each.value, nan=np.inf)
        )._replace(limit=100 * tol),
    }


def _violations(trajectory: Trajectory, state_sizes: Array, sizes: Magnitudes) -> list[Finding]:
    """The worst of each family of constraints, relative to the size of what it compares."""
    model, case = trajectory.model, trajectory.case
    controls = flat(trajectory.controls.at_fractions(FRACTIONS))
    samples = trajectory.sample(FRACTIONS)
    samples = samples if trajectory.duals is not None else samples._replace(u=controls)
    limits = hamiltonian(model).flows(*samples, trajectory.constants)[3]
    excess = np.where(model.limits.equal, np.abs(limits), limits)
    residuals = boundary_terms(trajectory)[1]
    unmet = np.where(model.boundary.equal, np.abs(residuals), residuals)

    def named(template: str, items: tuple) -> list[str]:
        return [template.format(label) for label in labels_of(items)]

    def outside(values: Array, bounds: tuple[Array, Array]) -> Array:
        return np.maximum(bounds[0] - values, values - bounds[1])

    families = [
        (excess / sizes_of_limits(trajectory, samples, limits), model.limits.names, samples.t),
        (
            outside(samples.u, case.controls) / sizes.controls,
            named("the bounds of {!r}", model.controls),
            samples.t,
        ),
        (
            finite(np.abs(trajectory.tap_states[1:2] - case.final)) / state_sizes,
            named("the final value of {!r}", model.states),
            None,
        ),
        (
            outside(trajectory.variables[None], case.variables) / sizes.variables,
            named("the bounds of {!r}", model.variables),
            None,
        ),
        (unmet[None] / condition_sizes(trajectory, sizes), model.boundary.names, None),
    ]
    findings = [Finding(0.0, 0.0)]
    for values, names, times in families:
        if values.size:
            point, row = np.unravel_index(np.argmax(values), values.shape)
            time = None if times is None else float(times[point, 0])
            findings.append(Finding(float(values[point, row]), 0.0, time, names[row]))
    return findings


def _optimality(
    trajectory: Trajectory, errors: Estimate, sizes: Magnitudes, variation: float, tol: float
) -> dict[str, Finding]:
    model, size = trajectory.model, errors.cost_size
    first_order, second_order = 10 * tol, np.sqrt(tol)
    scale = max(variation, size)
    gaps = errors.gap / size
    adjoint = pontryagin.adjoint_residuals(trajectory, sizes) / scale
    slackness = errors.slackness / size
    knots = pontryagin.knot_residuals(trajectory, sizes) / scale
    has_jump = np.array([bool(each) for each in trajectory.timeline.impulses])
    has_jump[1:-1] = True

    def at_knots(chosen: Array) -> Finding:
        knot = np.flatnonzero(chosen)[np.argmax(knots[chosen])]
        return Finding(float(knots[knot]), second_order, float(trajectory.knot_times[knot]))

    findings = {
        "adjoint equation": _worst(trajectory, adjoint, 10 * second_order, adjoint.sum()),
        "transversality": at_knots(np.isin(np.arange(len(knots)), (0, len(knots) - 1))),
        "minimality of H": _worst(trajectory, gaps, first_order, gaps.sum()),
        "complementarity": _worst(
            trajectory, slackness, first_order, slackness.sum() + errors.elsewhere / size
        ),
    }
    for crossing in crossings(trajectory):
        if crossing.is_decided:
            findings["continuity"] = Finding(np.inf, 0.0, crossing.time, "the model jumps")
    if has_jump.any():
        findings["jump conditions"] = at_knots(has_jump)
    residuals = pontryagin.variable_residuals(trajectory, errors, sizes) / scale
    is_time = np.any(trajectory.case.time_slopes(trajectory.variables) != 0, axis=0)
    # H at one instant is rougher than anything integrated.
    for name, chosen, room in (("free-time condition", is_time, 10), ("variables", ~is_time, 1)):
        if chosen.any():
            index = np.flatnonzero(chosen)[np.argmax(residuals[chosen])]
            label = repr(labels_of(model.variables)[index])
            findings[name] = Finding(float(residuals[index]), room * second_order, note=label)
    return findings


def _worst(
    trajectory: Trajectory, values: Array, limit: float, total: float | None = None
) -> Finding:
    interval = int(np.argmax(values))
    time = float(trajectory.time(trajectory.mesh.places((0.5,)))[interval, 0])
    value = float(values[interval] if total is None else total)
    return Finding(value, float(limit), time if values[interval] > 0 else None)
