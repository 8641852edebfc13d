"""Controls that go through given levels in turn, so that only the times of change are left."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, rows, stack
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Constraint, Control, Unknown

SWITCHES = "times of switching"
# Free switches keep their order, at least this share of the horizon apart.
APART = 1e-5


class Runs(NamedTuple):
    """One component of the controls, with its `levels` in turn and the `times` between them. If it
    has dates of change, `events` says which those are."""

    component: int
    levels: Array
    times: Array
    events: Array | None


class Switched(NamedTuple):
    """`controls` has the original's as expressions, and `times` is where the switches start."""

    case: Case
    controls: ca.SX
    times: Array


def has_levels(case: Case) -> bool:
    return any(each.levels for each in case.model.controls)


def undated_switches(plan: Sequence[Runs]) -> Array:
    """The distinct times, in order, at which the components without dates change."""
    return np.unique(np.concatenate([[], *(each.times for each in plan if each.events is None)]))


def switched(case: Case, plan: Sequence[Runs], free: Array) -> Switched:
    """The switches at the sorted times `free` become variables. Those at one time stay together,
    since a constraint may allow no other order."""
    model, statement = case.model, case.model.statement.bare()
    switches = Unknown.free(SWITCHES, len(free))
    moving = dict(zip(free.tolist(), switches.symbol.elements(), strict=True))
    # It keeps whatever has the control in it a term that holds at all times.
    firsts = Control.free("first levels", len(plan))
    first_levels = ca.SX(ca.DM([each.levels[0] for each in plan]))
    firsts = dataclasses.replace(firsts, lower=first_levels, upper=first_levels)
    start, end = model.events.times[START], model.events.times[END]
    controls, shortfalls = ca.SX(model.u), []
    for number, runs in enumerate(plan):
        if runs.events is not None:
            times = rows(model.events.times, runs.events)
        else:
            times = stack([moving.get(each, ca.SX(each)) for each in runs.times.tolist()])
        value = firsts.symbol[number]
        for time, level in zip(times.elements(), runs.levels[1:].tolist(), strict=True):
            value = ca.if_else(model.t >= time, level, value)
        controls[runs.component] = value
        if case.values_of([dwell := dwell_of(model, runs.component)])[0] > 0:
            shortfalls.append(dwell - ca.diff(stack([start, times, end])))
    every = undated_switches(plan)
    in_order = stack([start, *(moving.get(each, ca.SX(each)) for each in every.tolist()), end])
    shortfalls += [APART * (end - start) - ca.diff(in_order)] * bool(moving)
    shortfall = stack(shortfalls)
    shortfall = rows(
        shortfall, np.flatnonzero(depends(shortfall, stack([model.v, switches.symbol])))
    )
    whole = statement.substituted(model.u, controls)
    whole = dataclasses.replace(
        whole,
        controls=(*(each for each in whole.controls if not each.levels), firsts),
        variables=(*whole.variables, *[switches] * bool(switches.size)),
        constraints=(
            *whole.constraints,
            *[Constraint.of("time on each level", shortfall)] * bool(shortfall.numel()),
        ),
    )
    return Switched(Case(Model(whole), case.p), controls, free)


def dwell_of(model: Model, component: int) -> ca.SX:
    places = placed(model.controls)
    levels = next(control.levels for control, part in places if component < part.stop)
    assert levels is not None
    return levels.dwell
