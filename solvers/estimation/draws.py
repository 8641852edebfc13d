"""Draws of the unknowns and the dispersions, which follow the likelihood and the priors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.errors import AccuracyWarning
from transcribe.host import warn
from transcribe.solvers.estimation import tempering
from transcribe.solvers.estimation.bend import Bend
from transcribe.solvers.estimation.posterior import Point, Posterior
from transcribe.solvers.estimation.transport import Shape, Transport

# Quantiles are from a population of this many draws.
_POPULATION = 4096
# A few draws come from one of this many, if that leaves the second number for each and for each
# unknown.
_SMALL, _EACH = 512, 16
# A bend is shaped on this many draws, of which at least the second number must be within bounds.
_PILOTS, _FEWEST_PILOTS = 256, 60
# With more unknowns than this, its polynomials are long, and it takes twice as many.
_FEW_UNKNOWNS = 6
# That is done this often.
_BENDS = 4
# It is judged by the range of the log-weights between these quantiles.
_BULK = (0.15, 0.85)
# None is needed if that is under this.
_EVEN = 0.5
# Where runs are slow, a polynomial stands in for the model. It is checked on this many draws.
_CHECKED = 24
# It will do if its log-densities scatter about the true ones by less than this.
_FAITHFUL = 0.5
# If a straight one will not, a quadratic is fitted to this many runs for each of its terms.
_RUNS_A_TERM = 2
# That is done this often, each time where the last draws are.
_REFITS = 2
# It is not done for more terms than this.
_MOST_TERMS = 120
# No stand-in is more than e to this power from the fitted mean.
_WIDEST = 30


class Draws(NamedTuple):
    """A row for each draw."""

    xs: Array
    dispersions: Array

    def among(self, rows: Array) -> Draws:
        return Draws(self.xs[rows], self.dispersions[rows])


class _Trial(NamedTuple):
    unevenness: float
    shape: Shape
    means: Array

    def loss(self) -> float:
        return self.unevenness


class Sampler:
    """It keeps the populations from which sets of draws start."""

    def __init__(self, posterior: Posterior, peak: Point, is_flat: Array) -> None:
        self._posterior, self._peak = posterior, peak
        self._transport = Transport(posterior, peak, is_flat)
        self._curvatures: Array | None = None
        self._doubt, self._populations = "", dict[int, Array]()

    def _drawn(self, count: int) -> Array:
        generator, size = np.random.default_rng(0), self._transport.size
        for attempt in range(_REFITS + 1):
            self._lay_along_the_ridge(generator)
            z, has_spread = tempering.draw(self._weigh, size, count, generator)
            self._doubt = "" if has_spread else "they had not spread over all that the data allow"
            if self._posterior.predictor.conduct.is_lost:
                self._doubt = "a pickled fit lacks its policy, so the model is taken to be linear"
                break
            if self._posterior.predictor.is_quick or self._is_faithful(z, attempt < _REFITS):
                break
            self._doubt = "the model is too slow to run for each, and too curved for a polynomial"
            if self._curvatures is None:
                break
        return z

    def _lay_along_the_ridge(self, generator: np.random.Generator) -> None:
        """The transport gets the shape whose weights are the most even. First come logarithms,
        which straighten a product, and then a bend."""
        peak, transport = self._peak, self._transport
        z = tempering.sobol_normals(
            _PILOTS * (1 + (transport.size > _FEW_UNKNOWNS)), transport.size, generator
        )
        steps, _, extra = transport.straight(z)
        is_kept, transport.shape = transport.is_inside(peak.x + steps) & np.isfinite(extra), Shape()
        if is_kept.sum() < _FEWEST_PILOTS:
            return
        z, steps = z[is_kept], steps[is_kept]

        def tried(shape: Shape) -> _Trial:
            transport.shape = shape
            weights, means = self._weighed(z)
            return _Trial(float(np.ptp(np.quantile(weights.clip(-1e100), _BULK))), shape, means)

        best = latest = tried(Shape())
        if best.unevenness > _EVEN and transport.may_stretch.any():
            best = latest = min(best, tried(Shape(is_stretched=True)), key=_Trial.loss)
        bend = Bend(steps, self._posterior.sizes(peak.x, peak.floors))
        for _ in range(_BENDS):
            if best.unevenness > _EVEN:
                bend = bend.learnt(steps, *self._corrections(steps, latest.means))
                latest = tried(latest.shape._replace(bend=bend))
                best = min(best, latest, key=_Trial.loss)
        transport.shape = best.shape

    def _corrections(self, steps: Array, means: Array) -> tuple[Array, Array]:
        """What would give each step the means that it has in the linear model; and a weight for
        each, since a draw that is far off the ridge would otherwise shape the bend alone."""
        posterior, peak = self._posterior, self._peak
        changes, own = means - peak.means, np.flatnonzero(posterior.is_positive)
        changes[:, own] = peak.means[own] * np.log(means[:, own] / peak.means[own])
        information = posterior.information(peak)
        misses = (steps @ peak.jacobian.T - changes) * information
        corrections = misses @ peak.jacobian @ self._transport.covariance
        sizes = (corrections @ peak.jacobian.T) ** 2 @ information
        typical = np.median(sizes[np.isfinite(sizes)]) if np.isfinite(sizes).any() else np.nan
        return finite(corrections), finite((1 + sizes / typical) ** -0.5)

    def population(self) -> Draws:
        return Draws(*self._transport(self._warned(_POPULATION))[:2])

    def fresh(self, count: int, generator: np.random.Generator) -> Draws:
        """Some of the population, moved on until they are new draws."""
        is_few = count * _EACH <= _SMALL and self._transport.size * _EACH <= _SMALL
        population = self._warned(_SMALL if is_few else _POPULATION)
        z = population[np.resize(generator.permutation(len(population)), count)]
        mover = tempering.Mover(self._weigh, generator)
        return Draws(
            *self._transport(mover.moved(z, self._weigh(z), 1.0, False, population)[0])[:2]
        )

    def _warned(self, count: int) -> Array:
        if count not in self._populations:
            self._populations[count] = self._drawn(count)
        if self._doubt:
            warn(
                f"The draws are only approximate: {self._doubt}. Narrower bounds or priors= help.",
                AccuracyWarning,
            )
        return self._populations[count]

    def _weigh(self, z: Array) -> Array:
        return self._weighed(z)[0]

    def _weighed(self, z: Array) -> tuple[Array, Array]:
        """The log-weights, and the means."""
        xs, dispersions, weights = self._transport(z)
        means = np.full((len(z), len(self._peak.means)), np.nan)
        if len(inside := np.flatnonzero(np.isfinite(weights))):
            means[inside] = self.means(xs[inside])
            weights[inside] += self._posterior.heights(
                xs[inside], means[inside], dispersions[inside]
            )
        return weights + np.sum(z**2, axis=1) / 2, means

    def means(self, xs: Array) -> Array:
        """The model's own if it is quick, and else those of its stand-in."""
        posterior = self._posterior
        if posterior.predictor.is_quick:
            return posterior.means(xs, "fair")
        changes, means = self._straight(xs), self._peak.means[: posterior.count]
        if self._curvatures is not None:
            changes += self._terms(xs) @ self._curvatures
        grown = means * np.exp(changes.clip(-_WIDEST, _WIDEST))
        return posterior.completed(xs, np.where(posterior.is_positive, grown, means + changes))

    def _straight(self, xs: Array) -> Array:
        """The changes of the means, or of the logarithms of those that are positive."""
        posterior, peak = self._posterior, self._peak
        units = np.where(posterior.is_positive, peak.means[: posterior.count], 1.0)
        return (xs - peak.x) @ peak.jacobian[: posterior.count].T / units

    def _terms(self, xs: Array) -> Array:
        steps = (xs - self._peak.x) / self._posterior.sizes(self._peak.x, self._peak.floors)
        first, second = np.triu_indices(steps.shape[1])
        return steps[:, first] * steps[:, second]

    def _is_faithful(self, z: Array, may_refit: bool) -> bool:
        """If the stand-in is not, it learns from the runs that show so."""
        posterior, size = self._posterior, len(self._peak.x)
        terms, order = size * (size + 1) // 2, np.random.default_rng(0).permutation(len(z))
        xs, dispersions, _ = self._transport(z[order[: max(_CHECKED, _RUNS_A_TERM * terms)]])
        true = posterior.means(xs[:_CHECKED], "fair")
        heights = [
            posterior.heights(xs[:_CHECKED], each, dispersions[:_CHECKED])
            for each in (true, self.means(xs[:_CHECKED]))
        ]
        if np.std(heights[0] - heights[1]) < _FAITHFUL:
            return True
        if may_refit and terms <= _MOST_TERMS:
            true = np.vstack([true, *[posterior.means(x[None], "fair") for x in xs[_CHECKED:]]])
            true, means = true[:, : posterior.count], self._peak.means[: posterior.count]
            changes = np.where(posterior.is_positive, np.log(true / means), true - means)
            is_known = np.isfinite(changes).all(axis=1)
            misses = (changes - self._straight(xs))[is_known]
            self._curvatures = np.linalg.lstsq(self._terms(xs[is_known]), misses, rcond=None)[0]
        return False
