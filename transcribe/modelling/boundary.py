"""The parts of a model that belong to single moments: events and point conditions."""

from __future__ import annotations

import operator
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, rows, stack
from transcribe.modelling.components import labels_of, row_names, slices, spread, symbols_of
from transcribe.modelling.statement import Reading
from transcribe.modelling.terms import Terms

START, END, FIRST_IMPULSE = 0, 1, 2
# Two times are the same function if they agree at this many random values.
_PROBES = 12
# The spread of those values' logarithms, which puts them many decades apart.
_PROBE_SPREAD = 5.0
# The relative difference that is only rounding.
_SAME = 1e-12


class Events:
    """The times, numbered: start, end, impulses, those in `p.at`, dates of change, switches."""

    def __init__(self, model: Terms) -> None:
        assert model.statement.horizon is not None
        times = [*model.statement.horizon, *(each.time for each in model.impulses)]
        self.names = ["The start", "The end"]
        self.names += [f"Impulse {each.name!r}" for each in model.impulses]
        self.of_reading: dict[Reading, int] = {}
        for reading in model.readings:
            if reading.time is not None:
                self.of_reading[reading] = len(times)
                times.append(reading.time)
                self.names.append("p.at")
            elif reading.when != "integral":
                self.of_reading[reading] = START if reading.when == "initial" else END
        self.changes: dict[str, range] = {}
        first_date = len(times)
        for control in model.controls:
            if control.changes_at is not None:
                dates = control.changes_at.elements()
                self.changes[control.name] = range(len(times), len(times) + len(dates))
                times += dates
                self.names += [f"A change of {control.name!r}"] * len(dates)
        self.switches = range(len(times), len(times) + len(model.switches))
        times += [each.time for each in model.switches]
        self.names += ["A comparison with p.t"] * len(model.switches)
        self.as_declared = stack(times)
        self.free = depends(self.as_declared, model.v)
        self.leader = _leaders(model, self.as_declared, self.free)
        for event in self.switches:
            if self.leader[event] < event:
                times[event] = times[self.leader[event]]
            elif self.free[event]:
                # A free switch beyond the horizon is as good as one at its end.
                times[event] = ca.fmin(ca.fmax(times[event], times[START]), times[END])
        self.times = stack(times)
        # A fixed date of change may fall outside the horizon; every other event must not.
        self.required = self.free | (np.arange(len(times)) < first_date)
        self.impulses = range(FIRST_IMPULSE, FIRST_IMPULSE + len(model.impulses))
        self.inner_free = np.flatnonzero(self.free & (self.leader > END))
        self.parameters_of = np.zeros((len(times), model.p.numel()), dtype=bool)
        if model.p.numel():
            self.parameters_of[tuple(ca.jacobian_sparsity(self.times, model.p).get_triplet())] = (
                True
            )
        self.evaluate = Batch([model.v], model.p, [self.times])


def _leaders(model: Terms, times: ca.SX, is_free: Array) -> Array:
    """Free events at the same time, however it is spelt, are one moment, led by the first."""
    leaders, free = np.arange(len(is_free)), np.flatnonzero(is_free)
    if len(free) > 1:
        inputs = stack([model.v, model.p])
        probes = np.random.default_rng(0).lognormal(0, _PROBE_SPREAD, (_PROBES, inputs.numel()))
        (values,) = Batch([inputs], ca.SX(0, 1), [rows(times, free)])(probes, np.zeros(0))
        is_same = np.isclose(values[:, :, None], values[:, None], _SAME, 0, equal_nan=True)
        leaders[free] = free[is_same.all(axis=0).argmax(axis=1)]
    return leaders


class BoundaryPoint(NamedTuple):
    """Just before or after an event: around one impulse if `own`, else around all at that time."""

    event: int
    after: bool
    own: bool = False


class Boundary:
    """The objective's other terms and the point conditions, as a function of `inputs`.

    `inputs` stacks the variables, the integrals, and the states and controls at each of `points`.
    `data` has the signals there as intercept and slope. `outputs` stacks objective, conditions and
    the free events' times. The first two points are the start and the end; `before` and `after`
    number those around each impulse.
    """

    def __init__(self, model: Terms, events: Events) -> None:
        objective = model.objective
        self.before = 2 + 2 * np.arange(len(model.impulses))
        self.after = self.before + 1
        self.points = [BoundaryPoint(START, False), BoundaryPoint(END, True)]
        self.points += [
            BoundaryPoint(event, after, True)
            for event in events.impulses
            for after in (False, True)
        ]
        values = [each for each in model.readings if each.when != "integral"]
        point_of = {
            each: BoundaryPoint(events.of_reading[each], each.side == "right") for each in values
        }
        number = {
            point: index
            for index, point in enumerate(dict.fromkeys([*self.points, *point_of.values()]))
        }
        self.points = list(number)
        # The files in sweep folders are named by a hash that includes these symbols' names.
        at_points = ca.SX.sym("tapped", model.nx + model.nu, len(number))
        lines = ca.SX.sym("lines", 2 * model.ns, len(number))
        running = stack([model.x, model.u, model.s, model.t])

        def at_point(expression: ca.SX, index: int) -> ca.SX:
            if expression.is_constant():
                return expression
            time = events.times[self.points[index].event]
            intercept, slope = ca.vertsplit(lines[:, index], [0, model.ns, 2 * model.ns])
            here = stack([at_points[:, index], intercept + slope * time, time])
            return ca.substitute(model.gated(expression), running, here)

        state_labels = labels_of(model.states)
        conditions: list[ca.SX] = []
        self.names: list[str] = []
        self.jumps: list[ca.SX] = []
        for index, impulse in enumerate(model.impulses):
            jump = stack([impulse.jump.get(each.name, each.symbol) for each in model.states])
            self.jumps.append(jump)
            before, after = int(self.before[index]), int(self.after[index])
            conditions.append(at_point(jump, before) - at_points[: model.nx, after])
            self.names += [f"the jump of {label!r} at {impulse.name!r}" for label in state_labels]
            objective = objective + at_point(impulse.cost, before)

        # Values that depend on no variable are imposed as bounds, which is exact and cheaper.
        self.pinned, self.is_fixed = [], []
        for point, which in enumerate(("initial", "final")):
            ends = [getattr(state, which) for state in model.states]
            value = stack([end.value for end in ends])
            given = spread(model.states, operator.attrgetter(f"{which}.given"), bool)
            decided = given & depends(value, model.v)
            self.pinned.append(value)
            self.is_fixed.append(given & ~decided)
            if decided.any():
                chosen = np.flatnonzero(decided)
                conditions.append(rows(value - at_point(model.x, point), chosen))
                self.names += [f"the {which} value of {state_labels[i]!r}" for i in chosen]

        self.first_constraint = len(self.names)
        constraints = [*model.point_constraints, *model.ties]
        self.constraint_rows = slices(model.point_constraints)
        conditions += [each.residual for each in constraints]
        equal = [np.ones(len(self.names), dtype=bool), *(each.equal for each in constraints)]
        self.equal = np.concatenate(equal)
        self.names += [name for each in constraints for name in row_names(each)]

        outputs = stack([objective, *conditions, rows(events.times, np.flatnonzero(events.free))])
        self.outputs = ca.substitute(
            outputs,
            symbols_of(values),
            stack([at_point(each.expression, number[point_of[each]]) for each in values]),
        )
        self.inputs = stack([model.v, model.q, ca.vec(at_points)])
        self.data = stack([ca.vec(lines)])
        self.count = len(self.names)
