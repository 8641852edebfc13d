"""Draw components one above the other, so that each that matters at some time can be told."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from transcribe.arrays import TINY, Array, finite

# Up to this many components have the colours that their lines would.
_FEW = 10
# A legend can tell this many apart.
_MOST_COLOURS = 20
# A component that never has this share of the total is too thin to see.
_VISIBLE = 0.005
# One that has this share at some time is always named.
_LARGE = 0.1
# A total under this share of its own peak is the solver's noise, and no one's turn.
_IDLE = 1e-3
_OTHERS = "0.85"


def draw_stack(panel: Axes, times: Array, values: Array, labels: list[str]) -> dict[str, Any]:
    """Returns the legend's entries. Of many components, those are named whose share is largest at
    some time, however small they are over the whole horizon. They keep their order."""
    if len(labels) <= _FEW:
        return _draw(panel, times, values, labels, [f"C{index}" for index in range(len(labels))])
    sizes = np.abs(finite(values))
    totals = sizes.sum(axis=1, keepdims=True)
    peaks = np.max(sizes / np.maximum(totals, _IDLE * totals.max() + TINY), axis=0)
    count = np.sum(peaks >= _VISIBLE)
    if count > _MOST_COLOURS:
        count = max(np.sum(peaks >= _LARGE), _FEW - 1)
    # A single one may as well have its name.
    count += count == len(labels) - 1
    named, rest = map(np.sort, np.split(np.argsort(-peaks, kind="stable"), [count]))
    names, bands, colours = [labels[each] for each in named], values[:, named], _colours(count)
    if len(rest):
        bands = np.column_stack([bands, values[:, rest].sum(axis=1)])
        names, colours = [*names, f"{len(rest)} others"], [*colours, _OTHERS]
    entries = _draw(panel, times, bands, names, colours)
    if count <= _MOST_COLOURS:
        return entries
    _write_names(panel, times, finite(bands[:, :count]), names[:count])
    return {name: entries[name] for name in names[count:]}


def _draw(
    panel: Axes, times: Array, values: Array, labels: list[str], colours: list[Any]
) -> dict[str, Any]:
    areas = panel.stackplot(times, values.T, colors=colours, linewidth=0, zorder=2)
    return dict(reversed(list(zip(labels, areas, strict=True))))


def _colours(count: int) -> list[Any]:
    """Ten hues, dark and then light. Names are written on the light ones, which then repeat."""
    pairs = mpl.colormaps["tab20"](np.arange(_MOST_COLOURS)).reshape(-1, 2, 4)
    # The light grey would pass for the others.
    pairs[7, 1] = mpl.colors.to_rgba("#ffe94d")
    palette = pairs[:, 1] if count > _MOST_COLOURS else np.vstack([pairs[:, 0], pairs[:, 1]])
    return [palette[index % len(palette)] for index in range(count)]


def _write_names(panel: Axes, times: Array, bands: Array, labels: list[str]) -> None:
    """Each in its own band, in the middle of the stretch where that is thickest."""
    middles = np.cumsum(bands, axis=1) - bands / 2
    for band, middle, label in zip(np.abs(bands).T, middles.T, labels, strict=True):
        thin, peak = np.flatnonzero(band < 0.8 * band.max()), band.argmax()
        first = thin[thin < peak].max(initial=-1) + 1
        last = thin[thin > peak].min(initial=len(band)) - 1
        time = (times[first] + times[last]) / 2
        height = middle[np.clip(np.searchsorted(times, time), first, last)]
        style = {"ha": "center", "va": "center", "size": "xx-small", "parse_math": False}
        word = label.partition("[")[2][:-1] or label
        panel.text(time, height, word, rotation=90, clip_on=True, **style)  # type: ignore[arg-type]
