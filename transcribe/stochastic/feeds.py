"""The inputs that each copy has for itself: its late reports, and what a feedback tells it."""

from __future__ import annotations

import bisect
from collections.abc import Callable
from typing import Protocol

import casadi as ca
import numpy as np

from transcribe.arrays import Array
from transcribe.interpreter.closed_loop import changing_steps, outside
from transcribe.interpreter.policy import Policy
from transcribe.laws.law import Law
from transcribe.modelling.case import Case
from transcribe.modelling.components import labels_of, placed, slices
from transcribe.modelling.derived import history_at
from transcribe.modelling.model import Model
from transcribe.simulation.integrator import just_inside
from transcribe.stochastic.cells import SAME
from transcribe.stochastic.process import Process
from transcribe.stochastic.steps import Cell, Copies


class Schedules(Protocol):
    """Other schedules for the controls at these `places`, which are constant in each cell unless
    they are `sloped`. They may bend at the `times`."""

    places: list[int]
    sloped: list[int]
    times: Array

    def at(self, time: float, left: bool, numbers: Array) -> Array:
        """A row for each place, and a column for each of the copies with these numbers."""

    def among(self, chosen: Array) -> Schedules:
        """For only these copies."""


def feed(process: Process, copies: Copies, places: list[int], first: Array, last: Array) -> None:
    """Give some controls these values at the two ends of the cell."""
    own = [process.form.fed.index(place) for place in places]
    copies.own[process.starts][own], copies.own[process.changes][own] = first, last - first


def delayed_places(model: Model) -> list[int]:
    places = slices(model.controls)
    return [n for u, _ in model.statement.delays for n in range(model.nu)[places[u.name]]]


class Delays:
    """It keeps the sources at both ends of each cell, for as long as the longest lag."""

    def __init__(self, case: Case, process: Process, edges: Array, count: int) -> None:
        self._process, self._count, self._edges = process, count, edges.tolist()
        self._places, self._rounding = delayed_places(case.model), SAME * np.ptp(edges)
        delays = case.model.statement.delays
        parts = slices([control for control, _ in delays]).values()
        self._delays = list(zip(delays, case.lags.tolist(), parts, strict=True))
        self._kept: dict[int, Array] = {}

    def fill(self, copies: Copies, cell: Cell) -> None:
        first, last = (
            np.vstack(
                [
                    self._before(copies, cell, number, time, side)
                    for number in range(len(self._delays))
                ]
            )
            for time, side in ((cell.start, 1), (cell.end, -1))
        )
        feed(self._process, copies, self._places, first, last)
        oldest = bisect.bisect(self._edges, cell.start - max(x[1] for x in self._delays)) - 2
        self._kept = {number: each for number, each in self._kept.items() if number >= oldest}

    def note(self, copies: Copies, cell: Cell, end: int) -> None:
        """The sources at the cell's start, or at its end."""
        kept = self._kept.setdefault(cell.number, np.zeros((2, len(self._places), self._count)))
        time = just_inside(cell.start, cell.end)[end]
        kept[end][:, copies.numbers] = self._values(copies, cell, time)[0]

    def _values(self, copies: Copies, cell: Cell, time: float) -> list[Array]:
        times = np.full((1, len(copies)), time)
        return self._process.delays.by_columns(copies.x, times, copies.own, cell.shared)

    def _before(self, copies: Copies, cell: Cell, number: int, now: float, side: int) -> Array:
        (control, delay), lag, part = self._delays[number]
        time, edges = now - lag, self._edges
        if (earlier := bisect.bisect(edges, time + side * self._rounding) - 1) >= 0:
            first, last = self._kept[earlier][:, part][..., copies.numbers]
            share = (time - edges[earlier]) / (edges[earlier + 1] - edges[earlier])
            share = round(share) if abs(share - round(share)) < SAME else share
            return (1 - share) * first + share * last
        time += side * self._rounding
        if isinstance(delay.history, ca.SX):
            return self._values(copies, cell, time)[1][part]
        return np.tile(history_at(control, delay, time)[:, None], len(copies))


def decided_places(model: Model) -> list[int]:
    decided = (part for u, part in placed(model.controls) if u.name in model.statement.decisions)
    return [place for part in decided for place in range(model.nu)[part]]


def decided_variables(model: Model, law: Law) -> list[int]:
    """The places of those that the law's impulses set."""
    own = {label for each in law.actions for label in (each.clock, *each.sizes.labels)}
    return [place for place, label in enumerate(labels_of(model.variables)) if label in own]


class Feedbacks:
    """A tabulated law is read at each of its steps, and held. `act` makes an impulse happen to some
    copies, and `lose` gives up on some."""

    def __init__(
        self,
        case: Case,
        policy: Policy,
        process: Process,
        count: int,
        act: Callable[[int, Copies, Array, Cell], None],
        lose: Callable[[Copies, int, Exception], None],
    ) -> None:
        assert policy.law is not None
        model, self._law, self._process = case.model, policy.law, process
        self._edges, self._banned, self._act, self._lose = (
            policy.controls.edges,
            policy.skipped,
            act,
            lose,
        )
        self._states = [labels_of(model.states).index(label) for label in self._law.labels]
        self._controls = changing_steps(case, policy, self._law)
        self._impulses = [each.name for each in model.impulses]
        labels = labels_of(model.variables)
        self._rows = {
            labels[n]: process.form.varied.index(n) for n in decided_variables(model, self._law)
        }
        self._next, self._modes = 0, np.zeros(count, dtype=int)

    def decide(self, copies: Copies, cell: Cell, time: float) -> None:
        law, number, edges = self._law, self._next, self._edges
        if number == len(edges) or time < edges[number] - 2 * law.rounding:
            return
        self._next, (step, share) = number + 1, law.step_at(edges[number])
        if not number:
            law.check_inside(copies.x[self._states].T)
        for action in law.actions if not share else ():
            modes, points = self._modes[copies.numbers], copies.x[self._states].T
            acts = action.acts(law.grid, step, modes, points) & (action.name not in self._banned)
            if len(chosen := np.flatnonzero(acts)):
                sizes = action.sizes.at(
                    law.grid, step - action.first, modes[chosen], points[chosen]
                )
                sized = dict(zip(action.sizes.labels, sizes.T, strict=True))
                for label, value in (
                    sized | ({action.clock: time} if action.clock else {})
                ).items():
                    copies.own[self._rows[label], chosen] = value
                self._act(self._impulses.index(action.name), copies, chosen, cell)
                self._modes[copies.numbers[chosen]] = np.take(action.leads_to, modes[chosen])
        points = copies.x[self._states].T
        for copy, error in outside(law, time, points):
            self._lose(copies, copy, error)
        if number < len(edges) - 1 and self._controls:
            values = law.controls_at(edges[number], self._modes[copies.numbers], points).T
            for part, columns, steps in self._controls:
                if number in steps:
                    places = list(range(part.start, part.stop))
                    feed(self._process, copies, places, values[columns], values[columns])
