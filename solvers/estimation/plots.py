"""The picture of a fit: the data, the model, a band for new data, and each walk."""

from __future__ import annotations

from typing import Any

import numpy as np

from transcribe.arrays import Array
from transcribe.ensemble.readout import Readout
from transcribe.errors import ModelError
from transcribe.results.axes import finish_panel, new_panels
from transcribe.solvers.estimation import forecasts
from transcribe.solvers.estimation.estimate import Estimate

# The ends and the middle of a band.
_QUANTILES = np.array([0.025, 0.5, 0.975])
# A curve is drawn through this many points.
_POINTS = 400
# A forecast has a row for each period like the data's last, but no more than this.
_MOST_ROWS = 200
# A forecast that reaches this many times the data would flatten them, so the scale is logarithmic.
_FLATTENING = 5
_BAND = {"alpha": 0.2, "linewidth": 0}
_OBSERVED = {"color": "0.2", "markersize": 3.5, "linestyle": "none"}


def draw(estimate: Estimate, ax: Any, until: float | None) -> Array:
    seen, labels, walks = estimate.seen, estimate.seen.readout.labels, estimate.coordinates.dates
    axes = (
        new_panels(len(labels) + len(walks)) if ax is None else np.array(ax, dtype=object).ravel()
    )
    if len(axes) < len(labels):
        raise ModelError(f"Got {len(axes)} axes for {len(labels)} columns of data.")
    band, entries = np.full((3, *seen.values.shape), np.nan), []
    # With as many estimates as observations, nothing shows the noise.
    has_draws = not np.isnan(estimate.spread.errors).any()
    if has_draws:
        draws, posterior = estimate.sampler.population(), estimate.posterior
        means = estimate.sampler.means(draws.xs)[:, : posterior.count]
        band[:, seen.is_present] = forecasts.with_noise(
            estimate, means, posterior.columns, draws, _QUANTILES
        )
    for column, panel in enumerate(axes[: len(labels)]):
        entries.append(_column(estimate, panel, column, band[..., column]))
    if until is not None:
        for own, handles in zip(entries, _forecast(estimate, axes, until), strict=True):
            own["forecast"] = handles
    calendar = estimate.solution._record.calendar
    for panel, label, is_count, own in zip(
        axes, labels, seen.readout.is_count, entries, strict=False
    ):
        finish_panel(panel, f"{label} in each period" if is_count else label, own, calendar)
    for number, (panel, label) in enumerate(zip(axes[len(labels) :], walks, strict=False)):
        finish_panel(panel, label, _walk(estimate, panel, number, until or seen.last), calendar)
    return axes


def _column(estimate: Estimate, panel: Any, column: int, band: Array) -> dict[str, Any]:
    """The model is drawn only as far as the data go, or a later peak would flatten them."""
    seen, readout = estimate.seen, estimate.seen.readout
    times, values = seen.times[:, column], seen.values[:, column]
    rows = np.argsort(times)
    rows = rows[seen.is_present[rows, column]]
    if readout.is_count[column]:
        (curve,) = panel.plot(times[rows], estimate.modelled[rows, column])
    else:
        first = seen.times[seen.is_present].min()
        start = max(estimate.solution.t[0], 2 * first - seen.last)
        fine = np.linspace(start, min(seen.last, estimate.solution.t[-1]), _POINTS)
        line = Readout([readout.labels[column]], np.array([False]), fine, fine, fine)
        (curve,) = panel.plot(fine, line.off(estimate.solution._record))
    is_censored = ~np.isnan(seen.lows[:, column])
    (points,) = panel.plot(times, np.where(is_censored, np.nan, values), marker="o", **_OBSERVED)
    entries = {"observed": points, "fitted": curve}
    for name, marker, limits in (("at most", "v", seen.highs), ("at least", "^", seen.lows)):
        if (is_shown := np.isfinite(limits[:, column])).any():
            own = times[is_shown], limits[is_shown, column]
            (entries[name],) = panel.plot(*own, marker=marker, fillstyle="none", **_OBSERVED)
    if len(rows) and np.isfinite(band[:, rows]).all():
        entries["95% of new data"] = panel.fill_between(
            times[rows], *band[::2, rows], color=curve.get_color(), **_BAND
        )
    return entries


def _forecast(estimate: Estimate, axes: Array, until: float) -> list[Any]:
    seen = estimate.seen
    spacing = np.diff(np.unique([estimate.solution.t[0], *seen.readout.ends]))[-1]
    count = int(np.clip(np.ceil((until - seen.last) / spacing - 1e-9), 1, _MOST_ROWS))
    times = np.linspace(seen.last, until, count + 1)
    found = forecasts.of_new_data(estimate, forecasts.at_times(estimate, times), _QUANTILES)
    for panel, high, values in zip(axes, found[-1].T, seen.values.T, strict=False):
        known = values[~np.isnan(values)]
        if len(known) and known.min() >= 0 and high.max() > _FLATTENING * known.max() > 0:
            if known.all():
                panel.set_yscale("log")
            else:
                panel.set_yscale("symlog", linthresh=known[known > 0].min())
            panel.set_ylim(known.min() / _FLATTENING, 2 * high.max())
    return [
        (
            panel.fill_between(times, low, high, color="C1", **_BAND),
            *panel.plot(times, middle, "C1"),
        )
        for panel, (low, middle, high) in zip(axes, found.transpose(2, 0, 1), strict=False)
    ]


def _walk(estimate: Estimate, panel: Any, number: int, until: float) -> dict[str, Any]:
    coordinates, generator = estimate.coordinates, np.random.default_rng(0)
    walk = list(coordinates.wanted.walks.values())[number]
    dates, values = forecasts.continued_walks(
        estimate, estimate.sampler.population(), until, generator
    )
    ends = len(coordinates.declared.p) + np.cumsum([0, *(len(x) + 1 for x in dates.values())])
    levels = values[:, [walk.place]] + values[:, ends[number] : ends[number + 1]]
    low, _, high = np.quantile(levels, _QUANTILES, axis=0)
    edges = np.concatenate([[walk.start], dates[walk.label], [until]])
    fitted = coordinates.natural(estimate.peak.x)[coordinates.levels[number]]
    known = np.append(edges[: len(fitted)], coordinates.last)
    return {
        "fitted": panel.stairs(fitted, known, baseline=None, color="C0", linewidth=1.5),
        "95% of draws": panel.stairs(high, edges, baseline=low, fill=True, color="C0", **_BAND),
    }
