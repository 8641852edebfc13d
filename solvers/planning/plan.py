"""Rewrite a case for today and for its futures, solve that, and give the answer its own names."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from transcribe.arrays import finite
from transcribe.errors import SolveError
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.transforms.scenarios import Stack, stacked
from transcribe.results.record import Record
from transcribe.results.scenarios import as_stacked, unstacked
from transcribe.results.solution import Solution, Source
from transcribe.results.today import Today, remaining
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.planning.futures import Futures
from transcribe.solvers.reductions.chain import solve_case
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.shifting import from_today

_MOST_NAMED = 20
# The tolerance of the plan for the mean, which gives another risk its start and its unit.
_ROUGH = 1e-3


def plan(
    case: Case,
    settings_for: Callable[[Model], Settings],
    monitor: Monitor,
    guess: Solution | None,
    today: Today | None,
    futures: Futures | None,
) -> tuple[Solution, str | None]:
    """As `solve_case`. The `monitor` watches the rewrites too, so it replaces the settings' own."""
    with monitor:
        single = case if today is None else remaining(case, today)
        stack = None if futures is None else _stacked(single, futures)
        settings = settings_for((single if stack is None else stack.case).model)
        settings = dataclasses.replace(settings, monitor=monitor)
        if today is None and futures is None:
            return solve_case(case, settings, guess)
        # An extreme scenario or a bad week often leaves no plan, and each start that fails is dear.
        settings = dataclasses.replace(settings, suspects_conflict=True)
        solve = functools.partial(_solved, single, Source(case.model), is_late=today is not None)
        if futures is None or stack is None or not stack.has_risk:
            return solve(stack, settings, guess)
        for_mean = _stacked(single, futures._replace(outlook=futures.outlook._replace(risk=0.0)))
        rough = settings.rough(_ROUGH, settings.max_intervals)
        mean, _ = solve(for_mean, dataclasses.replace(rough, suspects_conflict=True), guess)
        size = np.abs(finite(np.array([each.cost for each in mean.scenarios]))).max() or 1.0
        is_fitting = guess is not None and len(guess.scenarios) == len(mean.scenarios)
        return solve(stack.with_costs_of(size), settings, guess if is_fitting else mean)


def _stacked(case: Case, futures: Futures) -> Stack:
    """What is known of today is the same in every scenario."""
    known = np.tile(case.p[futures.values.shape[1] :], (len(futures.values), 1))
    return stacked(case, futures.outlook, np.hstack([futures.values, known]))


def _solved(
    single: Case,
    source: Source,
    stack: Stack | None,
    settings: Settings,
    guess: Solution | None,
    is_late: bool,
) -> tuple[Solution, str | None]:
    case = single if stack is None else stack.case
    if guess is not None and stack is not None:
        guess = Solution(as_stacked(guess._record, stack), guess._origin)
    if guess is not None and is_late:
        guess = from_today(guess, case)

    def restored(found: Solution) -> Solution:
        record = found._record if stack is None else unstacked(found._record, stack, single.model)
        return Solution(record, found._origin, source)

    try:
        found, doubt = solve_case(case, settings, guess)
    except SolveError as error:
        nearest = error.solution and restored(error.solution)
        unmet = _unmet(nearest._record) if nearest and "is infeasible" in str(error) else ""
        raise SolveError(f"{error}{unmet}", nearest) from None
    return restored(found), doubt


def _unmet(record: Record) -> str:
    numbers = [
        str(number) for number, each in enumerate(record.scenarios) if any(each.excess.values())
    ]
    more = f" and {len(numbers) - _MOST_NAMED} more" * (len(numbers) > _MOST_NAMED)
    listed = ", ".join(numbers[:_MOST_NAMED]) + more
    return f" The scenarios that it cannot meet: {listed}." if numbers else ""
