"""How far a course breaks each declared constraint, relative to what that compares.

A limit holds on the closed window: from after any impulse at its start, until before any at its
end. It holds after an impulse at the horizon's end, unless its window closes there.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.arrays import Array, Batch, depends, finite, lobatto_points, remembered, rows, stack
from transcribe.interpreter.course import Course
from transcribe.interpreter.dynamics import open_loop
from transcribe.modelling.boundary import END
from transcribe.modelling.components import placed, row_names, slices, symbols_of
from transcribe.modelling.limits import finite_rows
from transcribe.modelling.memory import so_far, stepped
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Constraint, Reading, Unknown, Window
from transcribe.modelling.steps import in_force
from transcribe.simulation.integrator import just_inside
from transcribe.trajectory.trajectory import flat

_FRACTIONS = lobatto_points(9)
# In a limit or an integral, no quantity counts as less than this share of its size.
_LEAST_SHARE = 1e-2
# A solver leaves slivers of up to this share of the horizon, between times that it means as one.
SLIVER = 1e-6

# How far something is broken, relative to the size of what it is about; when; and what.
Breach = tuple[float, float | None, str]


class Yardsticks(NamedTuple):
    """The `sizes` of the states, controls and signals in a row, the least that each counts as when
    it is compared with a threshold, and the sizes of the `variables`."""

    sizes: Array
    floors: Array
    variables: Array

    @classmethod
    def of(cls, course: Course, known: Mapping[str, tuple[Array, Array]]) -> Yardsticks:
        """A solver may know of larger sizes, and gives them with their floors. A state that rests
        at zero could be driven far from it, and a compartment matters however small it is."""
        statement = course.case.model.statement
        largest = np.abs(finite(course.path.coefficients)).max(axis=(0, 1))
        values = np.append(
            largest, np.abs(course.constants()[: symbols_of(statement.variables).numel()])
        )
        sizes, floors = values.copy(), np.zeros(len(values))
        items = *statement.states, *statement.controls, *statement.signals, *statement.variables
        for item, part in placed(items):
            size, floors[part] = known.get(item.name, (0.0, 0.0))
            sizes[part] = np.maximum(sizes[part], size)
        places = slices(items)
        for control, rate in statement.paced:
            slowest = sizes[places[control.name]] / np.ptp(course.path.edges)
            sizes[places[rate.name]] = np.maximum(sizes[places[rate.name]], slowest)
        sizes = np.where(sizes > 0, sizes, 1.0)
        return cls(sizes[: len(largest)], floors[: len(largest)], sizes[len(largest) :])


class Excess(NamedTuple):
    """Residuals, which are -inf where they are not in force. `running` has a row for each of the
    `times`, and the others hold `once`. An equality is two limits."""

    times: Array
    running: Array
    once: Array


class Demands:
    """`names` has one for each column of an excess: the running ones, and then the others."""

    def __init__(self, model: Model) -> None:
        self._model, dynamics = model, open_loop(model)
        statement, running, constants = model.statement, dynamics.running, dynamics.constants
        limits = _Rows(x for x in model.path_constraints if not x.is_soft)
        limits.add_bounds(model.states)
        limits.add_bounds([u for u in model.controls if u.name not in statement.slacks])
        once = _Rows(x for x in model.point_constraints if not x.is_soft)
        once.add_bounds([v for v in statement.variables if v.name not in statement.slacks])
        self._final = len(once.names)
        for state in model.states:
            names = [f"the final value of {label!r}" for label in state.labels]
            for sign in (1, -1):
                once.add(
                    sign * (state.symbol - state.final.value),
                    names,
                    state.final.given,
                    owner=state.name,
                )
        self.names, self.limits, self.once = limits.names + once.names, limits, once
        self._running = Batch([running], constants, [limits.residual])
        self._at_the_end = Batch([running], constants, [once.residual])
        self._windows = Batch([constants], ca.SX(0, 1), [stack(x) for x in limits.windows])
        self._on_states = ~depends(limits.residual, model.u)
        self.bounds_a_control = limits.are_bounds & ~self._on_states
        self._on_steps = depends(limits.residual, symbols_of(rate for _, rate in stepped(model)))

    def excess(self, course: Course) -> Excess:
        constants, edges = course.constants(), course.path.edges
        opens, closes = self._windows.once(constants, np.zeros(0))
        if course.case.step_times is None:
            points, times, is_on = self._watched(course, opens, closes)
        else:
            points, times = np.vstack([course.path.coefficients[:, 0], course.ends[1]]), edges
            is_on = in_force(edges, opens, closes, self._on_states)
        (running,) = self._running(np.column_stack([points, times]), constants)
        (once,) = self._at_the_end.once(np.append(course.ends[1], edges[-1]), constants)
        return Excess(
            times, np.where(is_on, running, -np.inf), np.where(self._is_due(course), once, -np.inf)
        )

    def _watched(self, course: Course, opens: Array, closes: Array) -> list[Array]:
        """Points along a course in continuous time, their times, and which limits hold at each."""
        path, edges = course.path, course.path.edges
        (start, end), sliver = edges[[0, -1]], SLIVER * np.ptp(edges)
        kept, theta = np.diff(edges) > min(sliver, np.diff(edges).max() / 2), np.array(_FRACTIONS)
        first, last = just_inside(edges[:-1][kept], edges[1:][kept])
        middles = np.repeat((first + last) / 2, len(theta))[:, None]
        groups = [
            (
                flat(path.at_fractions(_FRACTIONS)[kept]),
                (first[:, None] * (1 - theta) + last[:, None] * theta).ravel(),
                (opens <= middles) & (middles < closes),
            ),
            (course.ends[1:], last[-1:], [(opens <= end) & (closes > end + sliver)]),
        ]
        is_instant = (np.abs(closes - opens) <= sliver) & (start <= opens) & (opens <= end)
        for time in np.unique(opens[is_instant & self._on_states]):
            groups.append(
                (path(time[None]), time[None], [is_instant & self._on_states & (opens == time)])
            )
        if course.past is not None and course.past.has_begun and self._on_steps.any():
            before = course.ends[0].copy()
            for control, rate in stepped(self._model):
                places = slices((*self._model.states, *self._model.controls))
                before[places[control.name]] = course.past.values[so_far(control.name)]
                before[places[rate.name]] = course.policy.first_rates[rate.name]
            groups.append(
                (
                    before[None],
                    edges[:1] - sliver,
                    [self._on_steps & (opens < start) & (start <= closes)],
                )
            )
        return [np.concatenate(each) for each in zip(*groups, strict=True)]

    def breaches(self, course: Course, yardsticks: Yardsticks) -> Iterator[Breach]:
        """The worst of those that hold at all times, and of the others."""
        times, running, once = excess = self.excess(course)
        of_running, of_once = np.split(self.sizes(course, excess, yardsticks), [running.shape[1]])
        if running.size:
            point, row = np.unravel_index(np.argmax(running / of_running), running.shape)
            yield running[point, row] / of_running[row], float(times[point]), self.names[row]
        if once.size:
            row = np.argmax(once / of_once)
            yield once[row] / of_once[row], None, self.names[len(of_running) + row]

    def sizes(self, course: Course, excess: Excess, yardsticks: Yardsticks) -> Array:
        """For each of the `names`, the largest sum of its terms' magnitudes."""
        (running, once, readings), constants = self._terms, course.constants()
        edges, (sizes, floors, variables) = course.path.edges, yardsticks
        points = np.column_stack([course.path(excess.times), excess.times])
        parameters, unknown = (
            np.zeros(len(course.case.p)),
            np.zeros(len(constants) - len(variables)),
        )

        def terms(function: Batch, points: Array, least: Array, more: Array) -> Array:
            magnitudes = np.column_stack(
                [np.maximum(np.abs(points[:, :-1]), least), 0 * points[:, -1]]
            )
            return finite(
                function(points, magnitudes, np.concatenate([constants, variables, more]))[0]
            )

        of_readings = [parameters]
        for reading, value in course.readings.items():
            size = np.abs(finite(value))
            if reading in readings and reading.when == "integral":
                own = terms(readings[reading], points, sizes, unknown).mean(axis=0)
                size = np.maximum(size, _LEAST_SHARE * np.ptp(edges) * own)
            elif reading in readings and reading in course.points:
                size = np.maximum(
                    size, terms(readings[reading], course.points[reading][None], floors, unknown)[0]
                )
            of_readings.append(size)
        more = np.concatenate(of_readings)
        of_limits = np.where(
            self.limits.are_bounds,
            terms(running, points[:1], sizes, more)[0],
            terms(running, points, _LEAST_SHARE * floors, more).max(axis=0),
        )
        of_limits = np.maximum(
            of_limits, np.abs(finite(excess.running)).max(axis=0) * ~self.limits.are_bounds
        )
        end = np.append(course.ends[1], edges[-1])[None]
        found = np.append(of_limits, terms(once, end, sizes, more)[0])
        return np.where(found > 0, found, 1.0)

    @cached_property
    def _terms(self) -> tuple[Batch, Batch, dict[Reading, Batch]]:
        """Each gives Σ|∂g/∂z|·(the magnitude of z), from a point and those magnitudes."""
        dynamics = open_loop(self._model)
        symbols = stack([dynamics.running, dynamics.constants])
        running, constants = (
            ca.SX.sym("size", x.numel()) for x in (dynamics.running, dynamics.constants)
        )

        def terms(expression: ca.SX) -> Batch:
            total = ca.fabs(ca.jacobian(expression, symbols)) @ stack([running, constants])
            return Batch(
                [dynamics.running, running], stack([dynamics.constants, constants]), [total]
            )

        in_use = self._model.scope.readings(stack([self.limits.residual, self.once.residual]))
        readings = {each: terms(each.expression) for each in in_use}
        return terms(self.limits.residual), terms(self.once.residual), readings

    def _is_due(self, course: Course) -> Array:
        """From today on, a constraint is not if it is on the past alone, or beyond the window."""
        model, residual, past = self._model, self.once.residual, course.past
        if past is None:
            return np.ones(residual.numel(), dtype=bool)
        cut, readings = past.cut, course.readings
        variables = symbols_of(model.statement.variables)
        unsettled = rows(
            variables, np.setdiff1d(range(variables.numel()), list(cut.settled)).astype(int)
        )
        unknown = symbols_of(each for each in readings if np.isnan(readings[each]).any())
        later = symbols_of(each for each in readings if cut.is_later(model, each))
        is_terminal = np.isin(self.once.owners, list(cut.terminal))
        coming = symbols_of(each for each in readings if not cut.is_past(model, each))
        is_due = depends(residual, stack([unsettled, coming])) & ~depends(residual, unknown)
        is_due &= is_terminal | ~depends(residual, later)
        is_due[self._final :] = is_terminal[self._final :] | (END not in cut.later)
        return is_due


demands_of = remembered(Demands)


class _Rows:
    """Residuals that must not be positive, each with its name, its window, and the name of the
    constraint or state that owns it."""

    def __init__(self, constraints: Iterable[Constraint]) -> None:
        self._residuals: list[ca.SX] = []
        self.names: list[str] = []
        self.owners: list[str] = []
        self.windows: tuple[list[ca.SX], list[ca.SX]] = [], []
        for each in constraints:
            self.add(each.residual, row_names(each), np.ones(each.size), each.during, each.name)
            self.add(-each.residual, row_names(each), each.equal, each.during, each.name)
        self._constraints = len(self.names)

    @cached_property
    def residual(self) -> ca.SX:
        return stack(self._residuals)

    @property
    def are_bounds(self) -> Array:
        return np.arange(len(self.names)) >= self._constraints

    def add(
        self,
        residual: ca.SX,
        names: list[str],
        chosen: Array,
        during: Window | None = None,
        owner: str = "",
    ) -> None:
        if len(own := np.flatnonzero(chosen)):
            self._residuals.append(rows(residual, own))
            self.names += [names[row] for row in own]
            self.owners += [owner] * len(own)
            for ends, end in zip(self.windows, during or (-np.inf, np.inf), strict=True):
                ends.append(ca.repmat(ca.SX(end), len(own)))

    def add_bounds(self, items: Sequence[Unknown]) -> None:
        for item in items:
            for side, bound, sign in (("lower", item.lower, -1), ("upper", item.upper, 1)):
                names = [f"the {side} bound of {label!r}" for label in item.labels]
                is_finite = np.isin(np.arange(item.size), finite_rows(bound))
                self.add(
                    sign * (item.symbol - bound), names, is_finite, getattr(item, "during", None)
                )
