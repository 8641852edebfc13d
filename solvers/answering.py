"""From a question to its judged answer."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from transcribe.arrays import finite
from transcribe.errors import SolveError
from transcribe.evidence.conditions import Finding
from transcribe.evidence.verdict import FIXED_MESH_ERROR, status_of
from transcribe.hints import Search
from transcribe.host import guest
from transcribe.modelling.case import Case
from transcribe.modelling.endless import end_parameter
from transcribe.modelling.model import Model
from transcribe.replay import COST_GAP, replay
from transcribe.results.outputs import finished
from transcribe.results.question import Futures, Question
from transcribe.results.record import Deferred, Scope
from transcribe.results.solution import Solution
from transcribe.simulation.pulses import forcing_of
from transcribe.solvers.bellman.coverage import refusal, refuse_steps
from transcribe.solvers.diagnosis import doubts
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.outcome import Outcome, amended
from transcribe.solvers.outer.chain import Stage, solve_case
from transcribe.solvers.outer.stage import Solve, local, through
from transcribe.solvers.planning.representatives import Representatives, has_representatives
from transcribe.solvers.planning.review import Unsuited
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.shifting import from_today
from transcribe.solvers.wide.grid import with_a_grid
from transcribe.solvers.wide.optima import widely
from transcribe.transforms.combinations import refuse_combinations
from transcribe.transforms.rates import Rates
from transcribe.transforms.remainder import Remainder
from transcribe.transforms.ruled import Ruled
from transcribe.transforms.scenarios import Scenarios
from transcribe.transforms.steps import Steps
from transcribe.transforms.transform import Transform

_SEARCHES: dict[Search, Stage] = {
    "local": lambda case, settings, guess, solve: solve(case, settings, guess),
    "wide": widely,
    "grid": with_a_grid,
}
_MOST_NAMED = 20
# The tolerance of the plan for the mean, which gives another risk its start and its unit.
_ROUGH = 1e-3
# Where a steep price leaves a gap, that falls about as the tolerance does. But a finer share of the
# tolerance than this takes minutes.
_FINEST = 1e-2


@guest
def answer(
    question: Question,
    settings_for: Callable[[Model], Settings],
    guess: Solution | None,
    monitor: Monitor | None = None,
) -> tuple[Solution, str | None]:
    """And the reason for calling it inaccurate, if there is one. A `monitor` watches the rewrites
    too, and replaces the settings' own."""
    refuse_combinations(question)
    with monitor or contextlib.nullcontext():
        rewritten = _rewritten(question)
        settings = settings_for(rewritten.model)
        is_planned = bool(question.pasts or question.futures)
        # An extreme scenario or a bad week often leaves no plan, and each start that fails is dear.
        settings = dataclasses.replace(
            settings, monitor=monitor or settings.monitor, suspects_conflict=is_planned
        )
        with settings.monitor:
            try:
                search = settings.search_for(guess is not None)
                settings = dataclasses.replace(settings, search=search)
                if search == "grid" and is_planned:
                    raise refusal("scenarios= or since=. tr.feedback gives a law for any time")
                if search == "grid":
                    refuse_steps(question.case)
                solve = functools.partial(_solved, question, rewritten)
                outcome = solve(settings, guess)
                each = (_replayed(question, solve, settings, x) for x in outcome.others)
                others = tuple(other for other, doubt in each if not doubt)
                best, doubt = _replayed(question, solve, settings, outcome)
                return judged(question, best._replace(others=others, scope=outcome.scope), doubt)
            except SolveError as error:
                raise _finished_failure(question, error) from None


def judged(question: Question, outcome: Outcome, doubt: str | None) -> tuple[Solution, str | None]:
    """The solution that the user sees."""
    found, relaxed, model = outcome.solution, outcome.relaxed, question.case.model
    record, origin = found._record, found._origin
    if relaxed is not None:
        bound = judged(question, relaxed, relaxed.doubt)[0]
        record = dataclasses.replace(record, relaxed=bound._record)
        origin = origin and origin._replace(relaxed=bound._origin)
    status = status_of("solved" if relaxed is None else "rounded", doubt)
    best = Solution(finished(record, model, status), origin, question)
    others = [judged(question, each, None)[0] for each in outcome.others]
    return heading(best, others, "local" if doubt else outcome.scope), doubt


def heading(best: Solution, others: Sequence[Solution], scope: Scope) -> Solution:
    """With the `others` as its runners-up, in a search of that `scope`."""
    record = dataclasses.replace(best._record, scope=scope, runners_up=[x._record for x in others])
    origin = best._origin and best._origin._replace(runners_up=tuple(x._origin for x in others))
    return Solution(record, origin, best._question)


class _Rewritten(NamedTuple):
    """The `transforms` for today, for a policy and for learning, the `case` that they lead to, and
    its scenarios."""

    transforms: list[Transform]
    case: Case
    futures: Futures | None

    @property
    def model(self) -> Model:
        """The one whose size decides the scheme and the budgets."""
        if self.futures is None or has_representatives(self.case, *self.futures):
            return self.case.model
        return Scenarios(self.case, *self.futures).case.model


def _rewritten(question: Question) -> _Rewritten:
    case, futures, transforms = question.case, question.futures, list[Transform]()
    if question.pasts:
        transforms.append(left := Remainder(case, question.pasts, futures and futures.values))
        case = left.case
        if futures is not None:
            uncertain = futures.outlook.uncertain | left.differing
            futures = Futures(futures.outlook._replace(uncertain=uncertain), left.rows)
    if question.imposed is not None:
        transforms.append(Ruled(case, question.imposed))
        case = transforms[-1].case
    if futures is not None and futures.outlook.learn_at is not None and case.model.statement.paced:
        # A control that cannot jump is then a state, and it is its rate that branches.
        transforms.append(Rates(case, common_start=True))
        case = transforms[-1].case
    return _Rewritten(transforms, case, futures)


def _solved(
    question: Question, rewritten: _Rewritten, settings: Settings, guess: Solution | None
) -> Outcome:
    def searched(case: Case, settings: Settings, guess: Solution | None) -> Outcome:
        guess = from_today(guess, case) if guess and question.pasts else guess
        search = _SEARCHES[settings.search_for(guess is not None)]

        def continuous(case: Case, settings: Settings, guess: Solution | None) -> Outcome:
            return search(case, settings, guess, solve_case)

        # Steps are rewritten before the search, whose rough copies know only continuous time.
        if Steps.accepts(case):
            return through(Steps(case), settings, guess, continuous)
        return continuous(case, settings, guess)

    def solve(
        rest: list[Transform], case: Case, settings: Settings, guess: Solution | None
    ) -> Outcome:
        if rest:
            return through(rest[0], settings, guess, functools.partial(solve, rest[1:]))
        if rewritten.futures is None:
            return searched(case, settings, guess)
        return _for_futures(case, rewritten.futures, settings, guess, searched)

    return solve(rewritten.transforms, question.case, settings, guess)


def _for_futures(
    case: Case, futures: Futures, settings: Settings, guess: Solution | None, solve: Solve
) -> Outcome:
    outlook, values = futures
    if has_representatives(case, outlook, values):
        with contextlib.suppress(Unsuited):
            return Representatives(case, outlook, values, settings, solve).outcome(guess)
    if not (stack := Scenarios(case, outlook, values)).has_risk:
        return through(stack, settings, guess, solve)
    # A risk is solved for in units of the costs, and from a rough plan for the mean.
    rough = dataclasses.replace(
        settings.rough(_ROUGH, settings.max_intervals), suspects_conflict=True, search="local"
    )
    mean = through(
        Scenarios(case, outlook._replace(risk=0.0), values), rough, guess, solve
    ).solution
    size = np.abs(finite(np.array([each.cost for each in mean._record.scenarios]))).max() or 1.0
    is_fitting = guess is not None and len(guess._record.scenarios) == len(values)
    stack = Scenarios(case, outlook, values, size)
    return through(stack, settings, guess if is_fitting else mean, solve)


def _replayed(
    question: Question,
    solve: Callable[[Settings, Solution | None], Outcome],
    settings: Settings,
    outcome: Outcome,
) -> tuple[Outcome, str | None]:
    """The core's verdict is on the problem that it was given. Unless that is plainly the declared
    one, the answer must also stand up to a replay."""
    model = question.case.model
    solved = outcome.solution._trajectory.model
    is_rewritten = solved.statement is not model.statement or end_parameter(question.case)
    is_rough = model.has_calls or model.steps or forcing_of(model)
    has_free_switch = model.events.free[model.events.switches].any()
    if outcome.doubt or not (is_rewritten or is_rough or has_free_switch or model.statement.slacks):
        return outcome, outcome.doubt
    tol = settings.tol if settings.adaptive else FIXED_MESH_ERROR / COST_GAP
    failures = _failures(question, outcome, tol)
    is_steep = failures.keys() == {"cost gap"} and bool(solved.statement.slacks)
    if is_steep and settings.adaptive:
        # The estimate prices a state's error by its multiplier. Beyond a kink or a soft limit it
        # costs the full price, which may be thousands of times that.
        gap = failures["cost gap"].value
        finer = dataclasses.replace(local(settings), tol=tol * max(tol / gap, _FINEST))
        with contextlib.suppress(SolveError):
            closer = solve(finer, outcome.solution)
            less = failures if closer.doubt else _failures(question, closer, tol)
            if less.keys() <= failures.keys() and less.get("cost gap", Finding(0, 0)).value < gap:
                origin = closer.solution._origin
                found = Solution(closer.solution._record, origin and origin._replace(tol=tol))
                outcome, failures = closer._replace(solution=found), less
    if not failures:
        return outcome, None
    gap = failures.get("cost gap", Finding(np.inf, 0)).value
    found = amended(
        outcome.solution,
        error=float(np.fmax(np.nan_to_num(gap, nan=np.inf), outcome.solution.error)),
    )
    return outcome._replace(solution=found), doubts.of_replay(failures, is_steep)


def _failures(question: Question, outcome: Outcome, tol: float) -> dict[str, Finding]:
    relaxed = outcome.relaxed and outcome.relaxed.solution._record
    records = outcome.solution._record.scenarios
    among = records.witnesses if isinstance(records, Deferred) else ()
    return replay(question, amended(outcome.solution, relaxed=relaxed), tol, among).failures


def _finished_failure(question: Question, error: SolveError) -> SolveError:
    if error.solution is None:
        return error
    status = status_of("failed")
    if error.reason == "levels":
        # The relaxed optimum, which is no answer to the problem as it was declared.
        status = status_of("solved", str(error))
    record = finished(error.solution._record, question.case.model, status)
    unmet = [str(n) for n, each in enumerate(record.briefs) if any(each.excess.values())]
    message = str(error)
    if unmet and error.reason == "infeasible":
        more = f" and {len(unmet) - _MOST_NAMED} more" * (len(unmet) > _MOST_NAMED)
        message += f" The scenarios that it cannot meet: {', '.join(unmet[:_MOST_NAMED])}{more}."
    return SolveError(message, Solution(record, error.solution._origin, question), error.reason)
