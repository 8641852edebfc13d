"""Solve a problem with delays in steps, from a simulation of the delays themselves."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

from transcribe.errors import SolveError
from transcribe.modelling.case import Case
from transcribe.results.solution import Solution
from transcribe.solvers.outcome import Outcome
from transcribe.solvers.outer.stage import Solve, as_guess, local, through
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.ladder import Ladder
from transcribe.solvers.starts.policies import plain_variables
from transcribe.transforms.delays import Delays

# A first mesh has about this many intervals over all the steps.
_INTERVALS = 20
# But at least this many in each.
_LEAST_A_STEP = 2
# However many steps share the budget of intervals, each may have this many.
_ENOUGH_A_STEP = 100


def by_steps(case: Case, settings: Settings, guess: Solution | None, solve: Solve) -> Outcome:
    transform = Delays(case)
    count = len(transform.steps.offsets)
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
    best: Outcome | None = None
    for start, is_last in _starts(case, settings, guess):
        try:
            found = through(transform, each_step if is_last else local(each_step), start, solve)
        except SolveError:
            if best is None and (is_last or settings.is_local):
                raise
            continue
        best = found if best is None or not found.doubt else best
        if not found.doubt or settings.is_local or settings.monitor.out_of_time:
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
