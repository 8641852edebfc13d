"""Plots of one solution, or of several side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from transcribe.arrays import Array
from transcribe.errors import ModelError
from transcribe.results.record import Record, Series, find

_MOST_IN_LEGEND = 10
_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")
_MARK: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "zorder": 1}


def plot_records(records: Mapping[str, Record], names: str | Sequence[str] | None, ax: Any) -> Any:
    everything = {name: each for record in records.values() for name, each in record.series.items()}
    if names is None:
        names = [name for name, each in everything.items() if each.kind != "signal"]
    names = list(names) if isinstance(names, list | tuple | np.ndarray) else [names]  # type: ignore[list-item]
    for name in names:
        find("state, control or signal", name, everything)

    axes = new_panels(len(names)) if ax is None else np.ravel(ax)
    if len(axes) != 1 and len(axes) < len(names):
        raise ModelError(f"Got {len(axes)} axes for {len(names)} panels; give one, or one each.")
    shared = len(axes) == 1
    for index, panel in enumerate(axes[: len(names)]):
        _draw_panel(panel, names if shared else [names[index]], records, is_first=index == 0)
    return axes if ax is None else ax


def new_panels(count: int) -> Array:
    """A figure with `count` panels over one time axis."""
    columns = 1 if count == 1 else 3 if count in (3, 5, 6) or count > 8 else 2
    rows = -(-count // columns)
    size = (5.2, 3.3) if count == 1 else (3.7 * columns, 2.6 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    others = [
        figure.add_subplot(rows, columns, index + 2, sharex=first) for index in range(count - 1)
    ]
    return np.array([first, *others])


def finish_panel(panel: Axes, label: str, entries: Mapping[str, Any]) -> None:
    """Users' names are drawn as they are, never as TeX."""
    panel.set_xlabel("time")
    panel.set_ylabel(label, parse_math=False)
    panel.spines[["top", "right"]].set_visible(False)
    if entries:
        placeholders = ["entry"] * len(entries)
        legend = panel.legend(
            list(entries.values()),
            placeholders,
            fontsize="small",
            edgecolor="none",
            labelspacing=0.25,
            ncols=1 + len(entries) // 7,
        )
        for text, words in zip(legend.get_texts(), entries, strict=True):
            text.set(text=words, parse_math=False)


def dense_curve(record: Record, series: Series) -> tuple[Array, Array]:
    """Times and values that draw the interpolant smoothly, with upright jumps."""
    edges = record.edges
    fractions = np.linspace(0, 1, int(np.clip(800 // len(edges), 2, 12)))
    inner = edges[:-1, None] * (1 - fractions) + edges[1:, None] * fractions
    times = np.concatenate([edges[:1], inner.ravel(), edges[-1:]])
    left = np.concatenate([[True], np.tile(fractions == 1, len(inner)), [False]])
    return times, series(edges, times, left)


def _draw_panel(
    panel: Axes, names: list[str], records: Mapping[str, Record], is_first: bool
) -> None:
    entries: dict[str, Any] = {}
    bounds, drawn, has_colour_bar = [], 0, False
    for name in names:
        for number, (title, record) in enumerate(records.items()):
            if not any(name in (key, *each.labels) for key, each in record.series.items()):
                continue
            series, part = find("name", name, record.series)
            times, values = dense_curve(record, series)
            labels, values = series.labels[part], values[:, part]
            bounds.append(series.bounds[:, part].ravel())
            dashes = _DASHES[number % len(_DASHES)]
            if len(labels) > _MOST_IN_LEGEND:
                lines = _draw_crowd(panel, times, values, labels, dashes, not has_colour_bar)
                has_colour_bar = True
            else:
                first = number if len(labels) == len(names) == 1 else drawn
                lines = [
                    panel.plot(times, column, dashes, color=f"C{first + index}", label=label)[0]
                    for index, (column, label) in enumerate(zip(values.T, labels, strict=True))
                ]
                if len(labels) > 1 or len(names) > 1:
                    entries = (
                        dict(zip(labels, lines, strict=True)) | entries if not number else entries
                    )
            if title and is_first:
                plain = plt.Line2D([], [], color="0.2", linestyle=dashes)
                entries[title] = lines[0] if len(labels) == len(names) == 1 else plain
        drawn += len(labels)
    entries |= _mark_bounds(panel, np.concatenate(bounds))
    _mark_impulses(panel, records, with_names=is_first)
    finish_panel(panel, ", ".join(names), entries)


def _draw_crowd(
    panel: Axes, times: Array, values: Array, labels: list[str], dashes: str, with_key: bool
) -> list[Any]:
    """Too many lines for a legend: colour them in order, with a colour bar as the key."""
    colours = ScalarMappable(Normalize(0, len(labels) - 1), "viridis")
    lines = panel.plot(times, values, dashes, linewidth=0.7)
    for line, colour in zip(lines, colours.to_rgba(np.arange(len(labels))), strict=True):
        line.set_color(colour)
    if with_key:
        ticks = np.linspace(0, len(labels) - 1, 4).round().astype(int)
        bar = panel.figure.colorbar(colours, ax=panel, pad=0.02)
        bar.set_ticks(ticks.tolist(), labels=[labels[tick] for tick in ticks], parse_math=False)
        bar.ax.tick_params(labelsize="small")
    return lines


def _mark_bounds(panel: Axes, bounds: Array) -> dict[str, Any]:
    """Only bounds near the data are drawn; a distant one would flatten the plot."""
    low, high = panel.dataLim.intervaly
    margin = 0.25 * (high - low or abs(high) or 1.0)
    near = np.unique(bounds[(bounds >= low - margin) & (bounds <= high + margin)])
    lines = [panel.axhline(level, linestyle=":", **_MARK) for level in near[:_MOST_IN_LEGEND]]
    if len(near):
        low, high = min(low, near[0]), max(high, near[-1])
    # Solver noise on a constant is not worth magnifying.
    if high - low < 1e-4 * abs(high) or high - low < 1e-100:
        panel.set_ylim(low - 0.1 * (abs(high) or 1.0), high + 0.1 * (abs(high) or 1.0))
    else:
        panel.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    return {"bound": lines[0]} if lines else {}


def _mark_impulses(panel: Axes, records: Mapping[str, Record], with_names: bool) -> None:
    taken = {
        (name, time)
        for each in records.values()
        for name, time in each.impulses.items()
        if time is not None
    }
    for name, time in taken:
        panel.axvline(time, linestyle="--", **_MARK)
        if with_names and len(taken) <= 3:
            where = panel.get_xaxis_transform()
            panel.text(
                time,
                1.01,
                name,
                transform=where,
                ha="center",
                size="small",
                color="0.35",
                parse_math=False,
            )
