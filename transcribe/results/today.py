"""Where things stand today, as a user or an earlier record tells it."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.errors import ModelError, listing
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.model import Model
from transcribe.results.ordering import in_order_of
from transcribe.results.record import Record

# Times within this share of the horizon are one, though a solver or a date has rounded them.
SAME_DATE = 1e-9
# A held control within this share of its range from a bound is on it.
TRACE = 1e-6
# A state under this share of its value one interval later is the rounding of a zero.
_ROUNDING = 1e-15


class Today(NamedTuple):
    """`given` has values by name: of every state, unless they start as declared or are `inherited`
    from the record; of variables that are settled; of controls that are held; and of what
    constraints have spent. `record` is what was done so far. `until` ends a window, at whose end
    the `terminal` constraints and final values hold."""

    time: float
    given: dict[str, Any]
    record: Record | None
    until: float = np.inf
    inherited: bool = False
    terminal: frozenset[str] = frozenset()


def continued(case: Case, record: Record, time: float) -> Today:
    """With the states that the record has just before `time`."""
    record = in_order_of(case.model.statement, record)
    (start, end), names = record.edges[[0, -1]], [each.name for each in case.model.states]
    if not covers(record, time):
        raise ModelError(
            f"t={time:g} is outside the given solution's horizon [{start:g}, {end:g}]."
        )
    if missing := [name for name in names if name not in record.series]:
        raise ModelError(f"The solution of {record.name!r} has no value for {listing(missing)}.")
    states = {name: _state_at(record, name, time) for name in names}
    return Today(time, states, record, inherited=True)


def _state_at(record: Record, name: str, time: float) -> Array:
    """A solver leaves rounding where a state is zero, which would pass for that state's size."""
    if record.is_discrete:
        return record.series[name](record.edges, np.array([time]), False)[0]
    value, edges = just_before(record, name, time), record.edges
    soon = time + np.diff(edges)[min(int(np.searchsorted(edges, time)), len(edges) - 2)]
    following = just_before(record, name, min(soon, edges[-1]))
    return np.where(np.abs(value) < _ROUNDING * np.abs(following), 0.0, value)


def holding(case: Case, today: Today) -> Today:
    """With each control that has no date of change today kept as it is, until its next."""
    assert today.record is not None
    times = case.event_times(np.nan_to_num(known_variables(case.model, today.record, {})))
    held = {
        name: without_trace(case, name, just_before(today.record, name, today.time))
        for name in between_dates(case, times, today.time) & case.model.statement.decisions
    }
    return today._replace(given=today.given | held)


def in_scenario(case: Case, today: Today, uncertain: Collection[str]) -> Today:
    """The past of the scenario that has this case's values of the `uncertain` parameters. That is
    the record's own scenario with those values, if it has one."""
    if today.record is None:
        return today
    places = slices(case.model.statement.parameters)
    values = {name: case.p[places[name]] for name in uncertain if name in today.record.constants}

    def is_this(record: Record) -> bool:
        own = record.constants
        return all(np.array_equal(own[name].value.ravel("F"), values[name]) for name in values)

    own = next(filter(is_this, today.record.scenarios), None)
    if own is not None:
        states = continued(case, own, today.time).given if today.inherited else {}
        return today._replace(given=today.given | states, record=own)
    changed = {
        name: dataclasses.replace(today.record.constants[name], value=value)
        for name, value in values.items()
    }
    constants = today.record.constants | changed
    return today._replace(
        record=dataclasses.replace(today.record, constants=constants, scenarios=[])
    )


def just_before(record: Record, name: str, time: float) -> Array:
    return record.series[name](record.edges, np.array([time]), True)[0]


def without_trace(case: Case, control: str, value: Array) -> Array:
    """A barrier's trace, if held, would make a cost too small to be solved to any tolerance."""
    lower, upper = (bound[slices(case.model.controls)[control]] for bound in case.controls)
    trace = TRACE * np.where(np.isfinite(upper - lower), upper - lower, 0.0)
    return np.select(
        [abs(value - lower) < trace, abs(value - upper) < trace], [lower, upper], value
    )


def covers(record: Record, time: float) -> bool:
    slack = SAME_DATE * np.ptp(record.edges)
    return bool(record.edges[0] - slack <= time <= record.edges[-1] + slack)


def date_rounding(times: Array, today: float) -> float:
    return SAME_DATE * np.abs(finite(np.array([times[START], times[END], today]))).max()


def between_dates(case: Case, times: Array, today: float) -> set[str]:
    """The controls with dates of change, of which today is none."""
    changes, rounding = case.model.events.changes.items(), date_rounding(times, today)
    return {name for name, dates in changes if not np.any(np.abs(times[dates] - today) <= rounding)}


def known_variables(model: Model, record: Record | None, given: Mapping[str, Any]) -> Array:
    """NaN where they are not known."""
    values, known = np.full(model.nv, np.nan), record.constants if record else {}
    for name, part in slices(model.statement.variables).items():
        if name in given:
            values[part] = given[name]
        elif (
            name in known.keys() - model.statement.slacks
            and known[name].value.size == part.stop - part.start
        ):
            values[part] = known[name].value.ravel()
    return values
