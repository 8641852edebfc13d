"""Run solves as a sweep does, where they differ in more than their parameters."""

from __future__ import annotations

import functools
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from transcribe.analysis.comparisons.figures import ERRORS
from transcribe.errors import ModelError, SolveError
from transcribe.host import checkpoint, guest
from transcribe.interpreter.following import Orders
from transcribe.laws.feedback import Feedback
from transcribe.laws.law import Law
from transcribe.modelling.case import Case
from transcribe.modelling.problem import Problem
from transcribe.modelling.statement import Statement
from transcribe.results.question import Question
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.simulating import simulate_case
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.options import quiet_settings
from transcribe.solvers.starts.reuse import fitted
from transcribe.solvers.studies.archive import Archive, Finished
from transcribe.solvers.studies.sweep import adopted
from transcribe.solvers.tuning.choice import answer_under
from transcribe.solvers.workers import WORTH_WORKERS, configured_jobs, in_parallel

# An answer in doubt is taken to have at least this relative error.
_DOUBTED = 1e-3


class Job(NamedTuple):
    """A case to solve, with some controls held to `orders`. It starts from scratch and from each of
    the `guesses`, and the best answer counts. A problem with no objective is simulated."""

    case: Case
    orders: Orders | None = None
    guesses: tuple[Record, ...] = ()


class Runner:
    """Has the arguments that every study takes, and a progress bar to move."""

    def __init__(
        self, folder: Any, n_jobs: int | None, options: Mapping[str, Any], bar: Any
    ) -> None:
        self._folder, self._options, self._bar = folder, options, bar
        self._n_jobs = configured_jobs() if n_jobs is None else n_jobs

    def run(self, jobs: Sequence[Job]) -> list[Finished]:
        archives = [self._archive(job) for job in jobs]
        found = {}
        for number, (job, archive) in enumerate(zip(jobs, archives, strict=True)):
            if archive and (kept := archive.get(job.case.p)):
                found[number] = self._resumed(job, kept)
                self._bar.update()
            elif archive:
                archive.check_writable()
        pending = deque((n, job) for n, job in enumerate(jobs) if n not in found)
        for number, result in self._results(pending):
            found[number] = adopted(result, jobs[number].case.model)
            if archive := archives[number]:
                archive.put(jobs[number].case.p, found[number])
            self._bar.update()
        return [found[number] for number in range(len(jobs))]

    def _results(self, pending: deque[tuple[int, Job]]) -> Iterator[tuple[int, Finished]]:
        started, count = time.monotonic(), 0
        while pending and (self._n_jobs in (None, 1) or len(pending) == 1):
            checkpoint()
            yield _numbered(*pending.popleft(), self._options)
            count += 1
            remaining = (time.monotonic() - started) / count * len(pending)
            if self._n_jobs is None and remaining > WORTH_WORKERS:
                self._n_jobs = -1
        if pending:
            tasks = (functools.partial(_numbered, *each, self._options) for each in pending)
            yield from in_parallel(tasks, self._n_jobs)

    def _archive(self, job: Job) -> Archive | None:
        if self._folder is None:
            return None
        # The search that is named here keeps these files apart from those of a sweep's trial.
        key = {"search": None, **self._options}
        key |= {"guesses": [each.cost for each in job.guesses]} if job.guesses else {}
        return Archive(self._folder, job.case.model, key, job.orders)

    def _resumed(self, job: Job, kept: Finished) -> Finished:
        """An archive takes orders for a simulation. To be checked, it must be solved again."""
        if job.orders is None or kept.solution is None:
            return kept
        record = kept.solution._record
        again = functools.partial(_solved_again, job, self._options, record)
        return Finished(Solution(record, None, Question(job.case), again), kept.reason)


def problem_of(statement: Statement) -> Problem:
    """One that can be edited without changing the user's."""
    problem = Problem()
    problem.__setstate__(statement)
    return problem


@guest
def _numbered(number: int, job: Job, options: Mapping[str, Any]) -> tuple[int, Finished]:
    found = [_attempt(job, options, None)]
    is_settled = found[0].solution and not found[0].reason and found[0].solution.scope == "convex"
    found += [_attempt(job, options, Solution(each)) for each in job.guesses if not is_settled]
    return number, min(found, key=functools.partial(_badness, job.case.model.statement.sense))


def _badness(sense: int, result: Finished) -> tuple[bool, float]:
    """An answer in doubt wins only if it is surely better. The sound one is then no optimum."""
    solution, reason = result
    if solution is None:
        return True, 0.0
    doubt = ERRORS * max(solution.error, _DOUBTED) * solution._cost_size if reason else 0.0
    return False, sense * solution.cost + doubt


def _attempt(job: Job, options: Mapping[str, Any], guess: Solution | None) -> Finished:
    try:
        return _solved(job, options, guess)
    except (ModelError, SolveError) as error:
        return Finished(None, str(error))


def _solved_again(job: Job, options: Mapping[str, Any], record: Record) -> Solution:
    found = _attempt(job, options, None).solution
    if found is None or abs(found.cost - record.cost) > ERRORS * record.error * found._cost_size:
        raise ModelError(
            "A check of a resumed strategy solves it again, and that has not given its cost of "
            f"{record.cost:.8g}. Check tr.solve(problem, policy=..., guess=solution) instead."
        )
    return found


def _solved(job: Job, options: Mapping[str, Any], guess: Solution | None) -> Finished:
    """As `solve`, whose doubt would come as a warning, and so could not be a row's reason."""
    case, orders, statement = job.case, job.orders or Orders({}), job.case.model.statement
    if statement.objective is None:
        return Finished(simulate_case(case, orders), "")
    policy: Any = orders.plan
    if isinstance(policy, Record | Law):
        policy = Solution(policy) if isinstance(policy, Record) else Feedback(policy)
    start = None if guess is None else fitted(case, guess)
    settings_for = functools.partial(quiet_settings, options=options)
    with Monitor(statement.name, options.get("time_limit"), False) as monitor:
        found = answer_under(Question(case), policy, None, None, settings_for, start, monitor)
    return Finished(found[0], found[1] or "")
