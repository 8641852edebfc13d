"""Which panels a plot has, for one solution or for several side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from transcribe.errors import ModelError
from transcribe.results.axes import new_panels
from transcribe.results.panels import MOST_LINES, Subject, draw_panel, is_unnamed
from transcribe.results.record import Limit, Record, Series, find
from transcribe.results.stretches import binding, dense_curve

# Constraints that never bind are left out of a plot that would have more of them than this.
_FEW_CONSTRAINTS = 3
# A quantity adds up to a constraint's value if it misses by less than this share.
_SAME_TOTAL = 1e-2


def plot_records(
    records: Mapping[str, Record], names: str | Sequence[str] | None, ax: Any, stacked: bool = False
) -> Any:
    axes = None if ax is None else np.ravel(ax)
    if names is None:
        stacks = _usual_panels(records, stacked, None if axes is None else len(axes))
    else:
        listed = list(names) if isinstance(names, list | tuple | np.ndarray) else [names]
        stacks = [(name, stacked) for name in listed]  # type: ignore[misc]
    known: dict[str, Any] = {}
    for record in records.values():
        known |= {
            name: each.value for name, each in _typical(record).limits.items()
        } | record.series
    panels = []
    for name, is_stacked in stacks:
        find("state, control, signal, output or constraint", name, known)
        subjects = {title: _subject(each, name, is_stacked) for title, each in records.items()}
        panels.append({title: each for title, each in subjects.items() if each})

    axes = new_panels(len(panels)) if axes is None else axes
    if len(axes) != 1 and len(axes) < len(panels):
        raise ModelError(f"Got {len(axes)} axes for {len(panels)} panels; give one, or one each.")
    groups = [panels] if len(axes) == 1 else [[each] for each in panels]
    for index, (panel, group) in enumerate(zip(axes, groups, strict=False)):
        draw_panel(panel, group, records, is_first=index == 0)
    return axes if ax is None else ax


def _usual_panels(
    records: Mapping[str, Record], stacked: bool, room: int | None
) -> list[tuple[str, bool]]:
    """Names, and whether each is stacked. Axes that have no room for constraints get none."""
    series = {name: each for record in records.values() for name, each in record.series.items()}
    names = [name for name, each in series.items() if each.kind not in ("signal", "delayed")]
    # A threshold on a late report is drawn on what is reported, where that has a name.
    watched = [each for record in records.values() for each in _typical(record).thresholds]
    shown = {x.level for x in watched if any(x.quantity in series[name].labels for name in names)}
    unseen = {each.quantity for each in watched if each.level not in shown}
    names += [name for name, each in series.items() if unseen.intersection(each.labels)]
    own: dict[str, bool] = {}
    has_shares = False
    for record in records.values():
        for name, limit in _typical(record).limits.items():
            is_drawn = any(_is_part(limit, series[each]) for each in names)
            if not is_drawn and name not in names and np.isfinite(limit.limit.coefficients).any():
                own[name] = (
                    own.get(name, False)
                    or name in record.binding()
                    or len(binding(_typical(record), limit)) > 0
                )
                has_shares |= limit.shares is not None
    constraints = [name for name, binds in own.items() if binds or len(own) <= _FEW_CONSTRAINTS]
    if room is not None and room < len(names) + len(constraints):
        constraints, has_shares = [], False
    is_allocated = stacked and not has_shares
    panels = [(name, is_allocated and series[name].kind != "state") for name in names]
    return panels + [(name, stacked) for name in constraints]


def _is_part(limit: Limit, series: Series) -> bool:
    """Whether the constraint is on components of `series`, and can be drawn among its lines."""
    return set(limit.value.labels) <= set(series.labels) and len(series.labels) <= MOST_LINES


def _typical(record: Record) -> Record:
    return record.scenarios[0] if record.scenarios else record


def _subject(record: Record, name: str, stacked: bool) -> Subject | None:
    """None if the record has nothing of that name."""
    if record.scenarios:
        found = [_subject(each, name, stacked) for each in record.scenarios]
        members = tuple(
            (each, own) for each, own in zip(record.scenarios, found, strict=True) if own
        )
        return members[0][1]._replace(members=members) if len(members) == len(found) else None
    owner = next((each for key, each in record.series.items() if name in (key, *each.labels)), None)
    if name in record.limits and (owner is None or owner.kind == "signal"):
        return _of_constraint(name, record.limits[name], stacked)
    if owner is None:
        values = {key: each for key, each in record.limits.items() if name in each.value.labels}
        return next((_of_constraint(*each, stacked) for each in values.items()), None)
    series = owner.part(find("name", name, record.series)[1])
    limits = {key: each for key, each in record.limits.items() if _is_part(each, series)}
    if not stacked or len(series.labels) == 1:
        return Subject(name, series, limits, is_stacked=False, is_constraint=False)
    for key, limit in record.limits.items():
        if _adds_up(record, series, limit):
            return Subject(name, series, {key: limit}, is_stacked=True, is_constraint=True)
    for key, limit in record.limits.items():
        if limit.shares and set(limit.shares.labels) <= set(series.labels):
            return _of_constraint(key, limit, stacked)
    return Subject(name, series, {}, is_stacked=True, is_constraint=False)


def _of_constraint(name: str, limit: Limit, stacked: bool) -> Subject:
    label = limit.value.labels[0] if is_unnamed(name) and len(limit.value.labels) == 1 else name
    series = limit.shares if stacked and limit.shares else limit.value
    return Subject(label, series, {name: limit}, series is limit.shares, is_constraint=True)


def _adds_up(record: Record, series: Series, limit: Limit) -> bool:
    if len(limit.value.labels) > 1:
        return False
    times, total = dense_curve(record, limit.value)
    miss = np.abs(series(record.edges, times, False).sum(axis=1) - total[:, 0])
    return bool(np.median(miss) <= _SAME_TOTAL * np.abs(total).mean() and total.any())
