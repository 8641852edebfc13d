"""Controls with `choices`: relax them, round, and improve the times of switching."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from transcribe.errors import ModelError, SolveError, listing
from transcribe.evidence.verdict import Verdict
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.endless import end_parameter
from transcribe.modelling.transforms.levels import APART, SWITCHES, Runs, Switched, switched
from transcribe.results.expressions import evaluator
from transcribe.results.record import Arc, Constant, Record, Series, joined_arcs
from transcribe.results.solution import Solution
from transcribe.solvers.conclusion import Outcome
from transcribe.solvers.reductions.reduction import Solve, amended, local, restored
from transcribe.solvers.rounding.exchange import CLOSE, Exchange
from transcribe.solvers.rounding.grids import Grid, as_given, grids_of
from transcribe.solvers.rounding.programmes import nearest
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.reuse import recorded_variables

# With more free switches than this, they stay where rounding put them.
_MOST_SWITCHES = 200
# Up to this many of the best roundings are tried, until one keeps the constraints.
_MOST_TRIED = 3


def by_rounding(case: Case, settings: Settings, guess: Solution | None, solve: Solve) -> Outcome:
    names = listing(each.name for each in case.model.controls if each.levels)
    if end := end_parameter(case):
        raise ModelError(
            f"choices= of {names} cannot be combined with a horizon without end, as it might never "
            f"stop switching. Give parameters={{{end!r}: ...}}."
        )
    relaxed = solve(case, settings, guess and (guess.relaxed or guess)).solution
    rounding = _Rounding(case, settings, relaxed, solve)
    outcomes = list(rounding.outcomes(guess))
    if not outcomes:
        raise SolveError(
            f"No policy was found that keeps the constraints with {names} on its choices, though "
            "one exists between them, which is this error's .solution. Allow more choices, a "
            "shorter dwell or more dates, or give a constraint a penalty=.",
            relaxed,
        )
    sense = case.model.statement.sense
    best, doubt = min(outcomes, key=lambda each: (bool(each.doubt), sense * each.solution.cost))
    if sense * (relaxed.cost - best.cost) > (relaxed.error + best.error) * abs(best.cost):
        # The relaxed optimum was only a local one.
        with contextlib.suppress(SolveError):
            relaxed = solve(case, settings, Solution(best._record)).solution
    assert best._origin is not None
    record = dataclasses.replace(
        best._record, relaxed=relaxed._record, iterations=settings.monitor.iterations
    )
    origin = best._origin._replace(relaxed=relaxed._origin)
    return Outcome(Solution(record, origin, best._source), doubt)


class _Rounding:
    def __init__(self, case: Case, settings: Settings, relaxed: Solution, solve: Solve) -> None:
        self._case, self._settings, self._relaxed, self._solve = case, settings, relaxed, solve
        self._grids = grids_of(case, recorded_variables(case, relaxed._record), relaxed._record)

    def outcomes(self, guess: Solution | None) -> Iterator[Outcome]:
        """Without a dwell or dates the switches are many, and moving them is all that is needed."""
        grids, model = self._grids, self._case.model
        if guess is not None and (plan := as_given(grids, self._case, guess._record)):
            yield from self._polished(plan, guess)
        rounded = [nearest(each) for each in grids]
        is_dated = all(each.events is not None for each in grids)
        is_settled = is_dated and len(grids) == model.nu and not model.nv
        if not is_settled:
            found = list(self._polished(_plan(grids, rounded), self._relaxed))
            yield from found
            is_free = not any(each.dwell or each.events is not None for each in grids)
            gaps = [
                abs(each.solution.cost - self._relaxed.cost) for each in found if not each.doubt
            ]
            if gaps and (is_free or gaps[0] < CLOSE * abs(self._relaxed.cost)):
                return
        exchange = Exchange(self._case, self._relaxed._record, grids, self._settings.monitor)
        for choice in exchange.ranked(rounded)[:_MOST_TRIED]:
            if is_settled and (trial := exchange.trial(choice)) and trial.excess:
                return
            if choice is not rounded or is_settled:
                for outcome in self._polished(_plan(grids, choice), self._relaxed):
                    yield outcome
                    return

    def _polished(self, plan: list[Runs], guess: Solution) -> Iterator[Outcome]:
        """With the best switches and other decisions for these levels; nothing if there are none.
        Delays need fixed times."""
        count = sum(len(each.times) for each in plan if each.events is None)
        is_free = count <= _MOST_SWITCHES and not self._case.model.statement.delays
        inner = switched(self._case, plan, is_free)
        start = Constant("variable", [""] * len(inner.times), inner.times)
        guess = Solution(
            amended(guess, constants=guess._record.constants | {SWITCHES: start})._record
        )
        try:
            found, doubt = self._solve(inner.case, local(self._settings), guess)
        except SolveError:
            return
        if is_free and count and (fewer := _without_slivers(plan, inner.times, found)):
            for outcome in self._polished(fewer, found):
                yield outcome
                return
        # That the times are not quite the best is no doubt about a policy that claims no optimum.
        assert found._origin is not None
        if doubt and found.error <= self._settings.tol and found._origin.trajectory.duals:
            doubt = doubt if Verdict(*found._origin[:3]).shortfall > 1 else None
        record = dataclasses.replace(
            self._on_levels(found._record, inner), status="inaccurate" if doubt else "rounded"
        )
        yield Outcome(restored(found, self._case.model, record), doubt)

    def _on_levels(self, record: Record, inner: Switched) -> Record:
        model, edges = self._case.model, record.edges
        series, arcs, jumps = dict(record.series), dict(record.arcs), record.jumps.copy()
        for control, part in zip(model.controls, slices(model.controls).values(), strict=True):
            if control.levels:
                evaluate = evaluator(record, inner.case.model, inner.controls[part])[0]
                values, choices = (
                    evaluate((edges[:-1] + edges[1:]) / 2, False),
                    control.levels.choices,
                )
                values = choices[np.abs(values[..., None] - choices).argmin(axis=2)]
                bounds = np.repeat(choices[[0, -1], None], control.size, axis=1)
                series[control.name] = Series(
                    "control", list(control.labels), values[:, None], values[[0, -1]], bounds, True
                )
                arcs[control.name] = [_arcs(each, choices, edges) for each in values.T]
                jumps[1:-1] |= np.diff(values, axis=0).any(axis=1)
        return dataclasses.replace(record, series=series, arcs=arcs, jumps=jumps)


def _plan(grids: list[Grid], choice: list[np.ndarray]) -> list[Runs]:
    return [grid.runs(chosen) for grid, chosen in zip(grids, choice, strict=True)]


def _without_slivers(plan: list[Runs], started: np.ndarray, found: Solution) -> list[Runs] | None:
    """None unless some run has shrunk to nothing."""
    solved, (start, end), fewer = np.atleast_1d(found[SWITCHES]), found.t[[0, -1]], []
    for runs in plan:
        if runs.events is None:
            times = np.append(start, solved[np.searchsorted(started, runs.times)])
            is_real = np.diff(times, append=end) > 10 * APART * (end - start)
            levels, times = runs.levels[is_real], times[is_real]
            is_new = np.append(True, np.diff(levels) != 0)
            runs = runs._replace(levels=levels[is_new], times=times[is_new][1:])
        fewer.append(runs)
    return (
        fewer
        if any(len(a.levels) < len(b.levels) for a, b in zip(fewer, plan, strict=True))
        else None
    )


def _arcs(values: np.ndarray, choices: np.ndarray, edges: np.ndarray) -> list[Arc]:
    """One for each run."""
    runs = joined_arcs(map(Arc, values.tolist(), edges[:-1].tolist(), edges[1:].tolist()))
    kinds = {choices[0]: "lower", choices[-1]: "upper"}
    return [run._replace(kind=kinds.get(run.kind, "interior")) for run in runs]
