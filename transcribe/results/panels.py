"""Draw one panel: lines, a stack or a heat map, with limits, bounds and impulses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from transcribe.arrays import Array, finite
from transcribe.results import fans
from transcribe.results.axes import finish_panel
from transcribe.results.record import Limit, Record, Series
from transcribe.results.stacks import draw_stack
from transcribe.results.stretches import binding, dense_curve, exceeded

# More components than there are colours make a heat map.
MOST_LINES = 10
_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")
_MARK: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "zorder": 1}
_LIMIT: dict[str, Any] = {"linestyle": (0, (4, 2)), "linewidth": 1.1, "zorder": 3}
_THRESHOLD: dict[str, Any] = {"linestyle": (0, (5, 2, 1, 2)), "linewidth": 0.9, "zorder": 3}
_THRESHOLD_COLOUR = "#b3541e"
# A threshold's label takes this share of the panel's height. One that would overlap is left out.
_LABEL_HEIGHT = 0.07
_SHADES = {"binds": (binding, "#fdf0cd"), "exceeded": (exceeded, "#f8cfcb")}
# A bound is drawn within this share of the data's range. A distant one would flatten the plot.
_NEAR_BOUND = 0.25
# The same for a limit that was not asked for.
_NEAR_LIMIT = 2.0
# A range under this share of the values is the solver's noise on a constant, and an impulse that
# moves the states by less has done nothing.
_NOISE = 1e-4
# With more impulses than this, their names would crowd the plot.
_MOST_NAMED_IMPULSES = 3
# A heat map names at most this many of its rows.
_MOST_NAMED_ROWS = 12
_COLOUR_BAR = (1.03, 0, 0.04, 1)


class Subject(NamedTuple):
    """What a panel shows of one record. If it `is_constraint`, its `limits` were asked for.
    A record with scenarios has `members`, one for each, and the rest is as for the first."""

    name: str
    series: Series
    limits: dict[str, Limit]
    is_stacked: bool
    is_constraint: bool
    members: tuple[tuple[Record, Subject], ...] = ()


def draw_panel(
    panel: Axes, group: list[dict[str, Subject]], records: Mapping[str, Record], is_first: bool
) -> None:
    """Each of the `group` has one quantity's subjects, by the titles of their records."""
    subjects = [(records[title], each) for quantity in group for title, each in quantity.items()]
    record, subject = subjects[0]
    entries: dict[str, Any] = {}
    label = ", ".join(next(iter(quantity.values())).name for quantity in group)
    if len(subjects) == 1 and len(subject.series.labels) > MOST_LINES and not subject.is_stacked:
        _draw_heat_map(panel, record, subject)
    else:
        if len(subjects) == 1 and subject.is_stacked:
            entries |= draw_stack(
                panel, *_curve(record, subject, is_mean=True)[:2], subject.series.labels
            )
        else:
            entries |= _draw_lines(panel, group, records, with_titles=is_first)
        is_trial = bool(record.scenarios) and (record.status == "simulated" or record.runs > 0)
        entries |= _draw_limits(panel, subjects, is_shaded=len(records) == 1 and not is_trial)
        entries |= _draw_thresholds(panel, subjects, records)
        bounds = [each.series.bounds.ravel() for _, each in subjects if not each.is_stacked]
        entries |= _mark_bounds(panel, np.concatenate([[], *bounds]))
    _mark_impulses(panel, records, with_names=is_first)
    calendars = {each.calendar for each in records.values()}
    finish_panel(panel, label, entries, calendars.pop() if len(calendars) == 1 else None)


def _curve(
    record: Record, subject: Subject, is_mean: bool = False
) -> tuple[Array, Array, Array | None]:
    """Times and values; over scenarios their median, or their mean where parts must add up, and
    then the values of each."""
    if not subject.members:
        return *dense_curve(record, subject.series), None
    times, every = fans.sampled([(each, own.series) for each, own in subject.members])
    weights = np.array(record.weights)
    if is_mean:
        return times, np.tensordot(weights, finite(every), 1), every
    return times, fans.quantiles(every, weights, [0.5])[0], every


def _draw_lines(
    panel: Axes, group: list[dict[str, Subject]], records: Mapping[str, Record], with_titles: bool
) -> dict[str, Any]:
    """Colours tell components apart, or if there is only one, the records."""
    entries: dict[str, Any] = {}
    titles: dict[str, Any] = {}
    keys: dict[str, Any] = {}
    drawn, has_key = 0, False
    for quantity in group:
        for title, subject in quantity.items():
            number, labels = list(records).index(title), subject.series.labels
            times, values, every = _curve(records[title], subject)
            dashes, is_single = _DASHES[number % len(_DASHES)], len(labels) == len(group) == 1
            if len(labels) > MOST_LINES:
                lines, has_key = (
                    _draw_crowd(panel, times, values, labels, dashes, not has_key),
                    True,
                )
            else:
                first = number if is_single else drawn
                lines = [
                    panel.plot(times, column, dashes, color=f"C{first + index}", label=label)[0]
                    for index, (column, label) in enumerate(zip(values.T, labels, strict=True))
                ]
                for index, line in enumerate(lines if every is not None else ()):
                    spread = every[..., index], np.array(records[title].weights)  # type: ignore[index]
                    is_alone = is_single and len(records) == 1
                    keys |= fans.draw_fan(panel, times, *spread, line.get_color(), is_alone)
                    keys = ({"median": line} if keys and is_alone and not title else {}) | keys
                if not is_single or (subject.is_constraint and not title):
                    named = zip(labels, lines, strict=True)
                    entries |= {label: line for label, line in named if label not in entries}
            if title and is_single:
                lines[0].set_label(title)
            if title and with_titles:
                titles[title] = lines[0] if is_single else Line2D([], [], color="0.2", ls=dashes)
        drawn += len(labels)
    return entries | titles | (keys if with_titles or len(records) == 1 else {})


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
        bar = panel.figure.colorbar(colours, ax=panel, location="top", aspect=40)
        bar.set_ticks(ticks.tolist(), labels=[labels[tick] for tick in ticks], parse_math=False)
        bar.ax.tick_params(labelsize="small")
    return lines


def _draw_heat_map(panel: Axes, record: Record, subject: Subject) -> None:
    """A row for each component. A constraint shows how near each is to its limit."""
    (times, values, _), labels, key = (
        _curve(record, subject, is_mean=True),
        subject.series.labels,
        "",
    )
    for limit in subject.limits.values() if subject.is_constraint else ():
        limits = limit.limit(record.edges, times, np.append(np.diff(times) == 0, True))
        is_share = bool(not np.any(limits <= 0))
        values = values / limits if is_share else values - limits
        key = "share of the limit" if is_share else "less the limit"
    middles, rows = (values[1:] + values[:-1]).T / 2, np.arange(len(labels) + 1) - 0.5
    reach = np.abs(finite(middles)).max()
    is_signed = min(-finite(middles).min(), finite(middles).max()) > _NOISE**0.5 * reach
    colours = {"cmap": "RdBu_r", "norm": Normalize(-reach, reach)} if is_signed else {}
    image = panel.pcolormesh(times, rows, middles, rasterized=True, **colours)  # type: ignore[arg-type]
    bar = panel.figure.colorbar(image, panel.inset_axes(_COLOUR_BAR), label=key)
    bar.ax.tick_params(labelsize="small")
    ticks = np.arange(0, len(labels), -(-len(labels) // _MOST_NAMED_ROWS))
    names = [labels[tick].partition("[")[2][:-1] or labels[tick] for tick in ticks]
    panel.set_yticks(ticks, labels=names, parse_math=False, size="small")
    panel.set_ylim(rows[-1], rows[0])


def _draw_limits(
    panel: Axes, subjects: list[tuple[Record, Subject]], is_shaded: bool
) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    low, high = panel.dataLim.intervaly
    margin, drawn = _NEAR_LIMIT * (high - low), set()
    colours = {line.get_label(): line.get_color() for line in reversed(panel.lines)}
    for record, subject in (pair for each in subjects for pair in _telling(*each)):
        for name, limit in subject.limits.items():
            times, levels = dense_curve(record, limit.limit)
            if not subject.is_constraint and not np.any(
                (levels > low - margin) & (levels < high + margin)
            ):
                continue
            is_common = bool(np.all((levels == levels[:, :1]) | np.isnan(levels)))
            for row, label in enumerate(limit.value.labels[: 1 if is_common else MOST_LINES]):
                # Records that share a limit draw it once.
                if (key := (name, row, limit.limit.ends.tobytes())) not in drawn:
                    colour = "black" if is_common else colours.get(label, "black")
                    panel.plot(times, levels[:, row], color=colour, **_LIMIT)
                    drawn.add(key)
            entries[_limit_label(name, limit, subject)] = Line2D([], [], color="black", **_LIMIT)
            for words, (stretches, colour) in _SHADES.items() if is_shaded else ():
                for start, end in stretches(record, limit):
                    entries[words] = panel.axvspan(start, end, color=colour, linewidth=1, zorder=0)
    return entries


def _draw_thresholds(
    panel: Axes, subjects: list[tuple[Record, Subject]], records: Mapping[str, Record]
) -> dict[str, Any]:
    """Among several policies, each has its thresholds in its own colour."""
    entries, (low, high) = {}, panel.dataLim.intervaly
    margin, heights = _NEAR_LIMIT * (high - low), list[float]()
    for record, subject in subjects:
        number = list(records.values()).index(record)
        colour = f"C{number}" if len(records) > 1 else _THRESHOLD_COLOUR
        for each in sorted(record.thresholds, key=lambda each: each.level):
            if (
                each.quantity not in subject.series.labels
                or subject.series.kind == "expression"
                or not low - margin <= each.level <= high + margin
            ):
                continue
            panel.plot(record.edges[[0, -1]], [each.level] * 2, color=colour, **_THRESHOLD)
            entries["threshold"] = Line2D(
                [], [], color="0.3" if len(records) > 1 else colour, **_THRESHOLD
            )
            if all(abs(each.level - other) > _LABEL_HEIGHT * (high - low) for other in heights):
                words, where = f"{each.name} {each.level:.4g}".strip(), panel.get_yaxis_transform()
                style = {"ha": "right", "va": "bottom", "size": "x-small", "parse_math": False}
                panel.text(0.995, each.level, words, transform=where, color=colour, **style)  # type: ignore[arg-type]
                heights.append(each.level)
    return entries


def _telling(record: Record, subject: Subject) -> list[tuple[Record, Subject]]:
    """Of many scenarios, those with the lowest and the highest limit, and a few that reach it."""
    if not subject.members:
        return [(record, subject)]
    levels = [
        sum(finite(each.limit.ends).sum() for each in own.limits.values())
        for _, own in subject.members
    ]
    reaching = [each for each in subject.members if each[0].excess.keys() & subject.limits.keys()]
    extremes = [subject.members[int(choose(levels))] for choose in (np.argmin, np.argmax)]
    return extremes + reaching[:MOST_LINES] * (record.status not in ("simulated", "failed"))


def is_unnamed(constraint: str) -> bool:
    return constraint.removeprefix("constraint ").isdigit()


def _limit_label(name: str, limit: Limit, subject: Subject) -> str:
    """The constraint's name, unless the panel has it already or it is only a number."""
    labels = limit.limit.labels
    level = labels[0] if len(set(labels)) == 1 else labels[0].partition("[")[0]
    if name in (subject.name, level) or is_unnamed(name):
        return level if not level[0].isdigit() else f"limit, {level}"
    return name


def _mark_bounds(panel: Axes, bounds: Array) -> dict[str, Any]:
    low, high = panel.dataLim.intervaly
    if not np.isfinite([low, high]).all():
        return {}
    margin = _NEAR_BOUND * (high - low or abs(high) or 1.0)
    near = np.unique(bounds[(bounds >= low - margin) & (bounds <= high + margin)])
    lines = [panel.axhline(level, linestyle=":", **_MARK) for level in near[:MOST_LINES]]
    if len(near):
        low, high = min(low, near[0]), max(high, near[-1])
    if high - low < _NOISE * abs(high) or high - low < 1e-100:
        panel.set_ylim(low - 0.1 * (abs(high) or 1.0), high + 0.1 * (abs(high) or 1.0))
    else:
        panel.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    return {"bound": lines[0]} if lines else {}


def _mark_impulses(panel: Axes, records: Mapping[str, Record], with_names: bool) -> None:
    taken = {
        (name, time)
        for each in records.values()
        for name, time in each.impulses.items()
        if time is not None and _moves_a_state(each, time)
    }
    for name, time in taken:
        panel.axvline(time, linestyle="--", **_MARK)
        if with_names and len(taken) <= _MOST_NAMED_IMPULSES:
            where = panel.get_xaxis_transform()
            style = {"ha": "center", "size": "small", "color": "0.35", "parse_math": False}
            panel.text(time, 1.01, name, transform=where, **style)  # type: ignore[arg-type]


def _moves_a_state(record: Record, time: float) -> bool:
    sides = np.array([time, time]), np.array([True, False])
    pairs = (each(record.edges, *sides) for each in record.series.values() if each.kind == "state")
    return any(np.any(np.abs(after - before) > _NOISE * np.abs(before)) for before, after in pairs)
