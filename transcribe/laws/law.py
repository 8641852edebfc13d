"""A feedback law as plain data, and its values between the nodes and times of its tables."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from transcribe.arrays import Array
from transcribe.data.dates import Calendar
from transcribe.errors import ModelError
from transcribe.laws.grid import Axis, Grid

# A state is feasible if its least violation is within this share of the limit's range. That allows
# for the interpolation, since optimal paths often run along a limit.
FEASIBLE = 1e-3
# A time is that of a table if it is within this share of a step.
_SAME_TIME = 1e-6
# A region reaches beyond its ends by this share of their sizes, for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Decisions:
    """The best values of some controls or variables, by time, mode, node and component. `names` has
    each component's owner. Those that are `discrete` take only certain values. The `table` is
    in single precision, so the bounds and choices are also kept in full, as `marks`."""

    names: list[str]
    labels: list[str]
    discrete: Array
    marks: Array
    table: Array

    def at(self, grid: Grid, step: int, modes: Array, points: Array) -> Array:
        """Discrete components go by the nearest node, and the rest by the nodes that agree."""
        nodes, weights = grid.around(points)
        corners = self.table[step, modes, nodes].astype(float)
        for mark in self.marks:
            corners[corners == np.float32(mark)] = mark
        nearest = corners[weights.argmax(axis=0), np.arange(len(points))]
        # Between two bounds a blend may be far worse than either, as under a concave cost.
        is_stepped = self.discrete | np.isin(corners, self.marks).all(axis=0)
        weights = weights * ((corners == nearest) | ~is_stepped).all(axis=2)
        # Differences keep a value exact where all corners have it, as on a bound.
        change = np.einsum("cp,cpk->pk", weights / weights.sum(axis=0), corners - nearest)
        return nearest + change


@dataclass(frozen=True, eq=False)
class Action:
    """An impulse, which is open from the step `first` on for as many steps as it has `gains`. It
    acts where its gain is positive, and leads from each mode to the one in `leads_to`. `clock` is
    the label of the variable that is its time, if that is free."""

    name: str
    clock: str | None
    first: int
    leads_to: list[int]
    gains: Array
    sizes: Decisions

    def is_open(self, step: int) -> bool:
        return 0 <= step - self.first < len(self.gains)

    def acts(self, grid: Grid, step: int, modes: Array, points: Array) -> Array:
        if not self.is_open(step):
            return np.zeros(len(points), dtype=bool)
        nodes, weights = grid.around(points)
        return (weights * self.gains[step - self.first, modes, nodes]).sum(axis=0) > 0


@dataclass(frozen=True, eq=False)
class Law:
    """Tables have an entry for each of the `times`, each mode and each node. A mode says which
    impulses with free times may still happen; in the first, all may.

    `values` has the cost to go as it is minimised, before any impulse at that time. A time at which
    an impulse closes is there twice, for before and after. `violations` has the least that the
    limits must be passed by, or is None if there are none. Controls may jump at the `dates`, and
    nowhere else if it `is_held`. An endless law is read `every` so often after its last time, and
    its last values fall at the rate `discount`.

    `region` has the lower and the upper ends of the states with these `labels`. Other states add to
    the cost by their `prices`, and have the `initial` values unless they are given.

    If it `has_noise`, its values are means. Flows count only by theirs, if it `has_flows`.
    """

    name: str
    sense: int
    labels: list[str]
    owners: dict[str, list[str]]
    region: Array
    prices: dict[str, float]
    initial: dict[str, float]
    axes: list[Axis]
    times: Array
    dates: Array
    is_held: bool
    every: float | None
    discount: float
    values: Array
    violations: Array | None
    controls: Decisions
    actions: list[Action]
    calendar: Calendar | None
    error: float = math.inf
    has_noise: bool = False
    has_flows: bool = False

    @functools.cached_property
    def grid(self) -> Grid:
        return Grid(self.axes)

    @property
    def end(self) -> float:
        return math.inf if self.every else float(self.times[-1])

    @functools.cached_property
    def rounding(self) -> float:
        """How close two times must be to count as one."""
        steps = np.append(np.diff(self.times), self.every or 0.0)
        return _SAME_TIME * float(steps[steps > 0].min())

    def step_at(self, time: float) -> tuple[int, float]:
        """The last table at or before a time, and the share of the way from it to the next."""
        step = int(np.searchsorted(self.times, time - self.rounding))
        if step < len(self.times) and self.times[step] <= time + self.rounding:
            return step, 0.0
        if step == len(self.times):
            return step - 1, 0.0
        before, after = self.times[step - 1 : step + 1]
        return step - 1, float((time - before) / (after - before))

    def reading_times(self, end: float) -> Array:
        """When the law is read, up to an `end`."""
        times = np.unique(self.times)
        if self.every and end > times[-1]:
            times = np.append(times, np.arange(times[-1], end, self.every)[1:])
        return times[times <= end + self.rounding]

    def check_inside(self, points: Array) -> None:
        lower, upper = self.region + _ROUNDING * np.abs(self.region) * [[-1], [1]]
        for row, state in np.argwhere((points < lower) | (points > upper))[:1]:
            raise ModelError(
                f"{self.labels[state]!r} is {points[row, state]:g}, which is outside the "
                f"feedback's region, {lower[state]:g} to {upper[state]:g}. Give tr.feedback a "
                "wider region."
            )

    def cost_to_go(self, time: float, mode: int, points: Array) -> Array:
        """Without regard to whether the limits can be kept."""
        values = self._between(self.values, time, mode, points)
        return values * math.exp(-self.discount * max(time - self.times[-1], 0.0))

    def is_feasible(self, time: float, mode: int, points: Array) -> Array:
        if self.violations is None:
            return np.ones(len(points), dtype=bool)
        return self._between(self.violations, time, mode, points) <= FEASIBLE

    def _between(self, tables: Array, time: float, mode: int, points: Array) -> Array:
        step, share = self.step_at(time)
        table = tables[step, mode]
        return self.grid.at(
            (1 - share) * table + share * tables[step + 1, mode] if share else table, points
        )

    def controls_at(self, time: float, modes: Array, points: Array) -> Array:
        step, share = self.step_at(time)
        values = self.controls.at(self.grid, step, modes, points)
        if share and not (self.dates[step + 1] or self.controls.discrete.any()):
            values += share * (self.controls.at(self.grid, step + 1, modes, points) - values)
        return values
