"""The loop over leads and starts, and the choice of the best answer."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from transcribe.solvers.backends.interface import Status
from transcribe.solvers.monitor import Item
from transcribe.solvers.refinement.loop import refine
from transcribe.solvers.refinement.records import Answer, Stop
from transcribe.solvers.rivals import Rival
from transcribe.solvers.settings import Settings
from transcribe.solvers.starts.leads import Lead, across_events

# After this many starts have converged and then stalled, the fault is the problem's.
_MOST_STALLS = 3
# An answer within this factor of the tolerance is in the right basin, and another start is no help.
NEAR_MISS = 30
# Errors and violations under this leave a cost that means something.
TRUSTED = 0.05
_CONCLUSIVE = (
    Stop.OPTIMAL,
    Stop.BEATEN,
    Stop.CRAWLS,
    Stop.CHATTERS,
    Stop.OUT_OF_INTERVALS,
    Stop.OUT_OF_TIME,
)


@dataclass
class Search:
    """`answers` has one for every start that was tried."""

    settings: Settings
    rival: Rival
    answers: list[Answer] = field(default_factory=list)

    def follow(self, leads: Iterable[Lead]) -> Search:
        pending = iter(leads)
        visited: set[tuple] = set()
        while (lead := self._next(pending, self.answers)) is not None:
            tried: list[Answer] = []
            starts = iter(lead)
            while (start := self._next(starts, tried or self.answers)) is not None:
                self.rival.consider(start.guess)
                tried.append(refine(start, self.settings, self._to_beat()))
                self.rival.consider_failed(tried[-1].best)
                if self.settings.monitor.out_of_time or self._is_exhausted(tried):
                    break
            self.answers += tried
            if (best := self.best) is not None and any(best is each for each in tried):
                pending = itertools.chain(
                    across_events(best.best.trajectory, self.settings, visited), pending
                )
        return self

    @property
    def best(self) -> Answer | None:
        """The lowest cost that is sure. A tie goes to an optimal answer, then to the earlier one,
        which has fewer impulses."""
        converged = [each for each in self.answers if each.best.converged]
        if not converged:
            return None
        ceiling = (
            min(each.best.highest for each in converged if is_feasible(each))
            if any(map(is_feasible, converged))
            else np.inf
        )
        ties = [each for each in converged if each.best.lowest - self.margin(each) <= ceiling]
        optimal = [each for each in ties if each.stop is Stop.OPTIMAL]
        if optimal:
            least = min(each.best.trajectory.cost for each in optimal)
            return next(
                each for each in optimal if each.best.trajectory.cost <= least + self.margin(each)
            )
        return min(
            ties,
            key=lambda each: (
                not is_feasible(each),
                each.best.highest if is_feasible(each) else each.best.verdict.shortfall,
            ),
        )

    def margin(self, answer: Answer) -> float:
        """Costs nearer than this are the same."""
        return self.settings.tol * answer.best.verdict.estimate.cost_size

    def _next(self, items: Iterator[Item], answers: list[Answer]) -> Item | None:
        """The first start is made however late it is, since the solve needs something to show."""
        return self.settings.monitor.if_in_time(items) if answers else next(items, None)

    def _to_beat(self) -> float:
        return min(
            (each.best.lowest for each in self.answers if each.stop is Stop.OPTIMAL), default=np.inf
        )

    def _is_exhausted(self, tried: list[Answer]) -> bool:
        """Whether a lead's further starts are not worth trying."""
        last, converged = tried[-1], [each for each in tried if each.best.converged]
        if not last.best.converged:
            if self.settings.suspects_conflict:
                # Unless it failed on a feasible policy, which is better than the best so far.
                return self.best is None or not self.rival.beats(self.best.best)
            # With the states eliminated no start is far from another, and each one is dear.
            return last.start.scheme.is_explicit and last.best.result.status is Status.INFEASIBLE
        if len(converged) >= _MOST_STALLS:
            return True
        earlier = [each.best.highest for each in converged if is_feasible(each)]
        if last.stop is not Stop.BEATEN and (
            min(earlier, default=np.inf) < last.best.lowest or self.rival.beats(last.best)
        ):
            return False
        return last.stop in _CONCLUSIVE or last.best.verdict.shortfall < NEAR_MISS


def is_feasible(answer: Answer) -> bool:
    """Whether the estimate is good enough for the cost to be compared with others."""
    estimate = answer.best.verdict.estimate
    return (
        answer.best.verdict.crossing is None
        and max(estimate.error, estimate.violation.max()) < TRUSTED
    )
