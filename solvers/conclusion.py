"""From a case to a solution with any doubt about it, or to the reason why there is none."""

from __future__ import annotations

import dataclasses
import itertools

from transcribe.errors import SolveError
from transcribe.host import guest
from transcribe.modelling.case import Case
from transcribe.results.solution import Solution
from transcribe.solvers.diagnosis import doubts, failures
from transcribe.solvers.diagnosis.conflict import find_conflict
from transcribe.solvers.outcome import as_solution, without_multipliers
from transcribe.solvers.refinement.records import Answer, Stop
from transcribe.solvers.rivals import Rival
from transcribe.solvers.search import Search
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.leads import leads


@guest
def solve_case(
    case: Case, settings: Settings, guess: Solution | None
) -> tuple[Solution, str | None]:
    """The solution, and the reason for calling it inaccurate if there is one."""
    with settings.monitor:
        search = Search(settings, Rival(case, guess, settings.tol)).follow(
            leads(case, settings, guess)
        )
        if settings.suspects_conflict and search.best is None:
            search.settings = dataclasses.replace(settings, suspects_conflict=False)
            _look_for_conflict(search, case)
            search.follow(leads(case, search.settings, None) if search.best is None else ())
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
    start = answers[0].start.guess
    if message := failures.broken_at_start(start, settings.tol) or failures.undefined(answers):
        raise failure(message)
    if search.rival.beats(answers[-1].best) and search.rival.is_guess:
        return
    is_feasible = _look_for_conflict(search, case)
    if search.best is None and not settings.monitor.out_of_time:
        raise failure(failures.unconverged(search.answers, settings, is_feasible))


def _look_for_conflict(search: Search, case: Case) -> bool:
    """Raise it if there is one. If the constraints prove feasible, solve from there and say so."""
    settings, start = search.settings, (search.best or search.answers[0]).start.guess
    if settings.monitor.out_of_time:
        return False
    if message := failures.broken_at_start(start, settings.tol):
        raise SolveError(message, as_solution(search.answers[-1].best, "failed", settings))
    if (conflict := find_conflict(start, settings)) is None:
        return False
    if conflict.message:
        raise SolveError(conflict.message, conflict.nearest)
    search.follow(itertools.islice(each, 1) for each in leads(case, settings, conflict.nearest))
    return True
