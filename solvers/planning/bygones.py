"""Uncertain parameters that acted only before today, when every case starts from one state."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack, used
from transcribe.errors import AccuracyWarning, listing
from transcribe.host import warn
from transcribe.modelling.boundary import FIRST_IMPULSE
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.memory import so_far
from transcribe.results.past import Past
from transcribe.results.question import Question


def warn_of_shared_past(question: Question) -> None:
    """Unless the scenarios have pasts of their own."""
    case, futures, pasts, _ = question
    if futures is None or not pasts or not pasts[0].cut.measured:
        return
    states = [[x.values[so_far(s.name)] for s in case.model.states] for x in pasts]
    if all(np.array_equal(np.hstack([[], *each]), np.hstack([[], *states[0]])) for each in states):
        advice = "With since=fit, each has a past of its own."
        warn_of_bygones(case, pasts[0], futures.values, "scenario", advice)


def warn_of_bygones(case: Case, past: Past, values: Array, row: str, advice: str) -> None:
    """`values` has all the parameters for each such `row`."""
    is_varied = np.fmax.reduce(values) > np.fmin.reduce(values)
    is_felt = is_varied & _still_acting(case, past, is_varied)
    places = slices(case.model.statement.parameters).items()
    if names := [name for name, x in places if is_varied[x].any() and not is_felt[x].any()]:
        warn(
            f"Every {row} starts from the same states at t={past.time:g}, so {listing(names)} can "
            f"have no effect, and the doubt about today's states is left out. {advice}",
            AccuracyWarning,
        )


def _still_acting(case: Case, past: Past, is_varied: Array) -> Array:
    model, statement, events = case.model, case.model.statement, case.model.events
    is_fixed = ~events.free & ~events.parameters_of[:, is_varied].any(axis=1)
    is_over = is_fixed & (case.event_times(np.zeros(model.nv)) <= past.time)
    phases = [
        ca.SX(1) if is_over[event] else x.phase
        for event, x in zip(events.switches, model.switches, strict=True)
    ]
    parts = [ca.substitute(model.running_terms, model.phases, stack(phases))]
    parts += [statement.minimised, *(each.residual for each in model.point_constraints)]
    parts += [x.expression for x in model.readings if x.when != "integral"]
    parts += [each.symbol for each in statement.outputs]
    shown = model.scope.readings_behind(stack([each.symbol for each in statement.outputs]))
    parts += [each.expression for each in shown]
    parts += [
        x
        for each in (*model.states, *model.controls, *model.variables)
        for x in (each.lower, each.upper)
    ]
    parts += [each.final.value for each in model.states]
    parts += [x for _, delay in statement.delays for x in (delay.of, delay.lag)]
    parts += [u.levels.dwell for u in model.controls if u.levels]
    parts += [x for event, x in enumerate(events.times.elements()) if event not in past.cut.passed]
    for event, impulse in enumerate(model.impulses, FIRST_IMPULSE):
        parts += [impulse.cost, *impulse.jump.values()] * (event not in past.cut.passed)
    return used(model.p, stack(parts))
