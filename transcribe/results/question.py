"""What a user asked, before any rewrite."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.case import Case
from transcribe.results.past import Past, recall
from transcribe.results.rules import Rule
from transcribe.results.today import Today, in_scenario


class Outlook(NamedTuple):
    """The `uncertain` parameters, and a weight for each scenario. The cost is the mean beyond the
    quantile `risk`: zero for the mean of all, and one for the worst. From `learn_at` on, the
    scenario is known."""

    uncertain: frozenset[str]
    weights: tuple[float, ...]
    risk: float
    learn_at: float | None

    @property
    def is_worst(self) -> bool:
        """A tail that lies within any one scenario is the worst of them."""
        return self.risk > 0 and 1 - self.risk <= min(each for each in self.weights if each)


def counted(costs: Array, weights: Array, risk: float) -> Array:
    """What each cost counts for in the mean of the worst share. They add up to one."""
    order, counts = np.argsort(-costs, kind="stable"), np.zeros(len(costs))
    if risk == 1:
        counts[order[weights[order] > 0][0]] = 1.0
    else:
        counts[order] = np.diff(np.minimum(np.cumsum(weights[order]), 1 - risk), prepend=0.0)
    return counts / counts.sum()


def at_risk(costs: Array, weights: Array, risk: float) -> float:
    if np.isnan(costs[weights > 0]).any():
        return np.nan
    counts = counted(costs, weights, risk)
    return float(counts[counts > 0] @ costs[counts > 0])


class Futures(NamedTuple):
    """`values` has a row of all the problem's parameters for each scenario."""

    outlook: Outlook
    values: Array


class Imposed(NamedTuple):
    """What some controls are held to: `laws`, or `schedules`, which are rules in time alone. The
    rate of a control with a schedule has one too."""

    laws: dict[str, Rule]
    schedules: dict[str, Rule]


class Question(NamedTuple):
    """If it is from today on, `pasts` has one for each scenario, or one in all without them."""

    case: Case
    futures: Futures | None = None
    pasts: tuple[Past, ...] = ()
    imposed: Imposed | None = None

    @classmethod
    def of(cls, case: Case, futures: Futures | None, today: Today | None) -> Question:
        if today is None or futures is None:
            return cls(case, futures, () if today is None else (recall(case, today),))
        cases = (Case(case.model, values) for values in futures.values)
        uncertain = futures.outlook.uncertain
        pasts = [recall(each, in_scenario(each, today, uncertain)) for each in cases]
        return cls(case, futures, tuple(pasts))

    def case_of(self, scenario: int) -> Case:
        return Case(self.case.model, self.futures.values[scenario]) if self.futures else self.case
