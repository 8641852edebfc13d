"""Integrate from one stop towards the next, but only as far as the first crossing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array, finite, lobatto_points
from transcribe.errors import SolveError, listing
from transcribe.evidence.faults import undefined_term
from transcribe.interpreter.policy import Policy
from transcribe.interpreter.watch import NOISE, Watch
from transcribe.modelling.algebraic import algebraic_places
from transcribe.modelling.case import Case
from transcribe.simulation.delay_line import DelayLine
from transcribe.simulation.integrator import Inputs, IntegrationFailure, just_inside
from transcribe.simulation.tables import between, one_by_one, within_span
from transcribe.trajectory.crossings import SAME_TIME, tidied
from transcribe.trajectory.curves import Curve, interpolation
from transcribe.trajectory.trajectory import Samples, flat

_FRACTIONS = lobatto_points(6)
_THETA = np.array(_FRACTIONS)
_TOP_DIFFERENCE = np.diff(np.eye(len(_FRACTIONS)), len(_FRACTIONS) - 1)[:, 0]
# The highest difference of a quintic's coefficients is about this many times its error.
_TOP_TO_ERROR = 5e3
# An interval is cut into at most this many parts at a time.
_MOST_PARTS = 8
# Intervals are added up to this number in all, as a state that is only rounding is never resolved.
_MOST_INTERVALS = 20_000
# No interval is cut once it is under this share of the horizon.
_SHORTEST = 1e-7
# A state is taken from its polynomial at a crossing, once that is within this many tolerances.
_AT_A_CROSSING = 100
# This many crossings in a row, with no time between them, are sliding.
_SLIDING = 30
# That is, with less than this share of the horizon.
_NO_TIME = 1e-9
# Beyond a crossing the old side's equations may blow up. So a stretch that fails is tried shorter,
# this many times.
_MOST_FAILURES = 6
# Of a budget of stops, this share may be used ahead of its even pace.
_HEAD_START = 0.1
# A search for the next crossing looks this many times further each time.
_FURTHER = 4


class Precision(NamedTuple):
    """The integrator's relative `tolerance`; the `intervals` that the horizon has at least; and the
    relative error of `interpolation` within one. It is left if its pace would pass `most_stops`."""

    tolerance: float
    intervals: int
    interpolation: float
    most_stops: float = np.inf


FINE = Precision(1e-11, 200, 1e-7)
# For a short stretch that is only gone on from.
BRIEF = FINE._replace(intervals=8)


class March:
    """It stands at `time`, with these `states` and this `memory` of its laws. `stops` has every
    time at which it has restarted."""

    def __init__(
        self,
        case: Case,
        policy: Policy,
        constants: Array,
        span: tuple[float, float],
        line: DelayLine | None,
        precision: Precision,
    ) -> None:
        self._case, self._policy, self._constants, self._line = case, policy, constants, line
        self.dynamics, self.time, self._length = policy.dynamics, span[0], span[1] - span[0]
        self._nx, self._size = case.model.nx, policy.dynamics.integrator.size
        self.states, self.integrals = policy.initial, np.zeros(self._size - self._nx)
        self.stops, self.memory = [self.time], np.zeros(0)
        self._kept: list[tuple[Array, Array]] = []
        self._is_watchful = self.dynamics.may_hide_pulse or policy.may_hide_pulse
        # Where a pulse may be hidden, the intervals limit the steps.
        count = max(precision.intervals, FINE.intervals * self._is_watchful)
        self._precision, self._width = precision, self._length / count
        self._count = self._stalls = 0
        self._largest: Array | float = 0.0
        self._watch = Watch(self.dynamics, precision.tolerance)
        self._reach, self._roots = count, algebraic_places(case.model)
        self._last_roots: Array | None = None
        self._earlier, self._last_wait = span[0], self._length

    def path(self) -> Curve:
        edges = np.concatenate([*(edges[:-1] for edges, _ in self._kept), [self.time]])
        values = np.concatenate([values for _, values in self._kept])
        return Curve.through(edges, _FRACTIONS, values[..., : self.dynamics.running.numel() - 1])

    def delayed(self) -> list[Curve]:
        return self._line.delayed() if self._line else []

    def values(self, following: float | None) -> Array:
        """The states here, with the controls and signals that hold until the `following` stop; or
        without one, those that held last."""
        span = (self._earlier, self.time) if following is None else (self.time, following)
        time = just_inside(*span)[following is None]
        values = self._live(self._inputs(*span), time, self._known(*span))[0]
        return values[: self.dynamics.running.numel() - 1]

    def towards(self, stop: float) -> bool:
        """Whether a crossing came first."""
        self._earlier = self.time
        inputs, known = self._inputs(self.time, stop), self._known(self.time, stop)
        edges, fixed, failures = self._first_edges(stop), known, 0
        if has_sides := len(self.dynamics.is_steered) > 0:
            fixed = np.append(known, self._live(inputs, just_inside(self.time, stop)[0], known)[1])
        is_steered = self.dynamics.is_steered.any()
        crossing = self._timed_crossing(edges, inputs, fixed) if has_sides else None
        if crossing is not None:
            edges = _until(edges, crossing)
        while len(edges) > 1 and edges[-1] - edges[0] > SAME_TIME * self._length:
            part = edges[: self._reach + 1] if is_steered else edges
            try:
                points = self._integrated(part, inputs, fixed)
            except IntegrationFailure as failure:
                if (failures := failures + 1) > _MOST_FAILURES * is_steered:
                    raise self._explained(failure, inputs, known) from None
                safe = max(failure.time, part[0] + (part[1] - part[0]) / _MOST_PARTS)
                edges = np.union1d(edges, safe)
                self._reach = int(np.searchsorted(edges, safe))
                continue
            values = self.dynamics.values(flat(points), fixed).reshape(*points.shape[:2], -1)
            curve = Curve.through(part, _FRACTIONS, points)
            found = (
                self._watch.first_crossing(curve, fixed, is_steered=True) if is_steered else None
            )
            reached = part if found is None else part[: np.searchsorted(part, found) + 1]
            parts = self._parts(reached, values, curve, found is not None)
            if parts.max(initial=1) > 1:
                finer = [
                    np.linspace(reached[n], reached[n + 1], k + 1)
                    for n, k in enumerate(parts)
                    if k > 1
                ]
                edges = np.union1d(edges, np.concatenate(finer))
                self._reach = int(np.searchsorted(edges, reached[-1]))
                continue
            if found is not None:
                edges = part = np.append(reached[:-1], found)
                crossing, self._reach = found, 2 * len(part)
                points = curve.on(part, _FRACTIONS)
                points[..., self._size] = _inside(part)
                points[-1, -1, : self._size] = curve(np.array(found))[: self._size]
                values = self.dynamics.values(flat(points), fixed).reshape(*points.shape[:2], -1)
            else:
                self._reach *= 4 if self._reach < len(edges) else 1
            self._keep(part, points, values)
            edges = edges[len(part) - 1 :]
        self._arrive(edges[-1], stop, crossing is not None)
        return crossing is not None

    def _first_edges(self, stop: float) -> Array:
        """Evenly between the policy's corners."""
        anchors = np.concatenate([[self.time], self._corners(self.time, stop), [stop]])
        counts = np.ceil((anchors[1:] - anchors[:-1]) / self._width * (1 - 1e-6)).cumsum()
        return np.interp(np.arange(counts[-1] + 1), np.concatenate([[0], counts]), anchors)

    def _corners(self, start: float, end: float) -> Array:
        corners, margin = self._policy.corners, _NO_TIME * self._length
        return corners[(corners > start + margin) & (corners < end - margin)]

    def _arrive(self, time: float, stop: float, has_crossed: bool) -> None:
        is_stalled = has_crossed and time - self.stops[-1] < _NO_TIME * self._length
        self._stalls = self._stalls + 1 if is_stalled else 0
        if self._stalls > _SLIDING + len(self.dynamics.is_steered):
            raise SolveError(
                f"The simulation failed: from t={time:.4g} it is sliding along the threshold of a "
                "comparison on the states, as each side drives it to the other. Say what happens "
                "on the threshold, as with casadi.tanh.",
                reason="sliding",
            )
        passed = (time - self.stops[0]) / self._length
        if len(self.stops) > self._precision.most_stops * (_HEAD_START + passed):
            raise SolveError(
                f"The simulation was left at t={time:.4g}, after {len(self.stops)} stops.",
                reason="unsettled",
            )
        self.time = stop if stop - time <= SAME_TIME * self._length else float(time)
        self.stops.append(self.time)

    def _inputs(self, start: float, end: float) -> Inputs:
        inputs = between(self._policy.controls, start, end)
        return self._line.inputs(inputs, start, end) if self._line else inputs

    def _known(self, start: float, end: float) -> Array:
        middle, signals = np.array([(start + end) / 2]), self._case.model.statement.signals
        lines = [each.line(middle) for each in signals]
        return np.concatenate(
            [*(x[0][0] for x in lines), *(x[1][0] for x in lines), self._constants, self.memory]
        )

    def _live(self, inputs: Inputs, time: float, known: Array) -> tuple[Array, Array]:
        given = self._with_roots(inputs)
        point = self.states, self.integrals, time, given(time) if callable(given) else given
        return self.dynamics.at(np.hstack(point), known)

    def _with_roots(self, inputs: Inputs) -> Inputs:
        """Each search for the algebraic variables starts from the last root, to stay on its
        branch."""
        if self._last_roots is None:
            return inputs

        def replaced(values: Array) -> Array:
            values = values.copy()
            values[self._roots] = self._last_roots
            return values

        return (lambda time: replaced(inputs(time))) if callable(inputs) else replaced(inputs)

    def _points(self, edges: Array, inputs: Inputs) -> Array:
        """As if the states stood still."""
        times, size = _inside(edges), self._size
        points = np.empty((*times.shape, size + 1 + self._case.model.nu))
        points[..., : self._nx], points[..., self._nx : size] = self.states, self.integrals
        points[..., size] = times
        if not callable(inputs):
            points[..., size + 1 :] = inputs
        elif self._line:
            points[..., size + 1 :] = one_by_one(inputs)(times.ravel()).reshape(*times.shape, -1)
        else:
            points[..., size + 1 :] = within_span(self._policy.controls, edges[0], edges[-1])(times)
        if self._last_roots is not None:
            points[..., size + 1 + self._roots] = self._last_roots
        return points

    def _integrated(self, edges: Array, inputs: Inputs, fixed: Array) -> Array:
        points, times = self._points(edges, inputs), _times(edges)
        corners = self._corners(edges[0], edges[-1])
        path = self.dynamics.integrator.advance(
            points[0, 0, : self._size].copy(),
            np.maximum.accumulate(times.ravel()),
            self._with_roots(inputs),
            fixed,
            self._precision.tolerance,
            self._width / 4 * self._is_watchful,
            corners[corners <= edges[-2]],
        )
        points[..., : self._size] = path.reshape(*times.shape, -1)
        return points

    def _timed_crossing(self, edges: Array, inputs: Inputs, fixed: Array) -> float | None:
        """One that the states play no part in is known before they are."""
        if self.dynamics.is_steered.all():
            return None
        if self.dynamics.is_linear_in_time:
            edges, inputs = edges[[0, -1]], np.zeros(self._case.model.nu)
        # Among many crossings the next is about as far as the last was, so the search starts near.
        ahead = np.inf if self.dynamics.is_linear_in_time else self._last_wait
        found, end = None, edges[0]
        while found is None and end < edges[-1]:
            ahead *= _FURTHER
            near = _until(edges, end := min(edges[0] + ahead, edges[-1]))
            curve = Curve.through(near, _FRACTIONS, self._points(near, inputs))
            found = self._watch.first_crossing(curve, fixed, is_steered=False)
        if found is None:
            return None
        self._last_wait = max(found - edges[0], self._last_wait / _FURTHER)
        return max(float(tidied(np.array([found]))[0]), np.nextafter(edges[0], np.inf))

    def _parts(self, edges: Array, values: Array, curve: Curve, ends_in_crossing: bool) -> Array:
        """Into how many each interval must be cut, for its polynomials to follow the true
        curves."""
        count, (tolerance, _, allowed, _) = len(edges) - 1, self._precision
        is_needed = allowed < np.inf or ends_in_crossing
        if not is_needed or self._count + count > _MOST_INTERVALS + len(self.stops):
            return np.ones(count, dtype=int)
        sizes = np.maximum(self._largest, np.abs(finite(values[:count])).max(axis=(0, 1))) + TINY
        errors = _errors(interpolation(_FRACTIONS) @ values[:count]) / sizes
        shortfall = np.max(finite(errors), axis=1, initial=0.0) / allowed
        if ends_in_crossing:
            y = curve.coefficients[count - 1 : count, :, : self._size]
            local = _AT_A_CROSSING * tolerance * np.abs(y).max(axis=1) + TINY
            local[:, : self._nx] += NOISE * sizes[: self._nx]
            shortfall[-1] = max(shortfall[-1], np.max(_errors(y) / local))
        parts = np.ceil(shortfall**0.2).clip(1, _MOST_PARTS).astype(int)
        return np.where(edges[1:] - edges[:-1] > _SHORTEST * self._length, parts, 1)

    def _keep(self, edges: Array, points: Array, values: Array) -> None:
        last = points[-1, -1]
        self.states, self.integrals = last[: self._nx], last[self._nx : self._size]
        self._watch.accept()
        if len(self._roots):
            self._last_roots = values[-1, -1, self._nx + self._roots]
        if edges[-1] - edges[-2] <= SAME_TIME * self._length:
            edges, values = edges[:-1], values[:-1]
        if not len(values):
            return
        self._count += len(values)
        self._largest = np.maximum(self._largest, np.abs(finite(values)).max(axis=(0, 1)))
        self._kept.append((edges, values))
        if self._line:
            first = self.dynamics.running.numel() - 1
            self._line.add(Curve.through(edges, _FRACTIONS, values[..., first:]))

    def _explained(self, failure: IntegrationFailure, inputs: Inputs, known: Array) -> SolveError:
        model, time, self.states = self._case.model, failure.time, failure.state[: self._nx]
        values = self._live(inputs, time, known)[0][: self.dynamics.running.numel() - 1]
        x, u, signals = np.split(values[None], [model.nx, model.nx + model.nu], axis=1)
        variables = self._policy.variables
        phases = time >= self._case.event_times(variables)[None, model.events.switches]
        samples = Samples(x, u, np.array([[time]]), np.hstack([signals, phases]))
        cause = undefined_term(model, samples, np.append(variables, self._case.p))
        if len(self._roots) and (np.isnan(u).any() or not cause):
            names = listing(each.name for each in model.controls if each.kind == "algebraic")
            cause = (
                f"near t={time:g} the equations for {names} have no root that can be followed, or "
                "a state blows up"
            )
        cause = cause or f"the integrator cannot get past t={time:g}, where a state blows up"
        message = f"The simulation failed: {cause}. Check the policy, and the model's domain."
        return SolveError(message, reason="undefined")


def _until(edges: Array, time: float) -> Array:
    """Without a sliver at the end."""
    inner = edges[1:-1]
    return np.concatenate([edges[:1], inner[inner < time - (edges[1] - edges[0]) / 100], [time]])


def _times(edges: Array) -> Array:
    """Of each interval's points."""
    return edges[:-1, None] * (1 - _THETA) + edges[1:, None] * _THETA


def _inside(edges: Array) -> Array:
    """The same, with the first and the last just inside."""
    first, last = just_inside(edges[0], edges[-1])
    return np.minimum(np.maximum(_times(edges), first), last)


def _errors(coefficients: Array) -> Array:
    return np.abs(_TOP_DIFFERENCE @ coefficients) / _TOP_TO_ERROR
