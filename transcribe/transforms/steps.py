"""Discrete time as continuous time, by sample and hold.

Over a step the states stand still and the controls are held. Each state has a ramp, which runs at a
constant rate from the state's value to its next. As the step ends, an impulse gives the state its
ramp's value. Every scheme integrates constants exactly, so no mesh has any error. The last step has
no impulse, and the end is read off the ramps.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, rows, stack
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed, spread, symbols_of
from transcribe.modelling.limits import finite_rows
from transcribe.modelling.model import Model
from transcribe.modelling.statement import (
    Constraint,
    Control,
    Impulse,
    Pinned,
    Reading,
    Signal,
    State,
    Statement,
    Unknown,
    Window,
)
from transcribe.modelling.steps import signals_at, snapped, step_count
from transcribe.results.describe import jumps_in
from transcribe.results.record import DISCRETE, Record, Series, integrals_between
from transcribe.results.solution import Solution
from transcribe.simulation.delay_line import before_the_start, declared_histories
from transcribe.transforms.transform import Transform, without_sensitivities

_CLOCK = "time of the step"
# The name of a state's ramp.
_RAMP = "{} between steps"
# Of the state that holds what a delay's source was at each of the last steps, the oldest first.
_PIPELINE = "pipeline of {}"
# Of a limit on the states alone, at the step where it ends.
_CLOSING = "{} at its last step"


class Steps(Transform):
    @staticmethod
    def accepts(case: Case) -> bool:
        return case.step_times is not None

    def apply(self) -> Case:
        case = self.original
        assert case.step_times is not None
        self._times, self._every, statement = case.step_times, case.every, case.model.statement
        # These become plain numbers.
        fixed = [case.model.events.times, *(delay.lag for _, delay in statement.delays)]
        fixed += [delay.history for _, delay in statement.delays if delay.recorded]
        confined: tuple[Control | Constraint, ...] = (*statement.controls, *statement.constraints)
        fixed += [end for each in confined for end in each.during or ()]
        assert statement.step is not None
        self._fixed = stack([statement.step.every, *fixed])
        key = case.values_of([self._fixed]).tobytes()
        return Case(self.kept(key, lambda: _Rewrite(case).result()), case.p)

    def lift(self, guess: Record) -> Record:
        """Its states at the steps, which are stretched over its horizon."""
        edges = snapped(
            guess.edges, np.interp(self._times, self._times[[0, -1]], guess.edges[[0, -1]])
        )
        series = dict(guess.series)
        for name in (x.name for x in self.original.model.states if x.name in series):
            labels, values = series[name].labels, series[name](guess.edges, edges, False)
            held = dataclasses.replace(Series.stepped("state", labels, values), edges=edges)
            lines = np.stack([values[:-1], values[1:]], axis=1)
            series[name] = dataclasses.replace(held, ends=values[[0, -2]])
            series[_RAMP.format(name)] = dataclasses.replace(held, coefficients=lines)
        return dataclasses.replace(guess, series=series)

    def restore(self, found: Solution) -> Record:
        case, inner, times = self.original, found._record, self._times
        statement, record = case.model.statement, at_steps(inner, times)
        series, multipliers = dict(record.series), {}
        signals = signals_at(statement.signals, times)
        for signal, part in placed(statement.signals):
            series[signal.name] = Series.stepped("signal", signal.labels, signals[:, part])
        for control, _ in statement.delays:
            series[control.name] = self._delayed(control, series[_PIPELINE.format(control.name)])
        for constraint in (x for x in case.model.path_constraints if inner.path_multipliers):
            multipliers[constraint.name] = self._multiplier(constraint, inner)
        record = dataclasses.replace(
            record,
            series=series,
            constants={k: x for k, x in record.constants.items() if x.kind != "crossing"},
            costates={
                x.name: _costate(x, inner, times) for x in case.model.states if inner.costates
            },
            path_multipliers=multipliers,
            hamiltonian=inner.hamiltonian and _held(inner.hamiltonian, inner.edges, times),
        )
        return without_sensitivities(self.narrowed(record), statement, self._fixed)

    def _delayed(self, control: Control, pipeline: Series) -> Series:
        """Until a lag after the end, for a later today to go on from."""
        last = pipeline.ends[1].reshape(-1, control.size)
        values = np.vstack([pipeline.coefficients[:, 0, : control.size], last])
        later = self._times[-1] + self._every * np.arange(1, len(last) + 1)
        series = Series.unbounded(
            "delayed", control.labels, values[:, None], values[[0, -len(last)]]
        )
        return dataclasses.replace(series, edges=np.append(self._times, later))

    def _multiplier(self, constraint: Constraint, inner: Record) -> Series:
        """For a unit of time, as in continuous time. A mesh may share it unevenly in a step."""
        density, times = inner.path_multipliers[constraint.name], self._times
        totals = integrals_between(lambda t: density(inner.edges, t, False), inner.edges, times)
        totals = np.vstack([totals, np.zeros(constraint.size)])
        if (closing := inner.point_multipliers.get(_CLOSING.format(constraint.name))) is not None:
            step = times.searchsorted(_closing_time(self.original, constraint))
            totals[step, _on_states(self.original.model, constraint)] += closing
        return Series.stepped("multiplier", density.labels, totals / self._every)


def at_steps(record: Record, times: Array) -> Record:
    """The states and controls of a rewritten problem's record, with one value for each step."""
    series = {name: _held(each, record.edges, times) for name, each in record.series.items()}
    for name, each in series.items():
        if (ramp := record.series.get(_RAMP.format(name))) is not None:
            series[name] = dataclasses.replace(each, ends=np.array([each.ends[0], ramp.ends[1]]))
    jumps = jumps_in(series, times, np.ones(len(times), dtype=bool))
    return dataclasses.replace(
        record, scheme=DISCRETE, edges=times, jumps=jumps, series=series, impulses={}
    )


def _held(series: Series, edges: Array, times: Array) -> Series:
    # A state's first node has its initial value exactly, and the others have a solver's rounding.
    values = series(edges, times[:-1] + (series.kind != "state") * np.diff(times) / 2, False)
    return dataclasses.replace(
        series, coefficients=values[:, None], ends=values[[0, -1]], edges=None
    )


def _costate(state: State, inner: Record, times: Array) -> Series:
    """The price of a state at a step is that of its ramp over the step before."""
    own, ramp = inner.costates[state.name], inner.costates[_RAMP.format(state.name)]
    later = _held(ramp, inner.edges, times).coefficients[:, 0]
    return Series.stepped("costate", state.labels, np.vstack([own.ends[0] + ramp.ends[0], later]))


def _on_states(model: Model, constraint: Constraint) -> Array:
    return np.flatnonzero(~depends(constraint.residual, model.u))


def _closing_time(case: Case, constraint: Constraint) -> float:
    """NaN unless the constraint ends on a step after the first."""
    assert case.step_times is not None
    opens, closes = case.values_of(constraint.during) if constraint.during else (-np.inf, np.inf)
    time = min(closes, case.step_times[-1])
    return time if opens <= time and time in case.step_times[1:] else np.nan


class _Rewrite:
    def __init__(self, case: Case) -> None:
        assert case.step_times is not None
        self._case, self._times, self._every = case, case.step_times, case.every
        self._statement = dataclasses.replace(
            case.model.statement.bare(), readings=list(case.model.declared_readings), step=None
        )

    def result(self) -> Model:
        closing = tuple(self._closing())
        statement = dataclasses.replace(
            self._statement,
            constraints=(*map(self._confined, self._statement.constraints), *closing),
        )
        statement = self._with_held_inputs(self._with_pipelines(statement))
        states, times = statement.states, self._times
        ramps = [_ramp(each) for each in states]
        x, following = symbols_of(states), symbols_of(ramps)
        rates = {each.name: ca.SX.zeros(each.size) for each in states}
        rates |= {ramp.name: statement.rates[x.name] for x, ramp in zip(states, ramps, strict=True)}
        jump = {state.name: ramp.symbol for state, ramp in zip(states, ramps, strict=True)}
        constraints = statement.constraints
        if len(free := np.flatnonzero(~spread(states, lambda each: each.initial.given, bool))):
            gap = statement.read("initial", rows(following - x, free))
            constraints += (Constraint.of("the free initial values", gap, equal=True),)
        moving = stack([x, symbols_of(statement.signals)])
        last = [each.values[-1] for each in statement.signals]
        at_the_end = stack([following, *map(ca.SX, last)])

        def read(reading: Reading) -> Reading:
            if reading.when in ("integral", "initial"):
                return reading
            time = times[-1] if reading.time is None else self._snapped(reading.time)[0]
            if time < times[-1]:
                return dataclasses.replace(reading, time=ca.SX(time), side="right")
            expression = ca.substitute(reading.expression, moving, at_the_end)
            return Reading(reading.symbol, expression, "final", side="right")

        return Model(
            dataclasses.replace(
                statement,
                horizon=(ca.SX(times[0]), ca.SX(times[-1])),
                states=(*(State.of(each, each.initial) for each in states), *ramps),
                constraints=constraints,
                rates=rates,
                impulses=tuple(
                    Impulse(f"step at t={time!r}", ca.SX(time), jump, ca.SX(0), False)
                    for time in times[1:-1].tolist()
                ),
                readings=list(map(read, statement.readings)),
            )
        )

    def _snapped(self, times: ca.SX) -> Array:
        return snapped(self._times, self._case.values_of([times]))

    def _closing(self) -> Iterator[Constraint]:
        """A state is held from a step on, so it needs a condition of its own where a limit ends."""
        statement, model = self._statement, self._case.model
        limits = list(model.path_constraints)
        for state in model.states:
            for side, bound, sign in (("lower", state.lower, -1), ("upper", state.upper, 1)):
                residual = rows(sign * (state.symbol - bound), finite_rows(bound))
                limits.append(Constraint.of(f"the {side} bound of {state.name}", residual))
        for each in limits:
            own, time = _on_states(model, each), _closing_time(self._case, each)
            if len(own) and not np.isnan(time):
                residual = statement.read("at", rows(each.residual, own), ca.SX(time))
                yield Constraint(_CLOSING.format(each.name), residual, each.equal[own])

    def _confined(self, constraint: Constraint) -> Constraint:
        return dataclasses.replace(constraint, during=self._window(constraint.during))

    def _window(self, during: Window | None) -> Window | None:
        """From the first step in it, to the first that is not."""
        if during is None:
            return None
        numbers = self._times.searchsorted(self._case.values_of(during))
        opens, closes = np.append(self._times, np.inf)[numbers]
        return ca.SX(min(opens, self._times[-1])), ca.SX(closes)

    def _with_pipelines(self, statement: Statement) -> Statement:
        """Each delayed value is the oldest in a state, which moves up by one place a step."""
        case, start, states, rates, values = self._case, self._times[0], [], {}, []
        for number, ((control, delay), lag) in enumerate(
            zip(statement.delays, case.lags, strict=True)
        ):
            count = step_count(lag, self._every, "A lag")
            if isinstance(delay.history, ca.SX) and not delay.recorded:
                times = start - self._every * np.arange(count, 0, -1)
                first = stack(
                    [ca.substitute(delay.history, statement.t, x) for x in times.tolist()]
                )
            else:
                histories = declared_histories(case, np.zeros(case.model.nv), start, np.inf)
                first = ca.SX(before_the_start(case, histories, start)[number].ravel())
            line = Unknown.free(_PIPELINE.format(control.name), first.numel())
            states.append(State.of(line, Pinned(first, np.ones(line.size, dtype=bool))))
            after = ca.vertcat(line.symbol, delay.of)[control.size :]
            rates[line.name] = (after - line.symbol) / self._every
            values.append(line.symbol[: control.size])
        delayed = [control for control, _ in statement.delays]
        return dataclasses.replace(
            statement,
            states=(*statement.states, *states),
            controls=tuple(each for each in statement.controls if each not in delayed),
            rates=statement.rates | rates,
        ).substituted(symbols_of(delayed), stack(values))

    def _with_held_inputs(self, statement: Statement) -> Statement:
        """Time becomes a signal, and signals and controls change only at the steps."""
        times, clock = self._times, ca.SX.sym(_CLOCK)
        values = signals_at(statement.signals, times)
        signals = [
            dataclasses.replace(each, times=times, values=values[:, part], hold="step")
            for each, part in placed(statement.signals)
        ]
        signals.append(Signal(_CLOCK, clock, (_CLOCK,), times, times[:, None], "step"))

        def held(control: Control) -> Control:
            dates = times[1:-1] if control.changes_at is None else self._snapped(control.changes_at)
            return dataclasses.replace(
                control,
                changes_at=None if control.name in statement.slacks else ca.SX(dates),
                during=self._window(control.during),
            )

        return dataclasses.replace(
            statement.substituted(statement.t, clock),
            t=statement.t,
            signals=tuple(signals),
            controls=tuple(map(held, statement.controls)),
        )


def _ramp(state: State) -> State:
    """It has no bounds of its own, as those would only repeat the state's."""
    own = Unknown.free(_RAMP.format(state.name), state.size)
    return dataclasses.replace(
        state,
        name=own.name,
        symbol=own.symbol,
        labels=tuple(map(_RAMP.format, state.labels)),
        lower=own.lower,
        upper=own.upper,
        ramp_of=state.name,
    )
