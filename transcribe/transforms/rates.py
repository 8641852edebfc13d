"""Controls with a rate or an initial value, in terms of states and plain controls.

A control whose rate is used becomes a state, and the rate its control. One that is held stays as it
is, and a new state joins its values by straight lines, whose slope is the rate.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import rows
from transcribe.errors import ModelError
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.memory import stepped
from transcribe.modelling.model import Model
from transcribe.modelling.statement import (
    Constraint,
    Control,
    Pinned,
    Rate,
    State,
    Statement,
    TiedRate,
    Unknown,
)
from transcribe.results.record import Arc, Record, Series, joined_arcs
from transcribe.results.solution import Solution
from transcribe.transforms.transform import Transform

# A control within this share of its size from a bound, throughout an interval, is on it.
_AT_BOUND = 1e-3


class Rates(Transform):
    """With a `common_start`, a free first value is a variable, which scenarios will share."""

    def __init__(self, original: Case, common_start: bool = False) -> None:
        self._common_start = common_start
        super().__init__(original)

    @staticmethod
    def accepts(case: Case) -> bool:
        return any(isinstance(u.source, Rate) or u.initial is not None for u in case.model.controls)

    def apply(self) -> Case:
        case, common = self.original, self._common_start
        dates = {u.name: dates_within(case, u) for u, _ in stepped(case.model)}
        key = common, tuple(dates.items())
        return Case(self.kept(key, lambda: _rewritten(case.model, dates, common)), case.p)

    def restore(self, found: Solution) -> Record:
        return self.narrowed(self._as_controls(found._record))

    def _as_controls(self, record: Record) -> Record:
        series, arcs = dict(record.series), dict(record.arcs)
        for control, rate in self.original.model.statement.paced:
            series[rate.name] = dataclasses.replace(series[rate.name], kind="rate")
            if control.changes_at is None:
                own = dataclasses.replace(series[control.name], kind="control", is_clipped=True)
                series[control.name] = own
                if rate.name in arcs:
                    arcs[control.name] = [
                        _arcs(record, own.part(slice(row, row + 1)), each)
                        for row, each in enumerate(arcs[rate.name])
                    ]
        scenarios = [self._as_controls(each) for each in record.scenarios]
        return dataclasses.replace(record, series=series, arcs=arcs, scenarios=scenarios)


def dates_within(case: Case, control: Control) -> tuple[int, ...]:
    """The events at which it may change, one for each moment, in the order of time."""
    events, (earliest, latest) = case.model.events, case.time_ranges
    moments: dict[object, int] = {}
    for event in events.changes[control.name]:
        if events.free[event]:
            moments.setdefault((events.leader[event],), event)
        elif latest[START] < earliest[event] < earliest[END]:
            moments.setdefault(earliest[event], event)
        elif earliest[START] < earliest[event] < latest[END]:
            raise ModelError(
                f"p.rate of {control.name!r} needs to know its steps, but the free horizon may or "
                f"may not hold its change at t={earliest[event]:g}. Bound the horizon beyond that."
            )
    return tuple(sorted(moments.values(), key=lambda event: earliest[event]))


def _rewritten(model: Model, dates: dict[str, tuple[int, ...]], common_start: bool) -> Model:
    statement = model.statement.bare()
    states, rates, constraints, starts = [], {}, [], []
    sources: dict[str, TiedRate | None] = {}
    for control, rate in statement.paced:
        if control.name in dates:
            line = State.of(Unknown.free(f"line through {control.name}", control.size), None)
            times = [model.events.times[event] for event in dates[control.name]]
            constraints.append(_through_its_values(statement, control, rate, line, times))
            sources[rate.name] = TiedRate(control.symbol)
        else:
            line, sources[rate.name] = State.of(control, control.initial), None
        if common_start and control.name not in dates and not line.initial.given.all():
            starts.append(first := Unknown.free(f"the start of {line.name}", line.size))
            value = ca.if_else(ca.DM(1.0 * line.initial.given), line.initial.value, first.symbol)
            line = State.of(line, Pinned(value, np.ones(line.size, dtype=bool)))
        states.append(line)
        rates[line.name] = rate.symbol
    controls = [each for each in statement.controls if each.name not in rates]
    for control in controls:
        if control.initial is not None and control.initial.given.any():
            miss = statement.read("initial", control.symbol) - control.initial.value
            name = f"the initial value of {control.name}"
            constraints.append(
                Constraint.of(name, rows(miss, np.flatnonzero(control.initial.given)), True)
            )
    plain = [
        dataclasses.replace(each, initial=None, source=sources.get(each.name, each.source))
        for each in controls
    ]
    return Model(
        dataclasses.replace(
            statement,
            states=(*statement.states, *states),
            controls=tuple(plain),
            variables=(*statement.variables, *starts),
            rates=statement.rates | rates,
            constraints=(*statement.constraints, *constraints),
        )
    )


def _through_its_values(
    statement: Statement, control: Control, rate: Control, line: State, times: list[ca.SX]
) -> Constraint:
    """At the end too, so the last period has a rate of zero."""
    gap = line.symbol - control.symbol
    assert statement.horizon is not None and isinstance(rate.source, Rate)
    since = statement.horizon[0] if rate.source.since is None else rate.source.since
    first = gap - rate.symbol * (statement.horizon[0] - since)
    gaps = [statement.read("initial", first), statement.read("final", gap, side="right")]
    gaps += [statement.read("at", gap, time) for time in times]
    return Constraint.of(f"the steps of {control.name}", ca.vcat(gaps), equal=True)


def _arcs(record: Record, control: Series, of_rate: list[Arc]) -> list[Arc]:
    """It is constrained where its rate is at a limit. Its bounds are met at mesh points."""
    edges, values = record.edges, control.coefficients[..., 0]
    near = _AT_BOUND * np.abs(values).max()
    is_on = np.abs(values[..., None] - control.bounds[:, 0]).max(axis=1) <= near
    cuts = np.union1d(edges, [arc.start for arc in of_rate])
    middles = (cuts[:-1] + cuts[1:]) / 2
    is_limited = np.array([arc.kind not in ("interior", "singular") for arc in of_rate])
    is_limited = is_limited[np.searchsorted([arc.end for arc in of_rate[:-1]], middles)]
    on_lower, on_upper = is_on[np.searchsorted(edges[1:-1], middles)].T
    kinds = np.select(
        [on_lower, on_upper, is_limited], ["lower", "upper", "constrained"], "interior"
    )
    return joined_arcs(map(Arc, kinds.tolist(), cuts[:-1].tolist(), cuts[1:].tolist()))
