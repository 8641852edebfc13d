"""How likely the observations are under some estimates, and the most likely near a start."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from transcribe.arrays import TINY, Array
from transcribe.errors import ModelError, SolveError
from transcribe.modelling.case import Bounds, Case
from transcribe.modelling.model import Model
from transcribe.results.solution import Solution
from transcribe.solvers.studies.noise import Noise
from transcribe.solvers.studies.observations import Observations
from transcribe.solvers.studies.options import is_near

# The share of an estimate's size by which it is moved to take a derivative.
_STEP = 1e-4
# A mean that must be positive is at least this share of its column's largest observation.
_LEAST_MEAN = 1e-30
# Estimates and dispersions are found in turn, until the log-likelihood gains less than this.
_SETTLED = 1e-5
# The same along a profile, where only the height is needed.
_ROUGHLY = 3e-3
# After this many turns, the search has not converged.
_MOST_TURNS = 30
# A column has a dispersion of its own only if each has this many observations more than there are
# estimates. With fewer, one of them could be fitted exactly and be taken for free of noise.
_SPARE = 3
# The means of this many earlier estimates are kept, since a search returns to them.
_KEPT = 2


class Peak(NamedTuple):
    """`pull` has the sign of the way in which the likelihood falls."""

    estimates: Array
    dispersion: Array
    log_likelihood: float
    pull: Array
    has_converged: bool


class Likelihood:
    """Means and dispersions have an entry for each observation that is present."""

    def __init__(
        self,
        model: Model,
        places: Array,
        bounds: Bounds,
        observations: Observations,
        noise: Noise,
        run: Callable[[Case, Solution | None, bool, float], Solution],
    ) -> None:
        self.model, self.places, self.bounds = model, places, bounds
        self.observations, self.noise, self._run = observations, noise, run
        present = observations.is_present
        self.observed, self.columns = observations.values[present], np.nonzero(present)[1]
        is_pooled = (
            noise.is_common
            or np.unique(self.columns, return_counts=True)[1].min() < len(places) + _SPARE
        )
        self._groups = self.columns * (not is_pooled)
        largest = np.abs(np.nan_to_num(observations.values)).max(axis=0)[self.columns]
        self._least = (
            _LEAST_MEAN * np.where(largest > 0, largest, 1) if noise.is_positive else -np.inf
        )
        self._latest: Solution | None = None
        self._from_scratch = model.declared_parameters
        self._known_means: dict[bytes, Array] = {}
        self.failure: Exception | None = None

    def solution(
        self, estimates: Array, same_mesh: bool = False, until: float = np.inf
    ) -> Solution:
        values = self.model.declared_parameters.copy()
        values[self.places] = estimates
        guess = self._latest if same_mesh or is_near(values, self._from_scratch) else None
        solution = self._run(Case(self.model, values), guess, same_mesh, until)
        self._latest = self._latest if same_mesh else solution
        self._from_scratch = values if guess is None else self._from_scratch
        return solution

    def means(self, estimates: Array, same_mesh: bool = False) -> Array:
        """NaN where the model cannot be solved."""
        if not same_mesh and (key := estimates.tobytes()) in self._known_means:
            return self._known_means[key]
        try:
            table = self.observations.modelled(
                self.solution(estimates, same_mesh, self.observations.until)
            )
            means = np.maximum(table[self.observations.is_present], self._least)
        except (SolveError, ModelError) as error:
            self.failure, means = error, np.full(len(self.observed), np.nan)
        if not same_mesh:
            self._known_means = dict(list(self._known_means.items())[-_KEPT:]) | {key: means}
        return means

    def sizes(self, estimates: Array) -> Array:
        width = self.bounds.upper - self.bounds.lower
        declared = np.abs(self.model.declared_parameters[self.places])
        floor = 1e-2 * np.minimum(width, np.where(declared > 0, declared, 1.0))
        return np.maximum(np.abs(estimates), floor)

    def jacobian(
        self, estimates: Array, chosen: Any = slice(None), is_rough: bool = False
    ) -> Array:
        """Of the means. On one mesh, so that a change of mesh is not taken for an effect."""
        columns, middle = [], self.means(estimates)
        for step in np.diag(_STEP * self.sizes(estimates))[chosen]:
            above, below = self.bounds.clip(estimates + step), self.bounds.clip(estimates - step)
            is_forward = is_rough and np.any(above != estimates)
            below, base = (estimates, middle) if is_forward else (below, self.means(below, True))
            columns.append(np.nan_to_num((self.means(above, True) - base) / np.sum(above - below)))
        return np.column_stack(columns)

    def at(self, estimates: Array) -> Peak:
        """With the dispersions that suit these estimates best."""
        means, dispersion = self.means(estimates), np.ones(len(self.observed))
        if np.isnan(means).any():
            return Peak(estimates, dispersion, -np.inf, 0 * estimates, False)
        for group in np.unique(self._groups):
            own = self._groups == group
            dispersion[own] = self.noise.dispersion(self.observed[own], means[own])
        value = self.noise.log_likelihood(self.observed, means, dispersion)
        return Peak(estimates, dispersion, value, 0 * estimates, True)

    def climb(
        self, start: Array, fixed: int | None = None, dispersion: Array | None = None
    ) -> Peak:
        """To the nearest peak, with one estimate perhaps `fixed`."""
        found, is_free = self.at(start), np.arange(len(start)) != fixed
        if not is_free.any() or not np.isfinite(found.log_likelihood):
            return found
        if dispersion is None:
            # A poor start would make the data seem all noise.
            dispersion = np.full(len(self.observed), self.noise.first_dispersion)
        is_one_turn = not self.noise.is_estimated or (
            self.noise.is_gaussian and not np.ptp(self._groups)
        )
        # A profile needs only the height, and starts from a neighbour's peak.
        is_rough = fixed is not None
        before, settled = (found.log_likelihood, _ROUGHLY) if is_rough else (-np.inf, _SETTLED)
        for _ in range(_MOST_TURNS):
            found = self._descend(found.estimates, is_free, dispersion, is_rough)
            if is_one_turn or found.log_likelihood - before < settled:
                return found
            before, dispersion = found.log_likelihood, found.dispersion
        return found._replace(has_converged=False)

    def _descend(self, start: Array, is_free: Array, dispersion: Array, is_rough: bool) -> Peak:
        sizes, noise, observed = self.sizes(start)[is_free], self.noise, self.observed
        typical = np.maximum(observed, self._least)
        scale = (
            np.linalg.norm(observed / noise.deviations(typical, dispersion)) + TINY
            if observed.any()
            else 1.0
        )

        def estimates(z: Array) -> Array:
            values = start.copy()
            values[is_free] = z * sizes
            return self.bounds.clip(values)

        def jacobian(z: Array) -> Array:
            slopes = noise.slopes(observed, self.means(estimates(z)), dispersion)
            return slopes[:, None] * self.jacobian(estimates(z), is_free, is_rough) * sizes / scale

        found = least_squares(
            lambda z: noise.residuals(observed, self.means(estimates(z)), dispersion) / scale,
            start[is_free] / sizes,
            jacobian,
            bounds=[side[is_free] / sizes for side in self.bounds],
            ftol=1e-4 if is_rough else 1e-9,
            xtol=1e-7,
            gtol=1e-13,
        )
        pull = np.zeros(len(start))
        pull[is_free] = found.grad
        return self.at(estimates(found.x))._replace(pull=pull, has_converged=bool(found.success))
