"""Which strategies are worth their cost at some price for the effect."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.analysis.comparisons.figures import merged
from transcribe.arrays import Array

EFFICIENT, TIED, UNRANKED = "efficient", "tied", "unranked"
DOMINATED, EXTENDEDLY = "dominated", "extendedly dominated"


class Rank(NamedTuple):
    """`against` is the number of the row that the ICER is against, that dominates, or that ties."""

    dominance: str
    against: int | None = None
    icer: float = np.nan


def ranks(values: Array, margins: Array) -> list[Rank]:
    """Both have a row a strategy, with its cost and its effect. Of those that tie, the first stands
    for the rest."""
    costs, effects = (merged(values[:, each], margins[:, each]) for each in (0, 1))
    found: dict[int, Rank] = {}
    frontier: list[int] = []
    ties = {}
    for row in np.lexsort((-effects, costs)).tolist():
        if frontier and effects[row] <= effects[last := frontier[-1]]:
            if costs[row] == costs[last] and effects[row] == effects[last]:
                ties[row] = last
            else:
                found[row] = Rank(DOMINATED, last)
            continue
        while len(frontier) > 1 and _is_above_chord(values, margins, [*frontier[-2:], row]):
            found[frontier.pop()] = Rank(EXTENDEDLY)
        frontier.append(row)
    found |= {row: Rank(EFFICIENT) for row in frontier[:1]}
    for cheaper, row in zip(frontier, frontier[1:], strict=False):
        cost, effect = values[row] - values[cheaper]
        found[row] = Rank(EFFICIENT, cheaper, cost / effect)
    for row, twin in ties.items():
        found[row] = Rank(TIED, twin) if twin in frontier else found[twin]
    return [found[row] for row in range(len(values))]


def _is_above_chord(values: Array, margins: Array, rows: list[int]) -> bool:
    """Whether a mixture of the outer two has the middle one's effect, for surely less."""
    first, middle, last = values[rows]
    slope = (last[0] - first[0]) / (last[1] - first[1])
    saving = middle[0] - first[0] - slope * (middle[1] - first[1])
    return bool(saving > 2 * margins[rows].max(axis=0) @ [1, slope])
