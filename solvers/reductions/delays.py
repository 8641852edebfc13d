"""Solve a problem with delays in steps, from a simulation of the delays themselves."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

from transcribe.errors import SolveError
from transcribe.modelling.case import Case
from transcribe.modelling.transforms.delays import in_steps
from transcribe.results.solution import Solution
from transcribe.results.steps import end_to_end, side_by_side
from transcribe.solvers.conclusion import Outcome
from transcribe.solvers.reductions.reduction import Solve, as_guess, local, restored
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.ladder import Ladder
from transcribe.solvers.starts.policies import plain_variables

# A first mesh has about this many intervals over all the steps, but at least the second in each.
_INTERVALS, _LEAST_A_STEP = 20, 2
# However many steps share the budget of intervals, each may have this many.
_ENOUGH_A_STEP = 100


def by_steps(case: Case, settings: Settings, guess: Solution | None, solve: Solve) -> Outcome:
    inner, steps = in_steps(case)
    count = len(steps.offsets)
    intervals = math.ceil((settings.intervals or _INTERVALS) / count)
    each_step = dataclasses.replace(
        settings,
        intervals=max(intervals, _LEAST_A_STEP)
        if settings.adaptive
        else settings.intervals and intervals,
        max_intervals=max(
            settings.max_intervals // count, min(settings.max_intervals, _ENOUGH_A_STEP)
        ),
    )
    aside = f" Times are within a step of {steps.length:g}, counted from where a name says."

    def restore(found: Solution) -> Solution:
        return restored(
            found, case.model, end_to_end(found._record, found._trajectory, case, steps)
        )

    best: Outcome | None = None
    for start, is_last in _starts(case, settings, guess):
        start = start and Solution(side_by_side(start._record, case, steps), start._origin)
        try:
            found, doubt = solve(inner, each_step if is_last else local(each_step), start)
        except SolveError as error:
            if best is None and (is_last or settings.is_local):
                raise SolveError(
                    f"{error}{aside}", error.solution and restore(error.solution)
                ) from None
            continue
        if best is None or not doubt:
            best = Outcome(restore(found), doubt and doubt + aside)
        if not doubt or settings.is_local or settings.monitor.out_of_time:
            break
    assert best is not None
    return best


def _starts(
    case: Case, settings: Settings, guess: Solution | None
) -> Iterator[tuple[Solution | None, bool]]:
    """Each with whether it is the last, after which the solver's own starts follow. Those know
    nothing of where the later steps begin."""
    if guess is not None:
        yield guess, False
    ladder = Ladder(case, [plain_variables(case)], settings)
    if ladder.usual is not None:
        yield as_guess(ladder.usual), False
    yield None if ladder.best is None else as_guess(ladder.best), True
