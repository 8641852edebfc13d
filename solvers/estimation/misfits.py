"""Signs that the residuals are not the noise that was assumed.

Each test needs an effect that is large as well as unlikely, so a sound fit is seldom flagged.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from transcribe.arrays import TINY, Array
from transcribe.solvers.estimation.noise import Normal
from transcribe.solvers.estimation.posterior import Point, Posterior, inverse
from transcribe.solvers.estimation.scatter import Scatter

# A sign counts if chance would give it less often than this.
_UNLIKELY = 2e-4
# Residuals under this share of the data are the errors of the runs, and follow no law of noise.
_EXACT = 1e-4
# A fit is worse than a constant if its log-likelihood is lower by this.
_WORSE = 5.0
# Residuals run in waves if each has this correlation with the next.
_CORRELATED = 0.5
# Those that are under this share of the noise do no harm, whatever their pattern.
_HARMLESS = 0.3
# A known noise is too small if the residuals' variance is this many times its own.
_OVERDISPERSED = 2.0
# One dispersion will not do if the scatter of two parts differs by this factor.
_UNEVEN = 4.0
# Scatter that grows with the level does harm if a standard error should be this many times larger.
_UNDERSTATED = 1.5
# A value is an outlier if it is this many times as far out as the others are.
_OUTLYING = 6.0


def misfits(posterior: Posterior, peak: Point) -> list[str]:
    """Each as a sentence. The first is the gravest."""
    means, observed = peak.means[: posterior.count], posterior.observed
    if np.abs((observed - means) / posterior.typical).max() < _EXACT:
        return []
    residuals, is_plain = np.empty(posterior.count), np.empty(posterior.count, dtype=bool)
    for each, dispersion in zip(posterior.of_data, peak.dispersions, strict=False):
        residuals[each.rows] = each.residuals(means[each.rows], dispersion)
        is_plain[each.rows] = ~each.is_censored
    found = [*_worse_than_constants(posterior, peak), *_waves(posterior, residuals, is_plain)]
    for each in posterior.of_data:
        own, columns = residuals[each.rows], posterior.columns[each.rows]
        labels = ", ".join(repr(posterior.seen.readout.labels[n]) for n in np.unique(columns))
        # The estimates take up their share of the observations.
        freedom = len(own) * (1 - len(posterior.coordinates.wanted.labels) / posterior.count)
        if freedom > 1:
            signs = [*_outlier(posterior, each, means[each.rows], own, freedom)]
            signs = signs or [*_too_wide(each, own, freedom, labels)]
            found += signs or _uneven(posterior, peak, each, own, labels)
    return found


def _worse_than_constants(posterior: Posterior, peak: Point) -> Iterator[str]:
    columns, height = posterior.columns, 0.0
    averages = np.bincount(columns, posterior.observed) / np.maximum(np.bincount(columns), 1)
    for each in posterior.of_data:
        means = averages[columns[each.rows]] + TINY**0.25
        height += each.log_densities(means, each.likeliest(means)).sum()
    if posterior.log_likelihood(peak) < height - _WORSE:
        yield (
            "It is further from the data than a constant for each column is. Check the units, the "
            "initial values and the bounds."
        )


def _waves(posterior: Posterior, residuals: Array, is_plain: Array) -> Iterator[str]:
    seen, found = posterior.seen, {}
    order = np.argsort(seen.times[seen.is_present], kind="stable")
    for column, label in enumerate(seen.readout.labels):
        own = residuals[order[(posterior.columns[order] == column) & is_plain[order]]]
        if len(own) > 1 and np.mean(own**2) > _HARMLESS**2:
            correlation = own[1:] @ own[:-1] / (own @ own)
            if correlation > max(_CORRELATED, -special.ndtri(_UNLIKELY) / np.sqrt(len(own))):
                found[label] = correlation
    if found:
        named = ", ".join(f"{label!r} ({value:.2f})" for label, value in found.items())
        yield (
            f"Each residual is correlated with the next in {named}, so the errors are too small. "
            "The model misses a trend, which drift= may follow; or the data are running totals."
        )


def _outlier(
    posterior: Posterior, scatter: Scatter, means: Array, residuals: Array, freedom: float
) -> Iterator[str]:
    worst, noise = np.abs(residuals).argmax(), scatter.noise
    others = np.sqrt(max(residuals @ residuals - residuals[worst] ** 2, 0) / (freedom - 1))
    far = abs(residuals[worst]) / max(others, _HARMLESS if scatter.known is None else 1.0)
    chance = 2 * special.stdtr(freedom - 1, -far)
    if not isinstance(noise, Normal):
        # Small counts are skewed, so a residual overstates how rare they are.
        count, dispersion = scatter.observed[worst], scatter.likeliest(means)
        below, above = noise.tails(np.array([count, np.ceil(count) - 1]), means[worst], dispersion)
        chance = max(chance, 2 * min(below[0], above[1]))
    if far > _OUTLYING and chance * len(residuals) < _UNLIKELY:
        place = posterior.seen.place(*np.argwhere(posterior.seen.is_present)[scatter.rows[worst]])
        yield (
            f"Column {place}, where the model has {means[worst]:.4g}. That is {far:.0f} times as "
            "far out as the other rows; check it, or make it NaN."
        )


def _too_wide(scatter: Scatter, residuals: Array, freedom: float, labels: str) -> Iterator[str]:
    # A rare count where none was expected must not decide this alone.
    squares = np.minimum(residuals**2, _OUTLYING**2 * max(np.median(residuals**2), 1)).sum()
    is_unlikely = special.chdtrc(freedom, squares) < _UNLIKELY
    if scatter.known is not None and is_unlikely and squares > _OVERDISPERSED * freedom:
        advice = "Use negative-binomial noise" if scatter.known == np.inf else "Let it be estimated"
        yield (
            f"The residuals of {labels} are {np.sqrt(squares / freedom):.2g} times as wide as "
            f"their noise allows, so the errors are too small. {advice}."
        )


def _uneven(
    posterior: Posterior, peak: Point, scatter: Scatter, residuals: Array, labels: str
) -> Iterator[str]:
    """Between the columns, and between the smallest means and the largest."""
    if not isinstance(scatter.noise, Normal) or scatter.known is not None:
        return
    rows, plain = scatter.rows[~scatter.is_censored], residuals[~scatter.is_censored]
    columns, order = posterior.columns[rows], np.argsort(np.abs(peak.means[rows]))
    if (ratio := _contrast([plain[columns == n] for n in np.unique(columns)])) > _UNEVEN:
        yield (
            f"The residuals of {labels} are {ratio:,.0f} times as wide in one column as in "
            "another, so the noisiest decides. Give noise= a dict, with an entry for each."
        )
    elif (ratio := _contrast(np.array_split(plain[order], 3))) > _UNEVEN and (
        _understatement(posterior, peak, scatter) > _UNDERSTATED
    ):
        yield (
            f"The residuals of {labels} are {ratio:,.0f} times as wide at one level as at "
            "another, so the errors are too small. Choose another noise=."
        )


def _contrast(parts: list[Array]) -> float:
    """The widest scatter over the narrowest; or one, if that may be chance."""
    parts = sorted((x for x in parts if len(x) > 1), key=lambda x: np.mean(x**2))
    if len(parts) < 2:
        return 1.0
    ratio = np.mean(parts[-1] ** 2) / (np.mean(parts[0] ** 2) + TINY)
    chance = special.fdtrc(len(parts[-1]) - 1, len(parts[0]) - 1, ratio) * len(parts) ** 2
    return float(np.sqrt(ratio)) if chance < _UNLIKELY else 1.0


def _understatement(posterior: Posterior, peak: Point, scatter: Scatter) -> float:
    """The most that White's sandwich, which takes each residual as its own scatter, adds to a
    standard error, as a factor."""
    dispersion = peak.dispersions[posterior.of_data.index(scatter)]
    slopes, weights = scatter.slopes(peak.means[scatter.rows], dispersion)
    covariance = inverse(posterior.slopes(peak)[1])
    added = (slopes**2 - weights) @ (peak.jacobian[scatter.rows] @ covariance) ** 2
    return float(np.sqrt(1 + np.max(added / np.diag(covariance))))
