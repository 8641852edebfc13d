"""One order of a model's events, which cuts the horizon into segments at knots.

Free times move during a solve but the order does not. Places on a timeline are therefore given
as progress: the segment's number plus the fraction of it that has passed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from transcribe.arrays import Array, depends, remembered, rows, used
from transcribe.errors import ModelError
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.model import Model

_SAME_TIME = 1e-12
_TOUCHING = 1e-5


@dataclass
class Knot:
    """`signal_time` is a signal's breakpoint here, if any; controls may jump if it `is_step`."""

    time: float
    events: list[int] = field(default_factory=list)
    free: bool = False
    signal_time: float = -np.inf
    is_step: bool = False


class Timeline:
    """The order that the events have when they are at `event_times`, which unless `as_given` are
    first moved to where a solution could have them.

    `lines` has each segment's signals as intercepts, then slopes. `room` is how far a free
    start or end can move outwards before it meets a breakpoint that is not on the timeline.
    `controls_on` and `limits_on` mark what is in force in each segment.
    """

    def __init__(self, case: Case, event_times: Array, as_given: bool = False) -> None:
        model = case.model
        self.model = model
        self.event_times = event_times if as_given else _admissible_times(case, event_times)
        ordered = _ordered_knots(case, self.event_times)
        first, last = (
            next(index for index, knot in enumerate(ordered) if event in knot.events)
            for event in (START, END)
        )
        self.knots = ordered[first : last + 1]
        self.segments = len(self.knots) - 1
        self.times = np.array([knot.time for knot in self.knots])
        self.free = np.array([knot.free for knot in self.knots])
        self.room = (
            ordered[first - 1].time if first else -np.inf,
            ordered[last + 1].time if last + 1 < len(ordered) else np.inf,
        )
        self.knot_of = {
            event: index for index, knot in enumerate(self.knots) for event in knot.events
        }
        self.impulses = [
            sorted(event for event in knot.events if event in model.events.impulses)
            for knot in self.knots
        ]
        self.may_jump = np.array([knot.is_step or bool(knot.events) for knot in self.knots])
        self.order = tuple((tuple(knot.events), knot.signal_time) for knot in self.knots), first

        clock = np.maximum.accumulate([knot.signal_time for knot in ordered])[first:last]
        for signal in model.statement.signals:
            if clock[0] < signal.times[0]:
                raise ModelError(
                    f"Signal {signal.name!r} starts at t={signal.times[0]:g}, after the horizon "
                    f"does at t={self.times[0]:g}. Give it a value from the start."
                )
        lines = [signal.line(clock) for signal in model.statement.signals]
        place = {event: index for index, knot in enumerate(ordered) for event in knot.events}
        phases = np.arange(first, last)[:, None] >= [place[each] for each in model.events.switches]
        lines.append((1.0 * phases, 0.0 * phases))
        self.lines = np.hstack([line[part] for part in (0, 1) for line in lines])
        is_on = np.ones((self.segments, model.nu + len(model.limits.equal)), dtype=bool)
        if model.has_windows:
            is_on[:, : model.windows.numel()] = model.windows_by_phases(phases, np.zeros(0))[0] > 0
        self.controls_on, self.limits_on = np.hsplit(is_on, [model.nu])

    @classmethod
    def at(cls, case: Case, variables: Array) -> Timeline:
        """The order of the events for these values of the variables."""
        return cls(case, case.event_times(variables))

    def pieces(self, control: str) -> Array:
        """For each segment, how many times a control with `changes_at` has changed."""
        changes = np.zeros(self.segments + 1, dtype=int)
        dates = self.model.events.changes[control]
        changes[[self.knot_of[event] for event in dates if event in self.knot_of]] = 1
        return np.cumsum(changes[:-1]) - changes[0]

    def signals(self, segments: Array, times: Array) -> Array:
        lines, count = self.lines[segments], self.model.ns
        return lines[..., :count] + lines[..., count:] * times[..., None]

    def is_torn_by(self, case: Case) -> Array:
        """The parameters that would pull apart events at one knot, leaving a kink in the cost."""
        events = self.model.events
        torn = np.zeros(len(case.p), dtype=bool)
        for knot in self.knots:
            is_end = START in knot.events or END in knot.events
            members = [event for event in knot.events if events.required[event] or not is_end]
            slopes = [events.parameters_of[event] for event in members]
            if knot.is_step and not is_end:
                slopes.append(np.zeros_like(torn))
            if not knot.free and len(slopes) > 1:
                torn |= np.any(slopes, axis=0) & ~np.all(slopes, axis=0)
        return torn

    def boundary_knots(self) -> Array:
        return np.array([self.knot_of[point.event] for point in self.model.boundary.points])

    def boundary_links(self) -> list[tuple[int, int]]:
        """Each point's knot, and its place in the chain of states through that knot's impulses."""
        links = []
        for point in self.model.boundary.points:
            knot = self.knot_of[point.event]
            here = self.impulses[knot]
            links.append(
                (knot, here.index(point.event) + point.after if point.own else -int(point.after))
            )
        return links

    def boundary_lines(self) -> Array:
        """The boundary terms' data: the signals in force from each point on."""
        return self.lines[np.minimum(self.boundary_knots(), self.segments - 1)].ravel()


def reorderings(case: Case, timeline: Timeline, event_times: Array) -> Iterator[Timeline]:
    """The orders reached by moving one free time past whatever it is pressed against."""
    events = case.model.events
    step = _TOUCHING * (event_times[END] - event_times[START])
    for event in np.unique(events.leader[events.free]):
        for direction in (-step, step):
            moved = Timeline(case, event_times + direction * (events.leader == event))
            if moved.order != timeline.order and _has_room(case, timeline, moved):
                yield moved


def _has_room(case: Case, old: Timeline, new: Timeline) -> bool:
    """Whether the bounds let each pair of events that changed places be strictly in its new order.
    If they could only tie, the new order would be another reading of the same times."""
    events = [event for event in old.knot_of if event in new.knot_of]
    before, after = (np.array([each.knot_of[event] for event in events]) for each in (old, new))
    changed = np.argwhere((after[:, None] < after) & (before[:, None] > before))
    return all(case.greatest_gap(events[first], events[second]) > 0 for first, second in changed)


def _ordered_knots(case: Case, times: Array) -> list[Knot]:
    events = case.model.events
    marks = [Knot(times[event], [event]) for event in np.flatnonzero(~events.free).tolist()]
    for signal in case.model.statement.signals:
        changed = np.any(np.diff(signal.values, axis=0, prepend=np.nan) != 0, axis=1)
        if signal.hold == "linear":
            # A state that meets a limit at its corner may leave at another speed.
            changed[:] = signal.name in _signals_in_limits(case.model)
        marks += [
            Knot(time, signal_time=time, is_step=bool(change))
            for time, change in zip(signal.times.tolist(), changed, strict=True)
        ]

    knots: list[Knot] = []
    tolerance = _SAME_TIME * (times[END] - times[START])
    for mark in sorted(marks, key=lambda mark: mark.time):
        if knots and mark.time - knots[-1].time <= tolerance:
            same = knots[-1]
            if START in mark.events or END in mark.events:
                same.time = mark.time
            same.events = sorted(same.events + mark.events)
            same.signal_time = max(same.signal_time, mark.signal_time)
            same.is_step |= mark.is_step
        else:
            knots.append(mark)
    for leader in np.unique(events.leader[events.free]).tolist():
        knots.append(Knot(times[leader], np.flatnonzero(events.leader == leader).tolist(), True))

    def position(knot: Knot) -> tuple[float, float]:
        if START in knot.events or END in knot.events:
            return knot.time, 1 if START in knot.events else 4
        if not events.required[knot.events].any() and not times[START] < knot.time < times[END]:
            return knot.time, 0 if knot.time <= times[START] else 5
        if not knot.free:
            return knot.time, 2
        # At a tie, a switch goes on the side that its bounds let it be on.
        ties = [x.events[0] for x in knots if x is not knot and x.events and x.time == knot.time]
        is_switch = knot.events[0] in events.switches
        is_early = is_switch and any(case.greatest_gap(x, knot.events[0]) <= 0 for x in ties)
        return knot.time, 1.5 if is_early else 3

    return sorted(knots, key=position)


@remembered
def _signals_in_limits(model: Model) -> set[str]:
    """Those in a constraint on the states alone."""
    on_states = rows(model.path, np.flatnonzero(~depends(model.path, model.u)))
    return {each.name for each in model.statement.signals if used(each.symbol, on_states).any()}


def _admissible_times(case: Case, event_times: Array) -> Array:
    """Move free times so that events are inside the horizon and free impulses stay in order."""
    events = case.model.events
    earliest, latest = case.time_ranges
    times = np.where(events.free, np.clip(event_times, earliest, latest), event_times)
    impulses = [event for event in events.impulses if events.free[event]]
    for place, event in enumerate(impulses):
        # Bounds that leave no room for the declared order overrule it.
        before = [times[other] for other in impulses[:place] if earliest[other] < latest[event]]
        times[events.leader[event]] = times[event] = max([times[event], *before])
    inside = events.required.copy()
    inside[[START, END]] = False
    if events.free[START]:
        times[START] = np.min(
            np.minimum(latest, np.where(events.free, np.inf, times))[inside], initial=times[START]
        )
    if events.free[END]:
        times[END] = np.max(
            np.maximum(earliest, np.where(events.free, -np.inf, times))[inside], initial=times[END]
        )
        times[END] = max(times[END], times[START])
    times[START] = min(times[START], times[END])
    times[events.free] = np.clip(times, times[START], times[END])[events.free]
    return times
