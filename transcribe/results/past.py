"""All that the rest of a problem needs to know of its past, read off a record."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, gauss_rule
from transcribe.errors import ModelError
from transcribe.modelling.boundary import START
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.memory import (
    TODAY,
    UNTIL,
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
from transcribe.modelling.statement import Constraint
from transcribe.modelling.steps import on_a_step
from transcribe.modelling.values import as_vector
from transcribe.modelling.windows import within
from transcribe.results import expressions
from transcribe.results.cut import Cut, cut_today
from transcribe.results.record import Constant, Record
from transcribe.results.today import (
    SAME_DATE,
    TRACE,
    Today,
    covers,
    date_rounding,
    just_before,
    known_variables,
    without_trace,
)
from transcribe.simulation.delay_line import declared_histories
from transcribe.trajectory.curves import Curve

# The past is searched for a peak at these fractions of each interval.
_SEARCHED = np.linspace(0, 1, 33)
# A history is sampled at these, which cannot land on the wrong side of a jump.
_INNER_POINTS = tuple(gauss_rule(6)[0].tolist())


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


def recall(case: Case, today: Today) -> Past:
    if case.step_times is not None:
        today = today._replace(time=on_a_step(case.step_times, today.time, "The plan's start"))
    model, (time, given, record, until, *_) = case.model, today
    record = record if record is not None and covers(record, time) else None
    today = today._replace(record=record)
    variables = known_variables(model, record, given)
    times = case.event_times(variables)
    cut = cut_today(case, today, variables)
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


def _last_date(case: Case, control: str, times: Array, today: float) -> float:
    dates = times[case.model.events.changes[control]]
    return float(np.max(dates[dates < today - date_rounding(times, today)], initial=times[START]))


def _starts_late(case: Case, record: Record) -> bool:
    """Then it carries what it remembered itself."""
    first = case.time_ranges.lower[START] + SAME_DATE * np.ptp(record.edges)
    return bool(not case.model.events.free[START] and record.edges[0] > first)


def _of_controls(case: Case, today: Today, times: Array) -> dict[str, Any]:
    """Of those that cannot simply jump: today's value, and since when it has held."""
    values: dict[str, Any] = {}
    record, paced = today.record, [control for control, _ in case.model.statement.paced]
    for control in case.model.controls:
        name, dwells = control.name, control.levels and not control.levels.dwell.is_zero()
        is_recorded = record is not None and name in record.series
        if not dwells and control not in paced:
            continue
        if not is_recorded and dwells:
            raise depends_on_the_past(f"The dwell of {name!r}", today.time)
        if not is_recorded and name not in today.given:
            raise ModelError(f"since needs today's value of {name!r}, as its rate is used.")
        if record is not None and is_recorded:
            values[so_far(name)] = without_trace(case, name, just_before(record, name, today.time))
        if record is not None and dwells:
            values[last_change_of(name)] = _last_changes(record, name, today.time)
        if control in paced and control.changes_at is not None:
            values[last_date_of(name)] = _last_date(case, name, times, today.time)
    return values


def _last_changes(record: Record, name: str, today: float) -> Array:
    """For each component, when it came onto the level that it has just before today."""
    edges = record.edges[record.edges < today - SAME_DATE * np.ptp(record.edges)]
    values = record.series[name](
        record.edges, (edges + np.append(edges[1:], today)[: len(edges)]) / 2, False
    )
    earlier = [record.constants.get(key) for key in (last_change_of(name), so_far(name))]
    first, level = (edges[:1], values[:1]) if None in earlier else (x.value for x in earlier if x)
    steps = np.abs(np.diff(np.vstack([level, values]), axis=0))
    is_change = steps > TRACE * np.abs(values).max(initial=0.0)
    return np.maximum(
        first, np.where(is_change, edges[:, None], -np.inf).max(axis=0, initial=-np.inf)
    )


def _of_readings(
    case: Case, record: Record, today: float, cut: Cut, times: Array
) -> dict[str, Array]:
    """Those that the record lacks a name for, or does not reach back to, are left out."""
    model, values, is_late = case.model, {}, _starts_late(case, record)
    needed = needing_their_past(model)
    for reading in model.declared_readings:
        name = past_of(reading)
        before = record.constants[name].value if is_late and name in record.constants else None
        with contextlib.suppress(ModelError):
            if cut.is_past(model, reading) and before is not None:
                values[name] = before
            elif cut.is_past(model, reading) and not (is_late and reading.when == "initial"):
                values[name] = expressions.read(record, model, reading)
            elif (
                reading.when == "integral"
                and reading in needed
                and (before is not None or not is_late)
            ):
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
    is_on &= edges[:-1] < today - SAME_DATE * np.ptp(edges)
    values = [
        *expressions.evaluate(record, model, rest, times[is_on].ravel(), left[is_on].ravel())[0]
    ]
    if _starts_late(case, record) and worst_of(name) in record.constants:
        values.append(record.constants[worst_of(name)].value.ravel())
    elif _starts_late(case, record) and constraint.during is None:
        raise depends_on_the_past(f"Constraint {name!r}", today)
    return np.max(values, axis=0) if values else None


def depends_on_the_past(what: str, today: float, budget: str | None = None) -> ModelError:
    spent = f", or give what is spent, as in since=({today:g}, {{..., {budget!r}: 0}})"
    return ModelError(
        f"{what} depends on what happened before t={today:g}. Pass the plan that was followed "
        f"until then as guess={spent if budget else ''}."
    )


def _histories(case: Case, today: Today, variables: Array) -> list[Curve]:
    """Within the record's span, its sources. Before that, what it had still in the pipeline."""
    model, record, found = case.model, today.record, []
    if not model.statement.delays:
        return []
    if record is None:
        raise depends_on_the_past("A delayed value", today.time)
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
            raise depends_on_the_past("A delayed value", today.time)
        source = expressions.evaluator(record, model, delay.of)[0]
        cuts = np.concatenate(
            [[first, today.time], record.edges, *(x.edges[x.edges < start] for x in parts)]
        )
        cuts = np.unique(np.clip(cuts, first, today.time))
        edges = np.append(cuts[:-1][np.diff(cuts) > SAME_DATE * lag], today.time)
        times = edges[:-1, None] + np.diff(edges)[:, None] * _INNER_POINTS
        values = source(np.maximum(times, start).ravel(), False).reshape(*times.shape, -1)
        for earlier in parts:
            values[times < start] = earlier(times[times < start])
        found.append(Curve.through(edges, _INNER_POINTS, values))
    return found
