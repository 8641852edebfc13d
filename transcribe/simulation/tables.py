"""Polynomials that stand in for a function of time.

The integrator must not call a user's function itself. That may use SciPy's `odeint`, or make a
simulation of its own, and LSODA cannot run within itself.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from transcribe.arrays import TINY, Array, finite, gauss_rule, lobatto_points
from transcribe.simulation.integrator import Inputs
from transcribe.trajectory.crossings import SAME_TIME, tidied
from transcribe.trajectory.curves import Curve
from transcribe.trajectory.following import following
from transcribe.trajectory.trajectory import flat

# Jumps are looked for among this many samples, so a pulse between two of them is missed.
_SAMPLES = 4000
# A change between two samples is suspect if it is this many times the smaller one beside it.
_SUDDEN = 3
# After this many halvings, the gap between two samples is down to rounding.
_HALVINGS = 45
# It holds a jump if this share of the change is still there.
_LEFT_OVER = 1e-3
# Values that differ by less than this share are one constant, rounded.
_SAME = 1e-12
# A piece that reaches into a span by less than this share of it is a neighbour's, rounded.
_MISSED_EDGE = 1e-5
# A coarsened piece is the polynomial through this many points.
_COARSE_POINTS = 6
# It misses the table by at most this share of its size, which changes a cost by about the square.
_COARSE_MISS = 1e-4

OnTimes = Callable[[Array], Array]


def one_by_one(function: Callable[[float], Array]) -> OnTimes:
    return lambda times: np.array([function(time) for time in times.tolist()])


def tabulated(function: OnTimes, edges: Array, accuracy: float) -> Curve:
    """With its integral to that `accuracy`. It may jump at the `edges`."""
    margin = np.spacing(np.abs(edges).max()) * 64

    def values(times: Array, left: Array | bool) -> Array:
        is_edge = np.isin(times, edges) & (times != 0)
        return function(times + is_edge * np.where(left, -margin, margin))

    return following(values, edges, accuracy * np.ptp(edges))


def with_jumps(
    function: OnTimes, edges: Array, known: Array, accuracy: float
) -> tuple[Curve, Array]:
    """The table from the first edge to the last, and the times of its jumps and of those
    `known`."""
    start, end = edges[[0, -1]]
    found, rounding = jumps_of(function, start, end), SAME_TIME * (end - start)
    is_new = np.abs(found[:, None] - known).min(axis=1, initial=np.inf) > rounding
    jumps = np.union1d(known, tidied(found[is_new]))
    jumps = jumps[(jumps > start + rounding) & (jumps < end - rounding)]
    is_clear = np.abs(edges[:, None] - jumps).min(axis=1, initial=np.inf) > rounding
    return tabulated(function, np.union1d(edges[is_clear], jumps), accuracy), jumps


def within_span(table: Curve, start: float, end: float) -> Curve:
    """The pieces from `start` to `end`, each of which may miss an edge slightly."""
    middle, reach = (start + end) / 2, (end - start) / 2 * (1 - _MISSED_EDGE)
    first, last = np.searchsorted(table.edges[1:-1], [middle - reach, middle + reach]).tolist()
    return Curve(table.edges[first : last + 2], table.coefficients[first : last + 1])


def between(table: Curve, start: float, end: float) -> Inputs:
    """For an integrator: a constant, or a quick function of time."""
    own = within_span(table, start, end)
    values = own.coefficients
    if np.all(np.abs(values - values[0, 0]) <= _SAME * np.abs(values[0, 0])):
        return values[0, 0]
    return own.piece(0, *own.edges.tolist()) if len(values) == 1 else own.pieces()


def breaks_of(table: Curve) -> Array:
    """Its inner edges, but for those across which it keeps one constant value."""
    values = table.coefficients
    rounding = _SAME * np.abs(values).max(axis=(0, 1))
    is_flat = np.all(np.ptp(values, axis=1) <= rounding, axis=1)
    is_level = np.all(np.abs(values[1:, 0] - values[:-1, 0]) <= rounding, axis=1)
    return table.edges[1:-1][~(is_level & is_flat[1:] & is_flat[:-1])]


def jumps_of(function: OnTimes, start: float, end: float) -> Array:
    """The times at which it jumps."""
    times = np.linspace(start, end, _SAMPLES + 1)
    values = finite(function(times))
    changes = np.abs(np.diff(values, axis=0))
    beside = np.minimum(
        np.vstack([changes[1:2], changes[:-1]]), np.vstack([changes[1:], changes[-2:-1]])
    )
    is_sudden = changes > _SUDDEN * beside + 1e-9 * np.abs(values).max(axis=0)
    if not len(suspects := np.flatnonzero(is_sudden.any(axis=1))):
        return np.zeros(0)
    early, late = times[suspects], times[suspects + 1]
    before, after = values[suspects], values[suspects + 1]
    for _ in range(_HALVINGS):
        middle = (early + late) / 2
        halfway = finite(function(middle))
        is_later = np.abs(halfway - before).max(axis=1) < np.abs(after - halfway).max(axis=1)
        early, late = np.where(is_later, middle, early), np.where(is_later, late, middle)
        before = np.where(is_later[:, None], halfway, before)
        after = np.where(is_later[:, None], after, halfway)
    return late[np.abs(after - before).max(axis=1) > _LEFT_OVER * changes[suspects].max(axis=1)]


def coarsened(table: Curve) -> Curve:
    """With as few pieces as keep its effect. Each is the projection of several onto one polynomial,
    so what it leaves out is averaged away by any smooth weight."""
    points, weights = gauss_rule(_COARSE_POINTS + 2)
    times = table.edges[:-1, None] + np.diff(table.edges)[:, None] * points
    values, shares = table(times), np.diff(table.edges)[:, None] * weights / np.ptp(table.edges)
    size, nodes = np.abs(values).max(axis=(0, 1)) + TINY, lobatto_points(_COARSE_POINTS)

    def fitted(first: int, stop: int) -> list[Curve]:
        edges, own = table.edges[[first, stop]], slice(first, stop)
        if stop - first == 1:
            return [Curve(edges, table.coefficients[own])]
        theta, roots = (
            (times[own].ravel() - edges[0]) / np.ptp(edges),
            np.sqrt(shares[own]).reshape(-1, 1),
        )
        design = np.polynomial.legendre.legvander(2 * theta - 1, _COARSE_POINTS - 1)
        terms = np.linalg.lstsq(roots * design, roots * flat(values[own]), rcond=None)[0]
        misses = (design @ terms - flat(values[own])) / size
        if np.abs(misses).max() < _COARSE_MISS:
            at_nodes = np.polynomial.legendre.legval(2 * np.array(nodes) - 1, terms).T
            return [Curve.through(edges, nodes, at_nodes[None])]
        jumps = first + 1 + np.flatnonzero(table.jumps()[first : stop - 1])
        cut = int(jumps[len(jumps) // 2]) if len(jumps) else (first + stop) // 2
        return fitted(first, cut) + fitted(cut, stop)

    return Curve.joined(fitted(0, len(table.coefficients)))
