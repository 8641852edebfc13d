"""`solve`: from a problem to a solution, a warning or an explanation."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from transcribe.errors import AccuracyWarning, ModelError, SolveError, listing
from transcribe.evidence.discontinuities import crossings
from transcribe.modelling.case import Case, bind
from transcribe.modelling.problem import Problem, compiled
from transcribe.results.describe import describe
from transcribe.results.solution import Origin, Solution
from transcribe.solvers import diagnosis, reuse
from transcribe.solvers.conflict import find_conflict
from transcribe.solvers.next_mesh import allowed_violation
from transcribe.solvers.passes import Pass
from transcribe.solvers.refine import is_accurate
from transcribe.solvers.search import Outcome, search
from transcribe.solvers.settings import Settings, make_settings


def solve(
    problem: Problem,
    *,
    tol: float | None = None,
    scheme: str = "hermite-simpson",
    intervals: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    guess: Solution | None = None,
    max_intervals: int | None = None,
    time_limit: float | None = None,
    solver: str = "ipopt",
    options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Find a local optimum, refining the mesh until the cost's relative error is under `tol`.

    tol: 1e-6 unless given. With `intervals` and no `tol`, that even mesh is the only one; with
        both, it is the first.
    scheme: "hermite-simpson" or "trapezoidal".
    parameters: values that replace the declared ones for this solve.
    guess: an earlier solution or simulation, matched by name.
    max_intervals, time_limit: the budget, the latter in seconds. When it runs out, the best
        solution so far is returned as "inaccurate", with an AccuracyWarning.
    solver, options: a CasADi NLP plugin and its options, such as {"print_level": 5} for IPOPT.
    progress: whether to show a progress line; by default, in long solves that someone watches.

    Raises ModelError for a faulty problem, and SolveError when there is no solution to return.
    """
    model = compiled(problem)
    settings = make_settings(
        model, tol, scheme, intervals, max_intervals, time_limit, solver, options, progress
    )
    case = bind(model, parameters)
    if guess is not None:
        if not isinstance(guess, Solution):
            raise ModelError(
                f"guess= takes a Solution, but got {type(guess).__name__}. Make one with "
                "tr.simulate, or give guess= where states and controls are declared."
            )
        reuse.check_fit(case, guess._record)
    solution, doubt = solve_case(case, settings, guess)
    if doubt:
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return solution


def solve_case(
    case: Case, settings: Settings, guess: Solution | None
) -> tuple[Solution, str | None]:
    """The solution, and the reason for calling it inaccurate if there is one."""
    with settings.monitor, np.errstate(all="ignore"):
        outcome = _explained(search(case, settings, guess), case, settings)
        found, doubt = outcome.best or outcome.failures[-1], _doubt(outcome, settings)
        return as_solution(found, "inaccurate" if doubt else "optimal", settings), doubt


def as_solution(found: Pass, status: str, settings: Settings) -> Solution:
    error = found.estimate.error if found.converged else np.inf
    iterations = settings.monitor.iterations
    record = describe(
        found.trajectory, found.estimate, status, error, found.scheme.name, iterations
    )
    return Solution(record, Origin(found.trajectory, settings.tol, found.cost_variation))


def _explained(outcome: Outcome, case: Case, settings: Settings) -> Outcome:
    """Raise the reason why there is no solution, unless looking for it turns one up."""
    best = outcome.best
    if (best is not None and is_accurate(best, settings)) or settings.monitor.out_of_time:
        return outcome
    passes = outcome.failures if best is None else [best]

    def failure(message: str, found: Pass = passes[-1]) -> SolveError:
        return SolveError(message, as_solution(found, "failed", settings))

    for found in passes:
        if message := diagnosis.unbounded(found, found.start):
            raise failure(message, found)
    if best is not None and best.stop != "infeasible":
        return outcome
    if message := diagnosis.undefined(passes):
        raise failure(message)
    conflict = find_conflict(passes[0].start, settings)
    if conflict is not None and conflict.message:
        raise SolveError(conflict.message, conflict.nearest)
    if conflict is not None and (second := search(case, settings, conflict.nearest)).best:
        return second
    if best is not None or settings.monitor.out_of_time:
        return outcome
    if conflict is not None and not settings.adaptive and passes[0].result.is_infeasible:
        raise failure(
            f"The constraints cannot be met on {settings.intervals} intervals, though they can on "
            "a finer mesh. Give more intervals, or leave `intervals` out."
        )
    raise failure(diagnosis.unconverged(passes[-1], len(passes)))


def _doubt(outcome: Outcome, settings: Settings) -> str | None:
    found, late = outcome.best, settings.monitor.out_of_time
    if found is None:
        return "time_limit ran out before any solve converged; this is only the last iterate."
    estimate, count = found.estimate, found.trajectory.mesh.intervals
    if outcome.unsettled and found.trajectory.model.optional:
        skipped = listing(sorted(outcome.unsettled[0])) or "none"
        why = "time_limit ran out" if late else "the solver failed"
        return f"A better choice of optional impulses may exist: {why} with {skipped} skipped."
    for crossing in crossings(found.trajectory):
        if crossing.is_decided:
            return (
                f"The model jumps at t={crossing.time:.4g}, where {crossing.step[:60]} changes. "
                "The solver cannot see such a jump move, so this may be no optimum. Smooth it, as "
                "with casadi.tanh, or compare p.t with a variable in its place."
            )
    if found.stop == "rival":
        return "A better local optimum seems to exist, but was not resolved. Try tr.multistart."
    if is_accurate(found, settings):
        return None
    if not settings.adaptive:
        return (
            f"On {count} intervals the cost's estimated relative error is {estimate.error:.1e}. "
            "Give more intervals, or leave `intervals` out."
        )
    trouble = f"the cost's estimated relative error is {estimate.error:.1e}"
    worst = estimate.local
    if estimate.error <= settings.tol:
        is_violated = estimate.violation.max() > allowed_violation(settings.tol)
        worst = estimate.violation if is_violated else estimate.drift
        what = "a constraint is violated" if is_violated else "a state may be off"
        trouble += f", but {what} by a relative {worst.max():.1e}"
    time = found.trajectory.time(found.trajectory.mesh.places((0.5,)))[np.argmax(worst), 0]
    advice = "Refining does not help; look there for a kink, a jump or a control that needs bounds"
    if late or found.stop == "budget":
        advice = f"Raise {'time_limit' if late else 'max_intervals'}, or loosen tol"
    return (
        f"tol={settings.tol:g} was not reached: on {count} intervals {trouble}, most of all near "
        f"t={time:.4g}. {advice}."
    )
