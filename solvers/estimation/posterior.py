"""The log-density of the unknowns: the likelihood of the data, the walks' steps, and the priors.

A walk's steps count as more observations of zero, with normal noise. So one vector of *means* has
the model's values for the data, and then those steps.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, finite
from transcribe.solvers.estimation.conduct import Conduct
from transcribe.solvers.estimation.coordinates import Coordinates
from transcribe.solvers.estimation.noise import NOISES, Normal
from transcribe.solvers.estimation.observations import Observations
from transcribe.solvers.estimation.predictor import Precision, Predictor
from transcribe.solvers.estimation.scatter import Scatter, levelled, scatters_of

# A mean that must be positive is at least this share of its column's largest observation.
_LEAST_MEAN = 1e-30
# The share of its size by which an unknown is moved to take a derivative, in runs that share steps.
_SHARED_STEP = 1e-7
# The same in separate simulations or solves, whose differences are noisier.
_SEPARATE_STEP = 1e-4
# An unknown that is near zero has at first this share of its declared value for its size.
_FIRST_SIZE = 0.1
# That size is wrong unless a move by it changes the means by a share within this range.
_EFFECTS = (1e-3, 1e2)
# It is then changed by this factor.
_RESIZE = 100.0
# That is done at most this often.
_MOST_RESIZES = 5
# The size of a walk's steps is sought in this range, as shares of its scale.
_WALK_SIZES = (1e-7, 3.0)
# Until the search is over, an unknown size is this share of the scale.
_FIRST_WALK_SIZE = 0.2
# Data are taken to be rough by at least this share, though they be constant.
_LEAST_ROUGHNESS = 1e-3
# Beside a walk, a dispersion of the data changes by at most this factor at a time, and the size of
# its steps by the second. Otherwise steps that are still too large would leave no noise at all.
_PACES = (2.0, 10.0)
# A dispersion is as good as nothing once the estimates leave it less than this many observations.
NO_FREEDOM = 1e-3
# A prior's curvature is taken over these multiples of a step.
_WIDER = 2.0 ** np.arange(20)
# This share of its diagonal is added to a matrix of information, which flat directions make
# singular.
RIDGE = 1e-12

# From rows of x to one number for each.
Quantity = Callable[[Array], Array]


class Point(NamedTuple):
    """`jacobian` is that of the `means` in x, if it is known yet. An unknown's size is its value,
    but no less than its `floors`. `dispersions` has one for each scatter, and `height` is the
    log-density with those."""

    x: Array
    means: Array
    jacobian: Any
    floors: Array
    dispersions: Array
    height: float
    has_converged: bool = False


class Posterior:
    """The first `count` means are the model's, for the `observed` values. The `scatters` are those
    of the data, and then of the walks; `of_column` has each column's place among them."""

    def __init__(
        self, coordinates: Coordinates, seen: Observations, conduct: Conduct, may_hurry: bool = True
    ) -> None:
        self.coordinates, self.seen, self._present = coordinates, seen, seen.is_present
        # Rows with no value need not be within the horizon.
        self._rows = np.flatnonzero(self._present.any(axis=1))
        self.predictor = Predictor(
            coordinates.case,
            conduct,
            seen.readout.among(self._rows),
            coordinates.is_varied,
            may_hurry,
        )
        self.observed, self.columns = seen.values[self._present], np.nonzero(self._present)[1]
        self.count = len(self.observed)
        self.of_data, self.of_column = scatters_of(seen)
        largest = np.abs(np.nan_to_num(seen.values)).max(axis=0)
        self.typical = np.where(largest > 0, largest, 1.0)[self.columns]
        self.is_positive = np.array([x.noise.is_positive for x in seen.noises])[self.columns]
        self._least = np.where(self.is_positive, _LEAST_MEAN * self.typical, -np.inf)
        self.scatters = [*self.of_data, *self._walks(is_settled=False)]
        self._quantity: Quantity | None = None

    def _walks(self, is_settled: bool) -> list[Scatter]:
        coordinates, first, found = self.coordinates, self.count, []
        scales = np.where(
            coordinates.is_log, 1.0, np.ptp(coordinates.reach(coordinates.start), axis=0)
        )
        for walk, own in zip(coordinates.wanted.walks.values(), coordinates.levels, strict=True):
            rows, scale = first + np.arange(len(own) - 1), scales[own[-1]]
            size = walk.size or (_FIRST_WALK_SIZE * scale if is_settled else None)
            within = scale * _WALK_SIZES[0], scale * _WALK_SIZES[1]
            found.append(Scatter(NOISES["normal"], rows, 0.0 * rows, size, within))
            first += len(rows)
        return found

    def levelled(self) -> Posterior:
        """A cruder one with fewer peaks, for a search to start with."""
        other = copy.copy(self)
        other.of_data = [own := levelled(self.seen, self.of_data)]
        if self.coordinates.levels:
            own.known = self._roughness(own)
        other.scatters = [*other.of_data, *self._walks(is_settled=True)]
        return other

    def _roughness(self, scatter: Scatter) -> float:
        """A dispersion from the data alone, which errs on the large side. Residuals cannot give a
        first one beside a walk, since that may pass through every value."""
        observed, means = scatter.observed, self.seen.between_neighbours()[scatter.rows]
        least = np.where(self.is_positive[scatter.rows], observed / 2 + TINY**0.25, -np.inf)
        return scatter.likeliest(np.maximum(means, least) * (1 + _LEAST_ROUGHNESS))

    def pulled(self, quantity: Quantity, target: float, width: float) -> Posterior:
        """As if the quantity too had been observed. It is the last of the means."""
        other, row = copy.copy(self), sum(len(each.rows) for each in self.scatters)
        pull = Scatter(NOISES["normal"], np.array([row]), np.array([target]), width)
        other.scatters, other._quantity = [*self.scatters, pull], quantity
        return other

    def means(self, xs: Array, precision: Precision, are_near: bool = False) -> Array:
        tables = self.predictor(self.coordinates.values(xs), precision, are_near)
        return self.completed(xs, tables[:, self._present[self._rows]])

    def completed(self, xs: Array, modelled: Array) -> Array:
        """All the means, from the model's."""
        parts = [np.maximum(modelled, self._least), *self.coordinates.steps(xs)]
        return np.column_stack([*parts, *([self._quantity(xs)] if self._quantity else [])])

    def heights(self, xs: Array, means: Array, dispersions: Array) -> Array:
        """For one x or a row of each, with the same of the other two."""
        total: Any = sum(
            each.log_densities(means[..., each.rows], dispersions[..., number, None]).sum(axis=-1)
            for number, each in enumerate(self.scatters)
        )
        if priors := self.coordinates.priors:
            values = self.coordinates.natural(xs)
            total = total + sum(law.logpdf(values[..., place]) for place, law in priors.items())
        return np.where(np.isfinite(total), total, -np.inf)

    def log_likelihood(self, point: Point) -> float:
        """Of the data alone."""
        pairs = zip(self.of_data, point.dispersions, strict=False)
        return float(sum(x.log_densities(point.means[x.rows], own).sum() for x, own in pairs))

    def sizes(self, x: Array, floors: Array) -> Array:
        return np.where(self.coordinates.is_log, 1.0, np.maximum(np.abs(x), floors))

    def start(self, x: Array, precision: Precision, dispersions: Array | None = None) -> Point:
        """The point `at` x, with its Jacobian."""
        point = self.at(x, precision, dispersions)
        return self.linearised(point, precision, may_grow=True) if point.height > -np.inf else point

    def at(self, x: Array, precision: Precision, dispersions: Array | None = None) -> Point:
        """By default with the dispersions that suit it best; or beside a walk, with large ones."""
        coordinates = self.coordinates
        declared = np.abs(coordinates.start) + (coordinates.start == 0)
        floors = _FIRST_SIZE * np.minimum(np.ptp(coordinates.box, axis=0), declared)
        means, jacobian = self._near(x, floors, precision)
        if np.isfinite(means).all() and dispersions is None:
            found = [
                self._roughness(x) if coordinates.levels else x.likeliest(means[x.rows])
                for x in self.of_data
            ]
            dispersions = np.array([*found, *(each.known for each in self._walks(is_settled=True))])
        own = np.ones(len(self.scatters)) if dispersions is None else dispersions
        return Point(x, means, jacobian, floors, own, float(self.heights(x, means, own)))

    def moved(self, point: Point, x: Array, precision: Precision) -> Point:
        means, jacobian = self._near(x, point.floors, precision)
        height = float(self.heights(x, means, point.dispersions))
        return Point(x, means, jacobian, point.floors, point.dispersions, height)

    def _near(self, x: Array, floors: Array, precision: Precision) -> tuple[Array, Array | None]:
        """The means, and their Jacobian where that costs little more."""
        if not self.predictor.is_quick:
            return self.means(x[None], precision)[0], None
        steps = self.inwards(x, _SHARED_STEP * self.sizes(x, floors))
        means = self.means(np.vstack([x, x + np.diag(steps)]), precision, are_near=True)
        return means[0], finite((means[1:] - means[0]).T / steps)

    def inwards(self, x: Array, steps: Array) -> Array:
        lower, upper = self.coordinates.box
        return (
            self.coordinates.box.clip(
                x + np.where(upper - x < np.minimum(steps, x - lower), -steps, steps)
            )
            - x
        )

    def _jacobian(self, point: Point, precision: Precision) -> Array:
        x, box = point.x, self.coordinates.box
        if self.predictor.is_quick:
            return self._near(x, point.floors, precision)[1]  # type: ignore[return-value]
        steps = np.diag(self.inwards(x, _SEPARATE_STEP * self.sizes(x, point.floors)))
        others = box.clip(x - steps) if precision == "fine" else x[None]
        above, below = (self.means(each, precision, are_near=True) for each in (x + steps, others))
        return finite((above - below).T / np.diag(x + steps - others))

    def linearised(self, point: Point, precision: Precision, may_grow: bool = False) -> Point:
        """With its Jacobian, and with floors on the scale at which each unknown acts."""
        coordinates, first = self.coordinates, point.floors
        widths, is_free = np.ptp(coordinates.box, axis=0), ~coordinates.is_log
        can_grow = is_free & may_grow & ~np.isin(coordinates.owners, list(coordinates.wanted.walks))
        for attempt in range(_MOST_RESIZES + 1):
            if point.jacobian is None:
                point = point._replace(jacobian=self._jacobian(point, precision))
            sizes, floors = self.sizes(point.x, point.floors), point.floors
            scales = np.abs(point.means[: self.count]) + self.typical
            effects = np.abs(point.jacobian[: self.count] / scales[:, None]).max(axis=0) * sizes
            shrinks = is_free & (effects > _EFFECTS[1]) & (floors > np.abs(point.x))
            grows = can_grow & (effects < _EFFECTS[0]) & (sizes < widths) & (floors >= first)
            if attempt == _MOST_RESIZES or not (shrinks | grows).any():
                break
            larger = np.where(grows, np.minimum(sizes * _RESIZE, widths), floors)
            point = point._replace(
                floors=np.where(shrinks, floors / _RESIZE, larger), jacobian=None
            )
        # One that has no effect at any size gains nothing by a large one.
        return point._replace(floors=np.where(grows, first, floors))

    def parts(self, point: Point) -> list[tuple[Array, Array]]:
        """The height's gradient and the information: from each scatter, and last from the
        priors."""
        found = []
        for each, dispersion in zip(self.scatters, point.dispersions, strict=True):
            slopes, weights = each.slopes(point.means[each.rows], dispersion)
            own = point.jacobian[each.rows]
            found.append((slopes @ own, (own.T * weights) @ own))
        return [*found, self._of_priors(point)]

    def slopes(self, point: Point) -> tuple[Array, Array]:
        """The sums of the `parts`."""
        gradients, informations = zip(*self.parts(point), strict=True)
        return finite(np.sum(gradients, axis=0)), finite(np.sum(informations, axis=0))

    def _of_priors(self, point: Point) -> tuple[Array, Array]:
        coordinates = self.coordinates
        gradient, information = np.zeros((2, coordinates.size))
        for place, law in coordinates.priors.items():
            lower, upper = (side[place] for side in coordinates.box)
            step = min(
                _SEPARATE_STEP * self.sizes(point.x, point.floors)[place], (upper - lower) / 4
            )
            middle, steps = (
                np.clip(point.x[place], lower + 2 * step, upper - 2 * step),
                step * _WIDER,
            )
            places = middle + np.outer([-1, 0, 1], steps)
            low, top, high = law.logpdf(np.exp(places) if coordinates.is_log[place] else places)
            gradient[place], bends = (high[0] - low[0]) / (2 * step), 2 * top - low - high
            # A cusp has no curvature of its own, so it gets that over the prior's width.
            is_cusp = bends[2] / steps[2] ** 2 < bends[0] / steps[0] ** 2 / 2
            own = np.argmax(bends >= 1) if is_cusp else 0
            information[place] = max(np.nan_to_num(bends[own], posinf=0) / steps[own] ** 2, 0.0)
        return gradient, np.diag(information)

    def information(self, point: Point) -> Array:
        """About each of the means."""
        found = np.empty(len(point.means))
        for each, dispersion in zip(self.scatters, point.dispersions, strict=True):
            found[each.rows] = each.slopes(point.means[each.rows], dispersion)[1]
        return found

    def leverages(self, point: Point, covariance: Array) -> Array:
        """For each of the means, the share of its observation's noise that the estimates follow."""
        variances = np.sum(point.jacobian @ covariance * point.jacobian, axis=1)
        return (variances * self.information(point)).clip(0, 1)

    def settled(self, point: Point) -> tuple[Point, float]:
        """With the dispersions that suit it best, and about what that gained.

        A walk can follow the noise, which then seems to be none. So with one, the dispersions are
        those of the marginal likelihood, by the iteration of MacKay, "Bayesian interpolation".
        """
        leverages, dispersions, gain = None, point.dispersions.copy(), 0.0
        if self.coordinates.levels and any(each.known is None for each in self.scatters):
            leverages = self.leverages(point, inverse(self.slopes(point)[1]))
        for number, each in enumerate(self.scatters):
            if each.known is None:
                means, own = (
                    point.means[each.rows],
                    None if leverages is None else leverages[each.rows],
                )
                best, last = each.likeliest(means, own), point.dispersions[number]
                if own is not None:
                    pace = _PACES[number >= len(self.of_data)]
                    # Smaller still, it would change nothing but the rounding.
                    is_spent = isinstance(each.noise, Normal) and np.sum(1 - own) < NO_FREEDOM
                    best = np.clip(best, last if is_spent else last / pace, last * pace)
                dispersions[number] = best
                new, old = (
                    each.noise.deviations(means, x[number])
                    for x in (dispersions, point.dispersions)
                )
                weights, changes = (
                    np.ones(len(means)) if own is None else 1 - own,
                    np.log(new / old),
                )
                # One that grows from next to nothing gains little at first, but is not settled.
                gain += np.maximum(weights, (changes > 0) / len(means)) @ changes**2
        height = float(self.heights(point.x, point.means, dispersions))
        return point._replace(dispersions=dispersions, height=height), float(gain)


def inverse(information: Array) -> Array:
    units = np.sqrt(np.diag(information)) + TINY**0.25
    scaled = information / units / units[:, None] + RIDGE * np.eye(len(units))
    return np.linalg.inv(scaled) / units / units[:, None]
