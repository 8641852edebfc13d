"""Follow one schedule with many sets of parameters, and read expressions off the runs."""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, lobatto_points, stack
from transcribe.ensemble.schedule import Schedule
from transcribe.interpreter.dynamics import in_effect
from transcribe.modelling.boundary import FIRST_IMPULSE
from transcribe.modelling.components import spread, symbols_of
from transcribe.modelling.penalties import tight
from transcribe.simulation.integrator import just_inside
from transcribe.simulation.paths import DEGREE, Steps
from transcribe.simulation.side_by_side import Rates, SideBySide
from transcribe.simulation.vectorised import Vectorised
from transcribe.trajectory.curves import basis, interpolation

_NONE = np.zeros(0)
# With this many steps, a path also shows what the rates do not feel, as a limit that moves.
_FEWEST_STEPS = 100
# A peak is sought on the polynomial through these fractions of each step.
_SAMPLED = lobatto_points(5)
# It is sought at these.
_SEARCHED = tuple(np.linspace(0, 1, 65).tolist())
# A peak is not sought if it could only be higher by this share.
_ROUNDING = 1e-12
# This many steps are evaluated at once, which keeps the arrays within a processor's cache.
_AT_ONCE = 8000


class Runs:
    """`values` has a row of parameters for each copy, and so has every result. The `costs` are
    minimised ones, and include the `charges` for passing soft limits."""

    def __init__(self, schedule: Schedule, values: Array, tolerance: float) -> None:
        self.schedule, self.count, self.tolerance = schedule, len(values), tolerance
        self.cache: dict[Any, Any] = {}
        self.constants = np.hstack([np.tile(schedule.variables, (self.count, 1)), values])
        system, timeline = schedule.system, schedule.timeline
        model, statement = system.model, schedule.case.model.statement
        chains, self.integrals = self._marched(tolerance)
        self.states = np.stack([chains[x][link] for x, link in timeline.boundary_links()], axis=1)
        controls = schedule.controls(timeline.times[timeline.boundary_knots()])
        points = np.dstack([self.states, np.broadcast_to(controls, (self.count, *controls.shape))])
        self.at_the_ends = self.constants, self.integrals, points.reshape(self.count, -1)
        (outputs,) = system.ends(*self.at_the_ends, timeline.boundary_lines())
        shown = 1 + model.boundary.count
        readings = outputs[:, shown - symbols_of(system.readings).numel() : shown]
        self._constants = np.hstack([self.constants, readings])
        self.charges = self.numbers(stack([ca.SX(statement.charge)]))[:, 0]
        self.costs = outputs[:, 0] + self.charges
        self.has_failed = ~np.isfinite(self.costs + self.states[:, 1].sum(axis=1))

    def _marched(self, tolerance: float) -> tuple[list[list[Array]], Array]:
        """At each knot, the states before its impulses and after each; and the integrals."""
        schedule, system, timeline = self.schedule, self.schedule.system, self.schedule.timeline
        nx, edges = system.model.nx, schedule.edges
        is_given = spread(system.model.states, lambda each: each.initial.given, bool)
        states = np.where(is_given, system.given(self.constants, _NONE)[0], schedule.initial)
        integrals, chains = np.zeros((self.count, system.model.nq)), []
        integrator = SideBySide(
            self.count, np.ptp(edges), tolerance, system.size, nx, _FEWEST_STEPS
        )
        for knot, time in enumerate(timeline.times):
            chains.append([states])
            lines = timeline.lines[min(knot, timeline.segments - 1)]
            for event in timeline.impulses[knot]:
                point = (
                    states,
                    np.zeros((self.count, system.model.nu)),
                    np.full((self.count, 1), time),
                )
                (states,) = system.jumps[event - FIRST_IMPULSE](*point, self.constants, lines)
                chains[-1].append(states)
            y = np.vstack([states.T, integrals.T])
            for piece in schedule.pieces_in(knot):
                rates = functools.partial(self._rates, piece)
                y = integrator.advance(rates, y, *edges[piece : piece + 2])
            states, integrals = y[:nx].T, y[nx:].T
        self.paths = integrator.paths()
        return chains, integrals

    def _rates(self, piece: int, copies: Array) -> Rates:
        schedule, system = self.schedule, self.schedule.system
        constants = np.asfortranarray(self.constants[copies])
        lines = schedule.timeline.lines[schedule.segments[piece]]

        def rates(times: Array, y: Array) -> tuple[Array, Array]:
            point = y[: system.model.nx].T, schedule.controls_in(piece, times), times[:, None]
            flows, margins = system.rates(*point, constants, lines)
            return flows.T, margins.T

        return rates

    def numbers(self, column: ca.SX) -> Array:
        """Of declared expressions that do not vary with time. A state's symbol is its last
        value."""
        last = np.full(self.count, self.schedule.edges[-1])
        return self._values(self._function(column), np.arange(self.count), last, self.states[:, 1])

    def at(self, column: ca.SX, times: Array, left: Array | bool) -> Array:
        """Of any declared expressions, in the shape (copies, times, rows)."""
        copies, states = np.arange(self.count).repeat(len(times)), self.paths.of_all(times, left)
        inside = np.tile(np.where(left, np.nextafter(times, -np.inf), times), self.count)
        values = self._values(self._function(column), copies, inside, np.concatenate(states))
        return values.reshape(self.count, len(times), -1)

    def peaks(self, column: ca.SX, spans: int = 1) -> Array:
        """In about equal spans of the horizon, in the shape (copies, spans, rows). What is not
        defined somewhere counts as infinite."""
        steps, edges, function = self.paths.steps, self.schedule.edges, self._function(column)
        cells = spans * steps.copies + (spans * (steps.starts - edges[0]) / np.ptp(edges)).astype(
            int
        )
        is_first = np.diff(cells, prepend=-1) > 0
        firsts = np.flatnonzero(is_first)
        parts = [
            self._on_steps(function, steps.among(slice(first, first + _AT_ONCE)))
            for first in range(0, len(steps.copies), _AT_ONCE)
        ]
        polynomials, highest = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        # A polynomial stays under its coefficients, so few steps can hold anything higher.
        sampled = np.maximum.reduceat(highest, firsts, axis=1)[:, is_first.cumsum() - 1]
        ceiling = polynomials.max(axis=0)
        is_open = (ceiling - sampled > _ROUNDING * np.abs(sampled)) & (ceiling < np.inf)
        searched = basis(len(_SAMPLED) - 1, _SEARCHED) @ polynomials[:, is_open]
        highest[is_open] = np.fmax(searched.max(axis=0), highest[is_open])
        peaks = np.full((self.count * spans, len(highest)), -np.inf)
        peaks[cells[firsts]] = np.maximum.reduceat(highest, firsts, axis=1).T
        return peaks.reshape(self.count, spans, len(highest))

    def _on_steps(self, function: Vectorised, steps: Steps) -> tuple[Array, Array]:
        """The polynomials, in the shape (coefficients, rows, steps); and their highest samples."""
        starts, ends = just_inside(steps.starts, steps.ends)
        pieces, samples = self.schedule.piece_at((starts + ends) / 2), []
        constants = np.asfortranarray(self._constants[steps.copies])
        states = np.tensordot(basis(DEGREE, _SAMPLED), steps.coefficients.T, (1, 1))
        for fraction, own in zip(_SAMPLED, states, strict=True):
            running = self.schedule.inputs(pieces, starts + fraction * (ends - starts))
            samples.append(function(own.T, *running, constants, _NONE)[0].T)
        values = np.array(samples)
        # At a single instant, 0/0 is no breach.
        values[[0, -1]] = np.where(np.isnan(values[[0, -1]]), values[[1, -2]], values[[0, -1]])
        values[np.isnan(values)] = np.inf
        return np.tensordot(interpolation(_SAMPLED), values, 1), values.max(axis=0)

    def _values(self, function: Vectorised, copies: Array, times: Array, states: Array) -> Array:
        running = self.schedule.inputs(self.schedule.piece_at(times), times)
        return function(states, *running, self._constants[copies], _NONE)[0]

    def _function(self, column: ca.SX) -> Vectorised:
        declared, system = self.schedule.case.model, self.schedule.system
        kept = system.model.cache.setdefault(Runs, {})
        # The function keeps its expression alive, so no other can take over these addresses.
        if (key := tuple(each.element_hash() for each in column.elements())) not in kept:
            own = ca.substitute(
                tight(declared, column), declared.u, in_effect(declared, declared.u)
            )
            constants = stack([system.constants, symbols_of(system.readings)])
            inputs = [declared.x, declared.u, system.model.s, declared.t, constants]
            kept[key] = Vectorised(inputs, ca.SX(0, 1), [own]), column
        return kept[key][0]
