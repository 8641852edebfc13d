"""A second opinion on a solution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from transcribe.arrays import TINY
from transcribe.errors import ModelError
from transcribe.evidence.conditions import Finding, worst
from transcribe.evidence.feasibility import state_sizes, worst_violation
from transcribe.evidence.replay import FRACTIONS, replay
from transcribe.evidence.verdict import Verdict, allowed_drift
from transcribe.host import guest
from transcribe.modelling.values import as_positive
from transcribe.results import summary
from transcribe.results.solution import Solution
from transcribe.simulation.integrator import IntegrationFailure
from transcribe.trajectory.trajectory import Trajectory

# Multiples of `tol`. Errors add up along a re-simulation, so each is above the verdict's own.
COST_GAP, _CONSTRAINTS, _DYNAMICS = 10, 100, 1000


@dataclass(frozen=True, repr=False)
class Report:
    """What `check` found. It prints as a table, and is true if it is `ok`.

    Attributes
    ----------
    cost : float
        The cost of the policy when it is integrated again.
    findings : dict of Finding
        Each test, by name.

    Examples
    --------
    >>> import transcribe as tr
    >>> report = tr.check(tr.solve(tr.problems.two_control_sir()))
    >>> round(report.cost, 2), report.findings["dynamics"].ok
    (305.05, True)
    """

    cost: float
    findings: dict[str, Finding]

    @property
    def ok(self) -> bool:
        """Whether every test is passed.

        Examples
        --------
        >>> import transcribe as tr
        >>> tr.check(tr.solve(tr.problems.two_control_sir())).ok
        True
        """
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


@guest
def check(solution: Solution, *, tol: float | None = None) -> Report:
    """Re-simulate the controls, and test the constraints and Pontryagin's conditions.

    What enters the cost at first order is held to a multiple of `tol`, and what enters at second
    order to a multiple of its square root.

    Parameters
    ----------
    solution : Solution
        From a solve or a simulation. A simulation never passes, as nothing shows it to be
        optimal.
    tol : float, optional
        By default that of the solve, or 1e-6.

    Returns
    -------
    Report
        Each test, with what was found and its limit.

    Raises
    ------
    ModelError
        If the solution was loaded from a file, which does not carry its equations.

    Examples
    --------
    >>> import transcribe as tr
    >>> p = tr.problems.two_control_sir()
    >>> tr.check(tr.solve(p)).ok
    True
    >>> tr.check(tr.simulate(p, {"u1": 0.5, "u2": 0})).findings["constraints"].ok
    False
    """
    if not isinstance(solution, Solution):
        raise ModelError(f"check takes a Solution, but got {type(solution).__name__}.")
    again = solution._source and solution._source.solve
    origin = solution._origin or (again and again())
    if origin is None:
        raise ModelError(
            "A loaded solution does not carry its equations. Check "
            "tr.solve(problem, guess=solution) instead."
        )
    trajectory, scheme, asked, _ = origin
    tol = asked if tol is None else as_positive(tol, "tol")
    if trajectory.duals is None:
        cost, findings = _resimulation(trajectory, abs(trajectory.cost) + TINY, tol)
        findings["optimality"] = Finding(np.inf, 0.0, note="not shown by a simulation")
    else:
        verdict = Verdict(trajectory, scheme, tol)
        cost, findings = _resimulation(trajectory, verdict.estimate.cost_size, tol)
        findings |= verdict.conditions | _further_doubts(verdict)
    return Report(trajectory.model.statement.sense * cost, findings)


def cost_gap(solution: Solution, tol: float) -> float:
    """As `check` finds it, or zero if the policy cannot be integrated."""
    findings = _resimulation(solution._trajectory, solution._cost_size, tol)[1]
    return findings["cost gap"].value if "cost gap" in findings else 0.0


def _resimulation(
    solved: Trajectory, cost_size: float, tol: float
) -> tuple[float, dict[str, Finding]]:
    try:
        again = replay(solved, state_sizes(solved), restart_at=allowed_drift(tol))
    except IntegrationFailure as failure:
        return np.nan, {"dynamics": Finding(np.inf, 0.0, failure.time, "cannot be integrated")}
    pieces = f"in {again.restarts + 1} pieces;" if again.restarts else ""
    return again.trajectory.cost, {
        "cost gap": Finding(abs(again.trajectory.cost - solved.cost) / cost_size, COST_GAP * tol),
        "dynamics": worst(solved, again.deviation, _DYNAMICS * tol)._replace(note=pieces),
        "constraints": worst_violation(again.trajectory, FRACTIONS, _CONSTRAINTS * tol),
    }


def _further_doubts(verdict: Verdict) -> dict[str, Finding]:
    """The tests that are listed only when they fail."""
    if (crossing := verdict.crossing) is not None:
        note = "the model has a pole" if crossing.is_pole else "the model jumps"
        return {"continuity": Finding(np.inf, 0.0, crossing.time, note)}
    if not verdict.failed_conditions and verdict.downhill is not None:
        return {"second order": Finding(np.inf, 0.0, note="this is a saddle")}
    return {}
