"""The times at which a law decides."""

from __future__ import annotations

import itertools
import math

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.endless import cut_at, dated_span, end_parameter
from transcribe.modelling.timeline import Timeline

# A length that is this share over a whole number of steps needs no further step.
_ROUNDING = 1e-9


class Schedule:
    """`windows` has each impulse's earliest and latest time, and `earlier` the impulses that cannot
    follow it. The model is smooth between the `knots`. Steps end at the `dates`, of which the last
    is the `end` if there is one. If it `is_held`, they end nowhere else."""

    def __init__(self, case: Case) -> None:
        model, variables = case.model, case.variables.clip(0.0)
        times = case.event_times(variables)
        self.start, self.end = float(times[START]), float(times[END])
        ranges = np.clip(case.time_ranges, self.start, self.end)[:, model.events.impulses]
        for later in reversed(range(len(model.impulses))):
            if not model.impulses[later].optional:
                earlier = _earlier(ranges, later)
                ranges[1, earlier] = np.minimum(ranges[1, earlier], ranges[1, later])
        self.earlier = [_earlier(ranges, each) for each in range(len(model.impulses))]
        self.windows = [(float(earliest), float(latest)) for earliest, latest in ranges.T]
        marks = ranges[np.isfinite(ranges)]
        last = max([dated_span(case, variables)[1], *marks]) if end_parameter(case) else self.end
        # The timeline of an endless horizon has one more segment, in which nothing changes.
        cut = cut_at(case, last + max(abs(last), 1.0)) if end_parameter(case) else case
        self.timeline = Timeline.at(cut, variables)
        self.knots = np.unique(self.timeline.times[self.timeline.times <= last])
        self.dates = np.union1d(self.knots, [*marks, last])
        self.is_held = bool(model.events.changes)
        if self.is_held:
            changes = times[next(iter(model.events.changes.values()))]
            self.dates = np.unique(np.clip([self.start, *changes, last], self.start, last))

    def segment(self, time: float) -> int:
        return int(np.searchsorted(self.timeline.times[1:-1], time, side="right"))

    def signals(self, time: float) -> Array:
        return self.timeline.signals(np.array(self.segment(time)), np.array(time))

    def times(self, step: float) -> Array:
        """Those of a law's tables, at most a `step` apart. A time at which an impulse closes is
        there twice."""
        times = self.dates if self.is_held else _divided(self.dates, step)
        closing = np.unique([latest for _, latest in self.windows if latest < math.inf])
        return np.sort(np.append(times, times[np.abs(times - closing[:, None]).argmin(axis=1)]))

    def pieces(self, start: float, end: float, longest: float) -> Array:
        """The edges of the integrator's steps from one time to another."""
        inner = self.knots[(self.knots > start) & (self.knots < end)]
        return _divided(np.array([start, *inner, end]), longest)


def _earlier(ranges: Array, later: int) -> list[int]:
    """Impulses with free times keep their declared order, where their bounds leave room."""
    is_free = ranges[0] < ranges[1]
    return [
        n for n in range(later) if is_free[[n, later]].all() and ranges[0, n] < ranges[1, later]
    ]


def _divided(edges: Array, longest: float) -> Array:
    parts = [
        np.linspace(first, last, 1 + max(math.ceil((last - first) / longest - _ROUNDING), 1))[1:]
        for first, last in itertools.pairwise(edges)
    ]
    return np.concatenate([edges[:1], *parts])
