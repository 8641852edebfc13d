"""One plan for many scenarios, by solving for a few of them and trying it on all.

A scenario becomes a member of the few if it breaks a limit, or if the members' costs cannot stand
for the rest without it. Once neither is so, the conditions for an optimum of the few are those of
the whole problem.
"""

from __future__ import annotations

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.collocation.stiffness import decays
from transcribe.ensemble.blocks import Ensemble
from transcribe.ensemble.schedule import Schedule, may_go_side_by_side
from transcribe.errors import SolveError
from transcribe.evidence.convexity import has_fixed_curvature
from transcribe.evidence.verdict import allowed_violation
from transcribe.interpreter.course import run
from transcribe.interpreter.demands import Yardsticks, demands_of
from transcribe.interpreter.march import Precision
from transcribe.interpreter.plans import under
from transcribe.modelling.case import Case
from transcribe.replay import known_sizes
from transcribe.results.question import Outlook, at_risk, counted
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.solvers.outcome import Outcome
from transcribe.solvers.outer.stage import Solve, lifted, restored_outcome, restoring
from transcribe.solvers.planning.blending import Blended, blended
from transcribe.solvers.planning.inspection import Inspection, inspected, watched_limits
from transcribe.solvers.planning.widening import widened
from transcribe.solvers.refinement.one_pass import log
from transcribe.solvers.settings import Settings
from transcribe.solvers.wide.optima import best_of, is_same
from transcribe.transforms.scenarios import Scenarios, costs_differ

# Up to this many scenarios are as quick to solve for all at once.
_FEW = 16
# So are more, with up to this many states in all.
_FEW_STATES = 120
# Or this many if the model is stiff, as every run of it is then slow.
_FEW_STIFF_STATES = 1000
# It is stiff if the horizon holds this many of its fastest time constant.
_STIFF = 500
# Once this share of the scenarios are members, the rest may as well be.
_MOST_MEMBERS = 0.75
# The members are chosen by solves to this tolerance.
_ROUGH = 1e-3
# The share of `tol` by which the members' cost may miss that of all. Their solve has the rest.
_OF_TOL = 0.1
# A gradient enters the cost at second order. It may miss by this share of the root of `tol`.
_OF_ROOT = 0.03
# It is fitted to this share of that, to leave room for the plan to move.
_ROOM = 0.5
# While the plan still moves, it is fitted only to this share of the last miss.
_GAIN = 0.05
# A round that leaves more than this share of the miss is slow.
_SLOW = 0.3
# The wide search is dear for each member, so for it the gradient may miss by this much.
_FIRST_MISS = 0.03
# The runs' tolerance is this share of that of the solve, within the range that follows.
_FINER = 0.1
_TOLERANCES = (1e-12, 1e-6)
# A round adds at most this many scenarios that break a limit, or half as many as there are members.
_ADDED = 6
# After this many rounds, it is quicker to solve for all.
_MOST_ROUNDS = 40
# Besides the members, the interpreter replays this many scenarios.
_WITNESSES = 4
_SKETCH = Precision(1e-6, 1, 1e-3)


class Unsuited(Exception):
    """The scenarios must all be solved for at once. It never reaches the caller."""


def has_representatives(case: Case, outlook: Outlook, values: Array) -> bool:
    """A control with choices is rounded, and one that branches has a value for every scenario."""
    model = case.model
    if len(values) <= max(_FEW, _FEW_STATES / max(model.nx, 1)) or outlook.learn_at is not None:
        return False
    if model.steps or any(each.levels for each in model.controls):
        return False
    return may_go_side_by_side(Case(model, values[0]), values)


class _Round(NamedTuple):
    """The `outcome` is for the members alone. `shares` is what each row of the blend counted
    for."""

    stack: Scenarios
    outcome: Outcome
    blended: Blended | None
    shares: Array
    tol: float

    @property
    def members(self) -> list[int]:
        return list(self.stack.numbers)


class _Review(NamedTuple):
    """Of a round's plan in all scenarios. `wanted` are those that it wrongs. The true cost is above
    the members' by the `gap`, and their gradient is off by the `miss`, both as shares of the cost's
    `size`. Each scenario counted for too little by what it is `lacking`."""

    ensemble: Ensemble
    found: Inspection
    breaches: Array
    wanted: list[int]
    size: float
    gap: float
    miss: float
    lacking: Array


class Representatives:
    def __init__(
        self, case: Case, outlook: Outlook, values: Array, settings: Settings, solve: Solve
    ) -> None:
        self._case, self._outlook, self._values = case, outlook, values
        self._settings, self._solve, self._weights = settings, solve, np.array(outlook.weights)
        self._is_common = not costs_differ(case.model, outlook.uncertain)
        # For the worst, or a cost that all share, the few are simply a relaxation.
        self._is_blended = not (self._is_common or outlook.is_worst)
        self._tol, self._miss = settings.tol, _OF_ROOT * np.sqrt(settings.tol)
        self._fine = dataclasses.replace(settings, tol=(1 - _OF_TOL) * settings.tol, search="local")
        self._rough = dataclasses.replace(self._fine, tol=max(_ROUGH, self._fine.tol))
        varied = values[:, np.ptp(values, axis=0) > 0]
        self._places = (varied - self._weights @ varied) / np.ptp(varied, axis=0)
        self._were_wronged, self._staying = set[int](), set[int]()
        distances = np.linalg.norm(self._places, axis=1)
        self._central = int(np.argmin(np.where(self._weights > 0, distances, np.inf)))

    def outcome(self, guess: Solution | None) -> Outcome:
        first = self._round([self._central], None, 1.0, self._rough, guess)
        is_stiff = decays(first.outcome.solution._trajectory).sum() > _STIFF
        if is_stiff and len(self._values) * self._case.model.nx <= _FEW_STIFF_STATES:
            raise Unsuited
        review = self._review(first, self._rough)
        searching = dataclasses.replace(self._rough, search=self._settings.search)
        second = self._next(first, review, searching, _FIRST_MISS, guess)
        outcomes = [self._settled(second)]
        for other in second.outcome.others:
            if not is_same(other.solution, outcomes[0].solution, _ROUGH):
                with contextlib.suppress(SolveError):
                    outcomes.append(self._settled(second._replace(outcome=other)))
        best = best_of(outcomes, self._case.model.statement.sense, self._settings)
        scope, model = second.outcome.scope, self._case.model
        if scope == "convex" and not has_fixed_curvature(model, self._outlook.uncertain):
            # The members' convexity is then no proof of the others'.
            scope = "convex" if not self._is_blended else "local"
        return best._replace(scope=scope)

    def _settled(self, latest: _Round) -> Outcome:
        settings, last = self._rough, None
        for _ in range(_MOST_ROUNDS):
            review = self._review(latest, settings)
            is_matched = abs(review.gap) <= _OF_TOL * settings.tol and not review.wanted
            is_matched &= review.miss <= _OF_ROOT * np.sqrt(settings.tol)
            if is_matched and settings.tol == self._fine.tol:
                return self._for_all(latest, review, latest.outcome.doubt)
            if settings.monitor.out_of_time:
                return self._for_all(latest, review, _OUT_OF_TIME)
            settings = self._fine if is_matched else settings
            if last and not is_matched and not last.wanted and review.miss > _SLOW * last.miss:
                # The members' curvature is off. Matching the gradients at earlier plans too mends
                # it.
                slopes = np.hstack([review.found.slopes, last.found.slopes])
                review = review._replace(found=review.found._replace(slopes=slopes))
            miss = max(_ROOM * self._miss, _GAIN * review.miss)
            latest, last = self._next(latest, review, settings, miss), review
        raise Unsuited

    def _next(
        self,
        latest: _Round,
        review: _Review,
        settings: Settings,
        miss: float,
        guess: Solution | None = None,
    ) -> _Round:
        members, blend, most = (
            [*latest.members, *review.wanted],
            None,
            int(_MOST_MEMBERS * len(self._values)),
        )
        if review.wanted or settings.tol != latest.tol:
            # The programme is built anew in any case. None leaves twice, or the rounds might cycle.
            idle = {x for x in latest.members if not self._may_matter(x, review)} - self._staying
            members = [each for each in members if each not in idle] or members[:1]
            self._staying |= idle & self._were_wronged
        self._were_wronged.update(review.wanted)
        if self._is_blended:
            blend = blended(review.found, self._outlook, members, review.size, miss, most)
            members = blend.members
        if len(members) >= most:
            raise Unsuited
        unit = float(np.abs(finite(review.found.costs)).max()) or 1.0
        earlier, solution = latest.members, latest.outcome.solution
        apart = np.linalg.norm(self._places[members, None] - self._places[earlier], axis=2)
        records = [solution._record.scenarios[each] for each in apart.argmin(axis=1)]
        last = Solution(dataclasses.replace(solution._record, scenarios=records), solution._origin)
        return self._round(members, blend, unit, settings, guess or last)

    def _may_matter(self, number: int, review: _Review) -> bool:
        """The first plans were far off, and some that they wronged are now well clear."""
        found = review.found
        if not self._is_blended and not self._is_common:
            return True
        is_near = review.breaches[number].max(initial=-np.inf) > -allowed_violation(_ROUGH)
        return bool(is_near or found.charges[number] > 0)

    def _round(
        self,
        members: list[int],
        blend: Blended | None,
        unit: float,
        settings: Settings,
        guess: Solution | None,
    ) -> _Round:
        log.debug("members: %s", members)
        weights = 1.0 * ((self._weights[members] > 0) | self._is_blended | self._is_common)
        risk = self._outlook.risk if blend else float(self._outlook.is_worst and len(members) > 1)
        outlook = self._outlook._replace(weights=tuple(weights / weights.sum()), risk=risk)
        values = self._values[members]
        stack = Scenarios(self._case, outlook, values, unit, members, blend and blend.blend)
        try:
            with restoring(stack):
                found = self._solve(stack.case, settings, lifted(stack, guess))
        except SolveError as error:
            raise self._failure(error, stack) from None
        shares = stack.shares(found.solution._record)
        return _Round(stack, restored_outcome(stack, found), blend, shares, settings.tol)

    def _ensemble(self, plan: Record, first: int, tol: float) -> Ensemble:
        like = plan.scenarios[0]
        schedule = Schedule(Case(self._case.model, self._values[first]), like)
        return Ensemble(schedule, self._values, float(np.clip(_FINER * tol, *_TOLERANCES)), like)

    def _review(self, latest: _Round, settings: Settings) -> _Review:
        solution, members = latest.outcome.solution, latest.members
        ensemble = self._ensemble(solution._record, members[0], settings.tol)
        sizes = known_sizes(self._case.model.statement, solution)
        found = inspected(
            ensemble, {k: x[0] for k, x in sizes.items()} if self._is_blended else None
        )
        if np.isnan(found.costs[members]).any():
            raise Unsuited
        breaches = (found.breaches / self._limit_sizes(ensemble, sizes)).reshape(
            len(found.costs), -1
        )
        size, lacking = solution._cost_size, np.zeros(len(found.costs))
        if latest.blended is None:
            # One scenario alone says nothing of a mean or a tail.
            miss = np.inf if self._is_blended else 0.0
            expected = found.costs[members][self._weights[members] > 0].max(initial=-np.inf)
            expected = found.costs[members[0]] if self._is_common else expected
        else:
            _, blend, groups = latest.blended
            rows = blend.costs(found.costs[members], found.charges[members])
            expected = at_risk(rows, blend.weights, self._outlook.risk)
            lacking = latest.shares @ groups
            lacking[members] -= latest.shares @ blend.sums
            miss = float(np.linalg.norm(lacking @ found.slopes)) / size
        gap = (at_risk(found.costs, self._weights, self._outlook.risk) - expected) / size
        gap = 0.0 if self._is_common else gap
        wanted = self._wronged(found, breaches, members, size)
        log.debug("gap %.1e, miss %.1e, wanted %s", gap, miss, wanted)
        return _Review(ensemble, found, breaches, wanted, size, gap, miss, lacking)

    def _limit_sizes(self, ensemble: Ensemble, sizes: dict[str, tuple[Array, Array]]) -> Array:
        """As a replay of one member would measure them."""
        demands = demands_of(self._case.model)
        course = run(*under(ensemble.schedule.case, [ensemble.like]), _SKETCH)
        every = demands.sizes(course, demands.excess(course), Yardsticks.of(course, sizes))
        return every[watched_limits(self._case.model)]

    def _wronged(
        self, found: Inspection, breaches: Array, members: list[int], size: float
    ) -> list[int]:
        """The worst of the scenarios that fare worse than the members do, whose own breaches are
        the mesh's doing."""
        most, allowed = max(_ADDED, len(members) // 2), _OF_TOL * self._tol * size
        beyond = np.nan_to_num(breaches - np.maximum(breaches[members].max(axis=0), 0))
        heights = beyond.max(axis=0)
        worst = beyond.argmax(axis=0)[heights > allowed_violation(self._tol) / 2]
        order = np.argsort(-heights[heights > allowed_violation(self._tol) / 2])
        wanted = list(dict.fromkeys(worst[order]))[:most]
        if (failed := np.flatnonzero(np.isnan(found.costs))).size:
            # What a run shows after it has broken down says nothing of how badly.
            apart = np.linalg.norm(self._places[failed, None] - self._places[members], axis=2)
            wanted = [failed[apart.min(axis=1).argmax()]]
            self._staying.update(wanted)
        costs = np.where(self._weights > 0, np.nan_to_num(found.costs, nan=-np.inf), -np.inf)
        if self._outlook.is_worst and not self._is_common:
            wanted += [costs.argmax()] * bool(costs.max() > costs[members].max() + allowed / 2)
        elif self._is_blended:
            counts = counted(costs, self._weights, self._outlook.risk)
            unpaid = counts * finite(found.charges) * ~np.isin(np.arange(len(costs)), members)
            order = np.argsort(-unpaid)
            wanted += [*order[np.cumsum(unpaid[order[::-1]])[::-1] > allowed / 2][: 2 * most]]
        return list(dict.fromkeys(map(int, wanted)))

    def _for_all(self, latest: _Round, review: _Review, doubt: str | None) -> Outcome:
        solution, members = latest.outcome.solution, latest.members
        plan, sense = solution._record, self._case.model.statement.sense
        others = np.setdiff1d(np.arange(len(self._values)), members)
        nearest = others[np.argmax(review.breaches[others].max(axis=1, initial=-np.inf))]
        spread = others[np.linspace(0, len(others) - 1, _WITNESSES - 1).astype(int)]
        witnesses = sorted({*members, int(nearest), *spread.tolist()})
        plan = dataclasses.replace(
            plan,
            cost=plan.cost + sense * np.nan_to_num(review.gap) * review.size,
            error=plan.error + np.nan_to_num(abs(review.gap), nan=np.inf, posinf=np.inf),
        )
        ensemble = review.ensemble
        record = widened(
            plan, latest.stack.stack, ensemble, self._weights, review.lacking, witnesses
        )
        ensemble.prepare(witnesses)
        origin = solution._origin and solution._origin._replace(tol=self._tol)
        return Outcome(Solution(record, origin), doubt)

    def _failure(self, error: SolveError, stack: Scenarios) -> SolveError:
        """With its last iterate tried in every scenario."""
        if error.solution is None:
            return error
        plan, none = error.solution._record, np.zeros(len(self._values))
        try:
            ensemble = self._ensemble(plan, stack.numbers[0], _ROUGH)
            record = widened(plan, stack.stack, ensemble, self._weights, none, [])
        except ValueError:
            return SolveError(str(error), None, error.reason)
        return SolveError(str(error), Solution(record, error.solution._origin), error.reason)


_OUT_OF_TIME = (
    "time_limit ran out before the plan was right for every scenario. It is the best for a few of "
    "them, and may break a limit in others."
)
