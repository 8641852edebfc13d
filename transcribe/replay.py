"""Judge an answer on the problem as it was declared.

The answer is read only by name and time, and its decisions are followed by the interpreter. So no
mistake in a rewrite, a transcription or the reading of a result can agree with itself.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.collocation.magnitudes import FINEST_THRESHOLD, magnitudes
from transcribe.errors import SolveError
from transcribe.evidence.conditions import Finding
from transcribe.evidence.feasibility import state_sizes
from transcribe.evidence.verdict import allowed_drift
from transcribe.interpreter.course import Course, run
from transcribe.interpreter.demands import SLIVER, Breach, Yardsticks, demands_of
from transcribe.interpreter.march import Precision
from transcribe.interpreter.plans import under, under_rules
from transcribe.interpreter.rules import broken_rules, foresight, inner_times
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed, slices
from transcribe.modelling.memory import inner_readings
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Reading, Statement
from transcribe.results import expressions
from transcribe.results.past import Past
from transcribe.results.question import Question, at_risk
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.trajectory import flat

# Errors add up along a replay, so its cost may miss by this many times `tol`.
COST_GAP = 10
# A constraint may be broken by this many times `tol`, which is ten times what the verdict allows.
_CONSTRAINTS = 100
# A state may part from the answer by this many times `tol`, as each interval adds its drift.
_DYNAMICS = 1000
# The integrator's tolerance is this share of `tol`, within the range that follows.
_FINER = 1e-2
_TOLERANCES = 1e-11, 1e-7
# The two trajectories are compared at these fractions of each interval.
_COMPARED = (0.01, 0.5, 0.99)
# An interval that is unstable by itself is taken in this many pieces.
_PIECES = 8
# A reading that should be zero is measured by this share of the trajectory's largest value.
_LEAST_READING = 1e-4


class Replay(NamedTuple):
    """The `cost` of following the answer, with the sign that the user gave it."""

    cost: float
    findings: dict[str, Finding]

    @property
    def failures(self) -> dict[str, Finding]:
        return {name: each for name, each in self.findings.items() if not each.ok}


class _Followed(NamedTuple):
    """In one scenario. `priced` has, by state, what the restarts would have added to the cost."""

    cost: float
    priced: dict[str, float]
    dynamics: Finding
    constraints: Finding


def replay(question: Question, solution: Solution, tol: float, among: Sequence[int] = ()) -> Replay:
    """Unstable dynamics magnify any error. So if a plain replay fails, the next starts again from
    the answer wherever the two have parted, and the costates price the difference. Scenarios that
    are not `among` those given, if any are, are taken at their word."""
    record, sizes = solution._record, known_sizes(question.case.model.statement, solution)
    for pieces in (0, 1, _PIECES) if record.costates else (0,):
        try:
            found = _replay(question, solution, tol, sizes, pieces, among)
        except SolveError as error:
            found = Replay(np.nan, {"dynamics": Finding(np.inf, 0.0, note=str(error))})
        if not found.failures or (
            pieces and found.findings["dynamics"].value <= 10 * allowed_drift(tol)
        ):
            break
    return found


def _replay(
    question: Question,
    solution: Solution,
    tol: float,
    sizes: dict[str, Any],
    pieces: int,
    among: Sequence[int],
) -> Replay:
    record, sense = solution._record, question.case.model.statement.sense
    futures, is_solved = question.futures, record.status != "simulated"
    stated = sense * np.array([each.cost for each in (record.briefs if futures else [record])])
    among = list(among or range(len(stated)))
    records = [record.scenarios[number] for number in among] if futures else [record]
    each = [
        _followed(
            question.case_of(number),
            dataclasses.replace(own, relaxed=record.relaxed),
            question.pasts[number] if question.pasts else None,
            tol,
            sizes,
            pieces,
            is_solved,
        )
        for number, own in zip(among, records, strict=True)
    ]
    costs = stated.copy()
    costs[among] = [one.cost for one in each]
    cost = float(costs[0])
    if futures:
        cost = at_risk(costs, np.array(futures.outlook.weights), futures.outlook.risk)
    for name in each[0].priced:
        # A state that no scenario changes has its whole costate in each of them.
        is_shared = np.array_equal(
            record.costates[name].coefficients, records[0].costates[name].coefficients
        )
        cost += sense * sum(one.priced[name] for one in each) / (len(each) if is_shared else 1)
    size, constraints = solution._cost_size, [one.constraints for one in each]
    findings = {"cost gap": Finding(abs(cost - sense * record.cost) / size, COST_GAP * tol)}
    findings["dynamics"] = _worst(one.dynamics for one in each)
    if question.futures:
        gaps = np.abs(costs - stated) / np.maximum(size, np.abs(costs))
        findings["scenarios' costs"] = Finding(
            float(gaps.max()), _DYNAMICS * tol, note=f"scenario {gaps.argmax()}"
        )
        constraints.append(
            _as_finding(foresight(question, dataclasses.replace(record, scenarios=records)), tol)
        )
    return Replay(sense * cost, findings | {"constraints": _worst(constraints)})


def _worst(findings: Iterable[Finding]) -> Finding:
    return max(findings, key=lambda each: np.nan_to_num(each.value, nan=np.inf))


def _followed(
    case: Case,
    record: Record,
    past: Past | None,
    tol: float,
    sizes: dict[str, Any],
    pieces: int,
    is_solved: bool,
) -> _Followed:
    model, states = case.model, slices(case.model.states)
    # A simulation may have been given other initial values than the declared ones.
    initial = {} if is_solved else {name: record.series[name].ends[0] for name in states}
    case, policy, past = under(case, [record], past, initial=initial)
    policy = under_rules(case, policy, [record], past) if is_solved else policy
    assumed = {each: _read(record, model, each, past) for each in inner_readings(model)}
    restarts = _Restarts(record, states, sizes, allowed_drift(tol))
    if pieces:
        breaks = inner_times(record, tuple(np.arange(pieces) / pieces)).ravel()
        policy = policy._replace(breaks=np.union1d(policy.breaks, breaks))
    precision = Precision(float(np.clip(_FINER * tol, *_TOLERANCES)), 1, tol)
    course = run(case, policy, past, precision, assumed, restarts if pieces else None)

    yardsticks = Yardsticks.of(course, sizes)
    breaches = [*demands_of(model).breaches(course, yardsticks), *_unmet_readings(course, assumed)]
    breaches += broken_rules(course, record, yardsticks) if is_solved else []
    note = f"in {restarts.count + 1} pieces;" if restarts.count else ""
    distance = _distance(course, record, yardsticks, _DYNAMICS * tol, note)
    return _Followed(course.cost, restarts.priced, distance, _as_finding(breaches, tol))


def _as_finding(breaches: Iterable[Breach], tol: float) -> Finding:
    findings = [
        Finding(float(value), _CONSTRAINTS * tol, time, rule) for value, time, rule in breaches
    ]
    return _worst([Finding(0.0, _CONSTRAINTS * tol), *findings])


def _unmet_readings(course: Course, assumed: dict[Reading, Array]) -> Iterator[Breach]:
    """The dynamics took these from the answer, and the course must give them back."""
    least = _LEAST_READING * np.abs(course.path.coefficients).max()
    for reading, value in assumed.items():
        miss = np.abs(course.readings[reading] - value).max()
        yield miss / (np.abs(value).max() + least), None, f"p.{reading.when}(...)"


def _read(record: Record, model: Model, reading: Reading, past: Past | None) -> Array:
    evaluate = expressions.evaluator(
        record, model, reading.symbol, counts_the_past=past is not None
    )[0]
    return evaluate(record.edges[:1], False)[0]


def _distance(
    course: Course, record: Record, yardsticks: Yardsticks, limit: float, note: str
) -> Finding:
    """Between the course and the record, in all that the record shows of the first."""
    model, times = course.case.model, inner_times(record, _COMPARED)
    values, findings = course.path(times), [Finding(0.0, limit, note=note)]
    for item, part in placed((*model.states, *model.controls)):
        if item.name in model.statement.slacks:
            continue
        series, size = record.series[item.name], yardsticks.sizes[part]
        gaps, when = np.abs(series(record.edges, times, False) - values[..., part]) / size, times
        if part.start < model.nx:
            ends = np.abs(series.ends - course.ends[:, part]) / size
            gaps, when = np.vstack([flat(gaps), ends]), np.append(times, record.edges[[0, -1]])
        else:
            gaps, when = gaps[:, 1], times[:, 1]
        point = np.argmax(gaps.max(axis=1))
        findings.append(
            Finding(
                float(gaps[point].max()), limit, float(when[point]), f"{note} {item.name!r}".strip()
            )
        )
    return _worst(findings)


class _Restarts:
    """Called on arrival at each stop."""

    def __init__(
        self, record: Record, states: dict[str, slice], sizes: dict[str, Any], allowed: float
    ) -> None:
        self._record, self._states, self._sizes, self._allowed = record, states, sizes, allowed
        self.priced, self.count = dict.fromkeys(states if record.costates else (), 0.0), 0

    @cached_property
    def _curves(self) -> tuple[Curve, Curve, Array]:
        record, names = self._record, self._states
        states, costates = (
            Curve(record.edges, np.dstack([items[name].coefficients for name in names]))
            for items in (record.series, record.costates)
        )
        known = np.concatenate([[], *(self._sizes[name][0] for name in names)])
        return states, costates, np.maximum(np.abs(states.coefficients).max(axis=(0, 1)), known)

    def __call__(self, time: float, states: Array) -> Array:
        (own, costates, sizes), edges = self._curves, self._record.edges
        # The record's edge, which an impulse may miss by a rounding.
        nearest = edges[np.abs(edges - time) <= SLIVER * np.ptp(edges)]
        moment = np.array(nearest[0] if len(nearest) else time)
        is_left = not self._record.is_discrete
        gaps = states - own(moment, is_left)
        if len(nearest) > 1 or moment == edges[-1] or np.all(np.abs(gaps) <= self._allowed * sizes):
            return states
        prices, self.count = costates(moment, is_left) * gaps, self.count + 1
        for name, part in self._states.items():
            self.priced[name] += float(prices[part].sum())
        return states - gaps


def known_sizes(declared: Statement, solution: Solution) -> dict[str, tuple[Array, Array]]:
    """By name, from the problem that was solved, where a name may have several copies. They only
    say what errors are relative to."""
    if solution._origin is None:
        return {}
    trajectory = solution._trajectory
    model, measured = trajectory.model, magnitudes(trajectory)
    sizes = np.concatenate([state_sizes(trajectory), measured.controls, measured.variables])
    floors = np.concatenate(
        [
            measured.states * np.where(trajectory.compartments, FINEST_THRESHOLD, 1.0),
            sizes[model.nx :],
        ]
    )
    found = {each.name: (np.zeros(each.size),) * 2 for each in declared.named}
    for item, part in placed((*model.states, *model.controls, *model.variables)):
        words = item.name.split(" ")
        stems = (" ".join(words[:count]) for count in range(len(words), 0, -1))
        if name := next((x for x in stems if x in found and len(found[x][0]) == item.size), None):
            found[name] = (
                np.maximum(found[name][0], sizes[part]),
                np.maximum(found[name][1], floors[part]),
            )
    return found
