"""Draw components one above the other, so that each that matters at some time can be told."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from transcribe.arrays import TINY, Array, finite

# Up to this many components have the colours that their lines would.
_FEW = 10
# The eye can tell this many colours apart: ten hues, dark and then light.
_MOST_COLOURS = 20
# No figure has room for more names.
_MOST_NAMED = 120
# A component that never has this share of the total is too thin to see.
_VISIBLE = 0.005
# One that has this share at some time is named even in a crowd.
_LARGE = 0.05
# A total under this share of its own peak is the solver's noise, and no one's turn.
_IDLE = 1e-3
# A name is written where its band has at least this share of its greatest thickness.
_THICK = 0.8
# The height of such a name, and the width of each letter, in points.
_FONT, _LETTER = 6.0, 3.8
_OTHERS = "0.85"


def draw_stack(panel: Axes, times: Array, values: Array, labels: list[str]) -> dict[str, Any]:
    """Returns the legend's entries. Of many components, those are named whose share is largest at
    some time, however small they are over the whole horizon. They keep their order."""
    if len(labels) <= _FEW:
        return _draw(panel, times, values, labels, [f"C{index}" for index in range(len(labels))])
    is_named = _are_named(values)
    names, bands = [labels[each] for each in np.flatnonzero(is_named)], values[:, is_named]
    count, colours = len(names), _colours(len(names))
    if count < len(labels):
        bands = np.column_stack([bands, values[:, ~is_named].sum(axis=1)])
        names, colours = [*names, f"{len(labels) - count} others"], [*colours, _OTHERS]
    entries = _draw(panel, times, bands, names, colours)
    # Where colours repeat, a name is clearer in its band. The legend has those that do not fit.
    up, down = (np.cumsum(x(finite(bands), 0), axis=1) for x in (np.maximum, np.minimum))
    middles = np.where(bands < 0, down, up) - finite(bands) / 2
    for index in range(count if count > _MOST_COLOURS else 0):
        ink = "white" if index % _MOST_COLOURS < _FEW else "black"
        if _write(panel, names[index], ink, times, finite(bands[:, index]), middles[:, index]):
            del entries[names[index]]
    return entries


def _are_named(values: Array) -> Array:
    sizes = np.abs(finite(values))
    totals = sizes.sum(axis=1, keepdims=True)
    peaks = np.max(sizes / np.maximum(totals, _IDLE * totals.max() + TINY), axis=0)
    count = np.sum(peaks >= _VISIBLE)
    if count > _MOST_COLOURS:
        count = np.clip(np.sum(peaks >= _LARGE), _FEW - 1, _MOST_NAMED)
    # A single other may as well have its name.
    count += count == len(peaks) - 1
    return np.isin(np.arange(len(peaks)), np.argsort(-peaks, kind="stable")[:count])


def _draw(
    panel: Axes, times: Array, values: Array, labels: list[str], colours: list[Any]
) -> dict[str, Any]:
    """What is negative is stacked downwards, or it would be painted over."""
    style = {"colors": colours, "linewidth": 0, "zorder": 2}
    is_signed = np.min(finite(values)) < -_IDLE * np.abs(finite(values)).max()
    areas = panel.stackplot(times, (values.clip(0) if is_signed else values).T, **style)  # type: ignore[arg-type]
    if is_signed:
        panel.stackplot(times, values.clip(max=0).T, **style)  # type: ignore[arg-type]
    return dict(reversed(list(zip(labels, areas, strict=True))))


def _colours(count: int) -> list[Any]:
    pairs = mpl.colormaps["tab20"](np.arange(_MOST_COLOURS))
    # Its light grey would pass for the others.
    palette = ["#ffe94d" if np.ptp(x[:3]) == 0 else x for x in pairs[1::2]]
    return [[*pairs[::2], *palette][index % _MOST_COLOURS] for index in range(count)]


def _write(panel: Axes, label: str, ink: str, times: Array, band: Array, middle: Array) -> bool:
    """In the middle of the stretch where the band is thickest, if the name fits there."""
    band, word = np.abs(band), label.partition("[")[2][:-1] or label
    peak = band.argmax()
    has_moved = np.abs(middle - middle[peak]) > band[peak] / 2
    thin = np.flatnonzero((band < _THICK * band[peak]) | has_moved)
    first = thin[thin < peak].max(initial=-1) + 1
    last = thin[thin > peak].min(initial=len(band)) - 1
    shares = np.array([times[last] - times[first], band.max()]) / panel.dataLim.size
    width, height = shares * panel.bbox.size * 72 / panel.figure.dpi
    if min(width, height) < _FONT or max(width, height) < _LETTER * len(word):
        return False
    time = (times[first] + times[last]) / 2
    level = middle[np.clip(np.searchsorted(times, time), first, last)]
    style = {"ha": "center", "va": "center", "size": _FONT, "color": ink, "parse_math": False}
    panel.text(time, level, word, rotation=90 * (height > width), **style)  # type: ignore[arg-type]
    return True
