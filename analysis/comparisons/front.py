"""The search for a Pareto front.

Both objectives are scaled to run from 0 to 1 between the front's ends. A point's *place* is then
first - second, which rises from -1 to 1 with the distance along the front. The point at a place is
the one that is reached first by a corner that moves up the diagonal there:

    minimise r  such that  first <= r - 1 + place/2,  second <= r - 1 - place/2

This is Pascoletti and Serafini's scalarisation. Unlike a weighted sum it reaches into hollows. If
the best point for a place lies at another, the front has a gap between the two.
"""

from __future__ import annotations

import dataclasses
import itertools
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
# The ends are found again if their range proves to be under this share of the first estimate.
_SHRUNK = 1e-2
# An objective whose limit has less than this share of the multipliers may not be at its best.
_IDLE = 1e-4
# Points whose scaled objectives are this close are one point.
_SAME = 1e-5
# Places that are this close are one place.
_SAME_PLACE = 2e-3
# The search ends after this many places for each point that is asked for.
_TRIES_EACH = 3
# Or when what is left to try is under this share of an even spacing.
_FINEST = 0.1


class Point(NamedTuple):
    """Both objectives, and their margins. It has a `reason` if it is not sound."""

    values: Array
    margins: Array
    solution: Solution | None
    reason: str


class Search:
    """The places that were tried are `_answered` or `_failed`. `_ends` has, for each objective, the
    points that have served as its end."""

    def __init__(
        self, case: Case, objectives: ca.SX, figures: Sequence[Figure], runner: Runner
    ) -> None:
        self._case, self._figures, self._runner = case, figures, runner
        self.weighted, self._capped, self._corner = _models(case.model, objectives)
        self._origin, self._units = np.zeros(2), np.ones(2)
        self._points: list[Point] = []
        self._ends: list[list[Point]] = [[], []]
        self._answered: list[float] = []
        self._failed: list[float] = []

    def run(self, count: int) -> list[tuple[Point, int | None]]:
        """The efficient points in order, each with the number of its piece; then the failures."""
        ends = self._first_ends()
        if any(each.solution is None for each in ends) or not self._conflict(ends):
            return self._without_range(ends)
        self._rescale(ends)
        self._points, self._ends = list(ends), [[each] for each in ends]
        # An end that is in doubt still says where the front stops.
        self._failed = [self._place(each) for each in ends if each.reason]
        while len(self._answered) < _TRIES_EACH * count and (places := self._next_places(count)):
            self._try(places)
            self._renew_ends()
        front, gaps = self._front(), self._gaps()
        pairs = itertools.pairwise(map(self._place, front))
        breaks = [any(low < (a + b) / 2 < high for a, b in gaps) for low, high in pairs]
        pieces = itertools.accumulate(breaks, initial=1)
        return [*zip(front, pieces, strict=False), *((x, None) for x in self._points if x.reason)]

    def _first_ends(self) -> list[Point]:
        ends = least = self._least([0, 1])
        # One objective alone may leave the other anywhere, so the first units can be far too large.
        for is_first in (True, False):
            if any(each.solution is None for each in ends) or not self._conflict(ends):
                break
            if is_first or np.any(_ranges(ends) < _SHRUNK * self._units):
                self._rescale(ends)
                ends = self._finished_ends(dict(enumerate(least)))
        return ends

    def _least(self, objectives: list[int], guesses: Sequence[Record] = ()) -> list[Point]:
        """For each of these, a point at which it is least."""

        def solved(chosen: list[int], trace: float) -> dict[int, Point]:
            weights = np.where(np.eye(2), 1.0, trace)
            jobs = [self._job(self.weighted, weights[each], guesses) for each in chosen]
            return dict(zip(chosen, self._solve(jobs), strict=True))

        found = solved(objectives, _TRACE)
        doubted = [which for which, point in found.items() if point.reason and point.solution]
        for which, point in solved(doubted, _TAMING).items():
            if not point.reason and point.values[1 - which] <= found[which].values[1 - which]:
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

    def _conflict(self, ends: list[Point]) -> bool:
        """Whether each end is surely worse than the other in the other's objective."""
        margins = sum(each.margins for each in ends if not each.reason)
        return bool(np.all(_ranges(ends) > margins))

    def _rescale(self, ends: list[Point]) -> None:
        self._origin, self._units = np.diag([each.values for each in ends]), _ranges(ends)

    def _without_range(self, ends: list[Point]) -> list[tuple[Point, int | None]]:
        """One end is the best for both, or a failure has left no way to know."""
        if any(each.reason for each in ends):
            if all(each.solution for each in ends):
                (both,) = self._solve([self._job(self.weighted, np.ones(2))])
                least = np.diag([each.values for each in ends])
                if not both.reason and np.all(both.values <= least + both.margins):
                    return [(both, 1)]
            reason = "The other end was not found, so this one is not known to be efficient."
            return [(each._replace(reason=each.reason or reason), None) for each in ends]
        is_first = _ranges(ends)[1] <= ends[0].margins[1] + ends[1].margins[1]
        return [(ends[0 if is_first else 1], 1)]

    def _try(self, places: list[float]) -> None:
        jobs = [
            self._job(self._corner, [each / 2, -each / 2], self._neighbours(each))
            for each in places
        ]
        found = dict(enumerate(self._solve(jobs)))
        front = self._front()
        new = {n: x for n, x in found.items() if not any(self._matches(y, x) for y in front)}
        idle = {n: (x, which) for n, x in new.items() if (which := _idle(x)) is not None}
        found |= zip(idle, self._polished(list(idle.values())), strict=True)
        self._points += found.values()
        for place, point in zip(places, found.values(), strict=True):
            (self._failed if point.reason else self._answered).append(place)

    def _renew_ends(self) -> None:
        """An end was only a local optimum if another point has passed it."""
        for which, ends in enumerate(self._ends):
            best = self._front()[-which:][:1]
            if not best or any(best[0] is each for each in ends) or ends[0].reason:
                continue
            (end,) = self._finished_ends({which: self._least([which], [_record(best[0])])[0]})
            ends += [end, *best]
            self._points.append(end)

    def _polished(self, pairs: list[tuple[Point, int]]) -> list[Point]:
        """Each point with that objective made as small as it can be at no loss to the other."""
        found = dict(enumerate(point for point, _ in pairs))
        pending = [number for number, point in found.items() if not point.reason]
        for share in _ROOMS:
            jobs, rooms = [], []
            for point, which in (pairs[number] for number in pending):
                other = 1 - which
                rooms.append(share + point.margins[other] / self._units[other] * CAUTION / ERRORS)
                cap = self._scaled(point)[other] + rooms[-1]
                jobs.append(self._job(self._capped, [which, cap], [_record(point)]))
            for number, room, better in zip(pending, rooms, self._solve(jobs), strict=True):
                point, which = pairs[number]
                gain = self._scaled(point)[which] - self._scaled(better)[which]
                if better.reason:
                    reason = f"It is not known to be efficient. In improving it: {better.reason}"
                    found[number] = point._replace(reason=reason)
                else:
                    # An optimum can be worse than its start only if that was less accurate.
                    change = abs(gain) if _record(better).status == "optimal" else gain
                    is_new = change > _SAME + _BOUGHT * room * _prices(better).sum()
                    found[number] = better if is_new else point
            pending = [number for number in pending if found[number].reason]
        return list(found.values())

    def _front(self) -> list[Point]:
        """The sound points that no other matches in both objectives. Of equals, the earliest."""
        front: list[Point] = []
        for point in (each for each in self._points if not each.reason):
            if not any(self._matches(each, point) for each in front):
                front = [*(each for each in front if not self._matches(point, each)), point]
        return sorted(front, key=self._place)

    def _gaps(self) -> list[tuple[float, float]]:
        """From each place that led to a sound point, to the best points now known for it."""
        front, gaps = self._front(), []
        for place in self._answered if front else ():
            reaches = np.array([self._reach(each, place) for each in front])
            best = np.array([self._place(each) for each in front])[reaches <= reaches.min() + _SAME]
            if np.ptp(span := [place, *best]) > _SAME_PLACE:
                gaps.append((min(span), max(span)))
        return gaps

    def _next_places(self, count: int) -> list[float]:
        """The missing points are shared out over the stretches that are left to try. The middle one
        of each comes first, so that the others can start from it."""
        front, gaps = self._front(), self._gaps()
        marks = sorted([*self._answered, *self._failed, *map(self._place, front)])
        stretches = [
            (low, high)
            for low, high in itertools.pairwise(marks)
            if not any(a <= low and high <= b for a, b in gaps)
        ]
        lengths = np.array([high - low for low, high in stretches])
        shares = np.zeros(len(stretches), dtype=int)
        for _ in range(count - len(front) - sum(bool(each.reason) for each in self._points)):
            spacings = lengths / (shares + 1)
            if spacings.max(initial=0) > max(_FINEST * 2 / count, 2 * _SAME_PLACE):
                shares[spacings.argmax()] += 1
        # Beside a gap, the corner of the box between two points shows at once if that is empty.
        corners = [self._scaled(b)[0] - self._scaled(a)[1] for a, b in itertools.pairwise(front)]
        edges, places = {edge for gap in gaps for edge in gap}, []
        for (low, high), share in zip(stretches, shares.tolist(), strict=True):
            inside = [x for x in corners if low + _SAME_PLACE < x < high - _SAME_PLACE]
            if share and inside and edges & {low, high}:
                places.append(inside[0])
            elif share:
                places.append(low + (high - low) * ((share + 1) // 2) / (share + 1))
        return places

    def _neighbours(self, place: float) -> list[Record]:
        """The nearest point on each side, with the reach that makes it feasible at this place. From
        there, a solve finds the edge of a gap and not the dominated stretch beyond it."""
        before = [each for each in self._front() if self._place(each) < place]
        guesses = []
        for point in (*before[-1:], *self._front()[len(before) :][:1]):
            reach = Constant("variable", [_REACH], np.array([self._reach(point, place)]))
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

    def _matches(self, one: Point, other: Point) -> bool:
        return bool(np.all(self._scaled(one) <= self._scaled(other) + _SAME))

    def _scaled(self, point: Point) -> Array:
        return (point.values - self._origin) / self._units

    def _place(self, point: Point) -> float:
        return float(self._scaled(point) @ [1, -1])

    def _reach(self, point: Point, place: float) -> float:
        return float(np.max(self._scaled(point) + 1 - [place / 2, -place / 2]))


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


def _idle(point: Point) -> int | None:
    """The objective that did not hold the corner back, if there is one."""
    if point.reason or _prices(point).min() > _IDLE:
        return None
    return int(_prices(point).argmin())
