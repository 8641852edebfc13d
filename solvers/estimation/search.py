"""The search for the highest peak: from many starts, and over a span that grows.

The effort follows the evidence. One peak with residuals like noise, and no valley between it and
the best other starts, ends the search at once. Any sign of other peaks makes it thorough.
"""

from __future__ import annotations

import contextlib
import itertools

import numpy as np

from transcribe.arrays import Array
from transcribe.host import Overdue
from transcribe.solvers.estimation.climb import climb
from transcribe.solvers.estimation.conduct import Optimising
from transcribe.solvers.estimation.coordinates import Coordinates
from transcribe.solvers.estimation.misfits import log_likelihood_of_constants, misfits, smoothness
from transcribe.solvers.estimation.posterior import Point, Posterior, inverse

# This many starts are screened for each estimate; and the second number, in a thorough search.
_STARTS_EACH = (4, 16)
# The estimates count for that as a number in this range.
_COUNTED = (4, 8)
# A range that begins at zero may be far too wide. So this share of the starts is spread over its
# decades.
_BY_DECADES = 1 / 3
# There are this many of those.
_DECADES = 12
# At first, this many of the best starts are looked at for a valley between them and the peak.
_LOOKED_AT = 3
# It is sought at these shares of the way.
_ON_THE_WAY = np.array([0.2, 0.4, 0.6, 0.8])
# At most this many pairs of estimates are exchanged, in search of a twin peak.
_MOST_PAIRS = 28
# One is climbed from if it is lower by less than this for each observation.
_TWIN = 0.2
# A thorough search climbs from at most this many starts for each estimate, and for one more.
_CLIMBS_EACH = 2
# It ends once the climbs that reach the highest peak outnumber the peaks by this many.
_SPARE_WITNESSES = 2
# Residuals whose correlation is this many standard errors may hide a higher peak.
_SUSPECT = 2.0
# So may a second peak that is lower by less than this.
_CONTENDING = 30.0
# So may a plateau, where a standard error is this many times its estimate.
_PLATEAU = 3.0
# A point is near a peak if that predicts its squared residuals to be more by under this share.
_NEAR = 1.0
# It is on that peak's slope if it is lower by at least this share of what is predicted.
_AS_PREDICTED = 0.8
# Heights that are within this are the same.
_SAME_HEIGHT = 0.1
# A peak of the crude likelihood is followed up in the true one unless it is lower by this; or by
# the second number, if both are least squares.
_HOPELESS = (10.0, 3.0)
# At most this many are followed up at a time.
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
            search.look_around()
            if search.is_rugged() or search.is_in_doubt():
                search.be_thorough()
    return search.best_first()


class _Search:
    """It looks for crude peaks of the levelled likelihood, which lead to `peaks` of the true."""

    def __init__(self, posterior: Posterior) -> None:
        self._true, self._levelled = posterior, posterior.levelled()
        self._start, self._is_quick = posterior.coordinates.start, posterior.predictor.is_quick
        self._count = len(posterior.coordinates.wanted.labels)
        self.peaks: list[Point] = []
        # The highest first, each with its information.
        self._crude: list[tuple[Point, Array]] = []
        self._reached: list[float] = []
        self._followed: list[Point] = []

    def best_first(self) -> list[Point]:
        """If time ran out, there may only be a crude one."""
        if not self.peaks and self._crude:
            return [self._crude[0][0]._replace(jacobian=None)]
        return sorted(self.peaks, key=self._merit, reverse=True)

    def _merit(self, peak: Point) -> float:
        """With a walk, a higher peak may only be a narrower one. So its volume counts."""
        if not self._true.coordinates.levels or peak.height == -np.inf:
            return peak.height
        information = self._true.slopes(peak)[1]
        widths = np.ptp(self._true.coordinates.reach(self._start), axis=0)
        return peak.height - np.linalg.slogdet(information + np.diag(widths**-2.0))[1] / 2

    def is_in_doubt(self) -> bool:
        best = next(iter(self.best_first()), None)
        if best is None or not best.has_converged:
            return True
        return smoothness(self._true, best) > _SUSPECT or bool(misfits(self._true, best))

    def is_rugged(self) -> bool:
        """Whether there is a sign of a second peak: one that contends, or a plateau at the best."""
        if not self._crude:
            return True
        (best, information), *others = self._crude
        errors = np.sqrt(np.diag(inverse(information))) / self._true.sizes(best.x, best.floors)
        is_level = bool(errors[: self._count].max() > _PLATEAU)
        return is_level or any(each.height > best.height - _CONTENDING for each, _ in others)

    def look_around(self) -> None:
        self._climb_from(self._start)
        starts = self._spread(_STARTS_EACH[0])
        if not self._crude:
            starts = self._best_of(starts, self._heights(starts))[0][:_LOOKED_AT]
        elif self._is_quick:
            starts = self._promising(starts)
        else:
            # Where a climb takes seconds, a start must already be better than the peak.
            starts, heights = self._best_of(starts, self._heights(starts))
            starts = starts[heights > self._crude[0][0].height][:1]
        for x in starts:
            self._climb_from(x)
        if not (self._is_quick and self.is_rugged()):
            self._follow_up()

    def _promising(self, starts: Array) -> Array:
        """The best of them that lies beyond a valley; and any twin of the peak, with two estimates
        exchanged. Stages in a chain often can be, and then only the scale of the data changes."""
        levelled, peak = self._levelled, self._crude[0][0]
        twins, count = _exchanged(levelled.coordinates, peak.x), len(starts)
        means = levelled.means(np.vstack([starts, twins]), "glance")
        for column in np.unique(levelled.columns):
            own = means[count:, rows := np.flatnonzero(levelled.columns == column)]
            means[count:, rows] *= (own @ peak.means[rows] / np.sum(own**2, axis=1))[:, None]
        heights = self._heights(np.vstack([starts, twins]), means)
        twins, own = self._best_of(twins, heights[count:])
        twins = twins[own > peak.height - _TWIN * levelled.count][:1]
        starts, heights = self._best_of(starts, heights[:count])
        # A start that is worse than a constant is no sign of a second peak.
        looked_at = np.flatnonzero(heights > min(self._trivial_height(peak), peak.height))[
            :_LOOKED_AT
        ]
        if len(starts := starts[looked_at]):
            starts = starts[self._are_beyond_a_valley(starts, heights[looked_at])]
        return np.vstack([starts[:1], twins])

    def _trivial_height(self, peak: Point) -> float:
        """With a constant for each column in the model's place."""
        levelled = self._levelled
        return peak.height - levelled.log_likelihood(peak) + log_likelihood_of_constants(levelled)

    def be_thorough(self) -> None:
        starts = self._spread(_STARTS_EACH[1])
        starts = self._best_of(starts, self._heights(starts))[0] if self._is_quick else starts[:0]
        # A fit that is out of step leaves waves.
        is_wavy = not self._crude or smoothness(self._levelled, self._crude[0][0]) > _SUSPECT
        if is_wavy and not isinstance(self._true.predictor.conduct, Optimising):
            for x in self._grown([self._start, *starts[:_GROWN]]):
                self._climb_from(x)
        for x in starts[: _CLIMBS_EACH * (self._count + 1)]:
            best = max(self._reached)
            witnesses = sum(each > best - _SAME_HEIGHT for each in self._reached)
            heights = np.array([each.height for each, _ in self._crude])
            if witnesses > np.sum(np.diff(heights) < -_SAME_HEIGHT) + _SPARE_WITNESSES + 1:
                break
            self._climb_from(x)
        self._follow_up()

    def _follow_up(self) -> None:
        first, *others = self._true.of_data
        is_alike = not others and first.known is None and not first.noise.is_positive
        for each, _ in self._crude[: _MOST_FOLLOWED if self._is_quick else 1]:
            is_new = all(each is not other for other in self._followed)
            if is_new and each.height > self._crude[0][0].height - _HOPELESS[is_alike]:
                self._followed.append(each)
                self.peaks.append(climb(self._true, self._true.start(each.x, "fine"), "fine"))

    def _climb_from(self, x: Array) -> None:
        start = self._levelled.start(x, "rough")
        found = climb(self._levelled, start, "rough", lambda each: self._known(each) is not None)
        if (known := self._known(found)) is None and found.height > -np.inf:
            self._crude.append((found, self._levelled.slopes(found)[1]))
            self._crude.sort(key=lambda each: -each[0].height)
        self._reached.append((known or found).height)

    def _known(self, point: Point) -> Point | None:
        """The peak on whose own slope it is: no higher than that peak's curvature predicts."""
        count = self._levelled.count
        for peak, information in self._crude:
            distance = (point.x - peak.x) @ information @ (point.x - peak.x)
            least_drop = _AS_PREDICTED * count / 2 * np.log1p(distance / count) - _SAME_HEIGHT
            if distance < _NEAR * count and peak.height - point.height > least_drop:
                return peak
        return None

    def _heights(self, xs: Array, means: Array | None = None) -> Array:
        levelled, (own, *walks) = self._levelled, self._levelled.scatters
        means = levelled.means(xs, "glance") if means is None else means
        dispersions = [[own.likeliest(x[own.rows]), *(each.known for each in walks)] for x in means]
        return levelled.heights(xs, means, np.array(dispersions))

    def _spread(self, each: int) -> Array:
        """So many starts for `each` estimate."""
        return _spread_over(self._true.coordinates, each * int(np.clip(self._count, *_COUNTED)))

    @staticmethod
    def _best_of(starts: Array, heights: Array) -> tuple[Array, Array]:
        """The highest first, and without those that fail."""
        order = np.argsort(-heights)[: np.sum(heights > -np.inf)]
        return starts[order], heights[order]

    def _are_beyond_a_valley(self, starts: Array, heights: Array) -> Array:
        """The test of Ursem, "Multinational evolutionary algorithms"."""
        peak = self._crude[0][0]
        between = starts[:, None] + _ON_THE_WAY[:, None] * (peak.x - starts[:, None])
        found = self._heights(np.concatenate(between)).reshape(len(starts), -1)
        way = np.column_stack([heights, found, np.full(len(starts), peak.height)])
        return np.any(way < np.maximum.accumulate(way, axis=1) - _SAME_HEIGHT, axis=1)

    def _grown(self, starts: list[Array]) -> list[Array]:
        """Over a short span an oscillation cannot get out of step, so there are no false peaks."""
        true, seen = self._true, self._true.seen
        rows = np.flatnonzero(seen.is_present.any(axis=1))
        rows = rows[np.argsort(seen.readout.ends[rows], kind="stable")]
        for share in _SPANS:
            head = seen.among(np.sort(rows[: round(share * len(rows))]))
            if head.is_present.sum() > 2 * self._count:
                conduct, may_hurry = true.predictor.conduct, true.predictor.may_hurry
                part = Posterior(true.coordinates, head, conduct, may_hurry).levelled()
                found = [climb(part, part.start(x, "rough"), "rough") for x in starts]
                found.sort(key=lambda each: -each.height)
                is_apart = np.diff([x.height for x in found], prepend=np.inf) < -_SAME_HEIGHT
                starts = [each.x for each, keep in zip(found, is_apart, strict=True) if keep]
        return starts


def _spread_over(coordinates: Coordinates, count: int) -> Array:
    """A Latin hypercube, in which walks stand still."""
    generator, estimates = np.random.default_rng(count), len(coordinates.wanted.labels)

    def fractions(count: int) -> Array:
        places = generator.permuted(np.tile(np.arange(count), (estimates, 1)), axis=1).T
        return ((places + generator.random(places.shape)) / count)[:, coordinates.owners]

    lower, upper = coordinates.reach(coordinates.start)
    starts, from_zero = lower + fractions(count) * (upper - lower), coordinates.bounds.lower == 0
    small = upper * 10 ** (-_DECADES * fractions(int(_BY_DECADES * count)))
    starts[: len(small), from_zero] = small[:, from_zero]
    return starts


def _exchanged(coordinates: Coordinates, x: Array) -> Array:
    """With the values of each pair of estimates exchanged, where their bounds allow."""
    values, found = coordinates.natural(x), [np.zeros((0, len(x)))]
    steady = [n for n in range(len(coordinates.wanted.labels)) if n not in coordinates.wanted.walks]
    for first, second in itertools.islice(itertools.combinations(steady, 2), _MOST_PAIRS):
        other = values.copy()
        other[[first, second]] = values[[second, first]]
        if np.array_equal(other, coordinates.bounds.clip(other)):
            found.append(coordinates.of(other))
    return np.vstack(found)
