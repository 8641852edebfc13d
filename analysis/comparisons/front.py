"""Where to look along a Pareto front, and which of the points found belong to it.

Places are as in `trades`. If the best point for a place lies at another, there is a gap between.
"""

from __future__ import annotations

import itertools

import numpy as np

from transcribe.analysis.comparisons.trades import SAME, Point, Trades

# Places that are this close are one place.
_SAME_PLACE = 2e-3
# The search ends after this many places for each point that is asked for.
_TRIES_EACH = 3
# Or when what is left to try is under this share of an even spacing.
_FINEST = 0.1


class Search:
    """The places that were tried are `_answered` or `_failed`. `_ends` has, for each objective, the
    points that have served as its end."""

    def __init__(self, trades: Trades) -> None:
        self._trades = trades
        self._points: list[Point] = []
        self._ends: list[list[Point]] = [[], []]
        self._answered: list[float] = []
        self._failed: list[float] = []

    def run(self, count: int) -> list[tuple[Point, int | None]]:
        """The efficient points in order, each with the number of its piece; then the failures."""
        ends = self._trades.ends()
        if not self._trades.has_range:
            return [(each, None if each.reason else 1) for each in ends]
        self._points, self._ends = list(ends), [[each] for each in ends]
        # An end that is in doubt still says where the front stops.
        self._failed = [self._trades.place(each) for each in ends if each.reason]
        while len(self._answered) < _TRIES_EACH * count and (places := self._next_places(count)):
            for place, point in zip(places, self._trades.at(places, self._front()), strict=True):
                self._points.append(point)
                (self._failed if point.reason else self._answered).append(place)
            self._renew_ends()
        front, gaps = self._front(), self._gaps()
        pairs = itertools.pairwise(map(self._trades.place, front))
        breaks = [any(low < (a + b) / 2 < high for a, b in gaps) for low, high in pairs]
        pieces = itertools.accumulate(breaks, initial=1)
        return [*zip(front, pieces, strict=False), *((x, None) for x in self._points if x.reason)]

    def _renew_ends(self) -> None:
        """An end was only a local optimum if another point has passed it."""
        for which, ends in enumerate(self._ends):
            best = self._front()[-which:][:1]
            if not best or any(best[0] is each for each in ends) or ends[0].reason:
                continue
            end = self._trades.end_from(best[0], which)
            ends += [end, *best]
            self._points.append(end)

    def _front(self) -> list[Point]:
        """The sound points that no other matches in both objectives. Of equals, the earliest."""
        front: list[Point] = []
        for point in (each for each in self._points if not each.reason):
            if not any(self._trades.matches(each, point) for each in front):
                front = [*(each for each in front if not self._trades.matches(point, each)), point]
        return sorted(front, key=self._trades.place)

    def _gaps(self) -> list[tuple[float, float]]:
        """From each place that led to a sound point, to the best points now known for it."""
        front, gaps = self._front(), []
        places = np.array([self._trades.place(each) for each in front])
        for place in self._answered if front else ():
            reaches = np.array([self._trades.reach(each, place) for each in front])
            best = places[reaches <= reaches.min() + SAME]
            if np.ptp(span := [place, *best]) > _SAME_PLACE:
                gaps.append((min(span), max(span)))
        return gaps

    def _next_places(self, count: int) -> list[float]:
        """The missing points are shared out over the stretches that are left to try. The middle one
        of each comes first, so that the others can start from it."""
        front, gaps = self._front(), self._gaps()
        marks = sorted([*self._answered, *self._failed, *map(self._trades.place, front)])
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
        corners = [b[0] - a[1] for a, b in itertools.pairwise(map(self._trades.scaled, front))]
        edges, places = {edge for gap in gaps for edge in gap}, []
        for (low, high), share in zip(stretches, shares.tolist(), strict=True):
            inside = [x for x in corners if low + _SAME_PLACE < x < high - _SAME_PLACE]
            if share and inside and edges & {low, high}:
                places.append(inside[0])
            elif share:
                places.append(low + (high - low) * ((share + 1) // 2) / (share + 1))
        return places
