"""Which panels a plot has, for one solution or for several side by side."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from transcribe.errors import ModelError, UnknownName
from transcribe.modelling.grids import flat
from transcribe.modelling.lookup import search, select
from transcribe.modelling.model import Model
from transcribe.results.axes import new_panels, widen_for_legends
from transcribe.results.expressions import evaluator
from transcribe.results.panels import MOST_LINES, Subject, draw_panel, is_unnamed
from transcribe.results.record import Limit, Record, Series
from transcribe.results.shown import Asked, labels_for, read_asked
from transcribe.results.stretches import binding, dense_curve

# Constraints that never bind are left out of a plot that would have more of them than this.
_FEW_CONSTRAINTS = 3
# A quantity adds up to a constraint's value if it misses by less than this share.
_SAME_TOTAL = 1e-2
_COSTATE = "costate of "


def plot_records(
    records: Mapping[str, Record],
    models: Mapping[str, Model | None],
    names: Any,
    ax: Any,
    stacked: bool = False,
    costates: bool = False,
) -> Any:
    """Each record has its model under the same title, or None if it was loaded."""
    axes = None if ax is None else np.ravel(ax)
    if names is None:
        usual = _usual_panels(records, stacked, None if axes is None else len(axes))
        stacks = [(Asked(name, name), is_stacked) for name, is_stacked in usual]
    else:
        first = next(iter(records))
        stacks = [(each, stacked) for each in read_asked(names, records[first], models[first])]
    if costates:
        stacks += [(each, False) for each in _costates_of([x for x, _ in stacks], records)]
    panels = [
        _of_name(records, asked, is_stacked)
        if isinstance(asked.what, str)
        else _of_expression(records, models, asked, is_stacked)
        for asked, is_stacked in stacks
    ]

    axes = new_panels(len(panels)) if axes is None else axes
    if len(axes) != 1 and len(axes) < len(panels):
        raise ModelError(f"Got {len(axes)} axes for {len(panels)} panels; give one, or one each.")
    groups = [panels] if len(axes) == 1 else [[each] for each in panels]
    for index, (panel, group) in enumerate(zip(axes, groups, strict=False)):
        draw_panel(panel, group, records, is_first=index == 0)
    if ax is not None:
        return ax
    widen_for_legends(axes)
    return axes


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


def _costates_of(drawn: list[Asked], records: Mapping[str, Record]) -> list[Asked]:
    """Those of the states that are drawn, or if there is none, of all."""
    series = {name: each for record in records.values() for name, each in record.series.items()}
    states = {name: each for name, each in series.items() if each.kind == "state"}
    names = [_COSTATE + x.what for x in drawn if search(x.what, states)]
    return [Asked(name, name) for name in names or [_COSTATE + each for each in states]]


def _of_name(records: Mapping[str, Record], asked: Asked, stacked: bool) -> dict[str, Subject]:
    """The subject of each record that has one."""
    name, known = str(asked.what), dict[str, Series]()
    for record in records.values():
        known |= {key: each.value for key, each in _typical(record).limits.items()} | record.series
    if name.startswith(_COSTATE) and not search(name, known):
        found = _of_costate(records, name.removeprefix(_COSTATE), stacked)
    else:
        if not search(name, known):
            costates = {
                _COSTATE + x: each for one in records.values() for x, each in one.costates.items()
            }
            select("state, control, signal, output or constraint", name, known | costates)
        subject = functools.partial(_subject, name=name, stacked=stacked)
        found = {title: _over_scenarios(each, subject) for title, each in records.items()}
    renamed = {} if asked.title == name else {"name": asked.title}
    return {title: each._replace(**renamed) for title, each in found.items() if each}  # type: ignore[arg-type]


def _of_costate(
    records: Mapping[str, Record], state: str, stacked: bool
) -> dict[str, Subject | None]:
    def subject(record: Record) -> Subject | None:
        if not (found := search(state, record.costates)):
            return None
        series = record.costates[found[0]].part(found[1])
        series = replace(series, labels=[_COSTATE + each for each in series.labels])
        return Subject(_COSTATE + state, series, {}, stacked, is_constraint=False)

    # A plan for several scenarios has costates of its own, which are the sums of theirs.
    found = {title: subject(x) or _over_scenarios(x, subject) for title, x in records.items()}
    if not any(found.values()):
        known = {
            x: each
            for one in records.values()
            for x, each in (one.costates or _typical(one).costates).items()
        }
        if known:
            select("state", state, known)
        status = next(iter(records.values())).status
        raise ModelError(f"A {status} trajectory has no costates; tr.solve gives them.")
    return found


def _of_expression(
    records: Mapping[str, Record], models: Mapping[str, Model | None], asked: Asked, stacked: bool
) -> dict[str, Subject]:
    """Among policies from several problems, the others know its symbols by their names."""

    def subject(record: Record, model: Model | None, labels: list[str]) -> Subject:
        evaluate = evaluator(record, model, flat(asked.what))[0]
        series = Series.following("expression", labels, evaluate, record.edges)
        return _of_series(record, asked.title, series, {}, stacked)

    found, errors = {}, []
    for title, record in records.items():
        for model in dict.fromkeys([models[title], *[None] * (len(records) > 1)]):
            try:
                labels = labels_for(asked, record, model)
                own = functools.partial(subject, model=model, labels=labels)
                found[title] = _over_scenarios(record, own)
                break
            except ModelError as error:
                errors.append(error)
        else:
            # As with a name, a policy whose problem lacks the quantity is left out.
            if not isinstance(errors[-1], UnknownName):
                raise errors[-1]
    if not found:
        raise errors[0]
    return {title: each for title, each in found.items() if each}


def _over_scenarios(record: Record, subject: Callable[[Record], Subject | None]) -> Subject | None:
    if not record.scenarios:
        return subject(record)
    found = [_over_scenarios(each, subject) for each in record.scenarios]
    members = tuple((each, own) for each, own in zip(record.scenarios, found, strict=True) if own)
    return members[0][1]._replace(members=members) if len(members) == len(found) else None


def _subject(record: Record, name: str, stacked: bool) -> Subject | None:
    """None if the record has nothing of that name."""
    found = search(name, record.series)
    owner = record.series[found[0]] if found else None
    if name in record.limits and (owner is None or owner.kind == "signal"):
        return _of_constraint(name, record.limits[name], stacked)
    if not found:
        values = {key: each for key, each in record.limits.items() if name in each.value.labels}
        return next((_of_constraint(*each, stacked) for each in values.items()), None)
    series = record.series[found[0]].part(found[1])
    limits = {key: each for key, each in record.limits.items() if _is_part(each, series)}
    return _of_series(record, name, series, limits, stacked)


def _of_series(
    record: Record, name: str, series: Series, limits: dict[str, Limit], stacked: bool
) -> Subject:
    if not stacked or len(series.labels) == 1:
        return Subject(name, series, limits, is_stacked=False, is_constraint=False)
    for key, limit in record.limits.items():
        if _adds_up(record, series, limit):
            return Subject(name, series, {key: limit}, is_stacked=True, is_constraint=True)
    for key, limit in record.limits.items() if series.kind != "expression" else ():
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
