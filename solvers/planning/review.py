"""Judge the plan for a few scenarios by what it does in all of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.ensemble.blocks import Ensemble
from transcribe.ensemble.schedule import Schedule
from transcribe.evidence.verdict import allowed_violation
from transcribe.interpreter.course import run
from transcribe.interpreter.demands import Yardsticks, demands_of
from transcribe.interpreter.march import Precision
from transcribe.interpreter.plans import under
from transcribe.modelling.case import Case
from transcribe.replay import known_sizes
from transcribe.results.question import Outlook, at_risk, counted
from transcribe.results.record import Record
from transcribe.solvers.outcome import Outcome
from transcribe.solvers.planning.blending import Blended
from transcribe.solvers.planning.inspection import Inspection, inspected, watched_limits
from transcribe.solvers.refinement.one_pass import log
from transcribe.transforms.scenarios import Scenarios, costs_differ

# The share of `tol` by which the members' cost may miss that of all. Their solve has the rest.
OF_TOL = 0.1
# The runs' tolerance is this share of that of the solve, within the range that follows.
_FINER = 0.1
_TOLERANCES = (1e-12, 1e-6)
# A round adds at most this many scenarios that break a limit, or half as many as there are members.
_ADDED = 6
# The sizes of the limits need only a rough run.
_SKETCH = Precision(1e-6, 1, 1e-3)


class Unsuited(Exception):
    """The scenarios must all be solved for at once. It never reaches the caller."""


class Round(NamedTuple):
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


class Review(NamedTuple):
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


class Reviewer:
    """Unless the cost `is_common` to all scenarios or is their worst, the members' costs stand for
    all as a blend. `places` has the scenarios' parameters, over their ranges and from their
    mean."""

    def __init__(self, case: Case, outlook: Outlook, values: Array, tol: float) -> None:
        self._case, self._outlook, self._values, self._tol = case, outlook, values, tol
        self._weights = np.array(outlook.weights)
        self.is_common = not costs_differ(case.model, outlook.uncertain)
        # For the worst, or a cost that all share, the few are simply a relaxation.
        self.is_blended = not (self.is_common or outlook.is_worst)
        varied = values[:, np.ptp(values, axis=0) > 0]
        self.places = (varied - self._weights @ varied) / np.ptp(varied, axis=0)

    def ensemble(self, plan: Record, first: int, tol: float) -> Ensemble:
        like = plan.scenarios[0]
        schedule = Schedule(Case(self._case.model, self._values[first]), like)
        return Ensemble(schedule, self._values, float(np.clip(_FINER * tol, *_TOLERANCES)), like)

    def review(self, latest: Round) -> Review:
        solution, members = latest.outcome.solution, latest.members
        ensemble = self.ensemble(solution._record, members[0], latest.tol)
        sizes = known_sizes(self._case.model.statement, solution)
        found = inspected(
            ensemble, {k: x[0] for k, x in sizes.items()} if self.is_blended else None
        )
        if np.isnan(found.costs[members]).any():
            raise Unsuited
        breaches = found.breaches / self._limit_sizes(ensemble, sizes)
        breaches = breaches.reshape(len(found.costs), -1)
        size, lacking = solution._cost_size, np.zeros(len(found.costs))
        if latest.blended is None:
            # One scenario alone says nothing of a mean or a tail.
            miss = np.inf if self.is_blended else 0.0
            expected = found.costs[members][self._weights[members] > 0].max(initial=-np.inf)
            expected = found.costs[members[0]] if self.is_common else expected
        else:
            _, blend, groups = latest.blended
            rows = blend.costs(found.costs[members], found.charges[members])
            expected = at_risk(rows, blend.weights, self._outlook.risk)
            lacking = latest.shares @ groups
            lacking[members] -= latest.shares @ blend.sums
            miss = float(np.linalg.norm(lacking @ found.slopes)) / size
        gap = (at_risk(found.costs, self._weights, self._outlook.risk) - expected) / size
        gap = 0.0 if self.is_common else gap
        wanted = self._wronged(found, breaches, members, size)
        log.debug("gap %.1e, miss %.1e, wanted %s", gap, miss, wanted)
        return Review(ensemble, found, breaches, wanted, size, gap, miss, lacking)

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
        most, allowed = max(_ADDED, len(members) // 2), OF_TOL * self._tol * size
        beyond = np.nan_to_num(breaches - np.maximum(breaches[members].max(axis=0), 0))
        heights = beyond.max(axis=0)
        is_broken = heights > allowed_violation(self._tol) / 2
        worst, order = beyond.argmax(axis=0)[is_broken], np.argsort(-heights[is_broken])
        wanted = list(dict.fromkeys(worst[order]))[:most]
        if (failed := np.flatnonzero(np.isnan(found.costs))).size:
            # What a run shows after it has broken down says nothing of how badly.
            apart = np.linalg.norm(self.places[failed, None] - self.places[members], axis=2)
            wanted = [failed[apart.min(axis=1).argmax()]]
        costs = np.where(self._weights > 0, np.nan_to_num(found.costs, nan=-np.inf), -np.inf)
        if self._outlook.is_worst and not self.is_common:
            wanted += [costs.argmax()] * bool(costs.max() > costs[members].max() + allowed / 2)
        elif self.is_blended:
            counts = counted(costs, self._weights, self._outlook.risk)
            unpaid = counts * finite(found.charges) * ~np.isin(np.arange(len(costs)), members)
            order = np.argsort(-unpaid)
            wanted += [*order[np.cumsum(unpaid[order[::-1]])[::-1] > allowed / 2][: 2 * most]]
        return list(dict.fromkeys(map(int, wanted)))
