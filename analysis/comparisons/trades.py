"""The solves that find one point of a Pareto front: an end, or the point at a place.

Both objectives are scaled to run from 0 to 1 between the front's ends. A point's *place* is then
first - second, which rises from -1 to 1 with the distance along the front. The point at a place is
the one that is reached first by a corner that moves up the diagonal there:

    minimise r  such that  first <= r - 1 + place/2,  second <= r - 1 - place/2

This is Pascoletti and Serafini's scalarisation. Unlike a weighted sum it reaches into hollows.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.analysis.comparisons.figures import ERRORS, Figure, values_of
from transcribe.analysis.comparisons.jobs import Job, Runner, problem_of
from transcribe.arrays import Array
from transcribe.evidence.cost_size import CAUTION
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.problem import compiled
from transcribe.results.record import Constant, Record
from transcribe.results.solution import Solution
from transcribe.solvers.studies.archive import Finished

_REACH, _SETTINGS, _LIMIT = "front's reach", "front's settings", "front's limit"
# While one objective is improved, the other may lose this share of its range. A constraint with no
# room at all has no multiplier. The second share is tried if the first fails.
_ROOMS = (1e-7, 1e-4)
# Room at a smooth minimum buys twice its price. A gain of over this many times it was no trade.
_BOUGHT = 3
# Beside an objective that is minimised alone, the other has a weight that changes no digit. With
# none, a solve refines without end a control that only the other prices.
_TRACE = 1e-30
# The weight to try where that lets such a control run wild.
_TAMING = 1e-15
# The weight of an end's own objective, beside one for the other, which then only breaks ties.
_HEAVY = 1e6
# That is used if it leaves the objective's margin under this share of the range.
_EXACT = 1e-4
# An objective whose limit has less than this share of the multipliers is idle.
_IDLE = 1e-4
# Points whose scaled objectives are this close are one point.
SAME = 1e-5


class Point(NamedTuple):
    """Both objectives, and their margins. It has a `reason` if it is not sound."""

    values: Array
    margins: Array
    solution: Solution | None
    reason: str


class Trades:
    """The first ends that it finds set the `_origin` and the `_units` of the objectives."""

    def __init__(
        self, case: Case, objectives: ca.SX, figures: Sequence[Figure], runner: Runner
    ) -> None:
        self._case, self._figures, self._runner = case, figures, runner
        self.weighted, self._capped, self._cornered = _models(case.model, objectives)
        self._origin, self._units = np.zeros(2), np.ones(2)
        self.has_range = False

    def ends(self) -> list[Point]:
        """Both; or one, if the objectives do not conflict. If they are no use as the ends of a
        front, `has_range` stays false."""
        least = self._least([0, 1])
        if not self._rescale(least):
            return self._without_range(least)
        # One objective alone may leave the other anywhere, so those units were only a first guess.
        ends = self._finished_ends(dict(enumerate(least)))
        self.has_range = self._rescale(ends)
        return ends if self.has_range else self._without_range(ends)

    def end_from(self, point: Point, which: int) -> Point:
        return self._finished_ends({which: self._least([which], [_record(point)])[0]})[0]

    def at(self, places: list[float], front: list[Point]) -> list[Point]:
        """The best point for each place, with the `front` so far to start from."""
        jobs = [self._job(self._cornered, _corner(x), self._neighbours(x, front)) for x in places]
        found, idle = dict(enumerate(self._solve(jobs))), {}
        for number, point in found.items():
            if point.reason or any(self.matches(each, point) for each in front):
                continue
            # An objective that did not hold the corner back may not be at its best.
            if (prices := _prices(point)).min() < _IDLE:
                pulls = prices if prices.any() else self.scaled(point) - _corner(places[number])
                idle[number] = point, int(pulls.argmin())
        found |= zip(idle, self._polished(list(idle.values())), strict=True)
        return list(found.values())

    def matches(self, one: Point, other: Point) -> bool:
        return bool(np.all(self.scaled(one) <= self.scaled(other) + SAME))

    def scaled(self, point: Point) -> Array:
        return (point.values - self._origin) / self._units

    def place(self, point: Point) -> float:
        return float(self.scaled(point) @ [1, -1])

    def reach(self, point: Point, place: float) -> float:
        return float(np.max(self.scaled(point) + 1 - _corner(place)))

    def _rescale(self, ends: list[Point]) -> bool:
        """Only if each end is surely worse than the other in the other's objective."""
        margins = sum(each.margins for each in ends if not each.reason)
        if any(each.solution is None for each in ends) or not np.all(_ranges(ends) > margins):
            return False
        self._origin, self._units = np.diag([each.values for each in ends]), _ranges(ends)
        return True

    def _least(self, objectives: list[int], guesses: Sequence[Record] = ()) -> list[Point]:
        """For each of these, a point at which it is least."""

        def solved(chosen: list[int], trace: float) -> dict[int, Point]:
            weights = np.where(np.eye(2), 1.0, trace)
            jobs = [self._job(self.weighted, weights[each], guesses) for each in chosen]
            return dict(zip(chosen, self._solve(jobs), strict=True))

        found = solved(objectives, _TRACE)
        doubted = [which for which, point in found.items() if point.reason and point.solution]
        for which, point in solved(doubted, _TAMING).items():
            # The weight must not have made an end where there is none.
            size = np.nanmax([abs(each.values[which]) for each in found.values()])
            if not point.reason and _TAMING * abs(point.values[1 - which]) <= _ROOMS[0] * size:
                found[which] = point
        return list(found.values())

    def _finished_ends(self, least: dict[int, Point]) -> list[Point]:
        """From the least of an objective, by its number, to the efficient point that has it."""
        # A heavy weight magnifies an error, so it serves only where there is next to none. It is
        # also the cure where a solve is in doubt because some decisions counted for nothing.
        chosen = [
            which
            for which, point in least.items()
            if point.solution
            and (point.reason or _HEAVY * point.margins[which] < _EXACT * self._units[which])
        ]
        weights = np.where(np.eye(2), _HEAVY, 1.0)
        jobs = [self._job(self.weighted, weights[each], [_record(least[each])]) for each in chosen]
        ends = {n: x for n, x in zip(chosen, self._solve(jobs), strict=True) if not x.reason}
        rest = [which for which in least if which not in ends]
        ends |= zip(rest, self._polished([(least[each], 1 - each) for each in rest]), strict=True)
        return [ends[which] for which in least]

    def _without_range(self, ends: list[Point]) -> list[Point]:
        """One end is the best for both, or a failure has left no way to know."""
        if any(each.reason for each in ends):
            if all(each.solution for each in ends):
                (both,) = self._solve([self._job(self.weighted, np.ones(2))])
                least = np.diag([each.values for each in ends])
                if not both.reason and np.all(both.values <= least + both.margins):
                    return [both]
            reason = "The other end was not found, so this one is not known to be efficient."
            return [each._replace(reason=each.reason or reason) for each in ends]
        is_first = _ranges(ends)[1] <= ends[0].margins[1] + ends[1].margins[1]
        return [ends[0 if is_first else 1]]

    def _polished(self, pairs: list[tuple[Point, int]]) -> list[Point]:
        """Each point with that objective made as small as it can be at no loss to the other."""
        found = dict(enumerate(point for point, _ in pairs))
        pending = [number for number, point in found.items() if not point.reason]
        for share in _ROOMS:
            jobs, rooms = [], []
            for point, which in (pairs[number] for number in pending):
                other = 1 - which
                rooms.append(share + point.margins[other] / self._units[other] * CAUTION / ERRORS)
                cap = self.scaled(point)[other] + rooms[-1]
                jobs.append(self._job(self._capped, [which, cap], [_record(point)]))
            for number, room, better in zip(pending, rooms, self._solve(jobs), strict=True):
                point, which = pairs[number]
                gain = self.scaled(point)[which] - self.scaled(better)[which]
                if better.reason:
                    reason = f"It is not known to be efficient. In improving it: {better.reason}"
                    found[number] = point._replace(reason=reason)
                else:
                    # An optimum can be worse than its start only if that was less accurate.
                    change = abs(gain) if _record(better).status == "optimal" else gain
                    is_new = change > SAME + _BOUGHT * room * _prices(better).sum()
                    found[number] = better if is_new else point
            pending = [number for number in pending if found[number].reason]
        return list(found.values())

    def _neighbours(self, place: float, front: list[Point]) -> list[Record]:
        """The nearest point on each side, with the reach that makes it feasible at this place. From
        there, a solve finds the edge of a gap and not the dominated stretch beyond it."""
        before = [each for each in front if self.place(each) < place]
        guesses = []
        for point in (*before[-1:], *front[len(before) :][:1]):
            reach = Constant("variable", [_REACH], np.array([self.reach(point, place)]))
            constants = _record(point).constants | {_REACH: reach}
            guesses.append(dataclasses.replace(_record(point), constants=constants))
        return guesses

    def _job(self, model: Model, settings: Any, guesses: Sequence[Record] = ()) -> Job:
        values = np.concatenate([self._case.p, self._origin, self._units, settings])
        return Job(Case(model, values), guesses=tuple(guesses))

    def _solve(self, jobs: list[Job]) -> list[Point]:
        return [self._point(*each) for each in zip(jobs, self._runner.run(jobs), strict=True)]

    def _point(self, job: Job, result: Finished) -> Point:
        solution, reason = result
        values, margins, fault = values_of(self._figures, solution)
        if solution:
            # An objective that is all but zero at its best has no size of its own.
            weights = job.case.p[-2:] if job.case.model is self.weighted else np.ones(2)
            error = ERRORS * solution.error * solution._cost_size * self._units
            margins = np.maximum(margins, np.where(weights >= 1, error / weights, 0.0))
        return Point(values, margins, None if fault else solution, fault or reason)


def _models(model: Model, objectives: ca.SX) -> list[Model]:
    """For a weighted sum, for one objective with a cap on the other, and for a place. A reach is
    offset by one, so that a solve's relative error is one in units of the ranges."""
    found = []
    for kind in ("weighted", "capped", "corner"):
        p = problem_of(dataclasses.replace(model.statement, objective=None))
        origin, units, own = ca.vertsplit(p.parameter(_SETTINGS, np.ones(6)), 2)
        scaled = (objectives - origin) / units
        if kind == "weighted":
            # The product of the weights is nothing for one objective alone, which needs no offset.
            p.minimize(ca.dot(own, scaled) + ca.fmin(own[0] * own[1], 1))
        elif kind == "capped":
            which, cap = own.elements()
            p.minimize(1 + (1 - which) * scaled[0] + which * scaled[1])
            p.subject_to(which * scaled[0] + (1 - which) * scaled[1] <= cap, _LIMIT)
        else:
            p.minimize(reach := p.variable(_REACH))
            p.subject_to(scaled + 1 - own <= reach, _LIMIT)
        found.append(compiled(p))
    return found


def _ranges(ends: list[Point]) -> Array:
    values = np.array([each.values for each in ends])
    return np.diag(values[::-1]) - np.diag(values)


def _record(point: Point) -> Record:
    assert point.solution is not None
    return point.solution._record


def _prices(point: Point) -> Array:
    """The multipliers of its limits. A solution that was rounded to choices may have none."""
    return np.abs(_record(point).point_multipliers.get(_LIMIT, np.zeros(2)))


def _corner(place: float) -> Array:
    return np.array([place, -place]) / 2
