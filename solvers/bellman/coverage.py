"""What a grid cannot cover. Each is something that the future depends on beside the states."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.arrays import depends, rows, stack, used
from transcribe.errors import ModelError
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of, spread
from transcribe.modelling.endless import end_parameter

_MEMORY = {
    "delayed": "the delay {!r}, which depends on the whole past",
    "rate": "{!r}. Make that control a state, and its rate the control",
    "algebraic": "the algebraic variable {!r}. Write it in terms of the states and controls",
}


def refusal(cause: str) -> ModelError:
    return ModelError(f"Dynamic programming cannot cover {cause}.")


def refuse_steps(case: Case) -> None:
    if case.step_times is not None:
        raise refusal("the discrete time of p.step. Use tr.solve, or tr.replan for a closed loop")


def check_covered(case: Case) -> None:
    refuse_steps(case)
    _check_controls(case)
    _check_readings(case)
    _check_variables(case)
    model = case.model
    for index in np.flatnonzero(spread(model.states, lambda each: each.final.given, bool))[:1]:
        raise refusal(
            f"the fixed final value of {labels_of(model.states)[index]!r}, which no path on a grid "
            "meets exactly. Give it a final cost or an inequality"
        )
    for constraint in model.point_constraints:
        if constraint.equal.any() and not constraint.is_soft:
            raise refusal(
                f"the equality {constraint.name!r}, which no path on a grid meets exactly. Make it "
                "an inequality, or give it a penalty"
            )
    is_continuous = spread(model.controls, lambda each: each.levels is None, bool)
    moving = stack([model.x, rows(model.u, np.flatnonzero(is_continuous))])
    for constraint in model.path_constraints:
        if not constraint.is_soft and depends(constraint.residual, moving)[constraint.equal].any():
            raise refusal(
                f"the equality {constraint.name!r}. Use it to eliminate a control or a state"
            )


def _check_controls(case: Case) -> None:
    model = case.model
    for control in model.controls:
        if control.kind in _MEMORY:
            raise refusal(_MEMORY[control.kind].format(control.name))
        if control.levels and not control.levels.dwell.is_zero():
            raise refusal(f"the dwell of {control.name!r}, which depends on when it last changed")
    decided = [each for each in model.controls if each.name in model.statement.decisions]
    held = [each for each in decided if each.changes_at is not None]
    if not held:
        return
    times = case.event_times(np.zeros(model.nv))

    def dates(name: str) -> set[float]:
        own = times[model.events.changes[name]]
        return set(own[(own > times[START]) & (own < times[END])])

    name = held[0].name
    for control in decided:
        if control.changes_at is None or dates(control.name) != dates(name):
            raise refusal(
                f"{name!r} and {control.name!r} changing on different dates. Give all controls the "
                "same changes_at"
            )
    for event, impulse in zip(model.events.impulses, model.impulses, strict=True):
        if model.events.free[event] or times[event] not in {*dates(name), *times[[START, END]]}:
            raise refusal(f"impulse {impulse.name!r} between the dates on which {name!r} changes")
    if end_parameter(case):
        raise refusal(f"changes_at of {name!r} on an endless horizon. Give the horizon an end")


def _check_readings(case: Case) -> None:
    model = case.model
    if model.auxiliaries or model.scope.readings(stack([x.cost for x in model.impulses])):
        raise refusal(
            "dynamics, limits or impulses that use p.integral, p.final, p.initial or p.at"
        )
    if model.nq:
        raise refusal(
            "an integral that is constrained, or that enters the cost other than as a sum. Make it "
            "a state, and use that state's final value"
        )
    for reading in model.readings:
        if reading.when == "at":
            raise refusal("p.at. To charge for a state on a date, use an impulse's cost")
        if reading.when != "integral" and used(model.u, reading.expression).any():
            raise refusal(f"p.{reading.when} of a control")


def _check_variables(case: Case) -> None:
    """A variable is chosen once for all time, unless it belongs to one impulse."""
    model, events = case.model, case.model.events
    is_open = case.variables.lower < case.variables.upper
    is_open &= ~spread(model.variables, lambda each: each.name in model.statement.slacks, bool)
    labels = labels_of(model.variables)
    if (is_open & used(model.v, events.times[[START, END]])).any():
        raise refusal("a free start or end. Fix the horizon, or make it endless")
    others = np.setdiff1d(np.arange(len(events.free)), events.impulses)
    conditions = stack([each.residual for each in model.point_constraints])
    bounds = [each.row for each in model.limits.simple if each.kind == "variables"]
    elsewhere = [model.running_terms, model.objective, rows(events.times, others)]
    elsewhere += [rows(conditions, np.setdiff1d(np.arange(conditions.numel()), bounds))]
    elsewhere += [each.expression for each in model.readings]
    elsewhere += [each.initial.value for each in model.states]
    uses = 2 * used(model.v, stack(elsewhere)).astype(int)
    for impulse in model.impulses:
        uses += used(model.v, stack([impulse.time, impulse.cost, *impulse.jump.values()]))
        is_moved = (is_open & used(model.v, impulse.time)).any()
        if is_moved and not ca.SX(impulse.time).is_symbolic():
            raise refusal(f"the time of impulse {impulse.name!r}. Make it a variable of its own")
    for index in np.flatnonzero(is_open & (uses > 1))[:1]:
        raise refusal(
            f"the variable {labels[index]!r}, which is not just the time or size of one impulse. "
            "Make it a parameter"
        )
