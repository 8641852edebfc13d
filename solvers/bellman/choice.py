"""The best decision at each node, between the points of the lattice as well as on them.

Limits on the states are kept by a second table, of the least violation that can still be had, as in
Elbert, Ebbesen and Guzzella, "Implementation of dynamic programming for n-dimensional optimal
control problems with final state constraints". It passes smoothly through zero, where a penalty
would put a cliff in the cost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.laws.grid import Grid
from transcribe.solvers.bellman.moves import BARRED, Moves
from transcribe.solvers.bellman.system import CLEAR

# Where the limits cannot be kept, violations within this factor of the least count as equal.
_TIED = 1.001


class Outlook(NamedTuple):
    """For each node: the cost to go, and the least violation unless nothing limits the future."""

    values: Array
    violations: Array | None


def chosen(grid: Grid, moves: Moves, weight: float, after: Outlook) -> tuple[Outlook, Array]:
    """With the decisions. The moves' costs count by this `weight`."""

    def at_the_ends(table: Array) -> Array:
        return (moves.matrix @ grid.with_bends(table).ravel()).reshape(moves.costs.shape)

    costs, violations = at_the_ends(after.values), moves.violations
    costs += moves.costs if weight == 1 else weight * moves.costs
    if after.violations is not None:
        later = at_the_ends(after.violations)
        violations = later if violations is None else np.maximum(later, violations, out=later)
    nodes, least, room = np.arange(grid.size), None, np.zeros(grid.size)
    if violations is None:
        best = costs.argmin(axis=1)
    else:
        least = violations[nodes, violations.argmin(axis=1)]
        allowed = np.maximum(_TIED * least, 0)
        best = np.where(violations <= allowed[:, None], costs, np.inf).argmin(axis=1)
        room = allowed - violations[nodes, best]
        least = None if least.max() < 0 else np.minimum(least, -CLEAR)
    values, decisions = _between(moves, costs, best, violations, room)
    if values.min() < 0 <= min(after.values.min(), moves.costs.min()):
        # Costs that are all positive have no negative sum. A dip below zero would feed on itself.
        np.maximum(values, 0, out=values)
    return Outlook(values, least), decisions


def _between(
    moves: Moves, costs: Array, best: Array, violations: Array | None, room: Array
) -> tuple[Array, Array]:
    """Along each component in turn, go towards the cheaper neighbour: to the bottom of a parabola,
    or until the `room` under the limits is used up."""
    lattice, nodes = moves.lattice, np.arange(len(best))
    here, costs = nodes * lattice.size + best, costs.ravel()
    own, start = costs[here], moves.decisions[nodes, best]
    values, decisions, taken = own.copy(), start.copy(), list[tuple[Array, Array]]()
    for stride in lattice.strides:
        place, last = best // stride % lattice.count, lattice.count - 1
        is_down = costs[here - stride * (place > 0)] < costs[here + stride * (place < last)]
        is_down = (is_down & (place > 0)) | (place == last)
        shift = np.where(is_down, -stride, stride)
        first = here + stride * (np.clip(place - is_down - 1, 0, last - 3) - place)
        four = first + stride * np.arange(4)[:, None]
        # The lesser of two second differences, since a kink in one is no bend.
        bends = np.maximum(np.diff(costs[four], 2, axis=0), 0)
        bend, outer = bends.min(axis=0), np.where(place == 0, bends[1], bends[0])
        # At an end both lie to one side. If they fall towards it, so does the bend there.
        bend *= np.divide(
            bend, outer, out=np.ones(len(own)), where=(place % last == 0) & (outer > 0)
        )
        rise, furthest = costs[here + shift] - own, np.ones(len(own))
        for earlier, share in taken:
            rise += share * (
                costs[here + earlier + shift] - costs[here + earlier] - (costs[here + shift] - own)
            )
        if violations is not None:
            limits = violations.ravel()
            worse = limits[here + shift] - limits[here]
            np.divide(room, worse, out=furthest, where=worse > room)
            is_barred = limits[four] >= BARRED
            bend[is_barred.any(axis=0)], furthest[limits[here + shift] >= BARRED] = 0.0, 0.0
        bottom = np.divide(bend / 2 - rise, bend, out=1.0 * (rise < 0), where=bend > 0)
        share = np.clip(bottom, 0, furthest)
        values += share * (rise - bend * (1 - share) / 2)
        decisions += share[:, None] * (moves.decisions[nodes, best + shift] - start)
        if violations is not None:
            room = np.maximum(room - share * worse, 0)
        taken.append((shift, share))
    return values, decisions
