"""Bellman's recursion, backwards in time on one grid."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.laws.law import FEASIBLE, Action, Decisions, Law
from transcribe.modelling.components import labels_of
from transcribe.solvers.bellman.choice import Outlook, chosen
from transcribe.solvers.bellman.design import Design
from transcribe.solvers.bellman.endless import settled
from transcribe.solvers.bellman.lattice import Lattice
from transcribe.solvers.bellman.moves import Moves, moves_on, through
from transcribe.solvers.bellman.noise import branches_of
from transcribe.solvers.bellman.survey import Survey
from transcribe.solvers.bellman.system import CLEAR

# An impulse must gain this share of the cost to go, or it is only rounding.
_WORTH_ACTING = 1e-9
# A step's segments are looked up this share of the way inside it, clear of rounding.
_INSIDE = 1e-9
# The largest number that a table holds.
_LARGEST = 1e37


class Solved(NamedTuple):
    """An endless law took this many `sweeps` to settle, and `is_drifting` if it has not quite."""

    law: Law
    sweeps: int
    is_drifting: bool


def modes_of(survey: Survey) -> list[list[int]]:
    """For each impulse and mode, the mode that it leads to, or -1 if it cannot happen."""
    jumps, earlier = survey.system.jumps, survey.system.schedule.earlier
    modes = [frozenset(n for n, each in enumerate(jumps) if each.earliest < each.latest)]
    leads: list[list[int]] = [[] for _ in jumps]
    for mode in modes:
        for number in range(len(jumps)):
            passed = mode.intersection(earlier[number])
            is_gone = number in modes[0] - mode
            if is_gone or not all(jumps[each].is_optional for each in passed):
                leads[number].append(-1)
                continue
            if (left := mode - passed - {number}) not in modes:
                modes.append(left)
            leads[number].append(modes.index(left))
    return leads


class Recursion:
    def __init__(self, design: Design) -> None:
        survey = design.survey
        self._survey, self._design, self._system = survey, design, survey.system
        self._grid, self._points = design.grid, design.grid.points()
        self._leads = modes_of(survey)
        self._times = times = self._system.schedule.times(design.step)
        self._shape = len(times), len(self._leads[0]) if self._leads else 1, self._grid.size
        self._values = np.empty(self._shape, np.float32)
        self._violations: Array | None = None
        self._lattice, *self._sizes = design.lattices
        self._controls = _blank(self._lattice, self._shape)
        self._actions = [self._blank_action(number) for number in range(len(self._leads))]
        self._kept: dict[int | None, tuple[Hashable, float, Moves]] = {}
        self._asked: dict[int | None, tuple[float, float]] = {}

    def solved(self) -> Solved:
        times, last = self._times, len(self._times) - 1
        outlooks, sweeps, is_drifting = [self._at_the_end()] * self._shape[1], 0, False
        if self._system.is_endless:
            outlooks, sweeps, is_drifting = settled(
                self._design,
                self._law(),
                outlooks,
                lambda after: self._acted(last, self._flowed(last, self._design.step, after)),
            )
        self._keep(last, outlooks)
        for step in reversed(range(last)):
            if (width := times[step + 1] - times[step]) > 0:
                outlooks = self._flowed(step, width, outlooks)
            else:
                self._controls.table[step] = self._controls.table[step + 1]
            outlooks = self._keep(step, self._acted(step, outlooks))
        if not self._system.is_endless:
            ending = np.searchsorted(times, times[-1])
            self._controls.table[ending:] = self._controls.table[ending - 1]
        return Solved(self._law(), sweeps, is_drifting)

    def _at_the_end(self) -> Outlook:
        system = self._system
        moment = self._survey.moment(self._times[-1])
        costs, conditions = system.final(self._points, moment)
        is_defined = np.isfinite(costs[:, 0] + conditions.sum(axis=1))
        violations = (conditions * self._survey.condition_weights).max(axis=1, initial=CLEAR)
        violations = np.where(is_defined, np.minimum(violations, -CLEAR), -CLEAR)
        values = np.where(is_defined, costs[:, 0], costs[is_defined].max(initial=0))
        return Outlook(values, violations if violations.max() > CLEAR else None)

    def _moves(self, jump: int | None, time: float, width: float) -> tuple[Moves, float]:
        """And the weight of their costs. The last ones serve again if only the discount differs."""
        if self._asked.get(jump) != (time, width):
            self._asked[jump] = time, width
            self._renew(jump, time, width)
        _, then, moves = self._kept[jump]
        return moves, math.exp(self._survey.discount * (then - time))

    def _renew(self, jump: int | None, time: float, width: float) -> None:
        survey, system = self._survey, self._system
        moments = (
            survey.moments(time, width, self._design.longest) if width else [survey.moment(time)]
        )
        key = survey.key(moments)
        if jump not in self._kept or key is None or self._kept[jump][0] != key:
            self._kept.pop(jump, None)
            if jump is None:
                advance, lattice = through(system.step, moments), self._lattice
                limits = {"has_mixed": survey.has_mixed, "has_limits": survey.has_limits}
                moves = moves_on(
                    self._grid,
                    lattice,
                    advance,
                    flows=True,
                    branches=branches_of(survey, moments),
                    **limits,
                )
            else:
                advance = through(system.jumps[jump].effect, moments)
                moves = moves_on(self._grid, self._sizes[jump], advance)
            self._kept[jump] = key, time, moves

    def _flowed(self, step: int, width: float, outlooks: list[Outlook]) -> list[Outlook]:
        system, time, earlier = self._system, self._times[step], []
        moves, weight = self._moves(None, time, width)
        first, last = (
            system.schedule.segment(time + share * width) for share in (_INSIDE, 1 - _INSIDE)
        )
        is_on = system.schedule.timeline.controls_on[first : last + 1, system.decided].any(axis=0)
        for mode, after in enumerate(outlooks):
            outlook, decisions = chosen(self._grid, moves, weight, after)
            self._controls.table[step, mode] = is_on * decisions
            # A limit may begin or tighten on a date, and must then hold at once.
            earlier.append(
                self._from_now(time, outlook) if time in system.schedule.dates else outlook
            )
        return earlier

    def _from_now(self, time: float, outlook: Outlook) -> Outlook:
        """With the violation at the nodes themselves. Between dates that is left out, so that the
        tables go on smoothly just beyond a limit."""
        if not self._survey.has_limits:
            return outlook
        (now,) = self._system.violation(self._points, self._survey.moment(time))
        if outlook.violations is None and now.max() <= 0:
            return outlook
        later = CLEAR if outlook.violations is None else outlook.violations
        return outlook._replace(violations=np.fmin(np.maximum(now[:, 0], later), -CLEAR))

    def _acted(self, step: int, outlooks: list[Outlook]) -> list[Outlook]:
        time = self._times[step]
        for number, action in reversed(list(enumerate(self._actions))):
            if not action.is_open(step):
                continue
            moves, weight = self._moves(number, time, 0.0)
            is_due = not self._system.jumps[number].is_optional and not action.is_open(step + 1)
            before = list(outlooks)
            for mode, following in enumerate(action.leads_to):
                if following < 0:
                    continue
                after = self._from_now(time, outlooks[following])
                acting, sizes = chosen(self._grid, moves, weight, after)
                gains = np.ones(self._grid.size) if is_due else _gains(outlooks[mode], acting)
                before[mode] = acting if is_due else _either(gains > 0, acting, outlooks[mode])
                action.gains[step - action.first, mode] = np.clip(gains, -_LARGEST, _LARGEST)
                action.sizes.table[step - action.first, mode] = sizes
            outlooks = before
        return outlooks

    def _keep(self, step: int, outlooks: list[Outlook]) -> list[Outlook]:
        is_open = any(each.is_open(step) for each in self._actions) and len(self._times) > 1
        for mode, outlook in enumerate(outlooks):
            self._values[step, mode] = np.clip(outlook.values, -_LARGEST, _LARGEST)
            # At the start the limits hold only after the impulses, which have allowed for that.
            now = self._from_now(self._times[step], outlook) if step or not is_open else outlook
            if (violations := now.violations) is not None:
                if self._violations is None:
                    self._violations = np.full(self._shape, CLEAR, np.float32)
                self._violations[step, mode] = violations
        return outlooks

    def _blank_action(self, number: int) -> Action:
        jump, times = self._system.jumps[number], self._times
        first, last = (int(np.abs(times - x).argmin()) for x in (jump.earliest, jump.latest))
        shape = (len(times) if math.isinf(jump.latest) else last + 1) - first, *self._shape[1:]
        gains, sizes = np.full(shape, -1, np.float32), _blank(self._sizes[number], shape)
        return Action(jump.name, jump.clock, first, self._leads[number], gains, sizes)

    def _law(self) -> Law:
        system, survey = self._system, self._survey
        model, labels = system.case.model, labels_of(system.case.model.states)
        return Law(
            name=model.statement.name,
            sense=model.statement.sense,
            labels=system.labels,
            owners={each.name: list(each.labels) for each in model.states},
            region=np.array(survey.region),
            prices={labels[n]: float(system.prices[n]) for n in np.flatnonzero(system.prices)},
            initial=dict(zip(labels, system.case.initial.tolist(), strict=True)),
            axes=self._grid.axes,
            times=self._times,
            dates=np.isin(self._times, system.schedule.dates),
            is_held=system.schedule.is_held,
            every=self._design.step if system.is_endless else None,
            discount=survey.discount if system.is_endless else 0.0,
            values=self._values,
            violations=self._violations,
            controls=self._controls,
            actions=self._actions,
            calendar=model.statement.calendar,
            has_noise=bool(len(system.noisy)),
            has_flows=bool(model.statement.flows),
        )


def _blank(lattice: Lattice, shape: tuple[int, ...]) -> Decisions:
    inputs = lattice.inputs
    marks = np.concatenate([*inputs.bounds, lattice.combinations.ravel()])
    table = np.zeros((*shape, len(inputs.labels)), np.float32)
    marks = np.unique(marks[np.abs(marks) < _LARGEST])
    return Decisions(inputs.names, inputs.labels, lattice.is_discrete, marks, table)


def _gains(waiting: Outlook, acting: Outlook) -> Array:
    """Positive where acting is better: cheaper if both keep the limits, and else nearer to them."""
    size = np.maximum(np.abs(waiting.values), np.abs(acting.values)) + TINY
    gains = waiting.values - acting.values - _WORTH_ACTING * size
    if waiting.violations is None and acting.violations is None:
        return gains
    late, soon = (CLEAR if x.violations is None else x.violations for x in (waiting, acting))
    needed = np.maximum(gains, size * (late - FEASIBLE))
    return np.where(soon > 0, size * (np.maximum(late, 0) - soon), needed)


def _either(is_first: Array, first: Outlook, second: Outlook) -> Outlook:
    values = np.where(is_first, first.values, second.values)
    if first.violations is None and second.violations is None:
        return Outlook(values, None)
    one, other = (CLEAR if x.violations is None else x.violations for x in (first, second))
    return Outlook(values, np.minimum(one, other))
