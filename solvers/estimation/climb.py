"""From a start to the nearest peak, by Fisher scoring within a trust region and the bounds.

SciPy's `least_squares` only creeps towards a bound, stalls if it starts on one at zero, and cannot
change the dispersions as it goes.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.host import Overdue
from transcribe.solvers.estimation.posterior import Point, Posterior
from transcribe.solvers.estimation.predictor import Precision

# A climb is over once a step promises less than this gain in the log-density.
_SETTLED = {"rough": 3e-2, "fair": 1e-4, "fine": 1e-6}
# With a walk, they are only renewed where a step promises less than this.
_NEAR_A_PEAK = 3.0
# After this many steps, it has not converged.
_MOST_STEPS = {"rough": 100, "fair": 200, "fine": 500}
# A step that gains less than the first share of its promise shrinks the region, and one that gains
# more than the second widens it.
_KEPT_PROMISE = (0.25, 0.7)
# The factors by which it does so.
_SHRINK, _WIDEN = 0.3, 2.5
# No step changes a logarithm by more than this.
_LONGEST_IN_LOGARITHMS = 3.0
# A direction with under this share of the most information is flat, and is left alone.
_FLAT = 1e-14
# A climb that is stuck has not converged if moving one unknown still promises this much.
_STUCK = 0.1


def climb(
    posterior: Posterior,
    point: Point,
    precision: Precision,
    is_known: Callable[[Point], bool] | None = None,
) -> Point:
    """It stops early when time is up, or at a point that `is_known` to lead nowhere new."""
    if point.height == -np.inf:
        return point
    coordinates, settled, radius = posterior.coordinates, _SETTLED[precision], 1.0
    change, has_walks = np.inf, bool(coordinates.levels)
    with contextlib.suppress(Overdue):
        for _ in range(_MOST_STEPS[precision]):
            sizes = posterior.sizes(point.x, point.floors)
            gradient, information = posterior.slopes(point)
            gradient, information = gradient * sizes, information * sizes * sizes[:, None]
            room = (np.array(coordinates.box) - point.x) / sizes
            step = _step(gradient, information, room, radius)
            step /= max(np.abs(step[coordinates.is_log]).max(initial=0) / _LONGEST_IN_LOGARITHMS, 1)
            promise, length = step @ (gradient - information @ step / 2), np.linalg.norm(step)
            is_over = not promise > settled
            if not is_over:
                trial = posterior.moved(
                    point, _landing(point.x, step, sizes, room, posterior), precision
                )
                kept = (trial.height - point.height) / promise
                if kept < _KEPT_PROMISE[0]:
                    radius = _SHRINK * length
                elif kept > _KEPT_PROMISE[1]:
                    radius = max(radius, _WIDEN * length)
                if kept > 0:
                    point = posterior.linearised(trial, precision)
                elif promise > _rounding(posterior, point, precision):
                    continue
                is_over = not kept > 0
            if not has_walks or is_over or promise < _NEAR_A_PEAK or change == 0:
                point, change = posterior.settled(point)
            if is_over and change < settled:
                left = _left_to_gain(gradient, information, room)
                return point._replace(
                    has_converged=left < _STUCK + _rounding(posterior, point, precision)
                )
            if is_known is not None and is_known(point):
                break
    return point._replace(has_converged=False)


def _landing(x: Array, step: Array, sizes: Array, room: Array, posterior: Posterior) -> Array:
    """A step to a bound ends on it, whatever the rounding."""
    lower, upper = posterior.coordinates.box
    return np.where(step <= room[0], lower, np.where(step >= room[1], upper, x + step * sizes))


def _rounding(posterior: Posterior, point: Point, precision: Precision) -> float:
    """What the errors of a run can do to the height."""
    total = 0.0
    for each, dispersion in zip(posterior.of_data, point.dispersions, strict=False):
        means = point.means[each.rows]
        errors = posterior.predictor.accuracy(precision) * np.abs(means)
        slopes, weights = each.slopes(means, dispersion)
        total += float(np.linalg.norm(errors * slopes) + weights @ errors**2)
    return total


def _left_to_gain(gradient: Array, information: Array, room: Array) -> float:
    """The most that a move of one unknown promises."""
    curvatures = np.diag(information)
    steps = np.clip(gradient / (curvatures + TINY), *room.clip(-1, 1))
    return float(np.max(steps * (gradient - curvatures * steps / 2)))


def _step(gradient: Array, information: Array, room: Array, radius: float) -> Array:
    """Towards the top of the quadratic. An unknown that meets a bound stays, and the rest go on."""
    step = np.zeros(len(gradient))
    is_free = ~((room[0] >= 0) & (gradient <= 0) | (room[1] <= 0) & (gradient >= 0))
    while is_free.any():
        pull = (gradient - information @ (step * ~is_free))[is_free]
        way = np.zeros(len(step))
        way[is_free] = _within(pull, information[is_free][:, is_free], radius) - step[is_free]
        ends = np.where(way > 0, room[1], room[0])
        shares = np.where(way != 0, (ends - step) / way, np.inf)
        if not shares.min() < 1:
            return step + way
        first = shares.argmin()
        step += shares[first] * way
        step[first], is_free[first] = ends[first], False
    return step


def _within(gradient: Array, information: Array, radius: float) -> Array:
    """The top of the quadratic within a ball, by the iteration of Moré, "The Levenberg-Marquardt
    algorithm: implementation and theory". The radius is met to a tenth."""
    curvatures, directions = np.linalg.eigh(information)
    flat = _FLAT * curvatures[-1] + TINY
    pulls = gradient @ directions
    # A flat direction is followed only if it has a real slope, as under a prior.
    pulls = np.where((curvatures > flat) | (np.abs(pulls) > np.sqrt(flat)), pulls, 0.0)
    curvatures = np.maximum(curvatures, np.maximum(flat, _FLAT * np.abs(pulls) / radius))
    while (length := np.linalg.norm(step := pulls / curvatures)) > 1.1 * radius:
        shares = step / length
        curvatures = curvatures + (length / radius - 1) / (shares**2 @ (1 / curvatures))
    return directions @ step
