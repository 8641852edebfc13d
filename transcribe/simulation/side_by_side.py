"""Integrate many copies of a small system at once.

Each copy has its own time and step, so a kink or a fast spell in one neither slows nor changes the
others. The steps are those of Dormand and Prince, "A family of embedded Runge-Kutta formulae". The
copies that prove stiff go on together by LSODA.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from transcribe.arrays import TINY, Array, lobatto_points
from transcribe.simulation.banded import Banded
from transcribe.simulation.integrator import IntegrationFailure, just_inside
from transcribe.simulation.paths import DEGREE, Paths, Steps
from transcribe.trajectory.curves import interpolation
from transcribe.trajectory.following import following

# From the times and y of some copies to their rates, and to margins that change sign at each kink.
# All have a column for each copy.
Rates = Callable[[Array, Array], tuple[Array, Array]]
# The same, for the copies with given numbers.
RatesOf = Callable[[Array], Rates]

_MOMENTS = (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
# How each stage follows from the earlier ones. The last is the step's end.
_STAGES = [
    np.array(row)
    for row in (
        [],
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    )
]
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
# The weights of θ²(1 - θ)² in the interpolant of Shampine, "Some practical Runge-Kutta formulas".
_BULGE = np.array(
    [
        *(-12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072),
        *(701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423),
    ]
)
# A step is this share of the longest that its error would allow.
_SAFETY = 0.9
# It changes by a factor within this range.
_CHANGE = (0.1, 5.0)
# A copy has broken down if its step must be under this share.
_SHORTEST = 1e-14
# A value that is at or near zero is measured by what its rate would add in this share of the
# horizon.
_LOOK_AHEAD = 1e-2
# A step may have passed over two kinks if a margin is nearer to zero than this share of its range.
_GRAZING = 0.25
# Across a kink the estimate of the error is unreliable, so it counts this many times.
_AT_A_KINK = 1e3
# A step of this share of the horizon has located a kink well enough.
_LOCATED = 1e-11
# Between kinks that are within this share of the horizon, too little happens to matter.
_BRIEF = 1e-4
# A copy is stiff if its pace would need more than this many steps for the horizon.
_MOST_STEPS = 4000
# It has this many more between any two stops, which is enough to pass a few kinks.
_SPARE_STEPS = 150
# LSODA's errors add up to more than the explicit steps' do, so it gets this share of the tolerance.
_STRICTER = 1e-2
# It cannot meet a finer one than this.
_FINEST = 1e-13
# Each polynomial that follows LSODA's path becomes this many steps, as their degree is lower.
_PARTS = 4


class SideBySide:
    """For a horizon of this `span`, which takes at least the `fewest` steps. Errors are controlled
    in the first `controlled` components, and the paths keep the first `kept`. A copy that breaks
    down is NaN from then on."""

    def __init__(
        self, count: int, span: float, tolerance: float, controlled: int, kept: int, fewest: int
    ) -> None:
        self._span, self._tolerance, self._longest = span, tolerance, span / fewest
        self._controlled, self._kept = controlled, kept
        self._widths = np.full(count, self._longest)
        self._is_stiff = np.zeros(count, dtype=bool)
        self._steps: list[Steps] = []

    def paths(self) -> Paths:
        """Once all is done."""
        steps, self._steps = Steps.joined(self._steps), []
        return Paths(steps)

    def advance(self, rates_of: RatesOf, y: Array, start: float, end: float) -> Array:
        """From one stop to the next. `y` has a column for each copy."""
        first, last = just_inside(start, end)

        def inside(copies: Array) -> Rates:
            rates = rates_of(copies)
            return lambda times, y: rates(times.clip(first, last), y)

        after, is_sound = np.full_like(y, np.nan), np.isfinite(y).all(axis=0)
        copies = np.flatnonzero(is_sound & ~self._is_stiff)
        steps = self._explicit(inside, y, after, copies, start, end) if len(copies) else []
        if (stiff := np.flatnonzero(is_sound & self._is_stiff)).size:
            steps = [each.among(~self._is_stiff[each.copies]) for each in steps]
            steps += self._implicit(inside, y, after, stiff, start, end)
        lost = np.flatnonzero(np.isnan(after).any(axis=0))
        unknown = np.full((len(lost), DEGREE + 1, self._kept), np.nan)
        self._steps += [*steps, Steps(lost, 0 * lost + start, 0 * lost + end, unknown)]
        return after

    def _explicit(
        self, rates_of: RatesOf, y: Array, after: Array, copies: Array, start: float, end: float
    ) -> list[Steps]:
        """Fills in `after`, unless a copy breaks down or proves stiff."""
        rates, times, y = rates_of(copies), np.full(len(copies), start), y[:, copies]
        (slope, margins), widths = rates(times, y), self._widths[copies]
        is_running, taken = np.ones(len(copies), dtype=bool), []
        while is_running.any():
            # Two even steps are better than a long one and a sliver.
            left = np.where(is_running, end - times, 0.0)
            width = np.where(left <= widths, left, np.minimum(widths, left / 2))
            ahead, slopes, seen = _stages(rates, times, y, slope, margins, width)
            misses = self._misses(y, ahead, slopes, seen, width)
            is_taken = is_running & (misses <= 1)
            later = np.where(width == left, end, times + width)
            own = _polynomials(y, ahead, slopes, width, self._kept)
            taken.append(Steps(copies, times, later, own).among(is_taken & (later > times)))
            proposed = width * np.clip(_SAFETY * (misses + TINY) ** -0.2, *_CHANGE)
            # A step that a stop cut short says nothing against the longer one.
            proposed = np.where(is_taken & (width < widths), np.maximum(proposed, widths), proposed)
            widths = np.where(is_running, np.minimum(proposed, self._longest), widths)
            times, y, slope, margins = (
                np.where(is_taken, new, old)
                for new, old in zip(
                    (later, ahead, slopes[-1], seen[-1]), (times, y, slope, margins), strict=True
                )
            )
            has_arrived = is_taken & (later == end)
            after[:, copies[has_arrived]], self._widths[copies] = y[:, has_arrived], widths
            allowed = _SPARE_STEPS + _MOST_STEPS * (times - start) / self._span
            is_stiff = is_running & ~has_arrived & (len(taken) > allowed)
            self._is_stiff[copies[is_stiff]] = True
            is_running &= ~(has_arrived | is_stiff) & (widths > _SHORTEST * self._span)
            if 0 < is_running.sum() <= len(copies) / 2:
                copies, times, y, slope, margins, widths, is_running = (
                    each[..., is_running]
                    for each in (copies, times, y, slope, margins, widths, is_running)
                )
                rates = rates_of(copies)
        return taken

    def _misses(self, y: Array, ahead: Array, slopes: Array, margins: Array, width: Array) -> Array:
        """For each copy, the step's error over what is allowed."""
        own = slice(self._controlled)
        errors = np.abs(width * _combined(_ERROR, slopes)[own])
        sizes = np.maximum(np.abs(y[own]), np.abs(ahead[own]))
        sizes = np.maximum(sizes, _LOOK_AHEAD * self._span * np.abs(slopes[:, own]).max(axis=0))
        misses = np.max(errors / (self._tolerance * sizes + TINY), axis=0, initial=0.0)
        if margins.size:
            lowest, highest = margins.min(axis=0), margins.max(axis=0)
            clearance = np.maximum(lowest, -highest)
            grazes = np.any((clearance > 0) & (clearance < _GRAZING * (highest - lowest)), axis=0)
            caution = _AT_A_KINK * (width > _LOCATED * self._span)
            misses *= np.where(np.any((lowest < 0) & (highest > 0), axis=0), caution, 1.0)
            # This miss halves the step.
            misses = np.maximum(misses, (2 * _SAFETY) ** 5 * grazes * (width > _BRIEF * self._span))
        return np.where(np.isfinite(misses + ahead.sum(axis=0)), misses, np.inf)

    def _implicit(
        self, rates_of: RatesOf, y: Array, after: Array, copies: Array, start: float, end: float
    ) -> list[Steps]:
        """One copy that breaks down stops LSODA for all, so then each half is tried by itself."""
        tolerance = max(_STRICTER * self._tolerance, _FINEST)
        rates, count = rates_of(copies), len(copies)

        def joint(y: Array, time: float, since: float = 0.0) -> Array:
            return rates(np.full(count, time + since), y.reshape(count, -1).T)[0].T.ravel()

        def kept(times: Array, _: Array | bool) -> Array:
            return path(times)[..., : self._kept].reshape(len(times), -1)

        path = Banded(joint, y[:, copies].T, (start, end), tolerance)
        try:
            curve = following(kept, np.array([start, end]))
            after[:, copies] = path(np.array([end]))[0].T
        except IntegrationFailure:
            halves = np.array_split(copies, 2) if count > 1 else []
            return [
                x for half in halves for x in self._implicit(rates_of, y, after, half, start, end)
            ]
        edges = np.unique(np.linspace(curve.edges[:-1], curve.edges[1:], _PARTS + 1))
        points, steps = lobatto_points(DEGREE + 1), len(edges) - 1
        coefficients = interpolation(points) @ curve.on(edges, points)
        by_copy = coefficients.reshape(steps, DEGREE + 1, count, -1).transpose(2, 0, 1, 3)
        starts, ends = np.tile(edges[:-1], count), np.tile(edges[1:], count)
        return [Steps(copies.repeat(steps), starts, ends, np.concatenate(by_copy))]


def _combined(weights: Array, slopes: Array) -> Array:
    return (weights @ slopes[: len(weights)].reshape(len(weights), -1)).reshape(slopes.shape[1:])


def _stages(
    rates: Rates, times: Array, y: Array, slope: Array, margins: Array, width: Array
) -> tuple[Array, Array, Array]:
    """y at the step's end; and the rates and the margins at each stage."""
    slopes, seen = (np.empty((len(_STAGES), *each.shape)) for each in (slope, margins))
    slopes[0], seen[0] = slope, margins
    for stage in range(1, len(_STAGES)):
        ahead = y + width * _combined(_STAGES[stage], slopes)
        slopes[stage], seen[stage] = rates(times + _MOMENTS[stage] * width, ahead)
    return ahead, slopes, seen


def _polynomials(y: Array, ahead: Array, slopes: Array, width: Array, kept: int) -> Array:
    """The interpolant's Bernstein coefficients, with a copy on the first axis."""
    y, ahead, first, last = (
        y[:kept],
        ahead[:kept],
        width * slopes[0, :kept],
        width * slopes[-1, :kept],
    )
    middle = (y + ahead) / 2 + (first - last + width * _combined(_BULGE, slopes)[:kept]) / 6
    return np.array([y, y + first / 4, middle, ahead - last / 4, ahead]).transpose(2, 0, 1)
