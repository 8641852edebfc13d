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
from transcribe.modelling.components import placed, slices
from transcribe.modelling.memory import stepped
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Constraint, Control, Rate, Statement, Unknown
from transcribe.results.expressions import evaluator
from transcribe.results.record import Arc, Constant, Record, Series, joined_arcs
from transcribe.results.solution import Solution
from transcribe.transforms.rates import dates_within
from transcribe.transforms.transform import Transform

SWITCHES = "times of switching"
# Free switches keep their order, at least this share of the horizon apart.
APART = 1e-5


class Runs(NamedTuple):
    """One component of the controls, with its `levels` in turn and the `times` between them. If it
    has dates of change, `events` says which those are. Its first stay `began` before the horizon,
    or else that is None."""

    component: int
    levels: Array
    times: Array
    events: Array | None
    began: float | None = None


class Switches(Transform):
    """The switches at the sorted times `free` become variables. Those at one time stay together,
    since a constraint may allow no other order."""

    def __init__(self, original: Case, plan: Sequence[Runs], free: Array) -> None:
        self._plan, self.free = plan, free
        super().__init__(original)

    @staticmethod
    def accepts(case: Case) -> bool:
        return any(each.levels for each in case.model.controls)

    def apply(self) -> Case:
        statement, self._controls = _switched(self.original, self._plan, self.free)
        return self.rewritten(statement)

    def lift(self, guess: Record) -> Record:
        times = Constant("variable", [""] * len(self.free), self.free)
        return dataclasses.replace(guess, constants=guess.constants | {SWITCHES: times})

    def restore(self, found: Solution) -> Record:
        record, model = found._record, self.original.model
        edges, jumps = record.edges, record.jumps.copy()
        series, arcs = dict(record.series), dict(record.arcs)
        for control, part in placed(model.controls):
            if control.name in series:
                continue
            evaluate = evaluator(record, self.case.model, self._controls[part])[0]
            values = evaluate((edges[:-1] + edges[1:]) / 2, False)
            own = Series.unbounded(control.kind, control.labels, values[:, None], values[[0, -1]])
            if control.levels:
                choices = control.levels.choices
                values[:] = choices[np.abs(values[..., None] - choices).argmin(axis=2)]
                bounds = np.repeat(choices[[0, -1], None], control.size, axis=1)
                own = dataclasses.replace(own, ends=values[[0, -1]], bounds=bounds, is_clipped=True)
                arcs[control.name] = [_stays(each, choices, edges) for each in values.T]
            series[control.name] = own
            jumps[1:-1] |= np.diff(values, axis=0).any(axis=1)
        return self.narrowed(dataclasses.replace(record, series=series, arcs=arcs, jumps=jumps))


def _stays(values: Array, choices: Array, edges: Array) -> list[Arc]:
    stays = joined_arcs(map(Arc, values.tolist(), edges[:-1].tolist(), edges[1:].tolist()))
    kinds = {choices[0]: "lower", choices[-1]: "upper"}
    return [stay._replace(kind=kinds.get(stay.kind, "interior")) for stay in stays]


def undated_switches(plan: Sequence[Runs]) -> Array:
    """The distinct times, in order, at which the components without dates change."""
    return np.unique(np.concatenate([[], *(each.times for each in plan if each.events is None)]))


def _switched(case: Case, plan: Sequence[Runs], free: Array) -> tuple[Statement, ca.SX]:
    """And the original's controls as expressions."""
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
        began = start if runs.began is None else ca.SX(runs.began)
        if case.values_of([dwell := dwell_of(model, runs.component)])[0] > 0:
            shortfalls.append(dwell - ca.diff(stack([began, times, end])))
    places, gone = slices(model.controls), {each.name for each in model.controls if each.levels}
    for control, rate in (pair for pair in stepped(model) if pair[0].levels):
        controls[places[rate.name]] = _steps(
            case, control, rate, controls[places[control.name]], firsts
        )
        gone.add(rate.name)
    every = undated_switches(plan)
    in_order = stack([start, *(moving.get(each, ca.SX(each)) for each in every.tolist()), end])
    shortfalls += [APART * (end - start) - ca.diff(in_order)] * bool(moving)
    shortfall = stack(shortfalls)
    shortfall = rows(
        shortfall, np.flatnonzero(depends(shortfall, stack([model.v, switches.symbol])))
    )
    whole = statement.substituted(model.u, controls)
    return dataclasses.replace(
        whole,
        controls=(*(each for each in whole.controls if each.name not in gone), firsts),
        variables=(*whole.variables, *[switches] * bool(switches.size)),
        constraints=(
            *whole.constraints,
            *[Constraint.of("time on each level", shortfall)] * bool(shortfall.numel()),
        ),
    ), controls


def _steps(case: Case, control: Control, rate: Control, values: ca.SX, firsts: Control) -> ca.SX:
    """The rate of a control with dates, whose `values` over time are known."""
    model, events = case.model, case.model.events
    assert isinstance(rate.source, Rate)
    dates = [events.times[event] for event in dates_within(case, control)]
    begins = [events.times[START] if rate.source.since is None else rate.source.since, *dates]
    known = ca.substitute(values, firsts.symbol, firsts.lower)
    levels = [ca.substitute(known, model.t, each) for each in (events.times[START], *dates)]
    slope = ca.SX.zeros(control.size)
    for number, date in enumerate(dates):
        step = (levels[number + 1] - levels[number]) / (date - begins[number])
        slope += ca.if_else(
            (model.t < date) * (model.t >= begins[number] if number else 1), step, 0
        )
    return slope


def dwell_of(model: Model, component: int) -> ca.SX:
    places = placed(model.controls)
    levels = next(control.levels for control, part in places if component < part.stop)
    assert levels is not None
    return levels.dwell
