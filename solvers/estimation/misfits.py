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
    if _is_exact(posterior, peak):
        return []
    means, residuals = peak.means, _residuals(posterior, peak)
    found = [*_worse_than_constants(posterior, peak), *_waves(posterior, residuals)]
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


def log_likelihood_of_constants(posterior: Posterior) -> float:
    """Of the trivial model, which has each column's average."""
    columns, height = posterior.columns, 0.0
    averages = np.bincount(columns, posterior.observed) / np.maximum(np.bincount(columns), 1)
    for each in posterior.of_data:
        means = averages[columns[each.rows]] + TINY**0.25
        height += each.log_densities(means, each.likeliest(means)).sum()
    return height


def _worse_than_constants(posterior: Posterior, peak: Point) -> Iterator[str]:
    # With a row or two, constants pass through the data, and so are no rival.
    has_rows = posterior.count > 2 * len(np.unique(posterior.columns))
    if (
        has_rows
        and posterior.log_likelihood(peak) < log_likelihood_of_constants(posterior) - _WORSE
    ):
        yield (
            "It is further from the data than a constant for each column is. Check the units, the "
            "initial values and the bounds."
        )


def smoothness(posterior: Posterior, peak: Point) -> float:
    """The correlation of each residual with the next, in standard errors."""
    if _is_exact(posterior, peak):
        return 0.0
    series = _in_order(posterior, _residuals(posterior, peak))
    return _correlation(series) * np.sqrt(posterior.count)


def _is_exact(posterior: Posterior, peak: Point) -> bool:
    misses = (posterior.observed - peak.means[: posterior.count]) / posterior.typical
    return bool(np.abs(misses).max() < _EXACT)


def _correlation(series: list[Array]) -> float:
    products, squares = (
        sum(x[lag:] @ x[: len(x) - lag] for x in series if len(x)) for lag in (1, 0)
    )
    return float(products / (squares + TINY))


def _residuals(posterior: Posterior, peak: Point) -> Array:
    residuals = np.empty(posterior.count)
    for each, dispersion in zip(posterior.of_data, peak.dispersions, strict=False):
        residuals[each.rows] = each.residuals(peak.means[each.rows], dispersion)
    return residuals


def _in_order(posterior: Posterior, residuals: Array) -> list[Array]:
    """Each column's, by time, and without those of censored values."""
    seen = posterior.seen
    order = np.argsort(seen.times[seen.is_present], kind="stable")
    order = order[np.isnan(seen.lows[seen.is_present][order])]
    return [residuals[order[posterior.columns[order] == n]] for n in range(len(seen.noises))]


def _waves(posterior: Posterior, residuals: Array) -> Iterator[str]:
    """In any column, or in all of them together."""

    def is_wavy(series: list[Array]) -> bool:
        every = np.concatenate(series)
        least = max(_CORRELATED, -special.ndtri(_UNLIKELY) / np.sqrt(len(every) + TINY))
        return bool(every @ every > _HARMLESS**2 * len(every) and _correlation(series) > least)

    series = dict(zip(posterior.seen.readout.labels, _in_order(posterior, residuals), strict=True))
    together = is_wavy(list(series.values()))
    if named := ", ".join(
        f"{label!r} ({_correlation([own]):.2f})"
        for label, own in series.items()
        if is_wavy([own]) or (together and _correlation([own]) > _CORRELATED)
    ):
        yield (
            f"Each residual is correlated with the next in {named}, so the errors are too small. "
            "The model misses a trend, which drift= may follow; or the data are running totals."
        )


def _outlier(
    posterior: Posterior, scatter: Scatter, means: Array, residuals: Array, freedom: float
) -> Iterator[str]:
    worst, noise = np.abs(residuals).argmax(), scatter.noise
    others = np.sqrt(max(residuals @ residuals - residuals[worst] ** 2, 0) / (freedom - 1))
    # Censored values have residuals of nothing, which say nothing of the others' size.
    is_open = scatter.known is None and not scatter.is_censored.any()
    far = abs(residuals[worst]) / max(others, _HARMLESS if is_open else 1.0)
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
