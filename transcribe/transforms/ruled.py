"""Hold some controls to their laws.

A law takes its control's place. One that is read on dates becomes a state, which jumps on them.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, rows, stack, used
from transcribe.interpreter.ruling import Ruling
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed, slices, symbols_of
from transcribe.modelling.derived import history_at
from transcribe.modelling.laws import JUST_AFTER, dates_of
from transcribe.modelling.limits import finite_rows
from transcribe.modelling.statement import (
    Constraint,
    Control,
    Impulse,
    Pinned,
    State,
    Statement,
    Unknown,
)
from transcribe.modelling.windows import confined
from transcribe.results.expressions import evaluator
from transcribe.results.question import Imposed
from transcribe.results.record import Record, Series, mixed
from transcribe.results.solution import Solution
from transcribe.simulation.tables import OnTimes, one_by_one
from transcribe.transforms.transform import Transform, without_sensitivities

# A share of a step that is more than any rounding.
_EARLY = 1e-6


class Ruled(Transform):
    def __init__(self, original: Case, imposed: Imposed) -> None:
        self._imposed = imposed
        super().__init__(original)

    def apply(self) -> Case:
        model, (laws, schedules) = self.original.model, self._imposed
        self._ruling = ruling = Ruling(model, laws)
        self._held = ruling.laws.remembering
        statement, self._values = model.statement.bare(), dict[Control, ca.SX]()
        paced = {rate.name for control, rate in statement.paced if control.name in laws}
        for control, part in placed(model.controls):
            if control.name in schedules:
                self._values[control] = schedules[control.name].in_symbols_of(model, control)
            elif control.name in {*laws, *paced} and control not in self._held:
                self._values[control] = ruling.controls[part]
        self._values = {u: confined(law, model.t, u.during) for u, law in self._values.items()}
        for control in self._held:
            statement = self._as_a_state(statement, control)
        bounds = [x for u in self._values if u.name in laws for x in _bounds_of(u)]
        statement = dataclasses.replace(
            statement,
            controls=tuple(u for u in model.controls if u not in (*self._values, *self._held)),
            constraints=(*statement.constraints, *bounds),
        )
        if statement.step is not None:
            limits = tuple(map(self._only_on_controlled_steps, statement.constraints))
            statement = dataclasses.replace(statement, constraints=limits)
        symbols, values = symbols_of(self._values), stack(list(self._values.values()))
        return self.rewritten(self._without_unread_delays(statement.substituted(symbols, values)))

    def _only_on_controlled_steps(self, limit: Constraint) -> Constraint:
        """With a law in it, a limit on a control would pass for one on the states alone, which also
        holds at the step where its window closes. So the window closes just before."""
        model = self.original.model
        assert model.statement.horizon is not None
        if not depends(limit.residual, symbols_of(self._values)).any():
            return limit
        opens, closes = limit.during or (ca.SX(-np.inf), ca.SX(np.inf))
        closes = ca.fmin(closes, model.statement.horizon[1]) - _EARLY * self.original.every
        return dataclasses.replace(limit, during=(opens, closes))

    def _without_unread_delays(self, statement: Statement) -> Statement:
        """Those that only the laws on dates read."""
        terms = [*statement.terms, *(each.expression for each in statement.readings)]
        terms += [*self._values.values(), *(delay.of for _, delay in statement.delays)]
        self._unread = [u for u, _ in statement.delays if not used(u.symbol, stack(terms)).any()]
        kept = tuple(u for u in statement.controls if u not in self._unread)
        return dataclasses.replace(statement, controls=kept)

    def _as_a_state(self, statement: Statement, control: Control) -> Statement:
        case, laws = self.original, self._ruling.laws
        first = laws.first_memory()[dict(placed(laws.remembering))[control]]
        state = State.of(
            Unknown.free(control.name, control.size), Pinned(first, np.ones(control.size, bool))
        )
        state = dataclasses.replace(state, symbol=control.symbol, labels=control.labels)
        dates, impulses = dates_of(case, np.zeros(case.model.nv), control), []
        law = confined(laws.given[control.name], statement.t, control.during)
        late = JUST_AFTER * np.ptp(dates)
        for date in dates.tolist():
            value = ca.substitute(
                self._with_reports(statement, law, date), statement.t, date + late
            )
            name = f"{control.name} at t={date!r}"
            impulses.append(Impulse(name, ca.SX(date), {control.name: value}, ca.SX(0), False))
        if control.during is not None:
            (closes,) = case.values_of([control.during[1]])
            off = Impulse(
                f"{control.name} off", ca.SX(closes), {control.name: 0 * first}, ca.SX(0), False
            )
            impulses += [off] * bool(dates[0] < closes < case.time_ranges.lower[1])
        return dataclasses.replace(
            statement,
            states=(*statement.states, state),
            rates=statement.rates | {control.name: ca.SX.zeros(control.size)},
            impulses=(*statement.impulses, *impulses),
            constraints=(*statement.constraints, *_bounds_of(control)),
        )

    def _with_reports(self, statement: Statement, law: ca.SX, date: float) -> ca.SX:
        """Each delayed value is read where it comes from."""
        case = self.original
        for (control, delay), lag in zip(case.model.statement.delays, case.lags, strict=True):
            if not used(control.symbol, law).any():
                continue
            if (time := date - float(lag)) >= case.time_ranges.lower[0]:
                value = statement.read("at", delay.of, ca.SX(time), "right")
            elif isinstance(delay.history, ca.SX):
                value = ca.substitute(delay.history, statement.t, time)
            else:
                value = ca.SX(history_at(control, delay, time))
            law = ca.substitute(law, control.symbol, value)
        return law

    def restore(self, found: Solution) -> Record:
        model = self.original.model
        baked_in = [u.changes_at for u in model.controls if u in self._held]
        baked_in += [delay.lag for _, delay in model.statement.delays if self._held]
        record = self.narrowed(self._with_controls(found._record))
        return without_sensitivities(record, model.statement, stack(baked_in))

    def _with_controls(self, record: Record) -> Record:
        case, series = self.original, dict(record.series)
        scenarios = [self._with_controls(each) for each in record.scenarios]
        bounds, places = np.array(case.declared["controls"]), slices(case.model.controls)
        for control in (*self._values, *self._held, *self._unread):
            if scenarios:
                every = [each.series[control.name] for each in scenarios]
                series[control.name] = mixed(every, np.array(record.weights), record.edges)
                continue
            if control in self._values:
                evaluate = evaluator(record, self.case.model, self._values[control])[0]
                own = record.series_of(control.kind, control.labels, evaluate)
                own = _ending_on_its_last(own) if record.is_discrete else own
            elif control in self._held:
                own = _ending_on_its_last(dataclasses.replace(series[control.name], kind="control"))
            else:
                own = self._delayed(dataclasses.replace(record, series=series), control.name)
            where = places[control.name]
            series[control.name] = dataclasses.replace(own, bounds=bounds[:, where])
        declared = {each.name for each in case.model.statement.impulses}
        impulses = {name: time for name, time in record.impulses.items() if name in declared}
        return dataclasses.replace(
            record, series=series, impulses=impulses, scenarios=scenarios, rules=self._imposed.laws
        )

    def _delayed(self, record: Record, name: str) -> Series:
        case = self.original
        number, (control, delay) = next(
            x for x in enumerate(case.model.statement.delays) if x[1][0].name == name
        )
        lag, (start, end) = case.lags[number], record.edges[[0, -1]]
        source = evaluator(record, case.model, delay.of)[0]
        history: OnTimes
        if isinstance(delay.history, ca.SX):
            history = functools.partial(evaluator(record, case.model, delay.history)[0], left=False)
        else:
            history = one_by_one(functools.partial(history_at, control, delay))

        def evaluate(times: Array, left: Array | bool) -> Array:
            values = source(times - lag, left)
            is_early = (times - lag < start) | (times - lag == start) & left
            if is_early.any():
                values[is_early] = history(times[is_early] - lag)
            return values

        edges = np.union1d([start, end], np.minimum(record.edges + lag, end))
        return Series.following("delayed", control.labels, evaluate, edges)


def _ending_on_its_last(control: Series) -> Series:
    return dataclasses.replace(control, ends=control.coefficients[[0, -1], [0, -1]])


def _bounds_of(control: Control) -> Iterator[Constraint]:
    for side, bound, sign in (("lower", control.lower, -1), ("upper", control.upper, 1)):
        if len(chosen := finite_rows(bound)):
            residual = rows(sign * (control.symbol - bound), chosen)
            yield Constraint.of(
                f"the {side} bound of {control.name}", residual, during=control.during
            )
