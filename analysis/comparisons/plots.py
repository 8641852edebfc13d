"""The cost-effectiveness plane, the Pareto front and the tornado. Names are never read as TeX."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from transcribe.analysis.comparisons.dominance import DOMINATED, EFFICIENT, EXTENDEDLY, TIED
from transcribe.analysis.comparisons.figures import UNSOUND
from transcribe.errors import ModelError
from transcribe.results.axes import finish_panel, new_panels

_MARKS: dict[str, dict[str, Any]] = {
    EFFICIENT: {"marker": "o", "color": "C0"},
    EXTENDEDLY: {"marker": "s", "color": "C1", "markerfacecolor": "none"},
    DOMINATED: {"marker": "x", "color": "0.45"},
}
# With more strategies than this, only those on the frontier are named.
_MOST_NAMED = 16
# Points within this share of the axes share one label.
_TOO_CLOSE = 0.03
_NAME: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "parse_math": False}
_BELOW: dict[str, Any] = _NAME | {"xytext": (5, -3), "ha": "left", "va": "top"}
_LEFT: dict[str, Any] = _NAME | {"xytext": (-6, 0), "ha": "right", "va": "center"}
# Inches, for each bar of a tornado.
_BAR = 0.22
# Inches, for the rest of its figure.
_AROUND_BARS = 1.0

# The titles of the two axes, and the entries of the legend.
Drawn = tuple[str, str, dict[str, Any]]


def draw(
    drawing: Callable[..., Drawn], table: pd.DataFrame, titles: Sequence[str], ax: Any
) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise ModelError(f"This plot has one panel, so ax= takes one Axes, but got {ax!r}.")
    panel: Any = new_panels(1)[0] if ax is None else ax
    if ax is None and drawing is tornado:
        panel.figure.set_figheight(_AROUND_BARS + _BAR * max(len(table), 5))
    across, up, entries = drawing(panel, table, titles)
    finish_panel(panel, up, entries, None)
    panel.set_xlabel(across, parse_math=False)
    if count := table["status"].isin(UNSOUND).sum():
        note = f"{count} of {len(table)} not shown; see their reasons"
        panel.set_title(note, loc="right", fontsize="small", color="0.35")
    return panel


def plane(panel: Axes, table: pd.DataFrame, titles: Sequence[str]) -> Drawn:
    table = table[~table["status"].isin(UNSOUND)].sort_values("cost", kind="stable")
    prefix = "extra " * bool(table["extra cost"].notna().all())
    across, up, entries = f"{prefix}effect", f"{prefix}cost", {}
    for dominance, mark in _MARKS.items():
        if len(some := table[table["dominance"] == dominance]):
            line = "-" if dominance == EFFICIENT else "none"
            (entries[dominance],) = panel.plot(some[across], some[up], linestyle=line, **mark)
    points = table[[across, up]].to_numpy(float)
    room = _TOO_CLOSE * np.ptp(points, axis=0) if len(points) else 0.0
    groups: dict[int, list[str]] = {}
    for name, point, dominance in zip(table.index, points, table["dominance"], strict=True):
        if len(table) <= _MOST_NAMED or dominance == EFFICIENT:
            first = int(np.all(np.abs(points - point) <= room, axis=1).argmax())
            groups.setdefault(first, []).append(str(name))
    for first, names in groups.items():
        # Nothing lies below the frontier, so its names go there, and the others' to the left.
        is_below = table["dominance"].iloc[first] in (EFFICIENT, TIED)
        panel.annotate(", ".join(names), points[first], **(_BELOW if is_below else _LEFT))
    panel.margins(0.12)
    return prefix + titles[1], prefix + titles[0], entries


def front(panel: Axes, table: pd.DataFrame, titles: Sequence[str]) -> Drawn:
    style: dict[str, Any] = {"marker": "o", "markersize": 5, "linewidth": 0.7}
    for _, piece in table[~table["status"].isin(UNSOUND)].sort_values("first").groupby("piece"):
        (line,) = panel.plot(piece["first"], piece["second"], **style)
        style["color"] = line.get_color()
    return titles[0], titles[1], {}


def tornado(panel: Axes, table: pd.DataFrame, titles: Sequence[str]) -> Drawn:
    """The strongest parameter is at the top. Each result has a colour of its own."""
    is_several = table.index.nlevels > 1
    parts = dict(list(table.groupby(level=0, sort=False))) if is_several else {"": table}
    strengths = table["PRCC"].abs().groupby(level=-1, sort=False).max()
    order = strengths.sort_values(ascending=False, kind="stable").index
    height, entries = 0.8 / max(len(parts), 1), dict[str, Any]()
    for number, (name, part) in enumerate(parts.items()):
        places = order.get_indexer(part.index.get_level_values(-1)) - 0.4 + (number + 0.5) * height
        bars = panel.barh(places, part["PRCC"], height)
        panel.hlines(places, part["lower"], part["upper"], color="0.1", linewidth=1.2)
        entries |= {str(name): bars} if is_several else {}
    panel.axvline(0, color="0.3", linewidth=0.8)
    panel.set_yticks(np.arange(len(order)), [str(each) for each in order], parse_math=False)
    panel.set(xlim=(-1.03, 1.03), ylim=(max(len(order), 1) - 0.4, -0.6))
    return f"PRCC with {titles[0]}" if len(titles) == 1 else "PRCC", "", entries
