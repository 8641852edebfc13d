"""How observations scatter about the model's values, which are called means here.

A `dispersion` is a standard deviation, or a negative binomial's size. All arguments broadcast.
"""

from __future__ import annotations

import abc
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from transcribe.arrays import Array
from transcribe.errors import ModelError, unknown_name
from transcribe.modelling.values import as_positive

# A negative binomial's size is sought in this range. At its top, the counts are Poisson's.
_SIZES = (1e-3, 1e8)
# Simulations are good to about this share, so no scatter is taken to be less.
_LEAST_SCATTER = 1e-9
# Nor is one taken to be more than this many times the data.
_MOST_SCATTER = 1e3
# Beyond this mean NumPy cannot draw a count, and its scatter no longer shows.
_LARGEST_COUNT = 1e18


class Noise(abc.ABC):
    """Its means must be above zero if it `is_positive`."""

    name: str
    has_dispersion = is_positive = True

    def is_possible(self, observed: Array) -> Array:
        return observed >= 0

    @abc.abstractmethod
    def log_density(self, observed: Array, means: Array, dispersion: Any) -> Array: ...

    @abc.abstractmethod
    def deviations(self, means: Array, dispersion: Any) -> Array:
        """One over the root of the Fisher information about each mean."""

    def residuals(self, observed: Array, means: Array, dispersion: Any) -> Array:
        """With mean zero and variance one. Over the `deviations`, they are the log-density's slope
        in the means."""
        return (observed - means) / self.deviations(means, dispersion)

    @abc.abstractmethod
    def tails(self, limits: Array, means: Array, dispersion: Any) -> tuple[Array, Array]:
        """The chances of a value up to each limit, and of one above it."""

    @abc.abstractmethod
    def dispersions(self, observed: Array) -> tuple[float, float]:
        """The range in which one is sought."""

    @abc.abstractmethod
    def draw(self, generator: np.random.Generator, means: Array, dispersion: Any) -> Array: ...


class Normal(Noise):
    name, is_positive = "normal", False

    def scaled(self, values: Array) -> Array:
        """On the scale where the noise is normal."""
        return values

    def is_possible(self, observed: Array) -> Array:
        return np.isfinite(observed)

    def log_density(self, observed: Array, means: Array, dispersion: Any) -> Array:
        squares = self.residuals(observed, means, dispersion) ** 2
        return -(squares + np.log(2 * np.pi)) / 2 - np.log(self.deviations(observed, dispersion))

    def deviations(self, means: Array, dispersion: Any) -> Array:
        return dispersion * np.ones_like(means)

    def residuals(self, observed: Array, means: Array, dispersion: Any) -> Array:
        return (self.scaled(observed) - self.scaled(means)) / dispersion

    def tails(self, limits: Array, means: Array, dispersion: Any) -> tuple[Array, Array]:
        residuals = self.residuals(limits, means, dispersion)
        return special.ndtr(residuals), special.ndtr(-residuals)

    def dispersions(self, observed: Array) -> tuple[float, float]:
        size = np.abs(observed / self.deviations(observed, 1.0)).max(initial=0.0) or 1.0
        return _LEAST_SCATTER * size, _MOST_SCATTER * size

    def draw(self, generator: np.random.Generator, means: Array, dispersion: Any) -> Array:
        return generator.normal(means, dispersion)


class LogNormal(Normal):
    """The model gives the median."""

    name, is_positive = "lognormal", True

    def scaled(self, values: Array) -> Array:
        return np.log(np.maximum(values, 0))

    def is_possible(self, observed: Array) -> Array:
        return observed > 0

    def deviations(self, means: Array, dispersion: Any) -> Array:
        return means * dispersion

    def draw(self, generator: np.random.Generator, means: Array, dispersion: Any) -> Array:
        return generator.lognormal(np.log(means), dispersion)


class Levelled(Normal):
    """What a search starts with. Each observation counts in its own of the `units`, and where it
    `is_relative`, in logarithms above that unit. Growth is then a straight line, so a start far
    from the data still points towards them."""

    def __init__(self, units: Array, is_relative: Array) -> None:
        self._units, self._is_relative = units, is_relative

    def scaled(self, values: Array) -> Array:
        return np.where(self._is_relative, np.arcsinh(values / self._units), values / self._units)

    def deviations(self, means: Array, dispersion: Any) -> Array:
        return dispersion * np.hypot(self._units, self._is_relative * means)


class Poisson(Noise):
    """Counts need not be whole, as one that was withheld and halved is not."""

    name, has_dispersion = "poisson", False

    def log_density(self, observed: Array, means: Array, dispersion: Any) -> Array:
        return observed * np.log(means) - means - special.gammaln(observed + 1)

    def deviations(self, means: Array, dispersion: Any) -> Array:
        return np.sqrt(means + means**2 / dispersion)

    def tails(self, limits: Array, means: Array, dispersion: Any) -> tuple[Array, Array]:
        below, above = self._tails(np.floor(limits).clip(0, _LARGEST_COUNT), means, dispersion)
        is_inside, is_top = (limits >= 0) & (limits < np.inf), 1.0 * (limits > 0)
        return np.where(is_inside, below, is_top), np.where(is_inside, above, 1 - is_top)

    def _tails(self, counts: Array, means: Array, dispersion: Any) -> tuple[Array, Array]:
        return special.pdtr(counts, means), special.pdtrc(counts, means)

    def dispersions(self, observed: Array) -> tuple[float, float]:
        return _SIZES

    def draw(self, generator: np.random.Generator, means: Array, dispersion: Any) -> Array:
        is_countable = means < _LARGEST_COUNT
        return np.where(is_countable, generator.poisson(np.where(is_countable, means, 0)), means)


class NegativeBinomial(Poisson):
    """With size k, the variance is mean + mean²/k."""

    name, has_dispersion = "negative-binomial", True

    def log_density(self, observed: Array, means: Array, dispersion: Any) -> Array:
        ways = -special.betaln(dispersion, observed + 1) - np.log(dispersion + observed)
        odds = means / dispersion
        return ways - observed * np.log1p(1 / odds) - dispersion * np.log1p(odds)

    def _tails(self, counts: Array, means: Array, dispersion: Any) -> tuple[Array, Array]:
        arguments = counts + 1, dispersion, means / (means + dispersion)
        return special.betaincc(*arguments), special.betainc(*arguments)

    def draw(self, generator: np.random.Generator, means: Array, dispersion: Any) -> Array:
        return super().draw(generator, generator.gamma(dispersion, means / dispersion), dispersion)


NOISES = {each.name: each for each in (Normal(), LogNormal(), Poisson(), NegativeBinomial())}


class ColumnNoise(NamedTuple):
    """Its `dispersion` is None if that is to be estimated. All the columns for which it `is_common`
    have one dispersion."""

    noise: Noise
    dispersion: float | None
    is_common: bool = False


def column_noise(given: Any) -> ColumnNoise:
    """From a name, or a name and its dispersion."""
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    name, dispersion = given if is_pair else (given, None)
    if not isinstance(name, str) or name not in NOISES:
        raise unknown_name("noise", name, NOISES)
    if not NOISES[name].has_dispersion:
        if dispersion is not None:
            raise ModelError(f"{name} noise has no dispersion, but got {given!r}.")
        return ColumnNoise(NOISES[name], np.inf)
    what = f"The dispersion of {name} noise"
    return ColumnNoise(NOISES[name], None if dispersion is None else as_positive(dispersion, what))
