"""What a user asked, before any rewrite."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from transcribe.arrays import Array
from transcribe.modelling.case import Case
from transcribe.results.past import Past, recall
from transcribe.results.today import Today, in_scenario


class Outlook(NamedTuple):
    """The `uncertain` parameters, and a weight for each scenario. The cost is the mean beyond the
    quantile `risk`: zero for the mean of all, and one for the worst. From `learn_at` on, the
    scenario is known."""

    uncertain: frozenset[str]
    weights: tuple[float, ...]
    risk: float
    learn_at: float | None


class Futures(NamedTuple):
    """`values` has a row of all the problem's parameters for each scenario."""

    outlook: Outlook
    values: Array


class Question(NamedTuple):
    """If it is from today on, `pasts` has one for each scenario, or one in all without them."""

    case: Case
    futures: Futures | None = None
    pasts: tuple[Past, ...] = ()

    @classmethod
    def of(cls, case: Case, futures: Futures | None, today: Today | None) -> Question:
        if today is None or futures is None:
            return cls(case, futures, () if today is None else (recall(case, today),))
        cases, uncertain = cls(case, futures).cases(), futures.outlook.uncertain
        pasts = [recall(each, in_scenario(each, today, uncertain)) for each in cases]
        return cls(case, futures, tuple(pasts))

    def cases(self) -> Iterator[Case]:
        """One for each scenario."""
        if self.futures is None:
            return iter([self.case])
        return (Case(self.case.model, values) for values in self.futures.values)
