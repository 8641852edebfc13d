"""The likelihood near its peak: standard errors, and what the data do not identify."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.solvers.estimation.noise import Normal
from transcribe.solvers.estimation.posterior import NO_FREEDOM, Point, Posterior

# An estimate has an effect if doubling it would move the data by this share.
_FAINTEST_EFFECT = 1e-7
# Differences of solves are good to about 1e-5, so a fainter direction than this is noise.
_FAINTEST_DIRECTION = 1e-8
# An estimate with more than this share of itself in such directions is not identified.
_CONFOUNDED = 1e-2


class Spread(NamedTuple):
    """In x. The `covariance` leaves out the flat directions, and the `errors` of what is in those
    are infinite. `freedoms` has for each scatter of the data its observations, less what the
    estimates take up."""

    covariance: Array
    errors: Array
    freedoms: Array


def spread_at(posterior: Posterior, peak: Point) -> Spread:
    """From the Fisher information, with an estimated normal noise corrected for its freedom."""
    covariance, is_flat = _inverted(posterior, peak)
    leverages, dispersions = posterior.leverages(peak, covariance), peak.dispersions.copy()
    freedoms = np.array([len(x.rows) - leverages[x.rows].sum() for x in posterior.of_data])
    freedoms = np.where(freedoms > NO_FREEDOM, freedoms, 0.0)
    is_blind = False
    # With a walk, the dispersions are corrected already.
    for number, each in enumerate(posterior.of_data if not posterior.coordinates.levels else ()):
        if isinstance(each.noise, Normal) and each.known is None:
            is_blind |= not freedoms[number]
            dispersions[number] *= np.sqrt(len(each.rows) / (freedoms[number] or 1.0))
    if not np.array_equal(dispersions, peak.dispersions):
        covariance = _inverted(posterior, peak._replace(dispersions=dispersions))[0]
    errors = np.sqrt(np.diag(covariance)) * (np.nan if is_blind else 1.0)
    return Spread(covariance, np.where(is_flat, np.inf, errors), freedoms)


def _inverted(posterior: Posterior, peak: Point) -> tuple[Array, Array]:
    parts = [each for _, each in posterior.parts(peak)]
    of_data, of_rest = sum(parts[: len(posterior.of_data)]), sum(parts[len(posterior.of_data) :])
    size = (peak.means**2 * posterior.information(peak))[: posterior.count].sum()
    effects = np.diag(of_data) * posterior.sizes(peak.x, peak.floors) ** 2
    has_effect = effects > _FAINTEST_EFFECT**2 * size + TINY
    of_data = of_data * np.outer(has_effect, has_effect)
    lengths = np.sqrt(np.diag(of_data + of_rest))
    lengths[lengths == 0] = np.inf
    squares, directions = np.linalg.eigh((of_data + of_rest) / np.outer(lengths, lengths))
    # A walk whose steps are all but nothing has a long diagonal, beside which the data seem faint.
    faintest = _FAINTEST_DIRECTION * (np.diag(of_data) / lengths**2) @ directions**2
    is_seen = squares > np.maximum(faintest, len(squares) * np.finfo(float).eps)
    roots = directions[:, is_seen] / np.sqrt(squares[is_seen]) / lengths[:, None]
    return roots @ roots.T, np.linalg.norm(directions[:, ~is_seen], axis=1) > _CONFOUNDED
