"""Where things stand today, from measurements and what was done so far; and the case left."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, finite
from transcribe.errors import ModelError, listing, unknown_name
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case, as_mapping
from transcribe.modelling.components import labels_of, slices
from transcribe.modelling.labels import Matcher, matched
from transcribe.modelling.model import Model
from transcribe.modelling.transforms import remainder as rewrite
from transcribe.modelling.transforms.remainder import TODAY, UNTIL, Cut, Memory, Remainder, so_far
from transcribe.modelling.values import as_numbers, as_vector
from transcribe.results import expressions
from transcribe.results.ordering import in_order_of
from transcribe.results.record import Record
from transcribe.results.solution import Solution

# Times within this share of the horizon are one.
SAME_TIME = 1e-9
# A budget that is overspent by less than this share is just used up, as an optimum leaves it.
_OVERSPENT = 1e-5
# A held control within this share of its range from a bound is on it.
_TRACE = 1e-6
# The past is searched for a peak at these fractions of each interval.
_SEARCHED = np.linspace(0, 1, 33)


class Today(NamedTuple):
    """`given` has values by name: of every state, unless they start as declared; of variables that
    are settled; of controls that are held; and of what constraints have spent. `past` is what was
    done so far, and fills in variables and spending. `until` ends a window."""

    time: float
    given: dict[str, Any]
    past: Record | None
    until: float = np.inf


def read_since(case: Case, since: Any, guess: Solution | None) -> Today:
    """The argument of `solve`."""
    model = case.model
    if not isinstance(since, tuple | list) or len(since) != 2:
        raise ModelError(
            f"since takes a time and the states, as in (21, {{'S': 0.8}}), not {since!r}."
        )
    time = as_time(model, since[0], "since")
    (start, *_), (_, end, *_) = case.time_ranges
    if not start <= time < end:
        raise ModelError(f"since is at t={time:g}, outside the horizon [{start:g}, {end:g}).")
    if isinstance(since[1], Solution):
        return continued(case, since[1]._record, time)
    given = _by_name(model, as_mapping(since[1], "since"))
    check_states(model, given)
    return Today(time, given, in_order_of(model.statement, guess._record) if guess else None)


def check_states(model: Model, given: Mapping[str, Any]) -> None:
    if missing := [each.name for each in model.states if each.name not in given]:
        raise ModelError(f"since needs today's value of every state, but lacks {listing(missing)}.")


def as_time(model: Model, value: Any, what: str) -> float:
    """A number, or a date if the problem has an origin."""
    calendar = model.statement.calendar
    time = as_numbers(calendar.times(value, what) if calendar else value, f"The time of {what}")
    if time.size != 1:
        raise ModelError(f"{what} takes one time, but got {value!r}.")
    return float(time.item())


def continued(case: Case, record: Record, time: float) -> Today:
    """With the states that the record has just before `time`."""
    record = in_order_of(case.model.statement, record)
    (start, end), names = record.edges[[0, -1]], [each.name for each in case.model.states]
    if not _covers(record, time):
        raise ModelError(
            f"t={time:g} is outside the given solution's horizon [{start:g}, {end:g}]."
        )
    if missing := [name for name in names if name not in record.series]:
        raise ModelError(f"The solution of {record.name!r} has no value for {listing(missing)}.")
    return Today(time, {name: _just_before(record, name, time) for name in names}, record)


def holding(case: Case, today: Today) -> Today:
    """With each control that has no date of change today kept as it is, until its next."""
    model, past, held = case.model, today.past, {}
    assert past is not None
    times = case.event_times(np.nan_to_num(_variables(model, past, {})))
    for name, dates in model.events.changes.items():
        if np.all(np.abs(times[dates] - today.time) > SAME_TIME * (times[END] - times[START])):
            held[name] = _without_trace(case, name, _just_before(past, name, today.time))
    return today._replace(given=today.given | held)


def _just_before(record: Record, name: str, time: float) -> Array:
    return record.series[name](record.edges, np.array([time]), True)[0]


def remaining(case: Case, today: Today) -> Case:
    model, (time, given, past, until) = case.model, today
    past = past if past is not None and _covers(past, time) else None
    variables = _variables(model, past, given)
    cut = _cut(case, today, variables, has_past=past is not None)
    left = rewrite.remainder(model, cut)
    values: dict[str, Any] = {TODAY: time, UNTIL: until}
    for control, _ in model.statement.paced if START in cut.passed else ():
        if past is not None and control.name in past.series:
            values[so_far(control.name)] = _just_before(past, control.name, time)
        elif control.name not in given:
            raise ModelError(f"since needs today's value of {control.name!r}, as its rate is used.")
    values |= {so_far(name): value for name, value in given.items()}
    values |= {
        so_far(name): np.nan_to_num(variables[part])
        for name, part in slices(model.variables).items()
    }
    for memory in left.memories:
        values[memory.name] = _recalled(case, memory, today._replace(past=past), bool(cut.passed))
    for name in given.keys() & {each.name for each in model.point_constraints}:
        if sum(name in each.needs for each in left.memories) > 1:
            raise ModelError(
                f"Constraint {name!r} has several terms with a past, so one number "
                "cannot give it. Pass the plan that was followed as guess=."
            )
    added = left.model.statement.parameters[len(model.statement.parameters) :]
    numbers = [as_vector(values.get(each.name, 0), each.size, f"{each.name!r}") for each in added]
    return Case(left.model, _forgiven(left, np.concatenate([case.p, *numbers])))


def _by_name(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """Components may be given by their labels, as a row of a frame has them."""
    paced = [control for control, _ in model.statement.paced]
    items, rest, given = (*model.states, *paced, *model.statement.variables), dict(values), {}
    for each in items:
        if each.name not in rest and all(label in rest for label in each.labels):
            rest[each.name] = [rest.pop(label) for label in each.labels]
        if each.name in rest:
            value = matched(model.statement, each.name, rest.pop(each.name))
            given[each.name] = as_vector(value, each.size, f"Today's {each.name!r}")
    budgets = [each.name for each in model.point_constraints]
    for name, value in rest.items():
        if name in labels_of(items):
            raise ModelError(
                f"since has {name!r}, but not each other component of that vector once."
            )
        if name not in budgets:
            known = [*(each.name for each in items), *budgets]
            raise unknown_name("state, variable or budget", name, known)
        what = f"What {name!r} has spent"
        given[name] = as_numbers(Matcher.of(model.statement)(value, what), what)
    return given


def _without_trace(case: Case, control: str, value: Array) -> Array:
    """A barrier's trace, if held, would make a cost too small to be solved to any tolerance."""
    lower, upper = (bound[slices(case.model.controls)[control]] for bound in case.controls)
    trace = _TRACE * np.where(np.isfinite(upper - lower), upper - lower, 0.0)
    return np.select(
        [abs(value - lower) < trace, abs(value - upper) < trace], [lower, upper], value
    )


def _covers(record: Record, time: float) -> bool:
    slack = SAME_TIME * np.ptp(record.edges)
    return bool(record.edges[0] - slack <= time <= record.edges[-1] + slack)


def _variables(model: Model, past: Record | None, given: Mapping[str, Any]) -> Array:
    """NaN where they are not known."""
    values = np.full(model.nv, np.nan)
    for name, part in slices(model.statement.variables).items():
        if name in given:
            values[part] = given[name]
        elif past is not None and name in past.constants and name not in model.statement.slacks:
            values[part] = _sized(past.constants[name].value, part.stop - part.start)
    return values


def _sized(value: Array, size: int) -> Array:
    return value.ravel() if value.size == size else np.full(size, np.nan)


def _cut(case: Case, today: Today, variables: Array, has_past: bool) -> Cut:
    """An event whose time is not known is still to come."""
    model, times = case.model, case.event_times(variables)
    slack = SAME_TIME * np.abs(finite(np.array([times[START], times[END], today.time]))).max()
    is_measured = all(each.name in today.given for each in model.states)
    is_passed = (times < today.time - slack) | (case.time_ranges.upper < today.time - slack)
    is_passed[START] |= model.events.free[START] and is_measured
    is_passed[END] = False
    is_later = (times >= today.until - slack) & (times[END] > today.until + slack)
    is_later[list(model.events.of_reading.values())] &= (
        times[list(model.events.of_reading.values())] > today.until + slack
    )
    # Fixed dates look after themselves, and leaving them out lets one rewrite serve for longer.
    passed, later = (
        frozenset(np.flatnonzero(each & model.events.required).tolist())
        for each in (is_passed, is_later)
    )
    count = sum(each.size for each in model.statement.variables)
    is_settled = rewrite.acted(model, passed) & bool(passed) & np.isfinite(variables[:count])
    for name, part in slices(model.statement.variables).items():
        is_settled[part] |= name in today.given
    return Cut(
        measured=is_measured,
        passed=passed,
        later=later,
        settled=frozenset(np.flatnonzero(is_settled).tolist()),
        held=frozenset(today.given.keys() & model.events.changes.keys()),
        peaks=frozenset(rewrite.capped(model) if has_past and passed else ()),
    )


def _recalled(case: Case, memory: Memory, today: Today, has_begun: bool) -> Any:
    if not has_begun:
        return 0.0
    for budget in today.given.keys() & set(memory.needs):
        return today.given[budget]
    if today.past is not None:
        try:
            return _read(case, memory, today.past, today.time)
        except ModelError:
            pass  # The record lacks a name, or does not reach that far back.
    if not memory.needs:
        return 0.0
    name = memory.needs[0]
    user, other = (
        ("The problem", "")
        if name is None
        else (
            f"Constraint {name!r}",
            f", or give what is spent, as in since=({today.time:g}, {{..., {name!r}: 0}})",
        )
    )
    raise ModelError(
        f"{user} depends on what happened before t={today.time:g}. Pass the plan that was followed "
        f"until then as guess={other}."
    )


def _read(case: Case, memory: Memory, past: Record, time: float) -> Array:
    """A record that began late carries what it remembered itself."""
    model, reading, start = case.model, memory.reading, past.edges[0]
    is_late = not model.events.free[START] and start > case.time_ranges.lower[
        START
    ] + SAME_TIME * np.ptp(past.edges)
    before = (
        past.constants[memory.name].value if is_late and memory.name in past.constants else None
    )
    if reading is not None and reading.when != "integral":
        if before is None and is_late and reading.when == "initial":
            raise ModelError("The record begins too late.")
        return expressions.read(past, model, reading) if before is None else before
    if is_late and before is None:
        raise ModelError("The record begins too late.")
    if reading is not None:
        return expressions.integral(past, model, reading.expression, max(time, start)) + (
            0 if before is None else before
        )
    times = np.minimum(
        past.edges[:-1, None] + np.diff(past.edges)[:, None] * _SEARCHED, time
    ).ravel()
    values = expressions.evaluate(past, model, memory.peak, times, times >= time)[0].max(axis=0)
    return values if before is None else np.maximum(values, before)


def _forgiven(left: Remainder, values: Array) -> Array:
    places = slices(left.model.statement.parameters)
    for name, residual in left.budgets:
        less = values.copy()
        less[places[name]] *= 1 - _OVERSPENT
        function = ca.Function("budget", [left.model.p], [ca.mmax(residual)])
        over, under = float(function(values)), float(function(less))
        if over > 0 >= under:
            values = values + (less - values) * over / (over - under)
    return values
