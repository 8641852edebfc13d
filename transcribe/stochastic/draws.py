"""Random numbers that depend only on the seed, the run, and the place in that run.

So a run is the same whichever others go beside it, and two policies meet the same luck. NumPy's
generators give one stream at a time. These are the streams of Steele, Lea and Flood, "Fast
splittable pseudorandom number generators", which can be read at any place for all runs at once.
"""

from __future__ import annotations

import numbers
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from transcribe.arrays import Array
from transcribe.errors import ModelError

_STRIDE = 0x9E3779B97F4A7C15
_FACTORS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
# From this mean on, an expansion gives Poisson's quantiles with about 0.1% of them off by one.
_LARGE_MEAN = 5.0
# A smaller mean has no count beyond this, to the last digit of a probability.
_LARGEST_COUNT = 40
# Beyond this ratio of the variance to the squared mean, much of a distribution lies at zero.
_MOSTLY_ZERO = 1.5


def as_seed(seed: Any) -> int:
    """A fresh one for None."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ModelError(f"seed must be a whole number, zero or more, but is {seed!r}.")
    return int(seed)


def streams(seed: int, count: int, purpose: Literal["shown", "tuning"] = "shown") -> Array:
    """A key for each run. More runs begin with the same keys."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose == "tuning"),))
    return np.random.default_rng(sequence).integers(2**64, size=count, dtype=np.uint64)


def uniforms(keys: Array, first: int, count: int) -> Array:
    """Strictly between zero and one: a row for each of `count` places from the `first` on."""
    places = [place * _STRIDE % 2**64 for place in range(first, first + count)]
    bits = keys + np.array(places, dtype=np.uint64)[:, None]
    for shift, factor in zip((30, 27), _FACTORS, strict=True):
        bits ^= bits >> np.uint64(shift)
        bits *= factor
    bits ^= bits >> np.uint64(31)
    return ((bits >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


def poisson(means: Array, shares: Array) -> Array:
    """The quantiles at these `shares`. Unlike a sampler's draws, they rise with the mean."""
    counts, means, shares = np.zeros(means.size), means.ravel(), shares.ravel()
    if len(large := np.flatnonzero(means >= _LARGE_MEAN)):
        counts[large] = _expanded(means[large], ndtri(shares[large]))
    places = np.flatnonzero((means < _LARGE_MEAN) & (means > 0))
    means = means[places]
    term = np.exp(-means)
    left = shares[places] - term
    for count in range(1, _LARGEST_COUNT):
        if not len(beyond := np.flatnonzero(left > 0)):
            break
        places, means = places[beyond], means[beyond]
        counts[places] = count
        term = term[beyond] * means / count
        left = left[beyond] - term
    return counts


def _expanded(means: Array, normal: Array) -> Array:
    """As in Giles, "Algorithm 955: approximation of the inverse Poisson cumulative distribution
    function"."""
    root, square = np.sqrt(means), normal * normal
    small = (square * (7 / 810 + square / 270) - 8 / 405) / root - normal * (1 / 36 + square / 72)
    return np.maximum(np.floor(means + root * normal + (1 / 3 + square / 6) + small / root), 0.0)


def never_negative(means: Array, spreads: Array, shares: Array) -> Array:
    """Quantiles with these means and standard deviations, as in Andersen, "Simple and efficient
    simulation of the Heston stochastic volatility model". Clipping a normal would raise its
    mean."""
    ratio = (spreads / means) ** 2
    square = 2 / ratio - 1 + np.sqrt(2 / ratio * (2 / ratio - 1))
    humped = means * (np.sqrt(square) + ndtri(shares)) ** 2 / (1 + square)
    present = 2 / (ratio + 1)
    tailed = means / present * np.maximum(np.log(present / (1 - shares)), 0)
    values = np.where(ratio < _MOSTLY_ZERO, humped, tailed)
    return np.where((means > 0) & np.isfinite(values), values, np.maximum(means, 0))
