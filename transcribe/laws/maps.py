"""Draw a law over its region."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from transcribe.arrays import Array
from transcribe.errors import ModelError
from transcribe.laws.law import Law
from transcribe.laws.reading import by_label, names_of, read, times_of
from transcribe.results.axes import finish_panel

VALUE = "value"
# Inches, for a panel with its colour bar.
_PANEL = (4.6, 3.5)
# Points along each side of a map.
_POINTS = 160
# A positive range that spans this ratio is drawn in logarithms.
_WIDE = 100.0
_ACT, _WAIT, _INFEASIBLE = "tab:orange", "#e4eef6", "0.75"


class Side(NamedTuple):
    """Of a map: a state, or else the time."""

    label: str | None
    values: Array
    is_log: bool = False


def plot_law(
    law: Law, names: str | Sequence[str] | None, t: Any, at: Any, after: Any, ax: Any
) -> Any:
    sides, fixed = _sides(law, t, at)
    times = law.times[0] if t is None else times_of(law, t)
    if np.size(times) != 1:
        raise ModelError(f"A map is for one time, but t has {np.size(times)}.")
    mesh = dict(zip((x.label for x in sides), np.meshgrid(*(x.values for x in sides)), strict=True))
    notes = [f"{label} = {value:.4g}" for label, value in fixed.items()]
    notes += [_moment(law, float(times))] * (None not in mesh and len(set(law.times)) > 1)
    when, state = mesh.pop(None, times), fixed | mesh
    # Between the dates of a held control there is no value, and so no test of feasibility.
    dated = law.times[np.searchsorted(law.times, when + law.rounding) - 1] if law.is_held else when
    priced = {label: np.nan_to_num(law.initial[label]) for label in law.prices}
    values = read(law, None, dated, priced | state, after)[..., 0]
    if names is None:
        names = [*law.controls.labels, *(each.name for each in law.actions), VALUE]
    layers = []
    for name in [names] if isinstance(names, str) else names:
        if name == VALUE and name not in names_of(law):
            layers.append((name, values))
            continue
        found = np.moveaxis(read(law, name, when, state, after), -1, 0)
        labels = [name] if len(found) == 1 else _labels(law, name)
        layers += zip(labels, found, strict=True)
    if not layers:
        raise ModelError("names is empty, so there is nothing to draw.")
    panels = _new_panels(len(layers)) if ax is None else np.ravel(ax)
    if len(panels) < len(layers):
        raise ModelError(f"Got {len(panels)} axes for {len(layers)} panels; give one each.")
    for panel, (name, layer) in zip(panels, layers, strict=False):
        draw = _draw_line if len(sides) == 1 else _draw_map
        draw(panel, sides, np.ma.masked_where(np.isinf(values) | np.isnan(layer), layer), name)
        panel.set_title(", ".join([name, *notes]), parse_math=False, fontsize="medium")
        panel.set_xscale("log" if sides[0].is_log else "linear")
        panel.set_xlabel(str(sides[0].label), parse_math=False)
        if sides[0].label is None:
            finish_panel(panel, str(sides[1].label), {}, law.calendar)
    return panels if ax is None else ax


def _moment(law: Law, time: float) -> str:
    return (
        str(law.calendar.dates(np.array(time)).astype("datetime64[D]"))
        if law.calendar
        else f"t = {time:.4g}"
    )


def _labels(law: Law, name: str) -> list[str]:
    tables = [law.controls, *(each.sizes for each in law.actions)]
    return [
        x for each in tables for x, own in zip(each.labels, each.names, strict=True) if own == name
    ]


def _sides(law: Law, t: Any, at: Any) -> tuple[list[Side], dict[Any, Any]]:
    """And the states that are held at one value."""
    fixed = by_label(law.owners, at, "at=")
    for label in (label for label, value in fixed.items() if value.ndim):
        raise ModelError(f"at= takes one value of {label!r}.")
    sides = []
    for label, (lower, upper) in zip(law.labels, law.region.T, strict=True):
        is_log = bool(0 < _WIDE * lower <= upper)
        values = (np.geomspace if is_log else np.linspace)(lower, upper, _POINTS)
        sides += [Side(label, values, is_log)] * (label not in fixed)
    if len(sides) == 3:
        label, values = law.labels[1], sides.pop(1).values
        start = law.initial[label]
        fixed[label] = np.array(start if values[0] <= start <= values[-1] else np.median(values))
    if not sides:
        raise ModelError("at= holds every state, which leaves nothing to map.")
    if len(sides) == 1 and t is None and np.ptp(law.times):
        dates = [law.times[each.first] for each in law.actions]
        sides.insert(
            0, Side(None, np.union1d(np.linspace(law.times[0], law.times[-1], _POINTS), dates))
        )
    return sides, fixed


def _new_panels(count: int) -> Array:
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = -(-count // columns)
    figure = plt.figure(figsize=(_PANEL[0] * columns, _PANEL[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, number + 1) for number in range(count)])


def _draw_line(panel: Axes, sides: list[Side], values: Any, name: str) -> None:
    panel.plot(sides[0].values, values)
    panel.spines[["top", "right"]].set_visible(False)
    if values.dtype == bool:
        panel.set_yticks([0, 1], ["wait", "act now"])


def _draw_map(panel: Axes, sides: list[Side], values: Any, name: str) -> None:
    across, up = sides
    entries = [Patch(color=_INFEASIBLE, label="infeasible")] * bool(np.ma.is_masked(values))
    panel.set_facecolor(_INFEASIBLE)
    if values.dtype == bool:
        panel.contourf(across.values, up.values, 1.0 * values, [-1, 0.5, 2], colors=[_WAIT, _ACT])
        entries += [Patch(color=_ACT, label="act now"), Patch(color=_WAIT, label="wait")]
    elif values.count():
        levels = MaxNLocator(12).tick_values(values.min(), values.max())
        values = values.clip(levels[0], levels[-1])
        colours = (
            "viridis" if name == VALUE else "RdBu_r" if levels[0] < 0 < levels[-1] else "YlOrRd"
        )
        filled = panel.contourf(across.values, up.values, values, levels, cmap=colours)
        panel.figure.colorbar(filled, ax=panel)
    if entries:
        panel.legend(handles=entries, fontsize="small", loc="upper right")
    panel.set_ylabel(str(up.label), parse_math=False)
    panel.set_yscale("log" if up.is_log else "linear")
    panel.set(xlim=across.values[[0, -1]], ylim=up.values[[0, -1]])
