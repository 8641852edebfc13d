"""Observations that share one law of noise and one dispersion."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from transcribe.arrays import TINY, Array
from transcribe.solvers.estimation.noise import Levelled, Noise, Normal
from transcribe.solvers.estimation.observations import Observations

# The slope of a censored value's log-density is taken over this share of its deviation.
_STEP = 1e-3
# A search takes no scatter to be under this share of the data, since its runs are rough.
_ROUGH_SCATTER = 1e-3


class Scatter:
    """`rows` are its places among all the means. The `known` dispersion is None if that is
    estimated, `within` a range. `limits` has the lows and highs of censored values."""

    def __init__(
        self,
        noise: Noise,
        rows: Array,
        observed: Array,
        known: float | None,
        within: tuple[float, float] | None = None,
        limits: Array | None = None,
    ) -> None:
        self.noise, self.rows, self.observed, self.known = noise, rows, observed, known
        self.within = within or noise.dispersions(observed)
        self._limits = np.full((2, len(rows)), np.nan) if limits is None else limits
        self.is_censored = ~np.isnan(self._limits[0])
        self._has_limits = bool(self.is_censored.any())
        # The information about a mean of nothing is infinite. But counts of zero only show that
        # their means add up to less than about one.
        is_none = (observed == 0) & noise.is_positive
        self._least_informative = np.where(is_none, 1 / max(len(rows), 1), -np.inf)

    def log_densities(self, means: Array, dispersion: Any) -> Array:
        """Of its own `means`, which are on the last axis."""
        plain = self.noise.log_density(self.observed, means, dispersion)
        if not self._has_limits:
            return plain
        (under_low, over_low), (under_high, over_high) = (
            self.noise.tails(limit, means, dispersion) for limit in self._limits
        )
        # The difference of the smaller tails keeps its digits.
        chances = np.where(under_low < 0.5, under_high - under_low, over_low - over_high)
        return np.where(self.is_censored, np.log(np.maximum(chances, TINY)), plain)

    def residuals(self, means: Array, dispersion: float) -> Array:
        """That of a censored value is from the nearest that it could be."""
        nearest = np.where(self.is_censored, means.clip(*self._limits), self.observed)
        return self.noise.residuals(nearest, means, dispersion)

    def slopes(self, means: Array, dispersion: float) -> tuple[Array, Array]:
        """The log-densities' slopes in the means, and the information about each."""
        deviations = self.noise.deviations(means, dispersion)
        slopes = self.noise.residuals(self.observed, means, dispersion) / deviations
        plain = self.noise.deviations(np.maximum(means, self._least_informative), dispersion) ** -2
        if not self._has_limits:
            return slopes, plain
        step = _STEP * (np.minimum(deviations, means) if self.noise.is_positive else deviations)
        low, middle, high = self.log_densities(means + np.outer([-1, 0, 1], step), dispersion)
        own = (high - low) / (2 * step)
        # Where the log-density is straight, its slope still says how far the mean is from home.
        information = np.maximum((2 * middle - low - high) / step**2, own**2 / (1 - 2 * middle))
        is_censored = self.is_censored
        return np.where(is_censored, own, slopes), np.where(is_censored, information, plain)

    def likeliest(self, means: Array, leverages: Array | None = None) -> float:
        """The dispersion. With the `leverages`, it allows for what the estimates take up."""
        if self.known is not None:
            return self.known
        if isinstance(self.noise, Normal) and not self._has_limits:
            squares = np.sum(self.noise.residuals(self.observed, means, 1.0) ** 2)
            freedom = len(means) - (0 if leverages is None else leverages.sum())
            return max(float(np.sqrt(squares / max(freedom, TINY))), self.within[0])

        def loss(logarithm: float) -> float:
            total = self.log_densities(means, dispersion := np.exp(logarithm)).sum()
            if leverages is not None:
                total += leverages @ np.log(self.noise.deviations(means, dispersion))
            return -total

        return float(np.exp(minimize_scalar(loss, bounds=np.log(self.within)).x))

    def log_variance(self, dispersion: Any) -> Any:
        """Of a typical observation, but for a constant."""
        if isinstance(self.noise, Normal):
            return 2 * np.log(dispersion)
        return np.log1p(self._typical / dispersion)

    def dispersion_at(self, log_variance: Array) -> Array:
        if isinstance(self.noise, Normal):
            return np.exp(log_variance / 2)
        return self._typical / np.expm1(log_variance)

    @property
    def _typical(self) -> float:
        return float(np.exp(np.log1p(self.observed).mean()))


def scatters_of(seen: Observations) -> tuple[list[Scatter], list[int | None]]:
    """Over the values that are present, row by row. Also each column's place in that list."""
    present = seen.is_present
    columns, limits = np.nonzero(present)[1], np.array([seen.lows[present], seen.highs[present]])
    groups = np.array([-1 if x.is_common else n for n, x in enumerate(seen.noises)])
    kept, scatters = np.unique(groups[columns]).tolist(), []
    for group in kept:
        rows = np.flatnonzero(groups[columns] == group)
        noise, known, _ = seen.noises[columns[rows[0]]]
        scatters.append(
            Scatter(noise, rows, seen.values[present][rows], known, None, limits[:, rows])
        )
    return scatters, [kept.index(each) if each in kept else None for each in groups.tolist()]


def levelled(seen: Observations, scatters: list[Scatter]) -> Scatter:
    """All as one. Left to their own dispersions, a poor start would make some seem all noise."""
    present = seen.is_present
    observed, columns = seen.values[present], np.nonzero(present)[1]
    units, is_relative = np.ones(len(observed)), np.zeros(len(observed), dtype=bool)
    for each in scatters:
        is_relative[each.rows] = each.noise.is_positive
        if not each.noise.is_positive:
            units[each.rows] = np.sqrt(np.mean(each.observed**2)) or 1.0
    for column in np.unique(columns[is_relative]):
        own = observed[columns == column]
        units[columns == column] = own[own > 0].min(initial=np.inf) if own.any() else 1.0
    noise, limits = (
        Levelled(units, is_relative),
        np.array([seen.lows[present], seen.highs[present]]),
    )
    within = _ROUGH_SCATTER, noise.dispersions(observed)[1]
    return Scatter(noise, np.arange(len(observed)), observed, None, within, limits)
