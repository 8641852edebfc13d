"""A second opinion on a solution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from transcribe.errors import ModelError
from transcribe.evidence.conditions import Finding
from transcribe.evidence.verdict import DEFAULT_TOL, Verdict
from transcribe.host import guest
from transcribe.modelling.values import as_positive
from transcribe.replay import replay
from transcribe.results import summary
from transcribe.results.solution import Solution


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
    """Simulate the decisions on the problem as declared, and test Pontryagin's conditions.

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
        If the solution was loaded from a file, which does not carry its equations; or is from
        random runs.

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
    solution = solution._whole() if solution._whole else solution
    question, origin = solution._question, solution._origin
    if solution._record.runs:
        raise ModelError(
            "check follows the noise-free model, and this is from random runs. For a second "
            "opinion, try tr.sweep(problem, policy=solution, runs=...) with another seed."
        )
    if question is None or (origin is None and solution.status not in ("simulated", "searched")):
        raise ModelError(
            "A loaded solution does not carry its equations. Check "
            "tr.solve(problem, guess=solution) instead."
        )
    asked = DEFAULT_TOL if origin is None else origin.tol
    tol = asked if tol is None else as_positive(tol, "tol")
    cost, findings = replay(question, solution, tol)
    if origin is None or origin.trajectory.duals is None:
        how = "search" if solution.status == "searched" else "simulation"
        findings["optimality"] = Finding(np.inf, 0.0, note=f"not shown by a {how}")
    else:
        verdict = Verdict(origin.trajectory, origin.scheme, tol)
        findings |= verdict.conditions | _further_doubts(verdict)
    return Report(cost, findings)


def _further_doubts(verdict: Verdict) -> dict[str, Finding]:
    """The tests that are listed only when they fail."""
    if (crossing := verdict.crossing) is not None:
        note = "the model has a pole" if crossing.is_pole else "the model jumps"
        return {"continuity": Finding(np.inf, 0.0, crossing.time, note)}
    if not verdict.failed_conditions and verdict.downhill is not None:
        return {"second order": Finding(np.inf, 0.0, note="this is a saddle")}
    return {}
