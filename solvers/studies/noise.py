"""How observations scatter about the model's values, called means here.

Twice the negative log-likelihood is the sum of the squared `residuals` plus a term free of the
means. So least squares finds the most likely parameters under each kind of noise.
"""

from __future__ import annotations

import abc

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln, kl_div, xlogy

from transcribe.arrays import Array

# A negative binomial's size is searched in this range. At its top, the counts are Poisson's.
_SIZES = (1e-3, 1e8)
# Simulations are good to about this share, so no scatter is taken to be less.
_LEAST_SCATTER = 1e-9


class Noise(abc.ABC):
    """The `dispersion` is a standard deviation, or a negative binomial's size. If it
    `is_estimated`, that is for each column, unless it `is_common` to all."""

    name: str
    first_dispersion = 1.0
    is_estimated, is_common, is_positive = True, False, True
    # Whether the residuals are those of a linear regression, whose variance needs correcting.
    is_gaussian = False

    def is_possible(self, observed: Array) -> Array:
        return observed >= 0

    @abc.abstractmethod
    def residuals(self, observed: Array, means: Array, dispersion: Array) -> Array: ...

    @abc.abstractmethod
    def deviations(self, means: Array, dispersion: Array) -> Array:
        """One over the root of the Fisher information about each mean."""

    def slopes(self, observed: Array, means: Array, dispersion: Array) -> Array:
        """Of the residuals in the means."""
        return -1 / self.deviations(means, dispersion)

    @abc.abstractmethod
    def log_likelihood(self, observed: Array, means: Array, dispersion: Array) -> float: ...

    @abc.abstractmethod
    def dispersion(self, observed: Array, means: Array) -> float:
        """The most likely."""

    @abc.abstractmethod
    def draw(self, generator: np.random.Generator, means: Array, dispersion: Array) -> Array: ...


class Normal(Noise):
    name, is_common, is_positive, is_gaussian = "normal", True, False, True

    def is_possible(self, observed: Array) -> Array:
        return np.isfinite(observed)

    def residuals(self, observed: Array, means: Array, dispersion: Array) -> Array:
        return (observed - means) / dispersion

    def deviations(self, means: Array, dispersion: Array) -> Array:
        return dispersion

    def log_likelihood(self, observed: Array, means: Array, dispersion: Array) -> float:
        squares = self.residuals(observed, means, dispersion) ** 2
        return float(-np.sum(squares + np.log(2 * np.pi * dispersion**2)) / 2)

    def dispersion(self, observed: Array, means: Array) -> float:
        least = _LEAST_SCATTER * (np.abs(observed).max() or 1.0)
        return max(float(np.sqrt(np.mean((observed - means) ** 2))), least)

    def draw(self, generator: np.random.Generator, means: Array, dispersion: Array) -> Array:
        return generator.normal(means, dispersion)


class LogNormal(Normal):
    """The model gives the median."""

    name, is_common, is_positive = "lognormal", False, True

    def is_possible(self, observed: Array) -> Array:
        return observed > 0

    def residuals(self, observed: Array, means: Array, dispersion: Array) -> Array:
        return np.log(observed / means) / dispersion

    def deviations(self, means: Array, dispersion: Array) -> Array:
        return means * dispersion

    def log_likelihood(self, observed: Array, means: Array, dispersion: Array) -> float:
        return super().log_likelihood(observed, means, dispersion) - float(np.log(observed).sum())

    def dispersion(self, observed: Array, means: Array) -> float:
        return max(float(np.sqrt(np.mean(np.log(observed / means) ** 2))), _LEAST_SCATTER)

    def draw(self, generator: np.random.Generator, means: Array, dispersion: Array) -> Array:
        return generator.lognormal(np.log(means), dispersion)


class Poisson(Noise):
    """Counts need not be whole, as one that was withheld and halved is not."""

    name, is_estimated, first_dispersion = "poisson", False, np.inf

    def residuals(self, observed: Array, means: Array, dispersion: Array) -> Array:
        deviance = 2 * self._divergence(observed, means, dispersion)
        return np.sign(observed - means) * np.sqrt(np.maximum(deviance, 0))

    def _divergence(self, observed: Array, means: Array, dispersion: Array) -> Array:
        return kl_div(observed, means)

    def deviations(self, means: Array, dispersion: Array) -> Array:
        return np.sqrt(means + means**2 / dispersion)

    def slopes(self, observed: Array, means: Array, dispersion: Array) -> Array:
        deviations = self.deviations(means, dispersion)
        ratio = (observed - means) / deviations / self.residuals(observed, means, dispersion)
        # The ratio tends to one as both parts vanish into rounding.
        return -np.where(np.abs(observed - means) > 1e-2 * deviations, ratio, 1.0) / deviations

    def log_likelihood(self, observed: Array, means: Array, dispersion: Array) -> float:
        return float(np.sum(xlogy(observed, means) - means - gammaln(observed + 1)))

    def dispersion(self, observed: Array, means: Array) -> float:
        return np.inf

    def draw(self, generator: np.random.Generator, means: Array, dispersion: Array) -> Array:
        return generator.poisson(means)


class NegativeBinomial(Poisson):
    """With size k, the variance is mean + mean²/k."""

    name, is_estimated, first_dispersion = "negative-binomial", True, 10.0

    def _divergence(self, observed: Array, means: Array, dispersion: Array) -> Array:
        excess = (observed - means) / (means + dispersion)
        return xlogy(observed, observed / means) - (observed + dispersion) * np.log1p(excess)

    def log_likelihood(self, observed: Array, means: Array, dispersion: Array) -> float:
        ways = gammaln(observed + dispersion) - gammaln(dispersion) - gammaln(observed + 1)
        odds = xlogy(observed, means / (means + dispersion))
        return float(np.sum(ways + odds - dispersion * np.log1p(means / dispersion)))

    def dispersion(self, observed: Array, means: Array) -> float:
        found = minimize_scalar(
            lambda logarithm: -self.log_likelihood(observed, means, np.exp(logarithm)),
            bounds=np.log(_SIZES),
        )
        return float(np.exp(found.x))

    def draw(self, generator: np.random.Generator, means: Array, dispersion: Array) -> Array:
        return generator.poisson(generator.gamma(dispersion, means / dispersion))


NOISES = {each.name: each for each in (Normal(), LogNormal(), Poisson(), NegativeBinomial())}
