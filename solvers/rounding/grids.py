"""The cells of time in each of which a control takes one of its levels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array
from transcribe.errors import ModelError
from transcribe.modelling.boundary import END, START
from transcribe.modelling.case import Case
from transcribe.modelling.components import slices
from transcribe.modelling.statement import Control
from transcribe.modelling.timeline import Timeline
from transcribe.results.record import Record, integrals_between
from transcribe.transforms.levels import Runs

# Without dates of change there are about this many cells. Half will do where a dwell keeps the
# switches few.
_CELLS = 80
# An even edge gives way to a special one within this share of a cell.
_NEAR = 0.3
# Times within this share of the horizon are one, and so are levels within it of their range.
SAME = 1e-9


class Grid(NamedTuple):
    """For one `component` of the controls, whose `relaxed` mean on each cell is given. `events` has
    the date of change at each inner edge, if it has dates. `first` is the choice to start on. If
    the grid `has_past`, its first cell is the stay that the control is on when the horizon
    starts."""

    component: int
    edges: Array
    events: Array | None
    choices: Array
    dwell: float
    first: int | None
    relaxed: Array
    has_past: bool = False

    def runs(self, chosen: Array) -> Runs:
        """`chosen` has the number of a choice for each cell."""
        began = self.edges[0] if self.has_past and chosen[0] == chosen[1] else None
        chosen, edges = chosen[self.has_past :], self.edges[self.has_past :]
        changes = np.flatnonzero(np.diff(chosen))
        levels, times = self.choices[chosen[np.append(0, changes + 1)]], edges[changes + 1]
        events = None if self.events is None else self.events[changes]
        return Runs(self.component, levels, times, events, began)

    def admits(self, chosen: Array) -> bool:
        times = self.edges[1 + np.flatnonzero(np.diff(chosen))]
        stays = np.diff(times, prepend=self.edges[0], append=self.edges[-1])
        is_held = stays.min() >= self.dwell - SAME * np.ptp(self.edges)
        return bool(is_held) and self.first in (None, chosen[0])


def grids_of(case: Case, variables: Array, relaxed: Record) -> list[Grid]:
    return [
        grid
        for control in case.model.controls
        if control.levels
        for grid in _grids(case, variables, relaxed, control)
    ]


def as_given(grids: list[Grid], case: Case, guess: Record) -> list[Runs] | None:
    """The guess's own runs, if it keeps to the levels, the dates and the dwell."""
    plan, places = [], slices(case.model.controls).items()
    for grid in grids:
        name, part = next(each for each in places if grid.component < each[1].stop)
        span = np.ptp(grid.edges)
        if (
            name not in guess.series
            or abs(guess.edges[0] - grid.edges[int(grid.has_past)]) > SAME * span
        ):
            return None
        edges = np.append(grid.edges[: grid.has_past], guess.edges)
        own = grid if grid.events is not None else grid._replace(edges=edges)
        middles = (own.edges[:-1] + own.edges[1:]) / 2
        values = guess.series[name](guess.edges, middles, False)[:, grid.component - part.start]
        misses = np.abs(values[:, None] - grid.choices)
        chosen = misses.argmin(axis=1)
        chosen[: grid.has_past] = grid.first or 0
        if misses.min(axis=1).max() > SAME * np.ptp(grid.choices) or not own.admits(chosen):
            return None
        plan.append(own.runs(chosen))
    return plan


def _grids(case: Case, variables: Array, relaxed: Record, control: Control) -> list[Grid]:
    assert control.levels is not None
    times, name = case.event_times(variables), control.name
    start, end = times[[START, END]]
    (dwell,), slack = case.values_of([control.levels.dwell]), SAME * (end - start)
    longest = case.time_ranges.upper[END] - case.time_ranges.lower[START]
    before = control.levels.before and case.values_of(control.levels.before).reshape(2, -1)
    if not 0 <= dwell <= (longest + slack if before is None else np.inf):
        raise ModelError(
            f"The dwell of {name!r} is {dwell:g}, but must lie between zero and the horizon's "
            f"length of {longest:g}."
        )
    events, dwell = None, min(dwell, end - start) if before is None else dwell
    if control.changes_at is None:
        edges = _even_cells(start, end, dwell) if dwell else _busy_cells(relaxed)
        edges = _with_knots(edges, Timeline.at(case, variables).times)
        edges = edges if before is None else _with_knots(edges, before[1] + dwell)
    else:
        events = np.array(case.model.events.changes[name], dtype=int)
        events = events[np.argsort(times[events])]
        is_new = np.diff(np.maximum(times[events], start), prepend=start) > slack
        events = events[is_new & (times[events] < end - slack)]
        edges = np.concatenate([[start], times[events], [end]])
    series = relaxed.series[name]
    totals = integrals_between(lambda t: series(relaxed.edges, t, False), relaxed.edges, edges)
    grids = [
        Grid(component, edges, events, *_choices(case, control, row, float(dwell)), means)
        for row, (component, means) in enumerate(
            enumerate(totals.T / np.diff(edges), slices(case.model.controls)[name].start)
        )
    ]
    return (
        grids
        if before is None
        else [_with_past(*each) for each in zip(grids, *before, strict=True)]
    )


def _with_past(grid: Grid, level: float, since: float) -> Grid:
    """A control that must hold its value today stays on that level for its first cell too."""
    first = int(np.abs(grid.choices - level).argmin())
    if grid.first is not None:
        since = max(since, grid.edges[0] - grid.dwell * (1 - _NEAR / _CELLS))
    edges, relaxed = np.append(since, grid.edges), np.append(grid.choices[first], grid.relaxed)
    dwell = min(grid.dwell, edges[-1] - since)
    return grid._replace(edges=edges, dwell=dwell, first=first, relaxed=relaxed, has_past=True)


def _choices(
    case: Case, control: Control, row: int, dwell: float
) -> tuple[Array, float, int | None]:
    assert control.levels is not None
    choices = control.levels.choices
    if control.initial is None or not control.initial.given[row]:
        return choices, dwell, None
    misses = np.abs(choices - case.values_of([control.initial.value[row]])[0])
    if misses.min() > SAME * np.ptp(choices):
        raise ModelError(f"The initial value of {control.name!r} is none of its choices.")
    return choices, dwell, int(misses.argmin())


def _even_cells(start: float, end: float, dwell: float) -> Array:
    """A whole number of them make a dwell, unless that would be too many."""
    to_a_dwell = math.ceil(_CELLS / 2 * dwell / (end - start))
    width = max(dwell / to_a_dwell, (end - start) / (2 * _CELLS))
    return np.append(start + width * np.arange(max(round((end - start) / width), 1)), end)


def _with_knots(edges: Array, knots: Array) -> Array:
    """A window or a signal may change what is allowed at its own times."""
    inner = np.unique(
        knots[
            (knots > edges[0] + SAME * np.ptp(edges)) & (knots < edges[-1] - SAME * np.ptp(edges))
        ]
    )
    if not 0 < len(inner) <= 2 * _CELLS:
        return edges
    is_clear = np.abs(edges[1:-1, None] - inner).min(axis=1) > _NEAR * np.diff(edges)[1:]
    return np.union1d(edges[np.concatenate([[True], is_clear, [True]])], inner)


def _busy_cells(relaxed: Record) -> Array:
    """Finer where the mesh is, and with its jumps, so that a short pulse is not lost."""
    edges = relaxed.edges
    shares = (np.linspace(0, 1, len(edges)) + (edges - edges[0]) / np.ptp(edges)) / 2
    anchors = np.unique(np.concatenate([[0, 1], shares[relaxed.jumps][:_CELLS]]))
    even = np.linspace(0, 1, _CELLS + 1)
    is_clear = np.abs(even[:, None] - anchors).min(axis=1) > _NEAR / _CELLS
    return np.interp(np.union1d(anchors, even[is_clear]), shares, edges)
