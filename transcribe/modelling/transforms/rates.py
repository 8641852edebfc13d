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
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Constraint, Control, Pinned, State, Statement, Unknown
from transcribe.modelling.transforms.transform import kept


def has_rates(case: Case) -> bool:
    return any(each.kind == "rate" or each.initial is not None for each in case.model.controls)


def with_rates_as_controls(case: Case) -> Case:
    model = case.model
    dates = {
        u.name: _dates_within(case, u) for u, _ in model.statement.paced if u.changes_at is not None
    }
    return Case(
        kept(model, with_rates_as_controls, tuple(dates.items()), lambda: _rewritten(model, dates)),
        case.p,
    )


def _dates_within(case: Case, control: Control) -> tuple[int, ...]:
    """The events at which it may change, one for each moment."""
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
    return tuple(moments.values())


def _rewritten(model: Model, dates: dict[str, tuple[int, ...]]) -> Model:
    statement = model.statement.bare()
    states, rates, constraints = [], {}, []
    for control, rate in statement.paced:
        if control.name in dates:
            line = _as_state(Unknown.free(f"line through {control.name}", control.size), None)
            times = [model.events.times[event] for event in dates[control.name]]
            constraints.append(_through_its_values(statement, control, line, times))
        else:
            line = _as_state(control, control.initial)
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
        dataclasses.replace(each, initial=None, source=None if each.kind == "rate" else each.source)
        for each in controls
    ]
    return Model(
        dataclasses.replace(
            statement,
            states=(*statement.states, *states),
            controls=tuple(plain),
            rates=statement.rates | rates,
            constraints=(*statement.constraints, *constraints),
        )
    )


def _as_state(item: Unknown, initial: Pinned | None) -> State:
    free = Pinned(ca.SX.zeros(item.size), np.zeros(item.size, dtype=bool))
    fields = {each.name: getattr(item, each.name) for each in dataclasses.fields(Unknown)}
    return State(**fields, initial=initial or free, final=free)


def _through_its_values(
    statement: Statement, control: Control, line: State, times: list[ca.SX]
) -> Constraint:
    """At the end too, so the last period has a rate of zero."""
    gap = line.symbol - control.symbol
    gaps = [statement.read("initial", gap), statement.read("final", gap, side="right")]
    gaps += [statement.read("at", gap, time) for time in times]
    return Constraint.of(f"the steps of {control.name}", ca.vcat(gaps), equal=True)
