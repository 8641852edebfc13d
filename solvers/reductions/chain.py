"""`solve_case`: each reduction that applies hands a simpler problem to the next."""

from __future__ import annotations

import functools

from transcribe.host import guest
from transcribe.modelling.case import Case
from transcribe.modelling.endless import end_parameter
from transcribe.modelling.transforms.branches import branched
from transcribe.modelling.transforms.levels import has_levels
from transcribe.modelling.transforms.rates import has_rates
from transcribe.modelling.transforms.surfaces import surfaces_of
from transcribe.results.solution import Solution
from transcribe.solvers.conclusion import Outcome, conclude
from transcribe.solvers.reductions.branches import by_branches
from transcribe.solvers.reductions.delays import by_steps
from transcribe.solvers.reductions.endless import to_no_end
from transcribe.solvers.reductions.levels import by_rounding
from transcribe.solvers.reductions.prices import as_replayed, has_prices
from transcribe.solvers.reductions.rates import by_rates
from transcribe.solvers.reductions.surfaces import across_surfaces
from transcribe.solvers.settings import Settings

# From the outermost: whether it applies to a case, and the reduction.
REDUCTIONS = (
    (has_levels, by_rounding),
    (end_parameter, to_no_end),
    (has_rates, by_rates),
    (lambda case: bool(case.model.statement.delays), by_steps),
    (lambda case: branched(case.model) is not None, by_branches),
    (has_prices, as_replayed),
    (lambda case: surfaces_of(case.model) is not None, across_surfaces),
)


@guest
def solve_case(case: Case, settings: Settings, guess: Solution | None, first: int = 0) -> Outcome:
    """With the reductions from the `first` on."""
    with settings.monitor:
        for number, (applies, reduction) in enumerate(REDUCTIONS[first:], first):
            if applies(case):
                rest = functools.partial(solve_case, first=number + 1)
                return reduction(case, settings, guess, rest)
        return conclude(case, settings, guess)


def needs_reduction(case: Case) -> bool:
    return any(applies(case) for applies, _ in REDUCTIONS)
