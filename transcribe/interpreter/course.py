"""Run a statement under a policy, from one stop to the next.

The stops are the declared times, the policy's breaks, and each crossing of a threshold. At a stop,
states are read from the left, the impulses act in the order of declaration, and states are read
from the right. Controls and signals have the values that hold from then on, or at the end their
last. In discrete time the stops are the steps.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import root

from transcribe.arrays import Array, Batch, gauss_rule, remembered, stack
from transcribe.errors import ModelError, SolveError
from transcribe.interpreter.closed_loop import ClosedLoop
from transcribe.interpreter.dynamics import open_loop
from transcribe.interpreter.march import FINE, March, Precision
from transcribe.interpreter.policy import Policy
from transcribe.interpreter.ruling import Memory
from transcribe.interpreter.stepping import Stepping
from transcribe.modelling.boundary import END, FIRST_IMPULSE
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed, slices, symbols_of
from transcribe.modelling.consistency import check_times
from transcribe.modelling.memory import (
    UNTIL,
    inner_readings,
    last_date_of,
    only_added,
    past_of,
    price_of_a_step,
    so_far,
    stepped,
)
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Reading
from transcribe.modelling.steps import covering, refusal
from transcribe.results.cut import is_to_come
from transcribe.results.past import Past
from transcribe.simulation.delay_line import DelayLine, declared_histories
from transcribe.simulation.pulses import pulse_times
from transcribe.trajectory.crossings import SAME_TIME
from transcribe.trajectory.curves import Curve

# A policy's break is at a declared time if it is this share of its pieces away, as a solver leaves
# it.
_AT_A_DATE = 1e-6
# Readings that the dynamics use are iterated on until they change by less than this share.
_SETTLED = 1e-9
# The search for them aims closer, so that the next round confirms it.
_ROOT = 1e-12
# There are at most this many rounds.
_MOST_ROUNDS = 100


class Course(NamedTuple):
    """What happened. `path` has the states, the controls in effect and the signals, and `ends` has
    them before the start and after the end. `readings` include their past, and each that is no
    integral was taken at one of the `points`. `stops` are the times at which anything may jump."""

    case: Case
    policy: Policy
    past: Past | None
    path: Curve
    ends: Array
    stops: Array
    impulses: dict[str, float]
    delayed: list[Curve]
    readings: dict[Reading, Array]
    points: dict[Reading, Array]
    cost: float
    steps: int

    def constants(self) -> Array:
        return _constants(self.case, self.policy, self.readings)


def run(
    case: Case,
    policy: Policy,
    past: Past | None = None,
    precision: Precision = FINE,
    readings: dict[Reading, Array] | None = None,
    on_arrival: Callable[[float, Array], Array] | None = None,
) -> Course:
    """The dynamics take any `readings` as given; otherwise those that they use are found by
    iteration. `on_arrival` gets the time and the states at each stop, and gives the states to go on
    from."""
    inner = inner_readings(case.model)
    assumed = {each: np.ones(each.symbol.numel()) for each in case.model.declared_readings}
    assumed |= readings or {}

    def course_for(values: Array) -> Course:
        sizes = np.cumsum([each.symbol.numel() for each in inner])
        own = assumed | dict(zip(inner, np.split(values, sizes[:-1]), strict=False))
        return _Run(case, policy, past, own, precision, on_arrival).course()

    def packed(values: dict[Reading, Array]) -> Array:
        return np.concatenate([[], *(values[each] for each in inner)])

    values = packed(assumed)
    for number in range(_MOST_ROUNDS + 1):
        course = course_for(values)
        found = packed(course.readings)
        if readings or np.allclose(found, values, _SETTLED, 0):
            return course
        # Repeating settles readings that only feed forwards. Those that feed back need a search.
        if number == len(inner):
            found = root(lambda x: packed(course_for(x).readings) - x, found, tol=_ROOT).x
        values = found
    raise SolveError("The dynamics depend on readings of the trajectory that do not converge.")


def _constants(case: Case, policy: Policy, readings: dict[Reading, Array]) -> Array:
    return np.concatenate([_declared(case, policy.variables), case.p, *readings.values()])


def span_of(case: Case, variables: Array, past: Past | None) -> tuple[float, float]:
    start, end = _instants(case.model).times.once(_declared(case, variables), case.p).horizon
    if past is not None:
        start, end = past.time, past.values[UNTIL][0] if END in past.cut.later else end
    if case.step_times is not None:
        start, end = covering(case.step_times, start, end)[[0, -1]]
    return start, end


def _declared(case: Case, variables: Array) -> Array:
    return variables[: sum(each.size for each in case.model.statement.variables)]


class _Times(NamedTuple):
    horizon: Any
    impulses: Any
    readings: Any
    others: Any


class _Instants:
    """What happens at single times. Its functions take the states, controls, signals and time."""

    def __init__(self, model: Model) -> None:
        statement, dynamics = model.statement, open_loop(model)
        assert statement.horizon is not None
        running, constants, (start, end) = dynamics.running, dynamics.constants, statement.horizon
        self.readings = [each for each in model.declared_readings if each.when != "integral"]
        confined: tuple[Any, ...] = (*statement.controls, *statement.constraints)
        others = [time for each in confined for time in each.during or ()]
        others += [each.changes_at for each in model.controls if each.changes_at is not None]
        times = [{"initial": start, "final": end}.get(x.when, x.time) for x in self.readings]
        self.times = Batch(
            [symbols_of(statement.variables)],
            model.p,
            _Times(*map(stack, ([start, end], [x.time for x in model.impulses], times, others))),
        )
        self.read = [Batch([running], constants, [each.expression]) for each in self.readings]
        self.jump = [
            Batch(
                [running],
                constants,
                [stack([x.jump.get(s.name, s.symbol) for s in model.states]), x.cost],
            )
            for x in model.impulses
        ]
        self.slacks = [each for each in statement.variables if each.name in statement.slacks]
        values = stack([statement.slacks[each.name] for each in self.slacks])
        self.tight = Batch([constants], ca.SX(0, 1), [values])
        self.cost = Batch([constants], ca.SX(0, 1), [statement.minimised])


_instants = remembered(_Instants)


class _Run:
    def __init__(
        self,
        case: Case,
        policy: Policy,
        past: Past | None,
        assumed: dict[Reading, Array],
        precision: Precision,
        on_arrival: Callable[[float, Array], Array] | None,
    ) -> None:
        if policy.law and case.step_times is not None:
            raise refusal("a Feedback", "Give each control's law as an expression of the states.")
        self._loop = ClosedLoop(case, policy, policy.law) if policy.law else None
        policy = self._loop.policy if self._loop else policy
        self._case, self._policy, self._past, self._on_arrival = case, policy, past, on_arrival
        model, self._instants = case.model, _instants(case.model)
        self._times = self._instants.times.once(_declared(case, policy.variables), case.p)
        self._start, self._end = start, end = span_of(case, policy.variables, past)
        self._rounding = SAME_TIME * max(end - start, abs(end))
        self._check_times()
        histories = past.histories if past else []
        self._constants, self._line = _constants(case, policy, assumed), None
        self._march: March | Stepping
        if case.step_times is not None:
            histories = histories or declared_histories(case, policy.variables, start, np.inf)
            self._march = Stepping(case, policy, self._constants, (start, end), histories)
        else:
            if model.statement.delays:
                histories = histories or declared_histories(
                    case, policy.variables, *self._times.horizon
                )
                self._line = DelayLine(case, histories, start, end)
            self._march = March(case, policy, self._constants, (start, end), self._line, precision)
        self._to_act, self._to_read = self._to_come()
        self._memory = None
        if policy.ruling and policy.ruling.laws.remembering:
            self._memory = Memory(policy.ruling, case, policy.variables, (start, end))
            self._march.memory = self._memory.values
        self._impulses: dict[str, float] = {}
        self._points: dict[Reading, Array] = {}
        self._found: dict[Reading, Array] = {}
        self._impulse_costs = 0.0

    def course(self) -> Course:
        march, stops, line = self._march, self._stops().tolist(), self._line
        pauses = [] if line is None else sorted([*line.stops, *line.echoes(np.array(stops))])
        ends, steps = self._at_a_stop(stops[1]), march.dynamics.integrator.steps
        for stop, following in zip(stops[1:], [*stops[2:], None], strict=True):
            while march.time < stop:
                margin = line.rounding if line else 0.0
                del pauses[: bisect.bisect(pauses, march.time + margin)]
                is_early = pauses and pauses[0] < stop - margin
                crossed = march.towards(pauses[0] if is_early else stop)
                for echo in line.echoes(np.array([march.time])) if line and crossed else ():
                    bisect.insort(pauses, echo)
                if self._memory and self._memory.has_hysteresis and march.time < stop:
                    march.memory = self._memory.read(march.values(stop), march.time)
            if self._on_arrival is not None:
                march.states = self._on_arrival(stop, march.states)
            last = self._at_a_stop(following)
        readings, cost = self._totals()
        return Course(
            case=self._case,
            policy=self._policy._replace(skipped=self._policy.skipped.difference(self._impulses)),
            past=self._past,
            path=march.path(),
            ends=np.array([ends[0], last[1]]),
            stops=np.array(march.stops),
            impulses=self._impulses,
            delayed=march.delayed(),
            readings=readings,
            points=self._points,
            cost=cost,
            steps=march.dynamics.integrator.steps - steps,
        )

    def _check_times(self) -> None:
        model, times = self._case.model, self._times
        names = ["The start", "The end", *(f"Impulse {each.name!r}" for each in model.impulses)]
        is_skipped = [each.name in self._policy.skipped for each in model.impulses]
        impulses = np.where(is_skipped, np.nan, times.impulses)
        required = np.concatenate([times.horizon, impulses, times.readings])
        check_times([*names, *["p.at"] * len(times.readings)], required, required)
        for signal in model.statement.signals:
            if signal.times[0] > self._start + self._rounding:
                raise ModelError(
                    f"Signal {signal.name!r} starts at t={signal.times[0]:g}, after the horizon "
                    f"does at t={self._start:g}. Give it a value from the start."
                )

    def _to_come(self) -> tuple[dict[int, float], dict[int, float]]:
        """The times of the impulses and of the readings, by their numbers. What a window does not
        reach is read at its end."""
        model, cut = self._case.model, self._past and self._past.cut
        impulses, readings = (
            np.clip(each, self._start, self._end).tolist()
            for each in (self._times.impulses, self._times.readings)
        )
        gone = {*cut.passed, *cut.later} if cut else set()
        gone |= {
            FIRST_IMPULSE + n
            for n, x in enumerate(model.impulses)
            if x.name in self._policy.skipped
        }
        return {n: time for n, time in enumerate(impulses) if FIRST_IMPULSE + n not in gone}, {
            number: time
            for number, time in enumerate(readings)
            if not (cut and cut.is_past(model, self._instants.readings[number]))
        }

    def _stops(self) -> Array:
        if isinstance(self._march, Stepping):
            return self._march.stops
        signals = [each.times for each in self._case.model.statement.signals]
        stops = np.array([self._start, self._end])
        constants = np.append(_declared(self._case, self._policy.variables), self._case.p)
        for times in (
            [*self._to_act.values()],
            [*self._to_read.values()],
            self._times.others,
            *signals,
            pulse_times(self._case.model, constants, self._start, self._end),
        ):
            stops = np.union1d(stops, self._clear_of(stops, np.unique(times), self._rounding))
        return np.union1d(stops, self._clear_of(stops, self._policy.breaks))

    def _clear_of(self, stops: Array, times: Array, margin: float | None = None) -> Array:
        """Those of the sorted `times` that are within the horizon, and are none of the `stops`."""
        times = times[(times > self._start) & (times < self._end)]
        times = times[np.diff(times, prepend=-np.inf) > self._rounding]
        gaps = np.diff(times, prepend=self._start, append=self._end)
        near = margin or np.maximum(_AT_A_DATE * np.maximum(gaps[:-1], gaps[1:]), self._rounding)
        after = np.searchsorted(stops, times)
        return times[np.minimum(times - stops[after - 1], stops[after] - times) > near]

    def _at_a_stop(self, following: float | None) -> tuple[Array, Array]:
        """The values before and after the impulses, if anything needs them."""
        march, model, late = self._march, self._case.model, self._march.time + 2 * self._rounding
        if self._loop:
            acting = self._loop.decide(march.time, march.states, self._after_impulse(following))
            self._to_act = dict(sorted((self._to_act | dict.fromkeys(acting, march.time)).items()))
        impulses, readings = (
            [number for number, time in pending.items() if time <= late]
            for pending in (self._to_act, self._to_read)
        )
        if self._memory and following is not None:
            # A law sees the states that the impulses leave.
            seen, jump = march.values(following), self._after_impulse(following)
            for number in impulses:
                seen[: model.nx] = jump(number, seen[: model.nx])
            march.memory = self._memory.read(seen, march.time)
        if not (impulses or readings or march.time in (self._start, self._end)):
            return np.zeros(0), np.zeros(0)
        before = after = march.values(following)
        for number in impulses:
            march.states, cost = self._instants.jump[number].once(
                np.append(after, march.time), self._constants
            )
            self._impulse_costs += cost[0]
            self._impulses[model.impulses[number].name] = march.time
            del self._to_act[number]
            after = march.values(following)
        for number in readings:
            reading = self._instants.readings[number]
            self._points[reading] = point = np.append(
                after if reading.side == "right" else before, march.time
            )
            self._found[reading] = self._instants.read[number].once(point, self._constants)[0]
            del self._to_read[number]
        return before, after

    def _after_impulse(self, following: float | None) -> Callable[[int, Array], Array]:
        """What an impulse would make of some states now, with the variables that a law has set."""

        def after(number: int, states: Array) -> Array:
            variables = _declared(self._case, self._policy.variables)
            self._constants[: len(variables)] = variables
            point = np.append(self._march.values(following), self._march.time)
            point[: len(states)] = states
            return self._instants.jump[number].once(point, self._constants)[0]

        return after

    def _totals(self) -> tuple[dict[Reading, Array], float]:
        """The readings over the whole horizon, and the cost that is to come."""
        model, past, march = self._case.model, self._past, self._march
        sizes = np.cumsum([each.symbol.numel() for each in march.dynamics.integrals])
        found = self._found | dict(
            zip(march.dynamics.integrals, np.split(march.integrals, sizes[:-1]), strict=False)
        )
        whole, to_come = {}, {}
        for reading in model.declared_readings:
            nothing = np.zeros(reading.symbol.numel())
            whole[reading] = to_come[reading] = own = found.get(reading, nothing)
            if past is None:
                continue
            if reading.when == "integral":
                to_come[reading] = own = own + self._first_steps(reading.expression)
            if reading.when == "integral" or past.cut.is_past(model, reading):
                whole[reading] = own + past.values.get(past_of(reading), np.nan)
            if reading not in only_added(model):
                to_come[reading] = whole[reading]
            elif reading.when == "at" and past.cut.is_later(model, reading):
                to_come[reading] = nothing
        return whole, self._cost(whole, to_come) + self._impulse_costs

    def _cost(self, whole: dict[Reading, Array], to_come: dict[Reading, Array]) -> float:
        model, instants, none = self._case.model, self._instants, np.zeros(0)
        constants = _constants(self._case, self._policy, to_come)
        (slacks,) = instants.tight.once(_constants(self._case, self._policy, whole), none)
        places = slices(model.statement.variables)
        for slack, part in placed(instants.slacks):
            is_due = not self._past or is_to_come(model, self._past.cut, slack)
            constants[places[slack.name]] = slacks[part] if is_due else 0.0
        return float(instants.cost.once(constants, none)[0][0])

    def _first_steps(self, integrand: ca.SX) -> Array | float:
        """What the next step of each control adds to an integral, over the time before today."""
        model, past, total = self._case.model, self._past, 0.0
        assert past is not None
        for control, rate in stepped(model) if past.has_begun else ():
            since, (points, weights) = past.values[last_date_of(control.name)][0], gauss_rule(5)
            price = price_of_a_step(model, control, rate, integrand)
            function = Batch(
                [model.t],
                stack([control.symbol, rate.symbol, self._march.dynamics.constants]),
                [price],
            )
            fixed = (
                past.values[so_far(control.name)],
                self._policy.first_rates[rate.name],
                self._constants,
            )
            (values,) = function(
                since + (past.time - since) * points[:, None], np.concatenate(fixed)
            )
            total = total + (past.time - since) * weights @ values
        return total
