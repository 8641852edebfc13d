"""The stage that looks for other optima once the rest of the chain has found one."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from transcribe.arrays import TINY
from transcribe.errors import SolveError
from transcribe.evidence.convexity import is_convex
from transcribe.evidence.cost_size import CAUTION
from transcribe.host import Overdue, leaving_when
from transcribe.interpreter.plans import skipped_by
from transcribe.modelling.case import Case
from transcribe.modelling.endless import cut_at
from transcribe.modelling.timeline import Timeline
from transcribe.results.solution import Solution
from transcribe.solvers.outcome import Outcome, amended
from transcribe.solvers.outer.stage import Solve, as_guess, local
from transcribe.solvers.search import NEAR_MISS, TRUSTED
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts import reuse
from transcribe.solvers.starts.first_mesh import mesh_like
from transcribe.solvers.wide.lags import Lags
from transcribe.solvers.wide.screening import screened
from transcribe.trajectory.trajectory import Trajectory

# The screening's budget in arithmetic operations, which is ten seconds or so. Unlike a budget in
# time, it gives the same answer on every machine.
_OPERATIONS = 1.5e9
# The reduced form is quick for its size, so beside it the screening gets only this share of that.
_BESIDE_REDUCED = 0.2
# At most this many other basins are solved for.
_MOST_OTHERS = 3
# Each may use this many times the intervals of the first answer, until it shows promise.
_LARGER = 5
# Or this many, if that is more.
_ROOM = 1000
# Optima are one if their costs are within this many errors.
_SAME_COST = 10
# And their states within this share.
_SAME_STATE = 0.02


def widely(case: Case, settings: Settings, guess: Solution | None, solve: Solve) -> Outcome:
    first = solve(case, settings, guess)
    if settings.monitor.out_of_time:
        return first
    found = _as_trajectory(case, settings, first.solution)
    if is_convex(found):
        return first._replace(scope="local" if first.doubt else "convex")
    if not found.model.nu or not np.ptp(found.knot_times):
        return first
    if found.model.statement.delays:
        rough = Lags(found.case, first.solution._record).case
        found = _as_trajectory(rough, settings, first.solution)
    starts, budget = None, _OPERATIONS * (_BESIDE_REDUCED if settings.scheme.is_explicit else 1)
    with contextlib.suppress(Overdue), leaving_when(settings.monitor.is_stopping):
        has_failed = bool(first.doubt) and first.solution.error > NEAR_MISS * settings.tol
        starts = screened(found, first.solution._cost_size, budget, has_failed)
    if starts is None:
        return first
    outcomes, sense, optima = [first], case.model.statement.sense, [first] * (not first.doubt)
    unsolved = [np.inf]
    for number, start in enumerate(starts[:_MOST_OTHERS]):
        # Once a start has led nowhere new, only one that is cheaper already is worth a solve.
        is_in_vain = 0 < len(optima) <= number
        if settings.monitor.out_of_time or (
            is_in_vain and start.cost > sense * optima[0].solution.cost
        ):
            break
        try:
            outcomes.append(_rival(case, settings, as_guess(start), first, solve))
        except SolveError:
            unsolved.append(start.cost)
        else:
            unsolved += [start.cost] * bool(outcomes[-1].doubt)
        optima = ranked([each for each in outcomes if not each.doubt], sense, settings.tol)
    best = best_of(outcomes, sense, settings)
    is_open = settings.monitor.out_of_time or min(unsolved) < sense * best.solution.cost
    return best._replace(scope="local" if is_open else "wide")


def best_of(outcomes: list[Outcome], sense: int, settings: Settings) -> Outcome:
    """With the other optima as its runners-up. If all are in doubt, it is the first."""
    optima = ranked([each for each in outcomes if not each.doubt], sense, settings.tol)
    cheaper = [each for each in outcomes if optima and _outdoes(each, optima[0], sense)]
    best = min(cheaper or optima or outcomes[:1], key=lambda each: sense * each.solution.cost)
    return best._replace(
        solution=amended(best.solution, iterations=settings.monitor.iterations),
        others=tuple(each._replace(others=()) for each in optima if each is not best),
    )


def _rival(
    case: Case, settings: Settings, start: Solution, first: Outcome, solve: Solve
) -> Outcome:
    """By the scheme that the first answer needed, and on bounded meshes until it shows promise."""
    origin, settings = first.solution._origin, local(settings)
    assert origin is not None
    if settings.may_switch and origin.scheme.is_damped:
        settings = dataclasses.replace(settings, scheme=origin.scheme)
    most = min(settings.max_intervals, max(_ROOM, _LARGER * origin.trajectory.mesh.intervals))
    found = solve(case, dataclasses.replace(settings, max_intervals=most), start)
    is_all_but_done = bool(found.doubt) and found.solution.error <= settings.tol
    is_promising = is_all_but_done or _outdoes(found, first, case.model.statement.sense)
    if is_promising and most < settings.max_intervals:
        with contextlib.suppress(SolveError):
            return solve(case, settings, found.solution)
    return found


def _outdoes(doubted: Outcome, other: Outcome, sense: int) -> bool:
    """Whether an answer that missed its tolerance is cheaper all the same."""
    ours, theirs = doubted.solution, other.solution
    if not (doubted.doubt and ours.error < TRUSTED):
        return False
    margin = CAUTION * (ours.error + theirs.error) * theirs._cost_size
    return sense * (theirs.cost - ours.cost) > margin


def ranked(outcomes: list[Outcome], sense: int, tol: float) -> list[Outcome]:
    """The distinct ones, best first. Of equals the earlier is kept."""
    distinct: list[Outcome] = []
    for each in outcomes:
        if not any(is_same(each.solution, other.solution, tol) for other in distinct):
            distinct.append(each)
    return sorted(distinct, key=lambda each: sense * each.solution.cost)


def is_same(first: Solution, second: Solution, tol: float) -> bool:
    """Mirror images have the same cost, so the states are compared too."""
    one, other = ([time is None for time in each.impulses.values()] for each in (first, second))
    allowed = _SAME_COST * (tol + first.error + second.error) * first._cost_size
    if one != other or abs(first.cost - second.cost) > allowed:
        return False
    shares = np.linspace(0, 1, 101)
    for name, series in first._record.series.items():
        if series.kind == "state":
            ours, theirs = (x(name, x.t[0] + shares * np.ptp(x.t)) for x in (first, second))
            if np.abs(ours - theirs).mean() > _SAME_STATE * np.abs(ours).max() + TINY:
                return False
    return True


def _as_trajectory(case: Case, settings: Settings, solution: Solution) -> Trajectory:
    """On the problem with its kinks, triggers and delays as they were declared. The rate of a
    control is not tied to it there, so a limit on the rate does not slow the screening."""
    record, case = solution._record, cut_at(case, solution.t[-1])
    if solution._trajectory.model.statement is case.model.statement:
        return solution._trajectory
    case = case.skipping(skipped_by([record], case.model))
    variables = reuse.recorded_variables(case, record)
    timeline = Timeline.at(case, variables)
    found = reuse.sampled(case, timeline, mesh_like(record, timeline, settings), variables, record)
    return dataclasses.replace(found, cost=case.model.statement.sense * solution.cost)
