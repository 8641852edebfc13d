"""Controls with `choices`: relax them, round, and improve the times of switching."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from transcribe.arrays import Array, used
from transcribe.errors import SolveError, listing
from transcribe.modelling.boundary import END
from transcribe.modelling.case import Case
from transcribe.modelling.timeline import Timeline
from transcribe.results.solution import Solution
from transcribe.solvers.outcome import Outcome, amended, restored
from transcribe.solvers.outer.stage import Solve, local, through
from transcribe.solvers.rounding.exchange import CLOSE, Exchange
from transcribe.solvers.rounding.grids import Grid, as_given, grids_of
from transcribe.solvers.rounding.trials import Choice
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.reuse import recorded_variables
from transcribe.transforms.levels import APART, SWITCHES, Runs, Switches, undated_switches
from transcribe.transforms.shares import Shares

# With more free switches than this, they stay where rounding put them.
_MOST_SWITCHES = 200
# Up to this many of the best roundings are tried, until one keeps the constraints.
_MOST_TRIED = 6
# What is only going to be rounded is solved to this tolerance.
_ROUGH_TOL = 1e-4


def by_rounding(case: Case, settings: Settings, guess: Solution | None, solve: Solve) -> Outcome:
    names = listing(each.name for each in case.model.controls if each.levels)
    relaxed = solve(case, settings, guess and (guess.relaxed or guess))
    rounding = _Rounding(case, settings, _reachable(case, settings, relaxed.solution, solve), solve)
    outcomes = [each for each in rounding.outcomes(guess) if each]
    if not outcomes:
        advice = (
            "Raise time_limit."
            if settings.monitor.out_of_time
            else "Allow more choices or dates, or a shorter dwell; or give a constraint a penalty=."
        )
        raise SolveError(
            f"No policy was found that keeps the constraints with {names} on its choices, though "
            f"one exists between them, which is this error's .solution. {advice}",
            relaxed.solution,
            "levels",
        )
    sense = case.model.statement.sense
    best, doubt, *_ = min(outcomes, key=lambda each: (bool(each.doubt), sense * each.solution.cost))
    bound = relaxed.solution
    if sense * (bound.cost - best.cost) > (bound.error + best.error) * abs(best.cost):
        # The relaxed optimum was only a local one.
        with contextlib.suppress(SolveError):
            relaxed = solve(case, settings, Solution(best._record))
    return Outcome(amended(best, iterations=settings.monitor.iterations), doubt, relaxed)


def _reachable(case: Case, settings: Settings, relaxed: Solution, solve: Solve) -> Solution:
    """The best that ever faster switching could do. Where the levels act in proportion, that is
    the relaxed optimum. Elsewhere it costs more, and mostly rests on a level already."""
    if Shares.accepts(case) and not settings.monitor.out_of_time:
        rough = local(settings.rough(_ROUGH_TOL, settings.max_intervals))
        with contextlib.suppress(SolveError):
            found = through(Shares(case), rough, Solution(relaxed._record), solve).solution
            return found if found.error < CLOSE else relaxed
    return relaxed


class _Rounding:
    def __init__(self, case: Case, settings: Settings, relaxed: Solution, solve: Solve) -> None:
        self._case, self._settings, self._relaxed, self._solve = case, settings, relaxed, solve
        self._grids = grids_of(case, recorded_variables(case, relaxed._record), relaxed._record)

    def outcomes(self, guess: Solution | None) -> Iterator[Outcome | None]:
        grids, model, relaxed = self._grids, self._case.model, self._relaxed
        if guess is not None and (plan := as_given(grids, self._case, guess._record)):
            yield self._polished(plan, guess)
        exchange = Exchange(self._case, relaxed._record, grids, self._settings.monitor)
        rounded = exchange.rounded()
        # Then a simulation is all there is to know of a choice.
        is_whole_policy = (
            all(each.events is not None for each in grids)
            and all(
                each.levels for each in model.controls if each.name in model.statement.decisions
            )
            and not model.nv
        )

        def polished(choice: Choice) -> Outcome | None:
            return self._polished(_plan(grids, choice), Solution(exchange.start(choice)))

        if not is_whole_policy:
            yield (first := polished(rounded))
            if first and not first.doubt and self._is_enough(first.solution):
                return
            if not first and model.events.free[: END + 1].any():
                # A free horizon can stretch to hold stays that were too short.
                yield polished(exchange.rounded(has_dwell=False))
        for choice in itertools.islice(exchange.ranked(rounded), _MOST_TRIED):
            if self._settings.monitor.out_of_time and not is_whole_policy:
                return
            if is_whole_policy and (trial := exchange.trial(choice)) and trial.excess:
                return
            is_new = choice is not rounded or is_whole_policy
            if is_new and (outcome := polished(choice)):
                yield outcome
                return

    def _is_enough(self, found: Solution) -> bool:
        """Without a dwell or dates the switches are many, and moving them is all that is needed."""
        is_free = not any(each.dwell or each.events is not None for each in self._grids)
        return is_free or abs(found.cost - self._relaxed.cost) < CLOSE * abs(self._relaxed.cost)

    def _movable(self, plan: list[Runs]) -> Array:
        """The times of switches. A limit on the control may hold one to a date of the problem."""
        model = self._case.model
        times = undated_switches(plan)
        if not used(model.u, model.path)[[each.component for each in plan]].any():
            return times
        timeline = Timeline.at(self._case, recorded_variables(self._case, self._relaxed._record))
        return np.setdiff1d(times, timeline.times[timeline.may_jump & ~timeline.free])

    def _polished(self, plan: list[Runs], guess: Solution) -> Outcome | None:
        """With the best switches and other decisions for these levels, if any keep the constraints.
        Delays need fixed times."""
        model, count = (
            self._case.model,
            sum(len(each.times) for each in plan if each.events is None),
        )
        is_free = 0 < count <= _MOST_SWITCHES and not model.statement.delays
        switches = Switches(self._case, plan, self._movable(plan) if is_free else np.zeros(0))
        start = Solution(switches.lift(guess._record))
        try:
            found, doubt, *_ = self._solve(switches.case, local(self._settings), start)
        except SolveError:
            return None
        fewer = _without_slivers(plan, switches.free, found) if len(switches.free) else None
        if fewer and (outcome := self._polished(fewer, found)):
            return outcome
        return Outcome(restored(switches, found), doubt)


def _plan(grids: list[Grid], choice: list[Array]) -> list[Runs]:
    return [grid.runs(chosen) for grid, chosen in zip(grids, choice, strict=True)]


def _without_slivers(plan: list[Runs], started: Array, found: Solution) -> list[Runs] | None:
    """With switches that have met taken as one. None unless some have."""
    solved = dict(zip(started.tolist(), np.atleast_1d(found[SWITCHES]), strict=True))
    old = undated_switches(plan)
    start, end = found.t[[0, -1]]
    new = np.array([start, *(solved.get(each, each) for each in old.tolist()), end])
    is_apart = np.append(True, np.diff(new) > 10 * APART * (end - start))
    if is_apart.all():
        return None
    group = np.cumsum(is_apart) - 1
    new, fewer = np.where(group == group[-1], end, new[is_apart][group]), []
    for runs in plan:
        if runs.events is None:
            times = np.append(start, new[1 + np.searchsorted(old, runs.times)])
            is_real = np.diff(times, append=end) > 0
            levels, times = runs.levels[is_real], times[is_real]
            is_change = np.append(True, np.diff(levels) != 0)
            runs = runs._replace(levels=levels[is_change], times=times[is_change][1:])
        fewer.append(runs)
    return fewer
