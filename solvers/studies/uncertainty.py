"""What the data leave open: standard errors, profile-likelihood intervals and draws."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtrit

from transcribe.arrays import TINY, Array
from transcribe.errors import ModelError
from transcribe.modelling.case import Bounds
from transcribe.solvers.studies.likelihood import Likelihood, Peak

# An estimate has an effect if doubling it would move the data by this share.
_FAINTEST_EFFECT = 1e-7
# Differences of solves are good to about 1e-5, so a fainter direction than this is noise.
_FAINTEST_DIRECTION = 1e-8
# An estimate with more than this share of itself in such directions is not identified.
_CONFOUNDED = 1e-2
# An interval's end is found to this share of its distance.
_END_ACCURACY = 2e-3
# The search for it doubles its step at most this often.
_MOST_DOUBLINGS = 14
# A positive estimate is drawn in its logarithm, unless its error is above this share of it.
_WIDEST_LOGARITHM = 1.0
# Draws outside the bounds are rejected, in up to this many rounds.
_MOST_ROUNDS = 200
# Each round has at least this many.
_ROUND = 10_000


class Spread(NamedTuple):
    """The likelihood near its peak. `errors` are infinite for what is not identified, which the
    `covariance` leaves out. `freedom` is infinite if the noise's size is known."""

    estimates: Array
    bounds: Bounds
    means: Array
    jacobian: Array
    dispersion: Array
    covariance: Array
    errors: Array
    freedom: float


def spread_at(likelihood: Likelihood, peak: Peak) -> Spread:
    """From the Fisher information, with an estimated noise corrected for what the fit takes up."""
    noise, count = likelihood.noise, len(likelihood.observed)
    means, jacobian = likelihood.means(peak.estimates), likelihood.jacobian(peak.estimates)
    deviations = noise.deviations(means, peak.dispersion)
    weighted = jacobian / deviations[:, None]
    lengths, size = np.linalg.norm(weighted, axis=0), np.linalg.norm(means / deviations) + TINY
    has_effect = lengths * likelihood.sizes(peak.estimates) > _FAINTEST_EFFECT * size
    columns = np.where(has_effect, weighted / lengths, 0.0)
    squares, directions = np.linalg.eigh(columns.T @ columns)
    is_seen = squares > _FAINTEST_DIRECTION
    roots = (
        directions[:, is_seen]
        / np.sqrt(squares[is_seen])
        / np.where(has_effect, lengths, np.inf)[:, None]
    )
    freedom = count - int(is_seen.sum()) if noise.is_estimated else np.inf
    inflation = (count / freedom if freedom else np.nan) if noise.is_gaussian else 1.0
    covariance = inflation * roots @ roots.T
    is_confounded = np.linalg.norm(directions[:, ~is_seen], axis=1) > _CONFOUNDED
    errors = np.where(is_confounded, np.inf, np.sqrt(np.diag(covariance)))
    dispersion = peak.dispersion * np.sqrt(inflation)
    return Spread(
        peak.estimates, likelihood.bounds, means, jacobian, dispersion, covariance, errors, freedom
    )


def profile_intervals(likelihood: Likelihood, spread: Spread, level: float) -> Array:
    """A row for each estimate: how far it can go, with the others following, before the
    likelihood falls too far. An end that the data do not set is the bound."""
    count, freedom, share = len(likelihood.observed), spread.freedom, (1 + level) / 2
    if not freedom:
        raise ModelError("There are as many estimates as observations, so nothing shows the noise.")
    # Where the noise is estimated, this is exact for a linear model and tends to χ² with more data.
    limit = (
        ndtri(share)
        if np.isinf(freedom)
        else np.sqrt(count * np.log1p(stdtrit(freedom, share) ** 2 / freedom))
    )
    peak = likelihood.at(spread.estimates)
    return np.array(
        [
            [_end(likelihood, spread, peak, index, side, limit) for side in (0, 1)]
            for index in range(len(spread.estimates))
        ]
    )


def _end(
    likelihood: Likelihood, spread: Spread, peak: Peak, index: int, side: int, limit: float
) -> float:
    bound, estimate, sign = spread.bounds[side][index], spread.estimates[index], 2 * side - 1
    is_identified = np.isfinite(spread.errors[index])
    along = (
        spread.covariance[index] / spread.covariance[index, index]
        if is_identified
        else np.eye(len(spread.errors))[index]
    )
    visited = {0.0: peak}

    @functools.cache
    def beyond(distance: float) -> float:
        """The root of the deviance, which is nearly linear in the distance, less its limit."""
        if distance not in visited:
            nearest = min(visited, key=lambda each: abs(each - distance))
            last = visited[nearest]
            still = last.estimates.copy()
            still[index] = spread.bounds.clip(estimate + sign * distance)[index]
            moved = spread.bounds.clip(last.estimates + along * (still - last.estimates)[index])
            start = max((moved, still), key=lambda each: likelihood.at(each).log_likelihood)
            visited[distance] = likelihood.climb(start, index, last.dispersion)
        deviance = 2 * (peak.log_likelihood - visited[distance].log_likelihood)
        return float(np.sqrt(np.clip(deviance, 0, (10 * limit) ** 2)) - limit)

    room, size = abs(bound - estimate), likelihood.sizes(spread.estimates)[index]
    inner, outer = 0.0, limit * spread.errors[index] if is_identified else size
    for _ in range(_MOST_DOUBLINGS):
        if beyond(outer := min(outer, room)) > 0:
            return float(estimate + sign * brentq(beyond, inner, outer, xtol=_END_ACCURACY * outer))
        if outer == room:
            break
        inner, outer = outer, outer * (2 if inner else 1.3)
    return float(bound)


def draws(spread: Spread, count: int, generator: np.random.Generator) -> Array:
    """Normal about the estimates, or Student's where the noise was estimated, within the bounds.
    Rates and seeds trade off as powers and products, which logarithms make straight."""
    estimates, (lower, upper) = spread.estimates, spread.bounds
    is_logarithm = (lower >= 0) & (spread.errors < _WIDEST_LOGARITHM * estimates)
    units = np.where(spread.errors > 0, spread.errors, 1.0)
    correlation, found = spread.covariance / np.outer(units, units), np.zeros((0, len(estimates)))
    for _ in range(_MOST_ROUNDS):
        size = max(count, _ROUND)
        steps = units * generator.multivariate_normal(
            0 * estimates, correlation, size, check_valid="ignore", method="eigh"
        )
        if np.isfinite(spread.freedom):
            steps /= np.sqrt(generator.chisquare(spread.freedom, (size, 1)) / spread.freedom)
        values = np.where(is_logarithm, estimates * np.exp(steps / estimates), estimates + steps)
        found = np.vstack([found, values[np.all((values >= lower) & (values <= upper), axis=1)]])
        if len(found) >= count:
            return found[:count]
    raise ModelError(
        "Hardly any draw falls within the bounds: the data say too little. "
        "Estimate fewer parameters."
    )
