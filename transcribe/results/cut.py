"""Which events, variables and controls are past today, and which are still open."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, rows, stack, used
from transcribe.modelling.boundary import END, FIRST_IMPULSE, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.memory import capped, stepped
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Reading, Unknown
from transcribe.results.today import Today, between_dates, date_rounding


class Cut(NamedTuple):
    """The shape of what is left. Its states are `measured`, or else start as declared.

    `passed` and `later` number the events that are before today and after a window's end. The
    `settled` components of the variables keep their values, and the `held` controls theirs until
    they may next change. The `peaks` are constraints whose past still limits a variable. The
    `terminal` constraints and final values hold at a window's end.
    """

    measured: bool
    passed: frozenset[int]
    later: frozenset[int]
    settled: frozenset[int]
    held: frozenset[str]
    peaks: frozenset[str]
    terminal: frozenset[str]

    def is_past(self, model: Model, reading: Reading) -> bool:
        return event_of(model, reading) in self.passed

    def is_later(self, model: Model, reading: Reading) -> bool:
        return event_of(model, reading) in self.later


def event_of(model: Model, reading: Reading) -> int | None:
    """A reading that the dynamics use is in the model as a copy."""
    events = model.events.of_reading.items()
    return next((event for each, event in events if each.expression is reading.expression), None)


def is_to_come(model: Model, cut: Cut, slack: Unknown) -> bool:
    """Whether its penalty is: not if it waits for a time beyond the window, or is on past times
    alone."""
    penalty = model.statement.slacks[slack.name]
    terminal = stack(
        [each.residual for each in model.point_constraints if each.name in cut.terminal]
    )
    readings = model.scope.readings(penalty)
    is_spent = readings and all(cut.is_past(model, each) for each in readings)
    is_open = depends(penalty, model.v).any() or not is_spent
    waits = any(cut.is_later(model, x) for x in readings) and not used(slack.symbol, terminal).any()
    return bool(is_open) and not waits


def cut_today(case: Case, today: Today, variables: Array) -> Cut:
    """An event whose time is not known is still to come."""
    model, times = case.model, case.event_times(variables)
    # A free switch is clipped to the horizon by fmax, which would hide that it is not known.
    times[depends(model.events.times, rows(model.v, np.flatnonzero(np.isnan(variables))))] = np.nan
    slack = date_rounding(times, today.time)
    is_measured = all(each.name in today.given for each in model.states)
    is_passed = (times < today.time - slack) | (case.time_ranges.upper < today.time - slack)
    is_passed[START] |= model.events.free[START] and is_measured
    is_passed[END] = False
    is_later = (times >= today.until - slack) & (times[END] > today.until + slack)
    readings = list(model.events.of_reading.values())
    is_later[readings] &= times[readings] > today.until + slack
    # Fixed dates look after themselves, and leaving them out lets one rewrite serve for longer.
    passed, later = (
        frozenset(np.flatnonzero(each & model.events.required).tolist())
        for each in (is_passed, is_later)
    )
    is_settled = np.isfinite(variables) & (bool(passed) and _acted(case, today.time, times, passed))
    for name, part in slices(model.statement.variables).items():
        is_settled[part] |= name in today.given
    held = today.given.keys() & model.events.changes.keys()
    if START in passed:
        # A step's rate is over the time since the last date, so it needs a date to be on.
        paced = {control.name for control, _ in stepped(model)}
        held = held - paced | paced & between_dates(case, times, today.time)
    return Cut(
        measured=is_measured,
        passed=passed,
        later=later,
        settled=frozenset(np.flatnonzero(is_settled).tolist()),
        held=frozenset(held),
        peaks=frozenset(capped(model) if today.record is not None and passed else ()),
        terminal=today.terminal,
    )


def _acted(case: Case, today: float, times: Array, passed: frozenset[int]) -> Array:
    """The components of the variables that have had an effect. One that only counts in a window,
    or beside a signal, has none until that is on."""
    model, events = case.model, case.model.events
    if not model.nv:
        return np.zeros(0, dtype=bool)
    running = [model.rates, model.running_cost, model.integrands]
    running += [
        model.path[part]
        for name, part in slices(model.path_constraints).items()
        if name not in capped(model)
    ]
    switches = times[events.switches]
    # The terms as they were after each switch so far, without the signals that were still zero.
    moments = np.append(switches[switches < today - date_rounding(times, today)], -np.inf)
    moments = np.unique(np.fmax(moments, times[START]))
    signals = [
        each.symbol
        * np.any(
            each.values[: np.searchsorted(each.times, today) + (each.hold == "linear")], axis=0
        )
        for each in model.statement.signals
    ]
    parts = [
        ca.substitute(
            stack(running), model.s, stack([*signals, ca.SX(ca.DM(1.0 * (switches <= each)))])
        )
        for each in moments
    ]
    parts += [model.boundary.pinned[0], *(events.times[event] for event in passed)]
    parts += [each.expression for each, event in events.of_reading.items() if event in passed]
    parts += [
        x
        for _, delay in model.statement.delays
        for x in (delay.of, delay.history)
        if isinstance(x, ca.SX)
    ]
    for event, impulse in enumerate(model.impulses, FIRST_IMPULSE):
        parts += [impulse.cost, *impulse.jump.values()] * (event in passed)
    return used(model.v, stack(parts))
