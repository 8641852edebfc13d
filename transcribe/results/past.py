"""Where things stand today: all that the rest of a problem needs to know of its past."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, finite, gauss_rule, rows, stack, used
from transcribe.errors import ModelError, listing
from transcribe.modelling.boundary import END, FIRST_IMPULSE, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.memory import (
    TODAY,
    UNTIL,
    capped,
    last_change_of,
    last_date_of,
    needing_their_past,
    past_of,
    price_of_a_step,
    so_far,
    stepped,
    worst_of,
)
from transcribe.modelling.model import Model
from transcribe.modelling.penalties import tight
from transcribe.modelling.statement import Constraint, Reading
from transcribe.modelling.values import as_vector
from transcribe.modelling.windows import within
from transcribe.results import expressions
from transcribe.results.ordering import in_order_of
from transcribe.results.record import Constant, Record
from transcribe.simulation.delay_line import declared_histories
from transcribe.trajectory.curves import Curve

# Times within this share of the horizon are one, though a solver or a date has rounded them.
_SAME_DATE = 1e-9
# A held control within this share of its range from a bound is on it.
_TRACE = 1e-6
# The past is searched for a peak at these fractions of each interval.
_SEARCHED = np.linspace(0, 1, 33)
# A history is sampled at these, which cannot land on the wrong side of a jump.
_INNER_POINTS = tuple(gauss_rule(6)[0].tolist())


class Today(NamedTuple):
    """`given` has values by name: of every state, unless they start as declared or are `inherited`
    from the record; of variables that are settled; of controls that are held; and of what
    constraints have spent. `record` is what was done so far. `until` ends a window."""

    time: float
    given: dict[str, Any]
    record: Record | None
    until: float = np.inf
    inherited: bool = False


class Cut(NamedTuple):
    """The shape of what is left. Its states are `measured`, or else start as declared.

    `passed` and `later` number the events that are before today and after a window's end. The
    `settled` components of the variables keep their values, and the `held` controls theirs until
    they may next change. The `peaks` are constraints whose past still limits a variable.
    """

    measured: bool
    passed: frozenset[int]
    later: frozenset[int]
    settled: frozenset[int]
    held: frozenset[str]
    peaks: frozenset[str]

    def is_past(self, model: Model, reading: Reading) -> bool:
        return event_of(model, reading) in self.passed

    def is_later(self, model: Model, reading: Reading) -> bool:
        return event_of(model, reading) in self.later


class Past(NamedTuple):
    """`values` has whatever is known, under the names that `modelling.memory` gives. Once the
    horizon has begun, `histories` has each delay's source over its last lag."""

    cut: Cut
    values: dict[str, Array]
    histories: list[Curve]

    @property
    def time(self) -> float:
        return float(self.values[TODAY][0])

    @property
    def has_begun(self) -> bool:
        return START in self.cut.passed

    def constants(self) -> dict[str, Constant]:
        """For a record to hand on to a later today."""
        return {
            name: Constant("parameter", [name] * value.size, value.squeeze())
            for name, value in self.values.items()
            if np.isfinite(value).all()
        }


def event_of(model: Model, reading: Reading) -> int | None:
    """A reading that the dynamics use is in the model as a copy."""
    events = model.events.of_reading.items()
    return next((event for each, event in events if each.expression is reading.expression), None)


def is_to_come(model: Model, cut: Cut, penalty: ca.SX) -> bool:
    """Unless it is on a time beyond the window, or on past times alone."""
    readings = model.scope.readings(penalty)
    is_spent = readings and all(cut.is_past(model, each) for each in readings)
    is_open = depends(penalty, model.v).any() or not is_spent
    return bool(is_open) and not any(cut.is_later(model, x) for x in readings)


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
    states = {name: _just_before(record, name, time) for name in names}
    return Today(time, states, record, inherited=True)


def holding(case: Case, today: Today) -> Today:
    """With each control that has no date of change today kept as it is, until its next."""
    assert today.record is not None
    times = case.event_times(np.nan_to_num(_variables(case.model, today.record, {})))
    held = {
        name: _without_trace(case, name, _just_before(today.record, name, today.time))
        for name in _between_dates(case, times, today.time) & case.model.statement.decisions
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


def recall(case: Case, today: Today) -> Past:
    model, (time, given, record, until, _) = case.model, today
    record = record if record is not None and _covers(record, time) else None
    today = today._replace(record=record)
    variables = _variables(model, record, given)
    times = case.event_times(variables)
    cut = _cut(case, today, variables)
    values: dict[str, Any] = {TODAY: time, UNTIL: until}
    values |= {so_far(name): variables[part] for name, part in slices(model.variables).items()}
    if START in cut.passed:
        values |= _of_controls(case, today, times)
    if START in cut.passed and record is not None:
        values |= _of_readings(case, record, time, cut, times)
        peaks = {worst_of(name): _peak(case, record, time, name) for name in cut.peaks}
        values |= {name: each for name, each in peaks.items() if each is not None}
    elif START not in cut.passed:
        integrals = [each for each in model.declared_readings if each.when == "integral"]
        values |= {past_of(each): np.zeros(each.symbol.numel()) for each in integrals}
    budgets = {each.name: each for each in model.point_constraints}
    for name, value in given.items():
        values |= (
            _spent(model, cut, budgets[name], value) if name in budgets else {so_far(name): value}
        )
    return Past(
        cut._replace(peaks=frozenset(name for name in cut.peaks if worst_of(name) in values)),
        {name: np.asarray(value, dtype=float).ravel() for name, value in values.items()},
        _histories(case, today, variables) if START in cut.passed else [],
    )


def _spent(model: Model, cut: Cut, budget: Constraint, value: Any) -> dict[str, Array]:
    readings = model.scope.readings(budget.residual)
    own = [each for each in readings if each.when == "integral" or cut.is_past(model, each)]
    if len(own) > 1:
        raise ModelError(
            f"Constraint {budget.name!r} has several terms with a past, so one number "
            "cannot give it. Pass the plan that was followed as guess=."
        )
    what = f"What {budget.name!r} has spent"
    return {past_of(each): as_vector(value, each.symbol.numel(), what) for each in own}


def _just_before(record: Record, name: str, time: float) -> Array:
    return record.series[name](record.edges, np.array([time]), True)[0]


def _without_trace(case: Case, control: str, value: Array) -> Array:
    """A barrier's trace, if held, would make a cost too small to be solved to any tolerance."""
    lower, upper = (bound[slices(case.model.controls)[control]] for bound in case.controls)
    trace = _TRACE * np.where(np.isfinite(upper - lower), upper - lower, 0.0)
    return np.select(
        [abs(value - lower) < trace, abs(value - upper) < trace], [lower, upper], value
    )


def _covers(record: Record, time: float) -> bool:
    slack = _SAME_DATE * np.ptp(record.edges)
    return bool(record.edges[0] - slack <= time <= record.edges[-1] + slack)


def _rounding(times: Array, today: float) -> float:
    return _SAME_DATE * np.abs(finite(np.array([times[START], times[END], today]))).max()


def _between_dates(case: Case, times: Array, today: float) -> set[str]:
    """The controls with dates of change, of which today is none."""
    changes, rounding = case.model.events.changes.items(), _rounding(times, today)
    return {name for name, dates in changes if not np.any(np.abs(times[dates] - today) <= rounding)}


def _last_date(case: Case, control: str, times: Array, today: float) -> float:
    dates = times[case.model.events.changes[control]]
    return float(np.max(dates[dates < today - _rounding(times, today)], initial=times[START]))


def _starts_late(case: Case, record: Record) -> bool:
    """Then it carries what it remembered itself."""
    first = case.time_ranges.lower[START] + _SAME_DATE * np.ptp(record.edges)
    return bool(not case.model.events.free[START] and record.edges[0] > first)


def _variables(model: Model, record: Record | None, given: Mapping[str, Any]) -> Array:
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


def _cut(case: Case, today: Today, variables: Array) -> Cut:
    """An event whose time is not known is still to come."""
    model, times = case.model, case.event_times(variables)
    # A free switch is clipped to the horizon by fmax, which would hide that it is not known.
    times[depends(model.events.times, rows(model.v, np.flatnonzero(np.isnan(variables))))] = np.nan
    slack = _rounding(times, today.time)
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
        held = held - paced | paced & _between_dates(case, times, today.time)
    return Cut(
        measured=is_measured,
        passed=passed,
        later=later,
        settled=frozenset(np.flatnonzero(is_settled).tolist()),
        held=frozenset(held),
        peaks=frozenset(capped(model) if today.record is not None and passed else ()),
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
    moments = np.append(switches[switches < today - _rounding(times, today)], -np.inf)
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


def _of_controls(case: Case, today: Today, times: Array) -> dict[str, Any]:
    """Of those that cannot simply jump: today's value, and since when it has held."""
    values: dict[str, Any] = {}
    record, paced = today.record, [control for control, _ in case.model.statement.paced]
    for control in case.model.controls:
        name, dwells = control.name, control.levels and not control.levels.dwell.is_zero()
        is_recorded = record is not None and name in record.series
        if not dwells and control not in paced:
            continue
        if not is_recorded and (dwells or name not in today.given):
            raise ModelError(
                f"since needs the past of {name!r} for its dwell. Pass the plan that was followed as guess=."
                if dwells
                else f"since needs today's value of {name!r}, as its rate is used."
            )
        if record is not None and is_recorded:
            values[so_far(name)] = _without_trace(
                case, name, _just_before(record, name, today.time)
            )
        if record is not None and dwells:
            values[last_change_of(name)] = _last_changes(record, name, today.time)
        if control in paced and control.changes_at is not None:
            values[last_date_of(name)] = _last_date(case, name, times, today.time)
    return values


def _last_changes(record: Record, name: str, today: float) -> Array:
    """For each component, when it came onto the level that it has just before today."""
    edges = record.edges[record.edges < today - _SAME_DATE * np.ptp(record.edges)]
    values = record.series[name](
        record.edges, (edges + np.append(edges[1:], today)[: len(edges)]) / 2, False
    )
    earlier = [record.constants.get(key) for key in (last_change_of(name), so_far(name))]
    first, level = (edges[:1], values[:1]) if None in earlier else (x.value for x in earlier if x)
    steps = np.abs(np.diff(np.vstack([level, values]), axis=0))
    is_change = steps > _TRACE * np.abs(values).max(initial=0.0)
    return np.maximum(
        first, np.where(is_change, edges[:, None], -np.inf).max(axis=0, initial=-np.inf)
    )


def _of_readings(
    case: Case, record: Record, today: float, cut: Cut, times: Array
) -> dict[str, Array]:
    """Those that the record lacks a name for, or does not reach back to, are left out."""
    model, values, is_late = case.model, {}, _starts_late(case, record)
    for reading in model.declared_readings:
        name = past_of(reading)
        before = record.constants[name].value if is_late and name in record.constants else None
        with contextlib.suppress(ModelError):
            if cut.is_past(model, reading) and before is not None:
                values[name] = before
            elif cut.is_past(model, reading) and not (is_late and reading.when == "initial"):
                values[name] = expressions.read(record, model, reading)
            elif reading.when == "integral" and reading in needing_their_past(model):
                if before is not None or not is_late:
                    total = _integral(case, record, reading.expression, today, times)
                    values[name] = total + (0 if before is None else before)
    return values


def _integral(case: Case, record: Record, integrand: ca.SX, today: float, times: Array) -> Array:
    """From the record's start. A step counts once it is taken, over the whole period before it."""
    model, start = case.model, record.edges[0]
    total = expressions.integral(record, model, tight(model, integrand), start, max(today, start))
    for control, rate in stepped(model):
        price = price_of_a_step(model, control, rate, integrand)
        first, last = (_last_date(case, control.name, times, each) for each in (start, today))
        for sign, span in ((1, (first, start)), (-1, (last, today))):
            total += sign * expressions.integral(record, model, price, *span)
    return total


def _peak(case: Case, record: Record, today: float, name: str) -> Array | None:
    """The worst of a cap's other terms so far. None if its window has not opened."""
    model, edges = case.model, record.edges
    constraint = next(each for each in model.path_constraints if each.name == name)
    rest = ca.substitute(constraint.residual, model.v, ca.SX.zeros(model.nv))
    times = np.minimum(edges[:-1, None] + np.diff(edges)[:, None] * _SEARCHED, today)
    left = (times >= today) | (_SEARCHED == 1)
    window = within(model.t, constraint.during)
    is_on = expressions.evaluate(record, model, window, times.mean(axis=1), False)[0][:, 0] > 0
    is_on &= edges[:-1] < today - _SAME_DATE * np.ptp(edges)
    values = [
        *expressions.evaluate(record, model, rest, times[is_on].ravel(), left[is_on].ravel())[0]
    ]
    if _starts_late(case, record) and worst_of(name) in record.constants:
        values.append(record.constants[worst_of(name)].value.ravel())
    elif _starts_late(case, record) and constraint.during is None:
        raise depends_on_the_past(name, today)
    return np.max(values, axis=0) if values else None


def depends_on_the_past(constraint: str | None, today: float) -> ModelError:
    spent = f", or give what is spent, as in since=({today:g}, {{..., {constraint!r}: 0}})"
    return ModelError(
        f"{'The problem' if constraint is None else f'Constraint {constraint!r}'} depends on what happened before t={today:g}. "
        f"Pass the plan that was followed until then as guess={spent * bool(constraint)}."
    )


def _histories(case: Case, today: Today, variables: Array) -> list[Curve]:
    """Within the record's span, its sources. Before that, what it had still in the pipeline."""
    model, record, found = case.model, today.record, []
    if not model.statement.delays:
        return []
    if record is None:
        raise depends_on_the_past(None, today.time)
    start = record.edges[0]
    for number, ((control, delay), lag) in enumerate(
        zip(model.statement.delays, case.lags, strict=True)
    ):
        first, parts = today.time - lag, []
        if first < start and not _starts_late(case, record):
            parts.append(declared_histories(case, variables, start, np.inf)[number])
        elif first < start and control.name in record.series:
            parts.append(record.series[control.name].curve(record.edges).shifted(-lag))
        elif first < start:
            raise depends_on_the_past(None, today.time)
        source = expressions.evaluator(record, model, delay.of)[0]
        cuts = np.concatenate(
            [[first, today.time], record.edges, *(x.edges[x.edges < start] for x in parts)]
        )
        cuts = np.unique(np.clip(cuts, first, today.time))
        edges = np.append(cuts[:-1][np.diff(cuts) > _SAME_DATE * lag], today.time)
        times = edges[:-1, None] + np.diff(edges)[:, None] * _INNER_POINTS
        values = source(np.maximum(times, start).ravel(), False).reshape(*times.shape, -1)
        for earlier in parts:
            values[times < start] = earlier(times[times < start])
        found.append(Curve.through(edges, _INNER_POINTS, values))
    return found
