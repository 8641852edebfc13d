"""Whether a plan keeps to what is declared of its decisions, apart from their bounds."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from transcribe.arrays import TINY, Array, Batch, depends, finite
from transcribe.interpreter.course import Course
from transcribe.interpreter.demands import SLIVER, Breach, Yardsticks
from transcribe.modelling.boundary import FIRST_IMPULSE
from transcribe.modelling.components import placed
from transcribe.modelling.memory import capped, last_change_of, so_far, worst_of
from transcribe.modelling.statement import Control
from transcribe.modelling.windows import within
from transcribe.results import expressions
from transcribe.results.question import Question
from transcribe.results.record import Record, integrals_between

_SAMPLED = (0.1, 0.5, 0.9)


def broken_rules(course: Course, record: Record, yardsticks: Yardsticks) -> Iterator[Breach]:
    """The `course` is that of following the `record`."""
    case, model, past = course.case, course.case.model, course.past
    times, sizes = inner_times(record, _SAMPLED).ravel(), yardsticks.sizes[model.nx :]
    events = case.event_times(course.policy.variables)
    for control, part in placed(model.controls):
        name, size = control.name, sizes[part]
        if name not in model.statement.decisions or name in record.rules:
            continue
        series = record.series[name]
        values = series(record.edges, times, False)
        if control.changes_at is not None:
            is_on = _is_on(course, record, control, times)
            period = np.searchsorted(np.sort(events[model.events.changes[name]]), times[is_on])
            moves = np.diff(values[is_on], axis=0) * (np.diff(period) == 0)[:, None]
            yield _worst(np.abs(moves) / size, times[is_on], f"the dates of {name!r}")
        elif control in dict(model.statement.paced):
            rate = record.series[dict(model.statement.paced)[control].name]
            slope = functools.partial(rate, record.edges, left=False)
            misses = np.diff(values, axis=0) - integrals_between(slope, record.edges, times)
            yield _worst(np.abs(misses) / size, times, f"the rate of {name!r}")
        first = np.nan_to_num(
            _first_value(course, control)
            - series(
                record.edges,
                record.edges[:1] + (control.changes_at is not None) * (times[0] - record.edges[0]),
                False,
            )
        )
        yield _worst(np.abs(first) / size, record.edges, f"the first value of {name!r}")
        if control.levels is not None and record.relaxed is not None:
            misses = np.abs(values[..., None] - control.levels.choices).min(axis=2)
            yield _worst(misses / size, times, f"the choices of {name!r}")
            yield from _short_stays(course, record, control)
    if past is not None:
        yield from _changes_to_the_past(course, yardsticks)


def foresight(question: Question, record: Record) -> Iterator[Breach]:
    """Until the scenario is known, every decision is the same in all of them."""
    assert question.futures is not None
    learn_at, times = question.futures.outlook.learn_at, inner_times(record, _SAMPLED).ravel()
    times = times[times < (np.inf if learn_at is None else learn_at)]
    for name in sorted(question.case.model.statement.decisions - record.rules.keys()):
        if name in record.series:
            values = np.array([x.series[name](x.edges, times, False) for x in record.scenarios])
        else:
            values = finite(np.array([[x.constants[name].value] for x in record.scenarios]))
        size = np.abs(values).max(axis=(0, 1), initial=0.0) + TINY
        yield _worst(
            np.ptp(values, axis=0) / size,
            times if name in record.series else None,
            f"one {name!r} for all scenarios",
        )


def inner_times(record: Record, fractions: tuple[float, ...]) -> Array:
    """A row for each interval that is no sliver."""
    starts, widths = record.edges[:-1], np.diff(record.edges)
    kept = widths > min(SLIVER * widths.sum(), widths.max() / 2)
    return starts[kept, None] + widths[kept, None] * fractions


def _worst(values: Array, times: Array | None, rule: str) -> Breach:
    if not values.size:
        return 0.0, None, rule
    row = int(np.argmax(values.max(axis=1)))
    return float(values[row].max()), None if times is None else float(times[row]), rule


def _is_on(course: Course, record: Record, control: Control, times: Array) -> Array:
    window = within(course.case.model.t, control.during)
    return expressions.evaluator(record, course.case.model, window)[0](times, False)[:, 0] > 0


def _first_value(course: Course, control: Control) -> Array:
    """NaN where it is free."""
    model, past = course.case.model, course.past
    if past is not None and past.has_begun:
        is_continuous = control in dict(model.statement.paced) and control.changes_at is None
        is_pinned = is_continuous or control.name in past.cut.held
        return past.values[so_far(control.name)] if is_pinned else np.full(control.size, np.nan)
    if control.initial is None:
        return np.full(control.size, np.nan)
    value = Batch([model.v], model.p, [control.initial.value]).once(
        course.policy.variables, course.case.p
    )[0]
    return np.where(control.initial.given, value, np.nan)


def _short_stays(course: Course, record: Record, control: Control) -> Iterator[Breach]:
    assert control.levels is not None
    (dwell,), past = course.case.values_of([control.levels.dwell]), course.past
    middles = inner_times(record, (0.0, 0.5))
    values = record.series[control.name](record.edges, middles[:, 1], False)
    for row in range(control.size if dwell else 0):
        starts, own = middles[:, 0], values[:, row]
        if past is not None and past.has_begun:
            starts = np.append(past.values[last_change_of(control.name)][row], starts)
            own = np.append(past.values[so_far(control.name)][row], own)
        starts = starts[np.append(True, ~np.isclose(own[1:], own[:-1], SLIVER, 0))]
        stays = np.diff(starts, append=record.edges[-1])[: None if len(starts) > 1 else 0]
        yield _worst(
            (dwell - stays)[:, None] / np.ptp(record.edges),
            starts,
            f"the dwell of {control.name!r}",
        )


def _changes_to_the_past(course: Course, yardsticks: Yardsticks) -> Iterator[Breach]:
    case, model, past, variables = (
        course.case,
        course.case.model,
        course.past,
        course.policy.variables,
    )
    assert past is not None
    for variable, part in placed(model.statement.variables):
        is_settled = np.isin(range(part.start, part.stop), list(past.cut.settled))
        moves = np.where(
            is_settled, np.abs(variables[part] - past.values[so_far(variable.name)]), 0.0
        )
        yield _worst(
            finite(moves / yardsticks.variables[part])[None],
            None,
            f"the past value of {variable.name!r}",
        )
    times, span = case.event_times(variables), np.ptp(course.path.edges)
    for event in (
        set(np.flatnonzero(model.events.free).tolist()) - past.cut.passed if past.has_begun else ()
    ):
        is_skipped = (
            event in model.events.impulses
            and model.impulses[event - FIRST_IMPULSE].name in course.policy.skipped
        )
        yield (
            (past.time - times[event]) / span * (not is_skipped),
            float(times[event]),
            "a time that is still to come",
        )
    for name in past.cut.peaks:
        worst = past.values[worst_of(name)]
        (cap,) = Batch([model.v], model.p, [capped(model)[name]]).once(variables, case.p)
        excess = (
            (worst + cap)
            * depends(capped(model)[name], model.v)
            / (np.abs(worst) + np.abs(cap) + yardsticks.variables.max())
        )
        yield _worst(excess[None], None, f"the past of {name!r}")
