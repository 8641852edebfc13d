"""From a case to a solution with any doubt about it, or to the reason why there is none."""

from __future__ import annotations

import dataclasses
import itertools

from transcribe.errors import Reason, SolveError
from transcribe.modelling.case import Case
from transcribe.results.solution import Solution
from transcribe.solvers.diagnosis import doubts, failures
from transcribe.solvers.diagnosis.conflict import find_conflict
from transcribe.solvers.outcome import Outcome, as_solution, without_multipliers
from transcribe.solvers.refinement.records import Answer, Stop
from transcribe.solvers.rivals import Rival
from transcribe.solvers.search import Search
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.leads import leads


def conclude(case: Case, settings: Settings, guess: Solution | None) -> Outcome:
    """The case must be in the core language."""
    with settings.monitor:
        rival = Rival(case, None if settings.is_local else guess, settings.tol)
        search = Search(settings, rival).follow(leads(case, settings, guess))
        if settings.suspects_conflict and search.best is None and not settings.is_local:
            search.settings = dataclasses.replace(settings, suspects_conflict=False)
            _look_for_conflict(search, case)
            search.follow(leads(case, search.settings, None) if search.best is None else ())
        _explain_failure(search, case)
        answer = search.best or search.answers[-1]
        if (
            (answer.best.converged or guess is not None)
            and rival.beats(answer.best)
            and rival.best is not None
        ):
            solution = without_multipliers(rival.best, settings)
            return Outcome(solution, doubts.outdone(answer, rival.is_guess))
        return Outcome(as_solution(answer.best, settings), doubts.of_search(search, case))


def _explain_failure(search: Search, case: Case) -> None:
    """Raise the reason why there is no solution, unless looking for it turns one up."""
    settings, best = search.settings, search.best
    if (best is not None and best.stop is Stop.OPTIMAL) or settings.monitor.out_of_time:
        return
    answers = search.answers if best is None else [best]

    def failure(message: str, reason: Reason, answer: Answer = answers[-1]) -> SolveError:
        return SolveError(message, as_solution(answer.best, settings), reason)

    for answer in answers:
        if message := failures.unbounded(answer):
            raise failure(message, "unbounded", answer)
    if best is not None and best.stop is not Stop.INFEASIBLE:
        return
    start = answers[0].start.guess
    if message := failures.broken_at_start(start, settings.tol):
        raise failure(message, "infeasible")
    if message := failures.undefined(answers):
        raise failure(message, "undefined")
    if search.rival.beats(answers[-1].best) and search.rival.is_guess:
        return
    is_feasible = not settings.is_local and _look_for_conflict(search, case)
    if search.best is None and not settings.monitor.out_of_time:
        raise failure(failures.unconverged(search.answers, settings, is_feasible), "unconverged")


def _look_for_conflict(search: Search, case: Case) -> bool:
    """Raise it if there is one. If the constraints prove feasible, solve from there and say so."""
    settings, start = search.settings, (search.best or search.answers[0]).start.guess
    if settings.monitor.out_of_time:
        return False
    if message := failures.broken_at_start(start, settings.tol):
        raise SolveError(message, as_solution(search.answers[-1].best, settings), "infeasible")
    if (conflict := find_conflict(start, settings)) is None:
        return False
    if conflict.message:
        raise SolveError(conflict.message, conflict.nearest, "infeasible")
    search.follow(itertools.islice(each, 1) for each in leads(case, settings, conflict.nearest))
    return True
