"""Delays by the method of steps.

The horizon is cut into steps, a whole number of which make each lag. Every step gets a copy of the
states and controls, and all run side by side on one short clock. A delayed value is then that of an
earlier copy, so the adjoint equation has the advanced term of its own accord.
"""

from __future__ import annotations

import dataclasses
import math
from fractions import Fraction
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import Chebyshev

from transcribe.arrays import Array, stack
from transcribe.errors import ModelError, listing
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.derived import history_at
from transcribe.modelling.model import Model
from transcribe.modelling.statement import (
    Constraint,
    Control,
    Delay,
    Pinned,
    Reading,
    Signal,
    State,
    Statement,
    Window,
)
from transcribe.modelling.transforms.transform import kept
from transcribe.modelling.windows import confined

# Each step is a copy of the whole model.
MOST_STEPS = 1000
# Times within this share of a step are one.
_SAME_TIME = 1e-9
# A history is matched by a polynomial of one of these degrees, to this share of its size.
_DEGREES, _MATCH = (0, 4, 8, 16, 32, 64), 1e-11


class Steps(NamedTuple):
    """Each step's clock runs from zero to `length`, and adding its `offset` gives the time. The
    last ends with the horizon, so the first may only begin at its `opening`."""

    length: float
    offsets: tuple[float, ...]
    opening: float

    def name(self, step: int, name: str) -> str:
        return f"{name} from t={self.offsets[step]:.12g}"

    def holding(self, time: float) -> int:
        """A time between two steps belongs to the later."""
        step = math.floor((time - self.offsets[0]) / self.length + _SAME_TIME)
        return min(max(step, 0), len(self.offsets) - 1)


def in_steps(case: Case) -> tuple[Case, Steps]:
    model, steps = case.model, _steps(case)
    times = case.event_times(np.zeros(model.nv))
    key = times.tobytes(), case.lags.tobytes()
    return Case(
        kept(model, in_steps, key, lambda: _Rewrite(case, steps, times).result()), case.p
    ), steps


def _steps(case: Case) -> Steps:
    model, events = case.model, case.model.events
    for event in np.flatnonzero(events.free)[:1]:
        raise ModelError(
            f"p.delayed needs fixed times, but {events.names[event].lower()} is free. Make it a "
            "parameter, and compare its values with tr.sweep."
        )
    if model.optional:
        raise ModelError(
            f"p.delayed cannot be combined with the optional impulse {listing(model.optional)}. "
            "Solve with and without it."
        )
    for control in model.controls:
        if control.changes_at is not None and control.during is not None:
            raise ModelError(
                f"p.delayed cannot be combined with {control.name!r}, which has both changes_at= "
                "and during=. Multiply it by a comparison with p.t instead of giving it a window."
            )
    start, end = case.time_ranges.lower[[START, END]].tolist()
    lags = case.lags[case.lags < end - start]
    shortest = lags.min(initial=end - start)
    ratios = [Fraction(each / shortest).limit_denominator(MOST_STEPS) for each in lags]
    length = float(shortest / math.lcm(*(each.denominator for each in ratios)))
    count = math.ceil((end - start) / length - _SAME_TIME)
    if count > MOST_STEPS or np.any(np.abs(lags / length - np.round(lags / length)) > _SAME_TIME):
        raise ModelError(
            f"The lags {', '.join(f'{each:g}' for each in np.unique(lags))} must be multiples of "
            f"one step, and the horizon at most {MOST_STEPS} such steps long. Round the lags, or "
            "shorten the horizon."
        )
    offsets = end - length * np.arange(count, 0, -1)
    if start - offsets[0] < _SAME_TIME * length:
        offsets[0] = start
    return Steps(length, tuple(offsets.tolist()), start - float(offsets[0]))


class _Rewrite:
    def __init__(self, case: Case, steps: Steps, times: Array) -> None:
        self._case, self._model, self._steps, self._times = case, case.model, steps, times
        model = case.model
        self._statement = dataclasses.replace(
            model.statement.bare(), readings=model.scope.readings_behind(model.expressions)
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
        return statement.substituted(
            symbols, stack([statement.t + steps.offsets[step], *values.values()])
        )

    def _delayed(self, step: int, number: int) -> ca.SX:
        steps, t, lag = self._steps, self._statement.t, float(self._case.lags[number])
        source = step - round(lag / steps.length) if lag < np.ptp(self._times[: END + 1]) else -1
        if source > 0 or (source == 0 and not steps.opening):
            return self._copies[source].delays[number][1].of
        first = steps.offsets[step] + (steps.opening if step == 0 else 0.0) - lag
        span = first, min(steps.offsets[step] + steps.length - lag, self._times[START])
        history = _history(*self._statement.delays[number], t, t + steps.offsets[step] - lag, span)
        if source < 0:
            return history
        return ca.if_else(t < steps.opening, history, self._copies[0].delays[number][1].of)

    def _own_part(self, step: int) -> Statement:
        copy, steps, t = self._copies[step], self._steps, self._statement.t

        def renamed(item: Any, **more: Any) -> Any:
            if hasattr(item, "labels"):
                more["labels"] = tuple(steps.name(step, each) for each in item.labels)
            return dataclasses.replace(item, name=steps.name(step, item.name), **more)

        constraints = [
            # An algebraic variable needs its equation even before the opening.
            renamed(
                each,
                during=None
                if each.name in self._model.defining_constraints
                else self._window(step, each.during),
            )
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
            first, margin = 0.0 if step else steps.opening, _SAME_TIME * steps.length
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
        local, margin = signal.times - steps.offsets[step], _SAME_TIME * steps.length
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
        time, margin = self._steps.offsets[step], _SAME_TIME * self._steps.length
        changes = self._model.events.changes.items()
        held = {
            name for name, dates in changes if np.all(np.abs(self._times[dates] - time) > margin)
        }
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


def _history(
    control: Control, delay: Delay, t: ca.SX, then: ca.SX, span: tuple[float, float]
) -> ca.SX:
    """At the time `then`, which lies in `span`."""
    if isinstance(delay.history, ca.SX):
        return ca.substitute(delay.history, t, then)
    tests = np.linspace(*span, 4 * _DEGREES[-1] + 2)[1:-1]
    values = np.array([history_at(control, delay, time) for time in tests.tolist()])
    for degree in _DEGREES:
        times = np.interp(np.polynomial.chebyshev.chebpts1(degree + 1), (-1, 1), span)
        samples = np.array([history_at(control, delay, time) for time in times.tolist()])
        fits = [Chebyshev.fit(times, column, degree, domain=span) for column in samples.T]
        misses = np.abs(np.column_stack([each(tests) for each in fits]) - values)
        if np.all(misses <= _MATCH * np.abs(values).max(axis=0)):
            place = (2 * then - span[0] - span[1]) / (span[1] - span[0])
            return stack([_clenshaw(each.coef, place) for each in fits])
    raise ModelError(
        f"The history for {control.name!r} is not smooth between t={span[0]:g} and t={span[1]:g}. "
        "Write it as an expression in p.t, with casadi.if_else for its jumps."
    )


def _clenshaw(coefficients: Array, place: ca.SX) -> ca.SX:
    """A Chebyshev series."""
    latest, earlier = ca.SX(0), ca.SX(0)
    for coefficient in coefficients[:0:-1].tolist():
        latest, earlier = coefficient + 2 * place * latest - earlier, latest
    return float(coefficients[0]) + place * latest - earlier
