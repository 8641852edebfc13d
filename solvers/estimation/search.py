"""The search for the highest peak: from many starts, and over a span that grows."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from transcribe.arrays import Array
from transcribe.host import Overdue
from transcribe.solvers.estimation.climb import climb
from transcribe.solvers.estimation.conduct import Following
from transcribe.solvers.estimation.coordinates import Coordinates
from transcribe.solvers.estimation.misfits import misfits
from transcribe.solvers.estimation.posterior import Point, Posterior

# This many starts are screened for each estimate.
_STARTS_EACH = 8
# No more estimates than this count for that, nor than the second number where runs are slow.
_MOST_COUNTED = (8, 5)
# A range that begins at zero may be far too wide. So this share of the starts is spread over its
# decades.
_BY_DECADES = 1 / 3
# There are this many of those.
_DECADES = 12
# The highest peak is trusted once this many climbs have reached it; or the second number, if its
# residuals are in doubt.
_WITNESSES = (2, 4)
# At most this many starts are climbed from for each estimate.
_CLIMBS_EACH = 2
# A point within this squared distance of a peak, in standard errors, leads to that peak.
_SAME_PEAK = 2.0
# Peaks whose heights are within this are as high as each other.
_SAME_HEIGHT = 0.1
# A peak of the crude likelihood is followed up in the true one unless it is lower by this.
_HOPELESS = 10.0
# That is done for at most this many at a time.
_MOST_FOLLOWED = 3
# A growing span has these shares of the rows, before it has all.
_SPANS = (1 / 8, 1 / 4, 1 / 2)
# It grows from this many of the screened starts, besides the declared one.
_GROWN = 2


def peaks_of(posterior: Posterior, guess: Array | None) -> list[Point]:
    """The highest first. A `guess` is climbed from, and the search goes on only if that is in
    doubt."""
    search = _Search(posterior)
    with contextlib.suppress(Overdue):
        if guess is not None:
            search.peaks.append(climb(posterior, posterior.start(guess, "fine"), "fine"))
        if guess is None or search.is_in_doubt():
            search.from_starts(_WITNESSES[0])
            search.follow_up()
        if search.is_in_doubt():
            search.try_harder()
    return search.best_first()


class _Search:
    """It looks for `crude` peaks of the levelled likelihood, which lead to `peaks` of the true."""

    def __init__(self, posterior: Posterior) -> None:
        self._true, self._levelled = posterior, posterior.levelled()
        self._start = posterior.coordinates.start
        self._is_quick = posterior.predictor.is_quick
        self.peaks: list[Point] = []
        self._crude: list[tuple[Point, Array]] = []
        self._reached: list[float] = []
        self._followed: list[Point] = []

    def best_first(self) -> list[Point]:
        """If time ran out, there may only be a crude one."""
        if not self.peaks and self._crude:
            return [max((each for each, _ in self._crude), key=_height)._replace(jacobian=None)]
        return sorted(self.peaks, key=self._merit, reverse=True)

    def _merit(self, peak: Point) -> float:
        """With a walk, a higher peak may only be a narrower one. So its volume counts."""
        if not self._true.coordinates.levels or peak.height == -np.inf:
            return peak.height
        information = self._true.slopes(peak)[1]
        widths = np.ptp(self._true.coordinates.reach(self._start), axis=0)
        return peak.height - np.linalg.slogdet(information + np.diag(widths**-2.0))[1] / 2

    def is_in_doubt(self) -> bool:
        best = self.best_first()[:1]
        return not best or not best[0].has_converged or bool(misfits(self._true, best[0]))

    def from_starts(self, witnesses: int) -> None:
        if not self._reached:
            self._climb_from(self._start)
        most = 1 + _CLIMBS_EACH * len(self._true.coordinates.wanted.labels)
        while self._screened and len(self._reached) <= most * witnesses / _WITNESSES[0]:
            best = max(self._reached)
            if sum(each > best - _SAME_HEIGHT for each in self._reached) >= witnesses:
                break
            # Where a climb takes seconds, a start must already be better than the best peak.
            if not self._is_quick and self._screened[0][0] <= best:
                break
            self._climb_from(self._screened.pop(0)[1])

    def try_harder(self) -> None:
        if isinstance(self._true.predictor.conduct, Following):
            starts = [self._start, *(x for _, x in self._screened[: _GROWN * self._is_quick])]
            for x in self._grown(starts):
                self._climb_from(x)
        self.from_starts(_WITNESSES[1])
        self.follow_up()

    def follow_up(self) -> None:
        crude = sorted((each for each, _ in self._crude), key=_height, reverse=True)
        for each in crude[: _MOST_FOLLOWED if self._is_quick else 1]:
            is_new = all(each is not other for other in self._followed)
            if is_new and each.height > crude[0].height - _HOPELESS:
                self._followed.append(each)
                self.peaks.append(climb(self._true, self._true.start(each.x, "fine"), "fine"))

    def _climb_from(self, x: Array) -> None:
        found = climb(self._levelled, self._levelled.start(x, "rough"), "rough", self._is_known)
        if (known := self._known(found)) is None and found.height > -np.inf:
            self._crude.append((found, self._levelled.slopes(found)[1]))
        self._reached.append((known or found).height)

    def _known(self, point: Point) -> Point | None:
        for peak, information in self._crude:
            apart = point.x - peak.x
            if (
                apart @ information @ apart < _SAME_PEAK
                and point.height < peak.height + _SAME_HEIGHT
            ):
                return peak
        return None

    def _is_known(self, point: Point) -> bool:
        return self._known(point) is not None

    @cached_property
    def _screened(self) -> list[tuple[float, Array]]:
        """Those that are left, each with its height, and the highest first."""
        levelled, coordinates = self._levelled, self._true.coordinates
        count = _STARTS_EACH * min(
            len(coordinates.wanted.labels), _MOST_COUNTED[not self._is_quick]
        )
        starts = _spread_over(coordinates, count)
        means, (own, *walks) = levelled.means(starts, "rough"), levelled.scatters
        dispersions = [[own.likeliest(x[own.rows]), *(each.known for each in walks)] for x in means]
        heights = levelled.heights(starts, means, np.array(dispersions))
        return [(heights[n], starts[n]) for n in np.argsort(-heights) if heights[n] > -np.inf]

    def _grown(self, starts: Iterable[Array]) -> list[Array]:
        """Over a short span an oscillation cannot get out of step, so there are no false peaks."""
        true, seen = self._true, self._true.seen
        rows = np.flatnonzero(seen.is_present.any(axis=1))
        rows, starts = rows[np.argsort(seen.readout.ends[rows], kind="stable")], list(starts)
        for share in _SPANS:
            head = seen.among(np.sort(rows[: round(share * len(rows))]))
            if head.is_present.sum() > 2 * len(true.coordinates.wanted.labels):
                predictor = true.predictor
                part = Posterior(true.coordinates, head, predictor.conduct, predictor.may_hurry)
                part = part.levelled()
                found = [climb(part, part.start(x, "rough"), "rough") for x in starts]
                found.sort(key=_height, reverse=True)
                is_apart = np.diff([x.height for x in found], prepend=np.inf) < -_SAME_HEIGHT
                starts = [each.x for each, keep in zip(found, is_apart, strict=True) if keep]
        return starts


def _height(point: Point) -> float:
    return point.height


def _spread_over(coordinates: Coordinates, count: int) -> Array:
    """A Latin hypercube, in which walks stand still."""
    generator, estimates = np.random.default_rng(0), len(coordinates.wanted.labels)

    def fractions(count: int) -> Array:
        places = generator.permuted(np.tile(np.arange(count), (estimates, 1)), axis=1).T
        return ((places + generator.random(places.shape)) / count)[:, coordinates.owners]

    lower, upper = coordinates.reach(coordinates.start)
    starts, from_zero = lower + fractions(count) * (upper - lower), coordinates.bounds.lower == 0
    small = upper * 10 ** (-_DECADES * fractions(int(_BY_DECADES * count)))
    starts[: len(small), from_zero] = small[:, from_zero]
    return starts
