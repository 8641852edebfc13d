"""Read off a rough trajectory which kinks and triggers the optimum meets, and how."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, finite, lobatto_points, quadrature_weights, used
from transcribe.evidence.pontryagin import boundary_gradient
from transcribe.modelling.boundary import FIRST_IMPULSE
from transcribe.modelling.components import slices
from transcribe.modelling.hamiltonian import hamiltonian
from transcribe.modelling.surfaces import Surfaces
from transcribe.results.describe import describe
from transcribe.results.expressions import evaluator
from transcribe.trajectory.trajectory import Trajectory
from transcribe.transforms.pieces import Passage, Structure
from transcribe.transforms.smoothing import NUDGES

FRACTIONS = lobatto_points(7)
# A level that is crossed is measured by the lesser of its two extremes, but by no less than this
# share of the greater.
_LOPSIDED = 1e-2
# One that is not crossed is measured by this many times its least value, to keep its band clear.
_CLEARANCE = 10
# A kink is met within this many half bands.
_NEAR = 2
# It draws the optimum where it has this share of its highest price.
_DRAWS = 1e-4
# Where a kink repels, the price of a loose slack is this many times what holds it tight.
_SAFETY = 2
# No kink counts as worth less than this share of the cost.
_LEAST_WORTH = 1e-3


class Stay(NamedTuple):
    """A stretch of time within a trigger's band."""

    trigger: int
    start: float
    end: float

    @property
    def length(self) -> float:
        return self.end - self.start


class Survey:
    """`levels` has a row for each of `times`, and a column for each kink and then each trigger."""

    def __init__(self, surfaces: Surfaces, trajectory: Trajectory) -> None:
        self.surfaces, self.trajectory = surfaces, trajectory
        self._places = trajectory.mesh.places(FRACTIONS).ravel()
        self.times = trajectory.time(self._places)
        record = describe(trajectory)
        left = np.tile(np.array(FRACTIONS) == 1, trajectory.mesh.intervals)
        self.levels = finite(
            evaluator(record, surfaces.model, surfaces.levels)[0](self.times, left)
        )

    @property
    def sizes(self) -> Array:
        largest, least = np.abs(self.levels).max(axis=0), np.abs(self.levels).min(axis=0)
        lesser = np.minimum(self.levels.max(axis=0), -self.levels.min(axis=0))
        uncrossed = np.where(least > 0, np.minimum(_CLEARANCE * least, largest), largest)
        sizes = np.where(lesser > 0, np.maximum(lesser, _LOPSIDED * largest), uncrossed)
        return np.where(sizes > 0, sizes, 1.0)

    def structure(self, widths: Array) -> tuple[Structure, list[Array]]:
        """And the times of each trigger's free crossings. A kink that repels the optimum is only
        ever crossed, which needs no slack."""
        count, prices = len(self.surfaces.kinks), self._prices()
        is_near = np.abs(self.levels) < _NEAR * widths
        is_near[1:] |= self.levels[1:] * self.levels[:-1] < 0
        draws = is_near[:, :count] & (prices > _DRAWS * np.abs(prices).max(axis=0))
        found = [
            self._passage(self.levels[:, each], widths[each]) for each in range(count, len(widths))
        ]
        slacks = tuple(np.flatnonzero(draws.any(axis=0)).tolist())
        return Structure(slacks, tuple(each for each, _ in found)), [times for _, times in found]

    def slack_prices(self, widths: Array) -> tuple[Array, Array]:
        """For each kink, a price of looseness that should keep its slack tight; and whether it is
        needed. A slack that only ever costs, and moves no state, may be as loose as it likes."""
        count, prices, trajectory = len(self.surfaces.kinks), self._prices(), self.trajectory
        distances = np.maximum(np.abs(self.levels), widths)[:, :count]
        reach = distances.max(axis=0)
        spans = [trajectory.steps.sum() if each.is_running else 1.0 for each in self.surfaces.kinks]
        least = (
            _LEAST_WORTH * (abs(finite(np.array(trajectory.cost))) or 1.0) / (reach * spans + TINY)
        )
        usual = np.maximum(np.abs(prices).mean(axis=0), least) / reach
        repelled = _SAFETY * np.max(-prices / distances, axis=0)
        model = trajectory.model
        if trajectory.duals is None or not count:
            return usual, np.ones(count, dtype=bool)
        moves = used(model.p[slices(model.statement.parameters)[NUDGES]], model.rates)
        return np.maximum(usual, repelled), moves | (repelled > _DRAWS * usual)

    def longest_stay(self, widths: Array) -> Stay:
        count, stays = len(self.surfaces.kinks), []
        for number, is_inside in enumerate((np.abs(self.levels) <= widths).T[count:]):
            changes = np.flatnonzero(np.diff(is_inside, prepend=False, append=False))
            stays += [
                Stay(number, self.times[first], self.times[stop - 1])
                for first, stop in changes.reshape(-1, 2)
            ]
        return max(stays, key=lambda stay: stay.length, default=Stay(0, 0.0, 0.0))

    def _prices(self) -> Array:
        """The slope of the Lagrangian in each kink's value, at each time."""
        trajectory, model, kinks = self.trajectory, self.trajectory.model, self.surfaces.kinks
        if trajectory.duals is None or not kinks:
            return np.zeros((len(self.times), len(kinks)))
        part = slices(model.statement.parameters)[NUDGES]
        arguments = *trajectory.sample(FRACTIONS), *trajectory.multipliers(FRACTIONS)
        slopes = finite(hamiltonian(model).in_parameters(*arguments)[0][:, part])
        totals = trajectory.steps @ (quadrature_weights(FRACTIONS) @ trajectory.by_interval(slopes))
        totals += boundary_gradient(trajectory).parameters[part]
        return np.where([each.is_running for each in kinks], slopes, totals)

    def _passage(self, levels: Array, width: float) -> tuple[Passage, Array]:
        """A crossing leads from outside the band on one side to outside it on the other."""
        outside = np.flatnonzero(np.abs(levels) > width)
        sides = np.sign(levels[outside])
        crossings: list[str | float | None] = []
        times = []
        for change in np.flatnonzero(np.diff(sides)):
            first, last = outside[change : change + 2]
            after = first + int(np.argmax(levels[first : last + 1] * sides[change] <= 0))
            place, pair = self._places[after], slice(after - 1, after + 1)
            if place == self._places[after - 1] == int(place) and np.ptp(levels[pair]) > width:
                crossings.append(self._cause_of_jump(int(place)))
            else:
                crossings.append(None)
                times.append(np.interp(0, -sides[change] * levels[pair], self.times[pair]))
        is_met = bool(crossings) or len(outside) < len(levels)
        side = float(sides[0] if len(sides) else np.sign(levels.sum()) or 1.0)
        return Passage(side * is_met, tuple(crossings)), np.array(times)

    def _cause_of_jump(self, knot: int) -> str | float:
        timeline = self.trajectory.timeline
        for event in timeline.impulses[knot]:
            return timeline.model.impulses[event - FIRST_IMPULSE].name
        return float(self.trajectory.knot_times[knot])
