"""Figures, and what every panel has: labels, a legend beside it, and times or dates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator

from transcribe.arrays import Array
from transcribe.data.dates import Calendar

# Inches, for a panel with its legend.
_ALONE = (6.2, 3.3)
# The same for each of several.
_AMONG_OTHERS = (4.4, 2.6)
_LEGEND_ROWS = 13
# A legend of more than two such columns is set small, in columns of this many.
_SMALL_LEGEND_ROWS = 20
# The days that matplotlib can show, as its numbers.
_FIRST_DAY, _LAST_DAY = mdates.date2num(np.array(["0002", "9998"], dtype="datetime64[D]"))


def new_panels(count: int) -> Array:
    """A figure with `count` panels over one time axis."""
    columns = 1 if count == 1 else 3 if count in (3, 5, 6) or count > 8 else 2
    rows = -(-count // columns)
    size = _ALONE if count == 1 else (_AMONG_OTHERS[0] * columns, _AMONG_OTHERS[1] * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    others = [
        figure.add_subplot(rows, columns, index + 2, sharex=first) for index in range(count - 1)
    ]
    return np.array([first, *others])


def widen_for_legends(panels: Array) -> None:
    """A new figure has room for legends of one column. A longer one must not squeeze its panel."""
    figure, legends = panels[0].figure, filter(None, (each.get_legend() for each in panels))
    long = [each for each in legends if len(each.get_texts()) > _LEGEND_ROWS]
    extra = sum(each.get_window_extent().width for each in long) / figure.dpi
    figure.set_figwidth(figure.get_figwidth() + extra)


def finish_panel(
    panel: Axes, label: str, entries: Mapping[str, Any], calendar: Calendar | None
) -> None:
    """Users' names are drawn as they are, never as TeX."""
    panel.set_xlabel("time")
    panel.set_ylabel(label, parse_math=False)
    panel.spines[["top", "right"]].set_visible(False)
    if calendar and (days := _Days(calendar)).can_show(panel.get_xlim()):
        panel.set_xlabel("date")
        panel.xaxis.set_major_locator(locator := _DateLocator(days))
        panel.xaxis.set_major_formatter(_DateFormatter(days, locator.dates))
    if entries:
        is_long = len(entries) > 2 * _LEGEND_ROWS + 1
        legend = panel.legend(
            list(entries.values()),
            ["entry"] * len(entries),
            loc="upper left",
            bbox_to_anchor=(1, 1),
            borderaxespad=0.2,
            fontsize="xx-small" if is_long else "small",
            frameon=False,
            handlelength=1.6,
            columnspacing=1.0,
            labelspacing=0.25,
            ncols=1 + len(entries) // ((_SMALL_LEGEND_ROWS if is_long else _LEGEND_ROWS) + 1),
        )
        for text, words in zip(legend.get_texts(), entries, strict=True):
            text.set(text=words, parse_math=False)


class _Days:
    """The axis stays in the model's time, so that what a user adds to it lands where it should.
    Only its ticks go by matplotlib's numbers of days."""

    def __init__(self, calendar: Calendar) -> None:
        self.origin, self.unit = mdates.date2num(np.datetime64(calendar.origin)), calendar.days

    def __call__(self, times: Any) -> Array:
        return np.clip(self.origin + self.unit * np.asarray(times), _FIRST_DAY, _LAST_DAY)

    def can_show(self, times: tuple[float, float]) -> bool:
        return not np.isin(self(times), [_FIRST_DAY, _LAST_DAY]).any()


class _DateLocator(Locator):
    def __init__(self, days: _Days) -> None:
        self._days, self.dates = days, mdates.AutoDateLocator("UTC", minticks=2, maxticks=6)

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = self.dates.tick_values(*mdates.num2date(self._days(sorted([vmin, vmax])), "UTC"))
        return (np.asarray(ticks) - self._days.origin) / self._days.unit


class _DateFormatter(Formatter):
    def __init__(self, days: _Days, locator: mdates.AutoDateLocator) -> None:
        self._days = days
        offsets = ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d %H:%M"]
        formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
        self._dates = mdates.ConciseDateFormatter(locator, "UTC", formats, offsets)

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._dates.format_data_short(float(self._days(x)))

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        return self._dates.format_ticks(self._days(values)) if len(values) else []

    def get_offset(self) -> str:
        return self._dates.get_offset()
