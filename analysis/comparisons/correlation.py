"""Partial rank correlations, with their intervals and p-values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.host import checkpoint

# An interval needs this many more draws than there are parameters.
SPARE_DRAWS = 3
_LEVEL = 0.95
# The bootstrap's number of samples, which places each end to a tenth of the standard error or so.
_RESAMPLES = 999
# Ranks are explained in full if less than this share of their variance is left.
_NOTHING_LEFT = 1e-11


class Correlation(NamedTuple):
    """Each has one entry a parameter, which is NaN where the correlation is not defined."""

    value: Array
    lower: Array
    upper: Array
    p_value: Array


def partial_rank_correlation(inputs: Array, result: Array, seed: int) -> Correlation:
    """`inputs` has a row a draw, and a column a parameter.

    The p-value is the t test of Marino, Hogue, Ray and Kirschner, "A methodology for performing
    global uncertainty and sensitivity analysis in systems biology". The usual interval, by Fisher's
    z, assumes normal scatter. Ranks are far from that where a model is nearly monotonic, and it
    then covers half as often as it says. So it is widened to take in the basic bootstrap's.
    """
    from scipy import stats

    data, (count, size) = np.column_stack([inputs, result]), inputs.shape
    value, freedom = _partial(stats.rankdata(data, axis=0)), count - size - 1
    p_value = 2 * stats.t.sf(np.abs(value) * np.sqrt(freedom / (1 - value**2)), freedom)

    # Just short of one, so that a perfect correlation has a finite z.
    def z_of(correlation: Array) -> Array:
        return np.arctanh(np.clip(correlation, -1 + _NOTHING_LEFT, 1 - _NOTHING_LEFT))

    z, tail = z_of(value), (1 - _LEVEL) / 2
    half = stats.norm.isf(tail) / np.sqrt(freedom - 1)
    generator, again = np.random.default_rng(seed), []
    for _ in range(_RESAMPLES):
        checkpoint()
        sample = stats.rankdata(data[generator.integers(count, size=count)], axis=0)
        # With few draws, a sample's repeats may fit perfectly, which says nothing of the spread.
        found = _partial(sample)
        again.append(z_of(np.where(np.abs(found) < 1 - _NOTHING_LEFT, found, np.nan)))
    low, high = 2 * z - np.quantile(np.where(np.isnan(again), z, again), [1 - tail, tail], axis=0)
    lower, upper = np.tanh([np.minimum(low, z - half), np.maximum(high, z + half)])
    return Correlation(value, np.minimum(lower, value), np.maximum(upper, value), p_value)


def _partial(ranks: Array) -> Array:
    """Of each column with the last, once both have lost what the others explain."""
    centred = ranks - ranks.mean(axis=0)
    inputs, result = centred[:, :-1], centred[:, -1]
    products = inputs.T @ inputs
    inverse = np.linalg.pinv(products, rcond=_NOTHING_LEFT, hermitian=True)
    slopes = inverse @ (inputs.T @ result)
    left = np.sum((result - inputs @ slopes) ** 2)
    # What a parameter explains of the result's sum of squares, that no other does.
    own = slopes**2 / np.diag(inverse)
    is_independent = np.isclose(np.diag(inverse @ products), 1)
    is_defined = is_independent & (own + left > _NOTHING_LEFT * (result @ result))
    return np.where(is_defined, np.sign(slopes) * np.sqrt(own / (own + left)), np.nan)
