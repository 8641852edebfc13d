"""Try one policy in many cases: side by side where that can be done, and else one by one."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np

from transcribe.arrays import Array
from transcribe.ensemble.blocks import Ensemble, briefs_of
from transcribe.ensemble.runs import Runs
from transcribe.ensemble.schedule import Schedule, may_go_side_by_side
from transcribe.errors import ModelError, SolveError
from transcribe.host import guest
from transcribe.interpreter.following import Orders
from transcribe.modelling.case import Case
from transcribe.modelling.memory import TODAY
from transcribe.modelling.model import Model
from transcribe.results.outputs import finished
from transcribe.results.question import Question
from transcribe.results.record import Brief, Deferred, Record
from transcribe.results.solution import Pending, Solution
from transcribe.simulating import simulate_case
from transcribe.solvers.studies.archive import Finished
from transcribe.solvers.workers import in_parallel, worker_count

# Fewer cases than this are as quick one by one.
_FEWEST = 12
# The error allowed in a step. That of a whole run is then within what a simulation states.
_TOLERANCE = 1e-8
# Two integrators agree if their costs are within this many times that error.
_AGREED = 10
_METHOD = "Dormand-Prince"


def side_by_side(
    model: Model, vectors: Array, numbers: list[int], orders: Orders, n_jobs: int | None
) -> Iterator[tuple[int, Finished]]:
    """Those of the `numbers` that can be run so. A case that fails is left to `one_by_one`, which
    can say why."""
    if len(numbers) < _FEWEST or not isinstance(plan := orders.plan, Record):
        return
    if TODAY in plan.constants or plan.rules or orders.variables:
        return
    cases = {}
    for number in numbers:
        with contextlib.suppress(ModelError):
            cases[number] = Case(model, vectors[number])
    if (ensemble := _ensemble(cases, plan)) is None:
        return
    numbers, records = list(cases), Deferred({}, partial(_record, ensemble))
    tasks = (partial(_briefs, ensemble, block) for block in ensemble.blocks(worker_count(n_jobs)))
    for briefs in in_parallel(tasks, n_jobs):
        records.briefs.update(briefs)
        for place in briefs:
            question = Question(cases[numbers[place]])
            yield numbers[place], Finished(Solution(Pending(records, place), None, question), "")


def _ensemble(cases: dict[int, Case], plan: Record) -> Ensemble | None:
    """The interpreter runs the first case that it can, and so finds any fault in the plan."""
    values = np.array([each.p for each in cases.values()])
    for case in list(cases.values())[:_FEWEST]:
        if not may_go_side_by_side(case, values):
            break
        with contextlib.suppress(ModelError, SolveError):
            like = dataclasses.replace(simulate_case(case, Orders(plan))._record, scheme=_METHOD)
            return Ensemble(Schedule(case, plan), values, _TOLERANCE, like)
    return None


@guest
def _briefs(ensemble: Ensemble, block: Array) -> dict[int, Brief]:
    """The interpreter's case comes along last. Unless the two agree on it, none counts."""
    schedule, like = ensemble.schedule, ensemble.like
    runs = Runs(schedule, np.vstack([ensemble.values[block], schedule.case.p]), ensemble.tolerance)
    briefs = briefs_of(runs, like)
    if not np.isclose(briefs[-1].cost, like.cost, rtol=_AGREED * like.error, atol=like.error**2):
        return {}
    rows = zip(block.tolist(), briefs, runs.has_failed, strict=False)
    return {place: brief for place, brief, has_failed in rows if not has_failed}


@guest
def _record(ensemble: Ensemble, place: int) -> Record:
    return finished(ensemble.record(place), ensemble.schedule.case.model, ensemble.like.status)


@guest
def one_by_one(
    numbers: list[int], model: Model, vectors: Array, orders: Orders
) -> list[tuple[int, Finished]]:
    found = []
    for number, parameters in zip(numbers, vectors, strict=True):
        try:
            found.append((number, Finished(simulate_case(Case(model, parameters), orders), "")))
        except (ModelError, SolveError) as error:
            found.append((number, Finished(None, str(error))))
    return found
