"""Readings of one model with many rows of parameters, all on the same steps.

A fit asks for a few rows at a time, thousands of times, and keeps no path. `SideBySide` spends
too long on each step for that. Shared steps also make the difference of two rows smooth, so it
serves as a derivative.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, rows, stack, used
from transcribe.ensemble.readout import Readout, at_jumps
from transcribe.interpreter.policy import Policy
from transcribe.modelling.case import Case
from transcribe.modelling.components import spread, symbols_of
from transcribe.modelling.model import Model
from transcribe.modelling.operations import STEPS, rebuilt, rough_operations, spelt_out, steps_in
from transcribe.modelling.statement import Impulse
from transcribe.modelling.switches import without_time_switches
from transcribe.simulation.banded import Banded
from transcribe.simulation.integrator import Inputs, IntegrationFailure
from transcribe.simulation.pulses import constants_in_pulses, forcing_of, pulse_times
from transcribe.simulation.tables import between, jumps_of
from transcribe.simulation.vectorised import Vectorised
from transcribe.trajectory.crossings import SAME_TIME, tidied

# Where a function of time may hold a pulse, the span takes at least this many steps.
_WATCHFUL_STEPS = 50
_NONE = np.zeros(0)


class NeedsInterpreter(Exception):
    """It has a delay, an algebraic variable, a trigger or a law. It never reaches the caller."""


class _Piece(NamedTuple):
    """From one stop to the next. `fixed` has its middle and the signals' lines. `inside` is the
    part of the moments that it reaches."""

    span: tuple[float, float]
    fixed: Array
    inputs: Inputs
    corners: Array
    inside: slice


def _under(
    model: Model,
    policy: Policy,
    impulses: list[Impulse],
    lines: ca.SX,
    shown: ca.SX,
    is_count: Array,
) -> list[ca.SX]:
    """The rates of the states and of the counts; the other columns; and the states after each
    impulse. The policy's laws are in them, and each signal is one of the `lines`."""
    statement = model.statement
    rates = [statement.rates[each.name] for each in model.states]
    terms = [
        stack([*rates, rows(shown, np.flatnonzero(is_count))]),
        rows(shown, np.flatnonzero(~is_count)),
    ]
    terms += [stack([x.jump.get(s.name, s.symbol) for s in model.states]) for x in impulses]
    is_sloped = ca.DM(spread(statement.signals, lambda each: each.hold == "linear"))
    signals = lines[:, 0] + is_sloped * lines[:, 1] * model.t
    terms = ca.substitute(terms, [model.u], [policy.dynamics.controls])
    return ca.substitute(terms, [symbols_of(statement.signals)], [signals])


class Lockstep:
    """Runs begin at `start`, from the policy's states if those are `measured`. The parameters that
    are not marked in `is_varied` keep the case's values. It `is_plain` if nothing happens at any
    particular time, so that a run is one integration of the declared rates."""

    def __init__(
        self,
        case: Case,
        policy: Policy,
        start: float,
        measured: bool,
        readout: Readout,
        is_varied: Array,
    ) -> None:
        model, statement, shown = case.model, case.model.statement, readout.expressions(case.model)
        needs_more = statement.delays or len(model.equations) or model.auxiliaries or policy.law
        has_memory = policy.ruling and policy.ruling.laws.remembering
        is_moved = model.events.parameters_of[0, is_varied].any()
        if needs_more or has_memory or is_moved or not model.nx or model.scope.readings(shown):
            raise NeedsInterpreter
        self._case, self._policy, self._readout = case, policy, readout
        self._span = start, max(readout.moments[-1], start)
        self._constants = constants = stack([model.v, model.p])
        self._varied = rows(model.p, np.flatnonzero(is_varied))
        signals, impulses = statement.signals, model.skipping(policy.skipped).impulses
        self._lines = lines = ca.SX.sym("lines", symbols_of(signals).numel(), 2)
        flows, levels, *jumps = _under(model, policy, impulses, lines, shown, readout.is_count)
        middle = ca.SX.sym("middle")
        flows, switches, calendar = self._between_stops(flows, middle)
        fixed = stack([middle, ca.vec(lines)])
        # What is constant between two stops is worked out once, and not at every step.
        flows, names, values = ca.extract_parametric(
            flows, stack([constants, fixed]), {"extract_trivial": True}
        )
        y = stack([model.x, ca.SX.sym("counts", flows.numel() - model.nx)])
        self._rates = Batch([y, stack(names)], stack([model.t, model.u]), [flows])
        self._hoisted = Batch([constants], fixed, [stack(values)])
        point = [model.x, constants, stack([model.t, model.u, ca.vec(lines)])]
        self._levels = Vectorised(point, ca.SX(0, 1), [levels])
        self._jumps = [Batch(point, ca.SX(0, 1), [each]) for each in jumps]
        is_declared = spread(model.states, lambda each: each.initial.given, bool) & (not measured)
        first = ca.if_else(ca.DM(is_declared), model.boundary.pinned[0], ca.DM(policy.initial))
        times = stack([*(each.time for each in impulses), *switches])
        self._given = Batch([constants], ca.SX(0, 1), [first, times])

        is_watchful = policy.may_hide_pulse or forcing_of(model) is not None
        self._longest = is_watchful * (self._span[1] - start) / _WATCHFUL_STEPS
        stops = [calendar, policy.breaks, *(each.times for each in signals)]
        if is_watchful and not constants_in_pulses(model)[model.nv :][is_varied].any():
            stops.append(pulse_times(model, np.append(policy.variables, case.p), *self._span))
        self._stops = np.concatenate(stops)
        is_steady = not ca.depends_on(stack([flows, levels]), model.u) if model.nu else True
        self.is_plain = is_steady and not (is_watchful or len(self._stops) or times.numel())
        self._buffers = functools.lru_cache(1)(self._buffers_for)
        self._timetable = functools.lru_cache(1)(self._timetable_for)

    def _between_stops(self, flows: ca.SX, middle: ca.SX) -> tuple[ca.SX, list[ca.SX], Array]:
        """The rates with each step in time read at the `middle`; the times of single steps; and
        those of a calendar's."""
        model = self._case.model
        if not rough_operations(flows) or not (steps := steps_in(flows)):
            return flows, [], _NONE
        if depends(stack(steps), stack([model.x, model.u])).any():
            raise NeedsInterpreter
        flows, switches = without_time_switches(flows, model.t, ca.vec(self._lines))
        timed, dates = stack([x for x in steps_in(flows) if ca.depends_on(x, model.t)]), _NONE
        if timed.numel():
            if used(stack([self._varied, ca.vec(self._lines)]), timed).any():
                raise NeedsInterpreter
            phases = stack([each.phase for each in switches])
            live = stack([model.t >= each.time for each in switches])
            sides = Batch([model.t], self._constants, [ca.substitute(timed, phases, live)])
            constants = np.append(self._policy.variables, self._case.p)
            dates = tidied(jumps_of(lambda times: sides(times[:, None], constants)[0], *self._span))

            def at_the_middle(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
                if node.op() not in STEPS:
                    return None
                build = ca.SX.binary if len(operands) == 2 else ca.SX.unary
                return ca.substitute(build(node.op(), *operands), model.t, middle)

            flows = rebuilt(spelt_out(flows), at_the_middle)
        times = [each.time for each in switches]
        phases = stack([each.phase for each in switches])
        return ca.substitute(flows, phases, middle >= stack(times)), times, dates

    def __call__(self, values: Array, tolerance: float, most_steps: int) -> Array:
        """In the shape (rows, times, columns). It is NaN for a row that breaks down."""
        try:
            return self._run(values, tolerance, most_steps)
        except IntegrationFailure:
            if len(values) == 1:
                return np.full((1, len(self._readout.times), len(self._readout.labels)), np.nan)
        # One row that breaks down stops LSODA for all, so each half is tried by itself.
        return np.vstack([self(x, tolerance, most_steps) for x in np.array_split(values, 2)])

    def _run(self, values: Array, tolerance: float, most_steps: int) -> Array:
        readout, nx, count = self._readout, self._case.model.nx, len(values)
        constants = np.hstack([np.tile(self._policy.variables, (count, 1)), values])
        states, times = self._given(constants, _NONE)
        stops, moments, places, pieces, read_at = self._timetable(frozenset(times.ravel().tolist()))
        due = at_jumps(times[:, : len(self._jumps)], stops if self._jumps else _NONE)
        y = np.hstack([states, np.zeros((count, readout.is_count.sum()))])
        path = np.tile(y, (len(moments), 1, 1))
        for number, stop in enumerate(stops.tolist()):
            for impulse in np.flatnonzero((due == stop).any(axis=0)) if self._jumps else ():
                acts, around = due[:, impulse] == stop, self._around(np.array([stop]))
                point = y[acts, :nx], constants[acts], around.repeat(acts.sum(), axis=0)
                y[acts, :nx] = self._jumps[impulse](*point, _NONE)[0]
                if readout.side == "right":
                    path[moments == stop] = y
            if number < len(pieces):
                span, _, _, corners, inside = piece = pieces[number]
                rates = self._bound(piece, constants, y.shape)
                reached = Banded(rates, y, span, tolerance, most_steps, self._longest)(
                    np.append(moments[inside], span[1]), corners
                )
                path[inside], y = reached[:-1], reached[-1]
        found = np.empty((len(readout.times), count, len(readout.labels)))
        if readout.is_count.any():
            found[..., readout.is_count] = path[places[2], :, nx:] - path[places[1], :, nx:]
        if not readout.is_count.all():
            states, each = (
                path[places[0], :, :nx].reshape(-1, nx),
                np.tile(constants, (len(found), 1)),
            )
            (levels,) = self._levels(states, each, read_at.repeat(count, axis=0), _NONE)
            found[..., ~readout.is_count] = levels.reshape(len(found), count, -1)
        return found.transpose(1, 0, 2)

    def _timetable_for(
        self, times: frozenset[float]
    ) -> tuple[Array, Array, Array, list[_Piece], Array]:
        """The stops; the moments to read; the places of each row's time, start and end among
        those; the pieces; and the inputs at each row's time."""
        readout, policy, (start, end) = self._readout, self._policy, self._span
        stops, rounding = (
            np.union1d(self._stops, list(times)),
            SAME_TIME * max(abs(start), abs(end)),
        )
        stops = stops[(stops > start + rounding) & (stops < end - rounding)]
        stops = np.union1d([start, end], stops[np.diff(stops, prepend=start) > rounding])
        wanted = np.concatenate([readout.times, readout.starts, readout.ends]).clip(start, end)
        moments, places = np.unique(at_jumps(wanted, stops), return_inverse=True)
        middles, reached = (stops[:-1] + stops[1:]) / 2, moments.searchsorted(stops, "right")
        fixed, corners = np.column_stack([middles, self._signals(middles)]), policy.corners
        pieces = [
            _Piece(
                (first, last),
                fixed[number],
                between(policy.controls, first, last),
                corners[(corners > first + rounding) & (corners < last - rounding)],
                slice(*reached[number : number + 2]),
            )
            for number, (first, last) in enumerate(zip(stops, stops[1:].tolist(), strict=False))
        ]
        places = places.reshape(3, -1)
        read_at = self._around(moments[places[0]], readout.side == "left")
        return stops, moments, places, pieces, read_at

    def _around(self, times: Array, left: bool = False) -> Array:
        """The time, the controls and the signals' lines, just on one side of each time."""
        first, last = self._policy.controls.edges[[0, -1]]
        nudge = SAME_TIME * max(abs(first), abs(last))
        times = np.clip(times + (-nudge if left else nudge), first + nudge, last - nudge)
        return np.column_stack([times, self._policy.controls(times), self._signals(times)])

    def _signals(self, times: Array) -> Array:
        lines = [each.line(times) for each in self._case.model.statement.signals]
        return np.hstack([np.zeros((len(times), 0)), *(x[part] for part in (0, 1) for x in lines)])

    def _buffers_for(self, shape: tuple[int, ...], hoisted: tuple[int, ...]) -> tuple[Any, ...]:
        """The arguments of the rates and their result, and a call that uses those."""
        *arguments, result = map(np.empty, (shape, hoisted, 1 + self._case.model.nu, shape))
        return *arguments, result, self._rates.bound(arguments, [result])

    def _bound(
        self, piece: _Piece, constants: Array, shape: tuple[int, ...]
    ) -> Callable[..., Array]:
        """The rates of all rows, with as little Python as can be."""
        (values,) = self._hoisted(constants, piece.fixed)
        y, hoisted, shared, result, run = self._buffers(shape, values.shape)
        hoisted[:] = values
        states, flows, inputs = y.ravel(), result.ravel(), piece.inputs
        varying = inputs if callable(inputs) else None
        shared[1:] = 0.0 if varying else inputs

        def rates(now: Array, time: float, since: float = 0.0) -> Array:
            states[:], shared[0] = now, time + since
            if varying:
                shared[1:] = varying(time + since)
            run()
            return flows

        return rates
