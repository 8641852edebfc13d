"""Many futures of one quantity, as a median and the bands around it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from transcribe.arrays import Array, finite
from transcribe.results.record import Record, Series

# Up to this many futures are drawn one by one.
_FEW = 10
_POINTS = 400
# Futures that differ by less than this share are one.
_ROUNDING = 1e-9
# Each band's quantiles and opacity. Among other policies, only the last is drawn.
_BANDS = {"all futures": (0.0, 1.0, 0.12), "90% of futures": (0.05, 0.95, 0.25)}

Members = Sequence[tuple[Record, Series]]


def sampled(members: Members) -> tuple[Array, Array]:
    """Common times, and values by member, time and component; NaN outside a member's horizon."""
    ends = np.array([record.edges[[0, -1]] for record, _ in members])
    jumps = np.unique(np.concatenate([record.edges[record.jumps] for record, _ in members]))
    jumps = jumps if len(jumps) <= _POINTS else jumps[:0]
    times = np.sort(
        np.append(np.union1d(np.linspace(ends.min(), ends.max(), _POINTS), jumps), jumps)
    )
    left = np.append(np.diff(times) == 0, True)
    if members[0][0].is_discrete:
        # The last step's result shows only at the very end.
        times, left = np.append(times, times[-1]), np.append(left, False)
    values = np.array([series(record.edges, times, left) for record, series in members])
    values[(times < ends[:, :1]) | (times > ends[:, 1:])] = np.nan
    return times, values


def quantiles(values: Array, weights: Array, shares: Sequence[float]) -> Array:
    """Over the first axis, without what is NaN."""
    order = np.argsort(values, axis=0)
    ordered = np.take_along_axis(values, order, axis=0)
    passed = np.cumsum(weights[order] * ~np.isnan(ordered), axis=0)
    places = [np.argmax(passed >= share * passed[-1], axis=0) for share in shares]
    return np.take_along_axis(ordered, np.array(places), axis=0)


def draw_fan(
    panel: Axes, times: Array, values: Array, weights: Array, colour: Any, is_alone: bool
) -> dict[str, Any]:
    """`values` has a row for each member. Returns what the legend should say of it."""
    widths = np.nanmax(values, axis=0) - np.nanmin(values, axis=0)
    if not np.any(widths > _ROUNDING * np.abs(finite(values)).max()):
        return {}
    if len(values) <= _FEW:
        lines = panel.plot(times, values.T, color=colour, linewidth=0.7, alpha=0.6)
        return {"each future": lines[0]} if is_alone else {}
    entries = {}
    for words, (low, high, alpha) in list(_BANDS.items())[0 if is_alone else -1 :]:
        band = quantiles(values, weights, (low, high))
        panel.fill_between(times, *band, color=colour, alpha=alpha, linewidth=0, zorder=1.5)
        entries[words] = Patch(color=colour if is_alone else "0.3", alpha=alpha, linewidth=0)
    return entries
