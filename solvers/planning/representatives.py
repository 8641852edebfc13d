"""One plan for many scenarios, by solving for a few of them and trying it on all.

A scenario becomes a member of the few if it breaks a limit, or if the members' costs cannot stand
for the rest without it. Once neither is so, the conditions for an optimum of the few are those of
the whole problem.
"""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.collocation.stiffness import decays
from transcribe.ensemble.schedule import may_go_side_by_side
from transcribe.errors import SolveError
from transcribe.evidence.convexity import has_fixed_curvature
from transcribe.evidence.verdict import allowed_violation
from transcribe.modelling.case import Case
from transcribe.results.question import Outlook
from transcribe.results.solution import Solution
from transcribe.solvers.outcome import Outcome
from transcribe.solvers.outer.stage import Solve, lifted, restored_outcome, restoring
from transcribe.solvers.planning.blending import Blended, blended
from transcribe.solvers.planning.review import OF_TOL, Review, Reviewer, Round, Unsuited
from transcribe.solvers.planning.widening import widened
from transcribe.solvers.refinement.one_pass import log
from transcribe.solvers.settings import Settings
from transcribe.solvers.wide.optima import best_of, is_same
from transcribe.transforms.scenarios import Scenarios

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
# After this many rounds, it is quicker to solve for all.
_MOST_ROUNDS = 40
# Besides the members, the interpreter replays this many scenarios.
_WITNESSES = 4
_OUT_OF_TIME = (
    "time_limit ran out before the plan was right for every scenario. It is the best for a few of "
    "them, and may break a limit in others."
)


def has_representatives(case: Case, outlook: Outlook, values: Array) -> bool:
    """A control with choices is rounded, and one that branches has a value for every scenario."""
    model = case.model
    if len(values) <= max(_FEW, _FEW_STATES / max(model.nx, 1)) or outlook.learn_at is not None:
        return False
    if model.steps or any(each.levels for each in model.controls):
        return False
    return may_go_side_by_side(Case(model, values[0]), values)


class Representatives:
    def __init__(
        self, case: Case, outlook: Outlook, values: Array, settings: Settings, solve: Solve
    ) -> None:
        self._case, self._outlook, self._values = case, outlook, values
        self._settings, self._solve, self._weights = settings, solve, np.array(outlook.weights)
        self._reviewer = Reviewer(case, outlook, values, settings.tol)
        self._tol, self._miss = settings.tol, _OF_ROOT * np.sqrt(settings.tol)
        self._fine = dataclasses.replace(settings, tol=(1 - OF_TOL) * settings.tol, search="local")
        self._rough = dataclasses.replace(self._fine, tol=max(_ROUGH, self._fine.tol))
        self._were_wronged, self._staying = set[int](), set[int]()
        distances = np.linalg.norm(self._reviewer.places, axis=1)
        self._central = int(np.argmin(np.where(self._weights > 0, distances, np.inf)))

    def outcome(self, guess: Solution | None) -> Outcome:
        first = self._round([self._central], None, 1.0, self._rough, guess)
        is_stiff = decays(first.outcome.solution._trajectory).sum() > _STIFF
        if is_stiff and len(self._values) * self._case.model.nx <= _FEW_STIFF_STATES:
            raise Unsuited
        review = self._reviewer.review(first)
        searching = dataclasses.replace(self._rough, search=self._settings.search)
        second = self._next(first, review, searching, _FIRST_MISS, guess)
        outcomes = [self._settled(second)]
        for other in second.outcome.others:
            if not is_same(other.solution, outcomes[0].solution, _ROUGH):
                with contextlib.suppress(SolveError, Unsuited):
                    outcomes.append(self._settled(second._replace(outcome=other)))
        best = best_of(outcomes, self._case.model.statement.sense, self._settings)
        scope, model = second.outcome.scope, self._case.model
        if scope == "convex" and self._reviewer.is_blended:
            # The members' convexity need not be that of the others.
            scope = scope if has_fixed_curvature(model, self._outlook.uncertain) else "local"
        return best._replace(scope=scope)

    def _settled(self, latest: Round) -> Outcome:
        settings, last = self._rough, None
        for _ in range(_MOST_ROUNDS):
            review = self._reviewer.review(latest)
            is_matched = abs(review.gap) <= OF_TOL * settings.tol and not review.wanted
            is_matched &= review.miss <= _OF_ROOT * np.sqrt(settings.tol)
            if is_matched and settings.tol == self._fine.tol:
                return self._for_all(latest, review, latest.outcome.doubt)
            if settings.monitor.out_of_time:
                return self._for_all(latest, review, _OUT_OF_TIME)
            settings = self._fine if is_matched else settings
            if last and not is_matched and not last.wanted and review.miss > _SLOW * last.miss:
                # The members' curvature is off, which matching earlier gradients too will mend.
                slopes = np.hstack([review.found.slopes, last.found.slopes])
                review = review._replace(found=review.found._replace(slopes=slopes))
            miss = max(_ROOM * self._miss, _GAIN * review.miss)
            latest, last = self._next(latest, review, settings, miss), review
        raise Unsuited

    def _next(
        self,
        latest: Round,
        review: Review,
        settings: Settings,
        miss: float,
        guess: Solution | None = None,
    ) -> Round:
        members, blend = [*latest.members, *review.wanted], None
        most = int(_MOST_MEMBERS * len(self._values))
        if review.wanted or settings.tol != latest.tol:
            # The programme is built anew in any case. None leaves twice, or the rounds might cycle.
            idle = {x for x in latest.members if not self._may_matter(x, review)} - self._staying
            members = [each for each in members if each not in idle] or members[:1]
            self._staying |= idle & self._were_wronged
        self._were_wronged.update(review.wanted)
        # No margin shows how near a run is to breaking down, so one that did so never leaves.
        self._staying.update(each for each in review.wanted if np.isnan(review.found.costs[each]))
        if self._reviewer.is_blended:
            blend = blended(review.found, self._outlook, members, review.size, miss, most)
            members = blend.members
        if len(members) >= most:
            raise Unsuited
        unit = float(np.abs(finite(review.found.costs)).max()) or 1.0
        earlier, solution = latest.members, latest.outcome.solution
        apart = np.linalg.norm(
            self._reviewer.places[members, None] - self._reviewer.places[earlier], axis=2
        )
        records = [solution._record.scenarios[each] for each in apart.argmin(axis=1)]
        last = Solution(dataclasses.replace(solution._record, scenarios=records), solution._origin)
        return self._round(members, blend, unit, settings, guess or last)

    def _may_matter(self, number: int, review: Review) -> bool:
        """The first plans were far off, and some that they wronged are now well clear."""
        found = review.found
        if not self._reviewer.is_blended and not self._reviewer.is_common:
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
    ) -> Round:
        log.debug("members: %s", members)
        weights = 1.0 * (
            (self._weights[members] > 0) | self._reviewer.is_blended | self._reviewer.is_common
        )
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
        return Round(stack, restored_outcome(stack, found), blend, shares, settings.tol)

    def _for_all(self, latest: Round, review: Review, doubt: str | None) -> Outcome:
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
            ensemble = self._reviewer.ensemble(plan, stack.numbers[0], _ROUGH)
            record = widened(plan, stack.stack, ensemble, self._weights, none, [])
        except ValueError:
            return SolveError(str(error), None, error.reason)
        return SolveError(str(error), Solution(record, error.solution._origin), error.reason)
