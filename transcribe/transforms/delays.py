"""Delays by the method of steps.

The horizon is cut into steps, a whole number of which make each lag. Every step gets a copy of the
states and controls, and all run side by side on one short clock. A delayed value is then that of an
earlier copy, so the adjoint equation has the advanced term of its own accord.
"""

from __future__ import annotations

import dataclasses
import math
from fractions import Fraction
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.errors import ModelError
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model
from transcribe.modelling.statement import (
    Constraint,
    Control,
    Pinned,
    Reading,
    Signal,
    State,
    Statement,
    Window,
)
from transcribe.modelling.windows import confined
from transcribe.results.record import Record
from transcribe.results.solution import Solution
from transcribe.simulation.delay_line import declared_histories
from transcribe.simulation.tables import coarsened
from transcribe.trajectory.curves import Curve
from transcribe.transforms.end_to_end import SAME_IN_A_STEP, Steps, end_to_end, side_by_side
from transcribe.transforms.timed_jumps import timed_steps
from transcribe.transforms.transform import Transform, without_sensitivities

# Each step is a copy of the whole model.
MOST_STEPS = 1000


class Delays(Transform):
    @staticmethod
    def accepts(case: Case) -> bool:
        return bool(case.model.statement.delays)

    def apply(self) -> Case:
        case = self.original
        self.steps = steps = _steps(case)
        self.aside = (
            f" Times are within a step of {steps.length:g}, counted from where a name says."
        )
        times, tables = case.event_times(np.zeros(case.model.nv)), {}
        if numbers := _tabulated(case.model):
            histories = declared_histories(case, np.zeros(case.model.nv), *times[[START, END]])
            tables = {number: coarsened(histories[number]) for number in numbers}
        key = times.tobytes(), case.lags.tobytes(), case.p.tobytes() * bool(tables)
        return Case(self.kept(key, lambda: _Rewrite(case, steps, times, tables).result()), case.p)

    def lift(self, guess: Record) -> Record:
        return side_by_side(guess, self.original, self.steps)

    def restore(self, found: Solution) -> Record:
        model = self.original.model
        record = self.narrowed(
            end_to_end(found._record, found._trajectory, self.original, self.steps)
        )
        dates = [model.events.times, *(delay.lag for _, delay in model.statement.delays)]
        tabulated = [model.statement.delays[n][1].history for n in _tabulated(model)]
        baked_in = stack([*dates, *(each for each in tabulated if isinstance(each, ca.SX))])
        return without_sensitivities(record, model.statement, baked_in)


def _tabulated(model: Model) -> list[int]:
    """The numbers of the delays whose histories the core language cannot take as they are."""
    return [
        number
        for number, (_, delay) in enumerate(model.statement.delays)
        if delay.recorded
        or not isinstance(delay.history, ca.SX)
        or timed_steps(model, delay.history)
    ]


def _steps(case: Case) -> Steps:
    start, end = case.time_ranges.lower[[START, END]].tolist()
    lags = case.lags[case.lags < end - start]
    shortest = lags.min(initial=end - start)
    ratios = [Fraction(each / shortest).limit_denominator(MOST_STEPS) for each in lags]
    length = float(shortest / math.lcm(*(each.denominator for each in ratios)))
    count = math.ceil((end - start) / length - SAME_IN_A_STEP)
    if count > MOST_STEPS or np.any(
        np.abs(lags / length - np.round(lags / length)) > SAME_IN_A_STEP
    ):
        raise ModelError(
            f"The lags {', '.join(f'{each:g}' for each in np.unique(lags))} must be multiples of "
            f"one step, and the horizon at most {MOST_STEPS} such steps long. Round the lags, or "
            "shorten the horizon."
        )
    offsets = end - length * np.arange(count, 0, -1)
    if start - offsets[0] < SAME_IN_A_STEP * length:
        offsets[0] = start
    return Steps(length, tuple(offsets.tolist()), start - float(offsets[0]))


class _Rewrite:
    def __init__(self, case: Case, steps: Steps, times: Array, tables: dict[int, Curve]) -> None:
        self._case, self._model, self._steps, self._times = case, case.model, steps, times
        self._tables, model = tables, case.model
        self._pipelines: list[Signal] = []
        self._statement = dataclasses.replace(
            model.statement.bare(), readings=list(model.declared_readings)
        )
        self._copies: list[Statement] = []
        for step in range(len(steps.offsets)):
            self._copies.append(self._copy(step))

    def result(self) -> Model:
        statement, steps, last = self._statement, self._steps, len(self._copies) - 1
        parts = [self._own_part(step) for step in range(last + 1)]
        points = [each for each in statement.constraints if not self._is_running(each)]
        whole = dataclasses.replace(
            statement,
            **{
                kind: tuple(item for each in parts for item in getattr(each, kind))
                for kind in ("states", "controls", "signals")
            },  # type: ignore[arg-type]
            rates={name: rate for each in parts for name, rate in each.rates.items()},
            slacks={
                name: each
                for name, each in statement.slacks.items()
                if not self._model.scope.is_running(each)
            }
            | {name: value for each in parts for name, value in each.slacks.items()},
            horizon=(ca.SX(0), ca.SX(steps.length)),
            constraints=(*points, *(item for each in parts for item in each.constraints)),
            impulses=tuple(map(self._impulse, range(len(statement.impulses)))),
            readings=list(map(self._reading, range(len(statement.readings)))),
        )
        whole = dataclasses.replace(whole, signals=(*whole.signals, *self._pipelines))
        links = [self._link(whole, step) for step in range(1, last + 1)]
        return Model(dataclasses.replace(whole, constraints=(*whole.constraints, *links)))

    def _is_running(self, constraint: Constraint) -> bool:
        return self._model.scope.is_running(constraint.residual)

    def _copy(self, step: int) -> Statement:
        """The statement in one step's symbols, but with all its times as they were."""
        statement, steps = self._statement, self._steps
        values = {
            each: ca.SX.sym(steps.name(step, each.name), each.size)
            for each in (*statement.states, *statement.controls, *statement.signals)
        }
        for number, (control, _) in enumerate(statement.delays):
            values[control] = self._delayed(step, number)
        symbols = stack([statement.t, *(each.symbol for each in values)])
        return statement.substituted(symbols, stack([self._clock(step), *values.values()]))

    def _clock(self, step: int) -> ca.SX:
        return self._statement.t + self._steps.offsets[step]

    def _delayed(self, step: int, number: int) -> ca.SX:
        steps, t, lag = self._steps, self._statement.t, float(self._case.lags[number])
        source = step - round(lag / steps.length) if lag < np.ptp(self._times[: END + 1]) else -1
        if source > 0 or (source == 0 and not steps.opening):
            return self._copies[source].delays[number][1].of
        if number in self._tables:
            history = self._from_table(
                step, number, self._tables[number].shifted(lag - steps.offsets[step])
            )
        else:
            history = ca.substitute(
                self._statement.delays[number][1].history, t, self._clock(step) - lag
            )
        if source < 0:
            return history
        return ca.if_else(t < steps.opening, history, self._copies[0].delays[number][1].of)

    def _from_table(self, step: int, number: int, table: Curve) -> ca.SX:
        """The `table` is on the step's clock. A signal holds each piece's span and coefficients."""
        edges, values, margin = table.edges, table.coefficients, SAME_IN_A_STEP * self._steps.length
        first, last = np.searchsorted(edges[1:-1], [margin, self._steps.length - margin])
        spans = np.column_stack([edges[:-1], np.diff(edges)])
        held = np.hstack([spans, values.reshape(len(values), -1)])[first : last + 1]
        name = self._steps.name(step, f"the history of {self._statement.delays[number][0].name}")
        symbol, times = ca.SX.sym(name, held.shape[1]), np.append(0, edges[first + 1 : last + 1])
        self._pipelines.append(Signal(name, symbol, (name,) * held.shape[1], times, held, "step"))
        theta, degree = (self._statement.t - symbol[0]) / symbol[1], values.shape[1] - 1
        return sum(
            math.comb(degree, power) * theta**power * (1 - theta) ** (degree - power) * coefficients
            for power, coefficients in enumerate(ca.vertsplit(symbol[2:], values.shape[2]))
        )

    def _own_part(self, step: int) -> Statement:
        copy, steps, t = self._copies[step], self._steps, self._statement.t

        def renamed(item: Any, **more: Any) -> Any:
            if hasattr(item, "labels"):
                more["labels"] = tuple(steps.name(step, each) for each in item.labels)
            return dataclasses.replace(item, name=steps.name(step, item.name), **more)

        constraints = [
            renamed(self._equation(step, each))
            if each.name in self._model.defining_constraints
            else renamed(each, during=self._window(step, each.during))
            for each, old in zip(copy.constraints, self._statement.constraints, strict=True)
            if self._is_running(old)
        ]
        return dataclasses.replace(
            copy,
            states=tuple(renamed(self._state(step, each)) for each in copy.states),
            controls=tuple(
                renamed(self._control(step, each))
                for each in copy.controls
                if each.kind != "delayed"
            ),
            signals=tuple(renamed(self._signal(step, each)) for each in copy.signals),
            rates={
                steps.name(step, name): confined(rate, t, self._window(step))
                for name, rate in copy.rates.items()
            },
            constraints=tuple(constraints),
            slacks={
                steps.name(step, each.name): copy.slacks[each.name]
                for each in copy.controls
                if each.name in copy.slacks
            },
        )

    def _equation(self, step: int, equation: Constraint) -> Constraint:
        """An algebraic variable needs one even before the opening, where the model may not be
        defined. So there it is as at the opening."""
        t, opening = self._statement.t, self._steps.opening
        if step or not opening:
            return equation
        held = ca.substitute(equation.residual, t, ca.SX(opening * (1 + SAME_IN_A_STEP)))
        return dataclasses.replace(
            equation, residual=ca.if_else(t < opening, held, equation.residual)
        )

    def _window(self, step: int, during: Window | None = None) -> Window | None:
        """On the step's clock, and not before the opening."""
        steps = self._steps
        if during is None and (step or not steps.opening):
            return None
        first, last = (
            each - steps.offsets[step] for each in during or (ca.SX(-np.inf), ca.SX(np.inf))
        )
        return (first if step else ca.fmax(first, steps.opening)), last

    def _state(self, step: int, state: State) -> State:
        free = Pinned(ca.SX.zeros(state.size), np.zeros(state.size, dtype=bool))
        return dataclasses.replace(
            state,
            initial=free if step else state.initial,
            final=state.final if step == len(self._copies) - 1 else free,
            guess=None,
        )

    def _control(self, step: int, control: Control) -> Control:
        steps, dates = self._steps, None
        if control.changes_at is not None:
            local = self._times[self._model.events.changes[control.name]] - steps.offsets[step]
            first, margin = 0.0 if step else steps.opening, SAME_IN_A_STEP * steps.length
            dates = stack(
                [ca.SX(each) for each in local if first + margin < each < steps.length - margin]
            )
        during = None if control.kind == "algebraic" else self._window(step, control.during)
        return dataclasses.replace(control, changes_at=dates, during=during, guess=None)

    def _signal(self, step: int, signal: Signal) -> Signal:
        steps = self._steps
        if signal.times[0] > self._times[START]:
            raise ModelError(
                f"Signal {signal.name!r} starts after the horizon. Give it a value from the start."
            )
        local, margin = signal.times - steps.offsets[step], SAME_IN_A_STEP * steps.length
        times = np.concatenate(
            [[0.0], local[(local > margin) & (local < steps.length - margin)], [steps.length]]
        )
        intercepts, slopes = signal.line(times + steps.offsets[step] + margin)
        values = intercepts + slopes * (times + steps.offsets[step])[:, None]
        return dataclasses.replace(signal, times=times, values=values)

    def _on_its_clock(self, event: int) -> tuple[int, ca.SX]:
        steps = self._steps
        step = steps.holding(self._times[event])
        return step, ca.SX(np.clip(self._times[event] - steps.offsets[step], 0, steps.length))

    def _impulse(self, number: int) -> Any:
        step, time = self._on_its_clock(self._model.events.impulses[number])
        impulse = self._copies[step].impulses[number]
        jump = {self._steps.name(step, name): value for name, value in impulse.jump.items()}
        return dataclasses.replace(impulse, time=time, jump=jump)

    def _reading(self, number: int) -> Reading:
        reading, t = self._statement.readings[number], self._statement.t
        each = [copy.readings[number].expression for copy in self._copies]
        if reading.when == "integral":
            total = sum(confined(term, t, self._window(step)) for step, term in enumerate(each))
            return dataclasses.replace(reading, expression=stack([total]))
        if reading.when == "final":
            return dataclasses.replace(reading, expression=each[-1])
        time = (
            self._times[START] if reading.time is None else self._case.values_of([reading.time])[0]
        )
        step = self._steps.holding(time)
        local = ca.SX(np.clip(time - self._steps.offsets[step], 0, self._steps.length))
        return dataclasses.replace(reading, expression=each[step], when="at", time=local)

    def _link(self, whole: Statement, step: int) -> Constraint:
        """States go on from the step before, and so do held controls that have no date here."""
        time, margin = self._steps.offsets[step], SAME_IN_A_STEP * self._steps.length
        changes = self._model.events.changes.items()
        held = {
            name for name, dates in changes if np.all(np.abs(self._times[dates] - time) > margin)
        }
        for control in self._model.controls:
            first, last = (
                self._case.values_of(control.during) if control.during else (-np.inf, np.inf)
            )
            if not first + margin < time < last - margin:
                held.discard(control.name)
        before, after = (
            stack(
                [
                    *(x.symbol for x in copy.states),
                    *(u.symbol for u in copy.controls if u.name in held),
                ]
            )
            for copy in self._copies[step - 1 : step + 1]
        )
        gap = whole.read("initial", after) - whole.read("final", before, side="right")
        return Constraint.of(self._steps.name(step, "going on"), gap, equal=True)
