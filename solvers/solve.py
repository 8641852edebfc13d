"""`solve`: from a problem to a solution, a warning or an explanation."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

from transcribe.errors import AccuracyWarning, ModelError, SolveError
from transcribe.host import CALLER, guest
from transcribe.modelling.case import Case, bind
from transcribe.modelling.problem import Problem, compiled
from transcribe.results.solution import Solution
from transcribe.solvers.diagnosis import doubts, failures
from transcribe.solvers.diagnosis.conflict import find_conflict
from transcribe.solvers.outcome import as_solution, without_multipliers
from transcribe.solvers.refinement.records import Answer, Stop
from transcribe.solvers.rivals import Rival
from transcribe.solvers.search import Search
from transcribe.solvers.settings import Settings, make_settings
from transcribe.solvers.starts import reuse
from transcribe.solvers.starts.leads import leads


@guest
def solve(
    problem: Problem,
    *,
    tol: float | None = None,
    scheme: str | None = None,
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
    scheme: "hermite-simpson", "trapezoidal", "radau", "lobatto-5" or "runge-kutta". By default
        the first, or "radau" where stiffness defeats it, or "runge-kutta" for many coupled states
        and few decisions; the solution's `scheme` says which.
    parameters: values that replace the declared ones for this solve.
    guess: an earlier solution or simulation, matched by name. If it is feasible, the result is
        never worse.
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
        warnings.warn(doubt, AccuracyWarning, stacklevel=CALLER)
    return solution


@guest
def solve_case(
    case: Case, settings: Settings, guess: Solution | None
) -> tuple[Solution, str | None]:
    """The solution, and the reason for calling it inaccurate if there is one."""
    with settings.monitor:
        search = Search(settings, Rival(case, guess, settings.tol)).follow(
            leads(case, settings, guess)
        )
        _explain_failure(search, case)
        answer, rival = search.best or search.answers[-1], search.rival
        if (
            (answer.best.converged or guess is not None)
            and rival.beats(answer.best)
            and rival.best is not None
        ):
            return without_multipliers(rival.best, "inaccurate", settings), doubts.outdone(
                answer, rival.is_guess
            )
        doubt = doubts.of_search(search, case)
        return as_solution(answer.best, "inaccurate" if doubt else "optimal", settings), doubt


def _explain_failure(search: Search, case: Case) -> None:
    """Raise the reason why there is no solution, unless looking for it turns one up."""
    settings, best = search.settings, search.best
    if (best is not None and best.stop is Stop.OPTIMAL) or settings.monitor.out_of_time:
        return
    answers = search.answers if best is None else [best]

    def failure(message: str, answer: Answer = answers[-1]) -> SolveError:
        return SolveError(message, as_solution(answer.best, "failed", settings))

    for answer in answers:
        if message := failures.unbounded(answer):
            raise failure(message, answer)
    if best is not None and best.stop is not Stop.INFEASIBLE:
        return
    if message := failures.broken_at_start(
        answers[0].start.guess, settings.tol
    ) or failures.undefined(answers):
        raise failure(message)
    if search.rival.beats(answers[-1].best) and search.rival.is_guess:
        return
    conflict = find_conflict(answers[0].start.guess, settings)
    if conflict is not None and conflict.message:
        raise SolveError(conflict.message, conflict.nearest)
    if conflict is not None:
        search.follow(itertools.islice(each, 1) for each in leads(case, settings, conflict.nearest))
    if search.best is None and not settings.monitor.out_of_time:
        raise failure(
            failures.unconverged(search.answers, settings, is_feasible=conflict is not None)
        )
