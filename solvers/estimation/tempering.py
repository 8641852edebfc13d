"""Draws from a density that is a standard normal one times a weight, by sequential Monte Carlo.

Where the weights are even, that is importance sampling on Sobol's points. Otherwise the weight is
brought in by stages, as in Del Moral, Doucet and Jasra, "Sequential Monte Carlo samplers". Each
stage moves all the draws at once, so the model can run them together.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, softmax

from transcribe.arrays import Array
from transcribe.errors import ModelError

# From rows of z to the logarithms of their weights.
Weigh = Callable[[Array], Array]

# At most this many draws go through the stages.
_MOVED = 1024
# A stage keeps an effective share of the draws of at least this.
_EFFECTIVE = 0.5
# One stage is enough if it keeps this share.
_EVEN = 0.6
# A move's length is tuned so that about this share is accepted.
_ACCEPTED = 0.3
# The draws are moved until their correlation with where they were should be under this; or under
# the second number, after the last stage.
_FORGOTTEN = (0.5, 0.01)
# They have not spread if in the end it is still over this.
_REMEMBERED = 0.3
# A stage has at most this many moves, or the second number if it is the last.
_MOST_MOVES = (20, 100)
# After this many stages the rest of the weight comes at once.
_MOST_STAGES = 15
# Moves are tailored to Student's law with this many degrees of freedom, so they reach long tails.
_FREEDOM = 8


def sobol_normals(count: int, size: int, generator: np.random.Generator) -> Array:
    from scipy.stats import qmc

    points = qmc.Sobol(size, rng=generator).random_base2(int(np.ceil(np.log2(count))))
    return ndtri(points[:count].clip(1e-12, 1 - 1e-12))


def draw(weigh: Weigh, size: int, count: int, generator: np.random.Generator) -> tuple[Array, bool]:
    """Draws of equal weight, and whether the moves had time to spread them out. There are `count`
    of them, or fewer if they need stages."""
    every = sobol_normals(count, size, generator)
    z, weights = every[:_MOVED], weigh(every[:_MOVED])
    if _effective(weights) > _EVEN * len(z):
        all_weights = np.append(weights, weigh(every[_MOVED:]) if count > _MOVED else [])
        if _effective(all_weights) > _EFFECTIVE * count:
            return every[_resampled(all_weights, generator)], True
    if (is_alive := np.isfinite(weights)).sum() <= size:
        raise ModelError(
            "Hardly any draw falls within the bounds: the data say too little. Estimate fewer "
            "parameters, or give priors=."
        )
    mover, power = Mover(weigh, generator), 0.0
    for stage in range(_MOST_STAGES):
        rise, needed = 1 - power, _EFFECTIVE * is_alive.sum()
        if _effective(rise * weights) < needed and stage < _MOST_STAGES - 1:
            rise = np.exp(brentq(_shortfall, -700, np.log(rise), (weights, needed), xtol=1e-2))
        is_last, power = bool(rise == 1 - power), power + rise
        kept = _resampled(rise * weights, generator)
        z, weights, is_alive = z[kept], weights[kept], is_alive[kept] | True
        z, weights, has_spread = mover.moved(z, weights, power, is_last)
        if is_last:
            break
    return z, has_spread and stage < _MOST_STAGES - 1


def _shortfall(logarithm: float, weights: Array, needed: float) -> float:
    return _effective(np.exp(logarithm) * weights) - needed


def _effective(weights: Array) -> float:
    return float(1 / np.sum(softmax(weights) ** 2)) if np.isfinite(weights).any() else 0.0


def _resampled(weights: Array, generator: np.random.Generator) -> Array:
    """Systematically, so that even weights keep every draw once."""
    marks = (np.arange(len(weights)) + generator.random()) / len(weights)
    totals = softmax(weights).cumsum()
    return (totals / totals[-1]).searchsorted(marks)


class Mover:
    """Metropolis moves of the Crank-Nicolson kind, after Grumitt, Karamanis and Seljak, "Sequential
    Kalman tuning of the t-preconditioned Crank-Nicolson algorithm". At their longest they forget
    where they came from, and their acceptance does not fall with the number of unknowns."""

    def __init__(self, weigh: Weigh, generator: np.random.Generator) -> None:
        self._weigh, self._generator, self._length = weigh, generator, 0.7

    def moved(
        self, z: Array, weights: Array, power: float, is_last: bool, like: Array | None = None
    ) -> tuple[Array, Array, bool]:
        """With their weights, and whether they have forgotten where they were. The moves have the
        shape of the draws `like`, or else of these."""
        first, generator, (count, size) = z, self._generator, z.shape
        expected = 1.0
        for _ in range(_MOST_MOVES[is_last]):
            centre, root = _shape(z if like is None else like)
            white = np.linalg.solve(root, (z - centre).T).T
            scales = (_FREEDOM + np.sum(white**2, axis=1)) / generator.chisquare(
                _FREEDOM + size, count
            )
            kicks = np.sqrt(scales)[:, None] * generator.normal(size=z.shape)
            ahead = np.sqrt(1 - self._length**2) * white + self._length * kicks
            tried = centre + ahead @ root.T
            own = self._weigh(tried)
            odds = power * (own - weights) + _surplus(tried, ahead) - _surplus(z, white)
            is_taken = np.log(generator.random(count)) < odds
            z, weights = np.where(is_taken[:, None], tried, z), np.where(is_taken, own, weights)
            self._length = min(self._length * np.exp(2 * (is_taken.mean() - _ACCEPTED)), 1.0)
            expected *= max(1 - np.mean((ahead - white) ** 2 * is_taken[:, None]) / 2, 0.0)
            found = 1 - np.mean(np.linalg.solve(root, (z - first).T) ** 2) / 2
            if expected < _FORGOTTEN[is_last] and (found < _REMEMBERED or not is_last):
                return z, weights, True
        return z, weights, bool(found < _REMEMBERED)


def _shape(z: Array) -> tuple[Array, Array]:
    """The mean, and a root of the covariance. With many unknowns, chance correlations are
    damped."""
    covariance = np.atleast_2d(np.cov(z.T))
    share = min((z.shape[1] / len(z)) ** 2 * 100, 0.5)
    damped = (1 - share) * covariance + (share + 1e-12) * np.diag(np.diag(covariance))
    return z.mean(axis=0), np.linalg.cholesky(damped)


def _surplus(z: Array, white: Array) -> Array:
    """The standard normal log-density, less that of the law that the moves keep."""
    student = -(_FREEDOM + z.shape[1]) / 2 * np.log1p(np.sum(white**2, axis=1) / _FREEDOM)
    return -np.sum(z**2, axis=1) / 2 - student
