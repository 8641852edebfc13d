"""A map from standard normal numbers to the unknowns and the dispersions.

If the model is linear and its noise normal, the map gives the posterior exactly. Otherwise it is
where the sampler starts. Each estimated dispersion comes first, and sets the scale of the unknowns.
That takes the funnel out of a walk whose steps may be small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from transcribe.arrays import TINY, Array, finite
from transcribe.modelling.case import Bounds
from transcribe.solvers.estimation.bend import Bend
from transcribe.solvers.estimation.posterior import RIDGE, Point, Posterior, inverse

# A dispersion's law is tabulated at this many points.
_GRID = 120
# The table is narrowed to where the law lies at most this often.
_ZOOMS = 3
# It is followed until its log-density has fallen by this.
_DEPTH = 14.0
# Each is tabulated with the others at their medians, which takes this many sweeps.
_SWEEPS = 2
# Bounds count as a normal prior whose variance is this share of their squared width.
_BOX_VARIANCE = 1 / 6
# An estimate may move in its logarithm unless its error is above this share of it.
_WIDEST_STRETCH = 2.0
# Matrices are factorised in blocks with about this many entries.
_BLOCK = 2_000_000


class Shape(NamedTuple):
    """What is done to the steps of the linear model: a `bend`; and if it `is_stretched`, what must
    be positive then moves in its logarithm."""

    is_stretched: bool = False
    bend: Bend | None = None


class Transport:
    """`box` has the bounds of the draws. Where a flat direction has none, they stay within reach
    of the peak. z has a number for each estimated dispersion, and then for each unknown."""

    def __init__(self, posterior: Posterior, peak: Point, is_flat: Array) -> None:
        self._posterior, self._peak, coordinates = posterior, peak, posterior.coordinates
        self.box = Bounds(*np.where(is_flat, coordinates.reach(peak.x), coordinates.box))
        self._free = [n for n, each in enumerate(posterior.scatters) if each.known is None]
        self._scatters = [posterior.scatters[number] for number in self._free]
        self.shape = Shape()
        self.size = len(self._free) + coordinates.size
        gradients, informations = map(np.array, zip(*posterior.parts(peak), strict=True))
        self._gradients, self._informations = gradients[self._free], informations[self._free]
        self._gradient, self._information = (
            np.delete(each, self._free, axis=0).sum(axis=0) for each in (gradients, informations)
        )
        self._keep_inside(gradients.sum(axis=0), informations.sum(axis=0))
        errors = np.sqrt(np.diag(self.covariance))
        self.may_stretch = (coordinates.bounds.lower == 0) & (errors < _WIDEST_STRETCH * peak.x)
        # With no prior, a value is equally likely anywhere, or its logarithm is if bounds are wide.
        self._tilts = coordinates.is_log & ~coordinates.is_wide
        self._tilts &= ~np.isin(coordinates.owners, list(coordinates.wanted.walks))
        self._tilts[list(coordinates.priors)] = coordinates.is_log[list(coordinates.priors)]
        self._centre = np.array(
            [
                x.log_variance(peak.dispersions[n])
                for n, x in zip(self._free, self._scatters, strict=True)
            ]
        )
        self._tables, medians = (
            [(self._centre, self._centre)] * len(self._free),
            self._centre.copy(),
        )
        for number in [*range(len(self._free))] * min(len(self._free), _SWEEPS):
            self._tables[number] = self._tabulated(number, medians)
            medians[number] = np.interp(0, *self._tables[number])

    def _keep_inside(self, gradient: Array, information: Array) -> None:
        """Most draws should fall within the bounds, even if the peak is pressed against one."""
        (lower, upper), x = self.box, self._peak.x
        weights = 1 / (_BOX_VARIANCE * (upper - lower) ** 2)
        inwards = 1.0 * (x == lower) - (x == upper)
        weights_in = weights + (inwards * gradient) ** 2
        self.covariance = inverse(information + np.diag(weights_in))
        errors = np.sqrt(np.diag(self.covariance))
        self._information += np.diag(weights_in)
        self._gradient += np.where(weights > 0, weights * ((lower + upper) / 2 - x), 0.0)
        self._gradient += np.where(inwards != 0, inwards / errors - gradient, 0.0)

    def __call__(self, z: Array) -> tuple[Array, Array, Array]:
        """For each row: x, all the dispersions, and what to add to the posterior's height for the
        log-density of z."""
        steps, variances, extra = self.straight(z)
        x, (is_stretched, bend) = self._peak.x, self.shape
        xs = x + (steps := bend(steps) if bend else steps)
        if is_stretched:
            growth = steps[:, own := self.may_stretch] / x[own]
            xs[:, own], extra = x[own] * np.exp(growth), extra + growth.sum(axis=1)
        extra = np.where(self.is_inside(xs), extra + xs @ self._tilts, -np.inf)
        return xs, self._dispersions(variances), extra

    def is_inside(self, xs: Array) -> Array:
        return np.all((xs >= self.box.lower) & (xs <= self.box.upper), axis=1)

    def straight(self, z: Array) -> tuple[Array, Array, Array]:
        """The steps from the peak before they get their `shape`, the log-variances, and their part
        of what is added to the height."""
        count, extra = len(self._free), np.zeros(len(z))
        variances = np.empty((len(z), count))
        for number, (marks, values) in enumerate(self._tables):
            own = z[:, number]
            variances[:, number] = np.interp(own, marks, values)
            slopes = (np.diff(values) / np.diff(marks))[marks[1:-1].searchsorted(own)]
            extra += np.where((own > marks[0]) & (own < marks[-1]), np.log(slopes), -np.inf)
        steps, volumes, _ = self._given(variances, z[:, count:])
        return steps, variances, extra + volumes + self._log_prior(variances)

    def _dispersions(self, variances: Array) -> Array:
        found = np.tile(self._peak.dispersions, (len(variances), 1))
        for number, each, own in zip(self._free, self._scatters, variances.T, strict=True):
            found[:, number] = each.dispersion_at(own)
        return found

    def _log_prior(self, variances: Array) -> Array:
        """Flat in each logarithm, which gives Student's law. But beside a walk the data never rule
        out a dispersion of nothing, so then it is flat in each standard deviation."""
        return variances.sum(axis=1) / 2 * bool(self._posterior.coordinates.levels)

    def _given(self, variances: Array, z: Array) -> tuple[Array, Array, Array]:
        """In the linearised model with these log-variances: the step from the peak that z stands
        for, the logarithm of the map's volume, and the height gained at the best step."""
        size, found = len(self._gradient), []
        blocks = -(-len(z) * size**2 // _BLOCK) if self._free else 1
        for rows in np.array_split(np.arange(len(z)), min(blocks, len(z))):
            factors = np.exp(self._centre - variances[rows if self._free else rows[:1]])
            information = self._information + np.tensordot(factors, self._informations, 1)
            units = np.sqrt(np.diagonal(information, 0, 1, 2)) + TINY**0.25
            scaled = information / units[:, None] / units[..., None] + RIDGE / 100 * np.eye(size)
            inverses = np.linalg.inv(roots := np.linalg.cholesky(scaled)) / units[:, None]
            pulls = (inverses @ (self._gradient + factors @ self._gradients)[..., None])[..., 0]
            steps = ((pulls + z[rows])[:, None] @ inverses)[:, 0]
            volumes = -np.log(np.diagonal(roots, 0, 1, 2) * units).sum(axis=1)
            found.append((steps, volumes + 0 * rows, np.sum(pulls**2, axis=1) / 2 + 0 * rows))
        steps, volumes, gains = map(np.concatenate, zip(*found, strict=True))
        return steps, volumes, gains

    def _at_the_peak(self, number: int, variances: Array) -> Array:
        """A scatter's log-likelihood for each of its log-variances, with the means of the peak."""
        scatter = self._scatters[number]
        means = self._peak.means[scatter.rows]
        if not self._posterior.coordinates.levels:
            return scatter.log_densities(means, scatter.dispersion_at(variances)[:, None]).sum(
                axis=1
            )
        # A walk wins back nearly all that a small noise loses here. Both must then be in the same
        # normal approximation, or their difference has a false peak where the noise is nothing.
        slopes, weights = scatter.slopes(means, self._peak.dispersions[self._free[number]])
        squares = finite(slopes**2 / weights).sum() * np.exp(self._centre[number] - variances)
        return -(squares + np.sum(~scatter.is_censored) * variances) / 2

    def _tabulated(self, number: int, others: Array) -> tuple[Array, Array]:
        """Normal scores, and the log-variances that have them while the `others` stay."""
        scatter = self._scatters[number]
        ends = np.sort(scatter.log_variance(np.array(scatter.within)))
        for _ in range(_ZOOMS):
            grid, variances = np.linspace(ends[0], ends[1], _GRID), np.tile(others, (_GRID, 1))
            variances[:, number] = grid
            _, volumes, gains = self._given(variances, np.zeros((_GRID, len(self._gradient))))
            heights = self._at_the_peak(number, grid)
            heights = np.nan_to_num(
                heights + volumes + gains + self._log_prior(variances), nan=-np.inf
            )
            kept = np.flatnonzero(heights > heights.max() - _DEPTH)
            ends = grid[np.clip([kept[0] - 1, kept[-1] + 1], 0, _GRID - 1)]
            if len(kept) > _GRID / 3:
                break
        densities = np.exp(np.maximum(heights - heights.max(), -_DEPTH))
        shares = np.append(0, np.cumsum(densities[1:] + densities[:-1]))
        return ndtri(np.clip(shares / shares[-1], 1e-12, 1 - 1e-12)), grid
