"""The search that also starts from the best policy on a grid, and compares with its value."""

from __future__ import annotations

import contextlib

import numpy as np

from transcribe.errors import AccuracyWarning, ModelError, SolveError
from transcribe.host import Overdue, leaving_when, warn
from transcribe.interpreter.following import Orders
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.components import labels_of
from transcribe.results.record import GridValue
from transcribe.results.solution import Solution
from transcribe.simulating import simulate_case
from transcribe.solvers.bellman.coverage import refusal
from transcribe.solvers.bellman.refinement import Refined, refined
from transcribe.solvers.bellman.regions import region_from
from transcribe.solvers.bellman.survey import Survey
from transcribe.solvers.bellman.system import System
from transcribe.solvers.outcome import Outcome, amended
from transcribe.solvers.outer.stage import Solve, local
from transcribe.solvers.settings import Settings
from transcribe.solvers.wide.optima import best_of, widely

# The grid bears an answer out if its value is within this many of its own errors.
_ERRORS = 3.0
# Or within this share of the cost, since an error that is estimated may be too small by chance.
_CLOSE = 2e-3
# A grid with a larger relative error than this bears nothing out.
_TOO_ROUGH = 0.05
# A state reaches a bound if it comes within this share of its size.
_REACHED = 1e-4


def with_a_grid(case: Case, settings: Settings, guess: Solution | None, solve: Solve) -> Outcome:
    system = System(case, ())
    if (
        np.isnan(case.initial[system.kept]).any()
        or np.isnan(case.initial[system.prices != 0]).any()
    ):
        raise refusal("a free initial state in a search. tr.feedback gives the value of each")
    outcomes, failure = list[Outcome](), None
    try:
        first = widely(case, settings, guess, solve)
        outcomes, known = [first, *first.others], [x.solution for x in (first, *first.others)]
    except SolveError as error:
        if error.solution is None or error.reason in ("unbounded", "unsettled"):
            raise
        failure, known = error, [error.solution]
    value = None
    with contextlib.suppress(Overdue, SolveError), leaving_when(settings.monitor.is_stopping):
        settings.monitor.stage = "on a grid"
        value, found = _tabulated(case, known)
    if value is not None:
        with contextlib.suppress(ModelError, SolveError):
            start = simulate_case(case, Orders(found.law), until=found.lasts)
            outcomes.append(solve(case, local(settings), start))
    if not outcomes:
        assert failure is not None
        raise failure
    best = best_of(outcomes, case.model.statement.sense, settings)
    scope = "local" if failure else first.scope
    if value is not None and _bears_out(value, best.solution):
        scope = "grid"
    elif not best.doubt:
        warn(_unconfirmed(value, best.solution), AccuracyWarning)
    return best._replace(solution=amended(best.solution, grid=value), scope=scope)


def _tabulated(case: Case, known: list[Solution]) -> tuple[GridValue, Refined]:
    """A state that matters only for its bounds joins the grid if a `known` path reaches one."""
    labels = np.array(labels_of(case.model.states))
    paths = np.hstack([[each(str(label), each.t) for label in labels] for each in known])
    seen = Bounds(np.nanmin(paths, axis=1), np.nanmax(paths, axis=1))
    near = _REACHED * np.abs(seen).max(axis=0)
    is_left = (np.abs(case.initial - np.array(case.states)) <= near) & (np.ptp(seen, axis=0) > 0)
    is_reached = (np.abs(np.subtract(seen, case.states)) <= near) & ~is_left
    system = System(case, labels[is_reached.any(axis=0)].tolist())
    region = region_from(system, Bounds(*(each[system.kept] for each in seen)))
    found = refined(Survey(system, region), lambda: None)
    law, start = found.law, case.initial[None, system.kept]
    cost = law.cost_to_go(law.times[0], 0, start)[0] + system.prices @ np.nan_to_num(case.initial)
    if not law.is_feasible(law.times[0], 0, start)[0]:
        raise SolveError("The grid has no feasible policy.", reason="infeasible")
    return GridValue(float(law.sense * cost), found.start_error), found


def _bears_out(grid: GridValue, found: Solution) -> bool:
    """A grid that is much dearer has missed this answer, and so may have missed others."""
    size = found._cost_size
    allowed = max(_ERRORS * grid.error, (_CLOSE + found.error) * size)
    return bool(grid.error <= _TOO_ROUGH * size and abs(found.cost - grid.value) <= allowed)


def _unconfirmed(grid: GridValue | None, found: Solution) -> str:
    cause = "none gave a value, in the time allowed and within the constraints"
    if grid is not None:
        cause = (
            f"its value is {grid.value:.6g} ± {grid.error:.2g}, and the cost is {found.cost:.6g}"
        )
    return f"The search on a grid does not confirm this answer: {cause}."
