"""Each stage that applies hands a simpler problem to the next, and the last to the core solver."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from transcribe.modelling.case import Case
from transcribe.modelling.endless import end_parameter
from transcribe.modelling.surfaces import surfaces_of
from transcribe.results.solution import Solution
from transcribe.solvers.conclusion import conclude
from transcribe.solvers.outcome import Outcome
from transcribe.solvers.outer.delays import by_steps
from transcribe.solvers.outer.endless import to_no_end
from transcribe.solvers.outer.levels import by_rounding
from transcribe.solvers.outer.stage import Solve, through
from transcribe.solvers.outer.surfaces import across_surfaces
from transcribe.solvers.settings import Settings
from transcribe.transforms.branches import Branches
from transcribe.transforms.delays import Delays
from transcribe.transforms.instants import Instants
from transcribe.transforms.levels import Switches
from transcribe.transforms.rates import Rates
from transcribe.transforms.timed_jumps import TimedJumps
from transcribe.transforms.transform import Transform

Stage = Callable[[Case, Settings, Solution | None, Solve], Outcome]


def _once(kind: type[Transform]) -> tuple[Callable[[Case], bool], Stage]:
    return kind.accepts, lambda case, *rest: through(kind(case), *rest)


# From the outermost: whether it applies to a case, and the stage.
_STAGES: tuple[tuple[Callable[[Case], Any], Stage], ...] = (
    (end_parameter, to_no_end),
    _once(TimedJumps),
    (Switches.accepts, by_rounding),
    _once(Rates),
    _once(Instants),
    (Delays.accepts, by_steps),
    _once(Branches),
    (lambda case: surfaces_of(case.model), across_surfaces),
)


def solve_case(case: Case, settings: Settings, guess: Solution | None, first: int = 0) -> Outcome:
    """With the stages from the `first` on."""
    for number, (applies, stage) in enumerate(_STAGES[first:], first):
        if applies(case):
            return stage(case, settings, guess, functools.partial(solve_case, first=number + 1))
    return conclude(case, settings, guess)


def needs_rewriting(case: Case) -> bool:
    return any(applies(case) for applies, _ in _STAGES)
