"""Make sure that a policy which rides a steep kink or a soft limit really has the cost found.

The estimate prices a state's error by its multiplier. Beyond the kink it costs the full price,
which may be thousands of times that.
"""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from transcribe.checking import COST_GAP, cost_gap
from transcribe.errors import SolveError
from transcribe.modelling.case import Case
from transcribe.modelling.transforms.surfaces import surfaces_of
from transcribe.results.solution import Solution
from transcribe.solvers.conclusion import Outcome
from transcribe.solvers.reductions.reduction import Solve, doubted, local
from transcribe.solvers.settings import Settings

# The gap falls about as the tolerance does, but a finer share of that than this takes minutes.
_FINEST = 1e-2


def has_prices(case: Case) -> bool:
    surfaces = surfaces_of(case.model)
    return bool(case.model.statement.slacks or (surfaces and surfaces.kinks))


def as_replayed(case: Case, settings: Settings, guess: Solution | None, solve: Solve) -> Outcome:
    found, doubt = solve(case, settings, guess)
    tol, allowed = settings.tol, COST_GAP * settings.tol
    if doubt or not settings.adaptive or not found._trajectory.model.statement.slacks:
        return Outcome(found, doubt)
    if (gap := cost_gap(found, tol)) <= allowed:
        return Outcome(found, None)
    finer = dataclasses.replace(local(settings), tol=tol * max(tol / gap, _FINEST))
    with contextlib.suppress(SolveError):
        closer, doubt = solve(case, finer, found)
        if not doubt and closer._origin and (less := cost_gap(closer, tol)) < gap:
            origin = closer._origin._replace(tol=tol)
            found, gap = Solution(closer._record, origin, closer._source), less
    if gap <= allowed:
        return Outcome(found, None)
    doubt = (
        f"The cost is the optimum's, but the policy costs a relative {gap:.1e} more when it is "
        "simulated: it rides a kink or a soft limit, whose steep price magnifies the least "
        "overshoot. Lower that price towards the limit's multiplier, or make it a hard constraint."
    )
    return doubted(found, doubt, float(np.fmax(gap, found.error)))
