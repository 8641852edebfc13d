"""What holds at the instant of an impulse.

A mesh has no node before an impulse at the start, or after one at the end. And a node's algebraic
variables go with the states after an impulse, not with those before it.
"""

from __future__ import annotations

import dataclasses
import functools

import casadi as ca
import numpy as np

from transcribe.arrays import depends, rows, stack
from transcribe.modelling.algebraic import algebraic_places
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed, symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.redundancy import conserved
from transcribe.modelling.statement import Constraint, Reading, Side, Unknown, When, Window
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.transforms.transform import Transform

_SIDES: dict[str, Side] = {"initial": "left", "final": "right"}


class Instants(Transform):
    @staticmethod
    def accepts(case: Case) -> bool:
        return bool(
            case.model.impulses and (_off_the_mesh(case) or _algebraic_readings(case.model))
        )

    def apply(self) -> Case:
        off = _off_the_mesh(self.original)
        key = tuple((each.name, when) for each, when in off)
        return Case(self.kept(key, lambda: _rewritten(self.original.model, off)), self.original.p)

    def restore(self, found: Solution) -> Record:
        record, series = found._record, dict(found._record.series)
        for control in (each for each in self.original.model.controls if each.kind == "algebraic"):
            ends = series[control.name].ends.copy()
            for side, when in enumerate(("initial", "final")):
                if (name := f"{control.name} at the {when} instant") in record.constants:
                    ends[side] = record.constants[name].value
            series[control.name] = dataclasses.replace(series[control.name], ends=ends)
        return self.narrowed(dataclasses.replace(record, series=series))


def _algebraic_readings(model: Model) -> list[Reading]:
    roots = rows(model.u, algebraic_places(model))
    readings = model.declared_readings if roots.numel() else []
    return [x for x in readings if x.when != "integral" and ca.depends_on(x.expression, roots)]


def _off_the_mesh(case: Case) -> list[tuple[Constraint, When]]:
    """The limits to impose before the start or after the end, and the algebraic equations. Those
    that the mesh keeps as bounds hold there already."""
    model, events, (earliest, latest) = case.model, case.model.events, case.time_ranges
    imposed = model.limits.imposed
    found: list[tuple[Constraint, When]] = []
    ends: dict[int, When] = {START: "initial", END: "final"}
    free = rows(model.x, np.flatnonzero(np.isnan(case.initial)))
    for end, when in ends.items():
        at_end = [
            events.leader[event] == events.leader[end]
            or earliest[event] == latest[event] == earliest[end] == latest[end]
            for event in events.impulses
        ]
        for each, part in placed(model.path_constraints) if any(at_end) else ():
            first, last = _window(case, each.during) if each.during else (-np.inf, np.inf)
            is_on = (
                first < earliest[START] < last
                if end == START
                else first <= earliest[END] <= latest[END] < last
            )
            moved = stack(
                [free if end == START else model.x, rows(model.u, algebraic_places(model))]
            )
            is_moved = depends(each.residual, moved).any() and not each.is_soft
            if is_on and is_moved and imposed[part].any() and not conserved(case)[part].all():
                found.append((each, when))
    return found


def _rewritten(model: Model, off_the_mesh: list[tuple[Constraint, When]]) -> Model:
    statement = model.statement.bare()
    roots = [each for each in model.controls if each.kind == "algebraic"]
    variables, constraints = [], []

    @functools.cache
    def roots_at(when: When, reading: Reading | None) -> ca.SX:
        """Variables that solve the algebraic equations at that instant."""
        place = f"the {when} instant" if reading is None else reading.symbol[0].name()
        own = [
            dataclasses.replace(
                Unknown.free(f"{each.name} at {place}", each.size),
                lower=each.lower,
                upper=each.upper,
                guess=None if callable(each.guess) else each.guess,
            )
            for each in roots
        ]
        variables.extend(own)
        equations = ca.substitute(model.declared_equations, symbols_of(roots), symbols_of(own))
        time, side = (reading.time, reading.side) if reading else (None, _SIDES[when])
        residual = statement.read(when, equations, time, side)
        constraints.extend([Constraint.of(f"the equations at {place}", residual, True)] * bool(own))
        return symbols_of(own)

    def at(expression: ca.SX, when: When, reading: Reading | None = None) -> ca.SX:
        return ca.substitute(expression, symbols_of(roots), roots_at(when, reading))

    for reading in _algebraic_readings(model):
        expression = at(reading.expression, reading.when, reading if reading.when == "at" else None)
        place = statement.readings.index(reading)
        statement.readings[place] = dataclasses.replace(reading, expression=expression)
    for each, when in off_the_mesh:
        residual = statement.read(when, at(each.residual, when), side=_SIDES[when])
        if each.name not in model.defining_constraints:
            constraints.append(
                Constraint(f"{each.name} at the {when} instant", residual, each.equal)
            )
    return Model(
        dataclasses.replace(
            statement,
            variables=(*statement.variables, *variables),
            constraints=(*statement.constraints, *constraints),
        )
    )


def _window(case: Case, during: Window) -> tuple[float, float]:
    """A free end is taken to be within the horizon."""
    ends = stack(during)
    values = case.values_of([ca.substitute(ends, case.model.v, ca.SX.zeros(case.model.nv))])
    inside = case.time_ranges.lower[[START, END]]
    return tuple(np.where(depends(ends, case.model.v), inside, values))
