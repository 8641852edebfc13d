"""Improve a choice of levels on its cells.

Simulations measure what each cell's neighbouring levels do to the cost and the constraints. An
integer programme then picks a few of those changes, and another simulation judges them.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from scipy.interpolate import make_interp_spline

from transcribe.arrays import TINY, Array
from transcribe.interpreter.recording import recorded
from transcribe.modelling.case import Case
from transcribe.results.record import Record
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.rounding.grids import Grid
from transcribe.solvers.rounding.nearest import nearest
from transcribe.solvers.rounding.programmes import Rules, choose
from transcribe.solvers.rounding.trials import NO_EXCESS, PRICE, Choice, Simulator, Trial

# A gain under this share of the cost is the integrator's error.
_NO_GAIN = 1e-6
# The simulations' budget, in restarts of the integrator. For a small model it is a few seconds.
_MOST_WORK = 4000
# Effects are measured in about this many cells and beside each switch, and interpolated in between.
_MEASURED = 12
# The proposals that may fail in a row.
_MOST_FAILURES = 6
# At first a proposal changes at most this many cells, or those of two dwells.
_CHANGES = 6
# Searches start from the relaxed control moved by these many levels.
_LEANS = (0, 0.3, -0.3, 1, -1, 100, -100)
# Where steps are priced or limited, they also start from roundings with these tolls on a switch.
_TOLLS = (0.1, 0.25, 0.5, 1, 2, 4, 1000)
# No more are tried once one ends within this share of the relaxed cost.
CLOSE = 0.01
# Nor once this many agree.
_AGREEING = 3
# A state that rounding makes this many times larger needs a new scale.
_OUT_OF_SCALE = 10


class Exchange:
    def __init__(self, case: Case, relaxed: Record, grids: list[Grid], monitor: Monitor) -> None:
        self._grids, self._monitor, self._relaxed = grids, monitor, relaxed
        self._bound = case.model.statement.sense * relaxed.cost
        self._trials: dict[bytes, Trial | None] = {}
        self._simulate = Simulator(case, relaxed, grids)
        self._has_steps = any(control.levels for control, _ in case.model.statement.paced)

    def rounded(self, lean: float = 0.0, has_dwell: bool = True) -> Choice:
        """Nearest to the relaxed controls, once those are moved by `lean` levels."""
        if not self._has_steps:
            return self._nearest(lean, has_dwell, 0.0)
        # Changing one cell at a time cannot find the way to fewer switches.
        return min((self._nearest(lean, has_dwell, toll) for toll in (0, *_TOLLS)), key=self._merit)

    def _nearest(self, lean: float, has_dwell: bool, toll: float) -> Choice:
        choice: Choice = []
        for grid in self._grids:
            grid = _leaning(grid, lean)._replace(dwell=grid.dwell * has_dwell)
            choice.append(nearest(grid, self._simulate.allowed(choice), toll))
        return choice

    def ranked(self, rounded: Choice) -> Iterator[Choice]:
        """Where searches come to rest, best first, and then the roundings that they could start
        from. Those lean, since a constraint often lets a control err on one side only."""
        ends, merits = {_key(rounded): rounded}, []
        for lean in _LEANS:
            start = self.rounded(lean) if lean else rounded
            end = self._improved(start)
            if (trial := self.trial(end)) and not trial.excess:
                merits.append(trial.merit)
            ends[_key(end)], least = end, min(merits, default=np.inf)
            is_agreed = sum(each < least + _NO_GAIN for each in merits) >= _AGREEING
            if is_agreed or least < self._good_enough() or not self._affords_a_round():
                break
        yield from sorted(ends.values(), key=self._merit)
        for start in map(self.rounded, _LEANS[1:]):
            if _key(start) not in ends:
                yield ends.setdefault(_key(start), start)

    def start(self, choice: Choice) -> Record:
        """The relaxed optimum. But where it holds a state at all but zero, that would give a solve
        the wrong scale, so then the states are those that the choice leads to."""
        relaxed, course = self._relaxed, self._simulate.course(choice)
        if course is None:
            return relaxed
        states = {
            name: dataclasses.replace(each, edges=course.path.edges)
            for name, each in recorded(course).series.items()
            if each.kind == "state"
        }
        sizes = (
            np.concatenate(
                [[], *(np.abs(series[name].coefficients).max(axis=(0, 1)) for name in states)]
            )
            for series in (states, relaxed.series)
        )
        is_out_of_scale = np.any(next(sizes) > _OUT_OF_SCALE * next(sizes))
        return (
            dataclasses.replace(relaxed, series=relaxed.series | states)
            if is_out_of_scale
            else relaxed
        )

    def trial(self, choice: Choice) -> Trial | None:
        if (key := _key(choice)) not in self._trials:
            self._trials[key] = self._simulate(choice)
        return self._trials[key]

    @functools.cached_property
    def _rules(self) -> Rules:
        return Rules.of(self._grids)

    def _merit(self, choice: Choice) -> float:
        return trial.merit if (trial := self.trial(choice)) else np.inf

    def _good_enough(self) -> float:
        return self._bound / self._simulate.cost_size + CLOSE

    def _affords_a_round(self) -> bool:
        return self._simulate.work < _MOST_WORK and not self._monitor.out_of_time

    def _improved(self, choice: Choice) -> Choice:
        while self.trial(choice) and self._affords_a_round():
            ceiling = self._merit(choice) - _NO_GAIN
            better = (each for each in self._proposals(choice) if self._merit(each) < ceiling)
            if (found := next(better, None)) is None:
                break
            choice = found
        return choice

    def _proposals(self, choice: Choice) -> Iterator[Choice]:
        """Of fewer and fewer changes, and last the best single one."""
        here = self.trial(choice)
        assert here is not None
        measured: list[Choice] = []
        each = [self._effects(choice, number, here, measured) for number in range(len(choice))]
        effects = np.hstack([own.reshape(-1, own.shape[2]).T for own in each])
        is_allowed, effects = ~np.isnan(effects[0]), np.nan_to_num(effects)
        dwell = max(each.dwell / np.diff(each.edges).mean() for each in self._grids)
        most, rejected = max(_CHANGES, 2 * dwell), [choice]
        while len(rejected) <= _MOST_FAILURES and not self._monitor.out_of_time:
            if (proposal := self._chosen(here, effects, is_allowed, rejected, most)) is None:
                break
            yield proposal
            rejected.append(proposal)
            most = max(int(np.sum(np.hstack(proposal) != np.hstack(choice))) - 1, 2)
        admitted = (each for each in measured if all(map(Grid.admits, self._grids, each)))
        yield min(admitted, key=self._merit, default=choice)

    def _effects(self, choice: Choice, number: int, here: Trial, measured: list[Choice]) -> Array:
        """Of each level in each cell of one grid, on the cost and each residual. NaN for a level
        that is not next to the present one. What is simulated is added to `measured`."""
        grid, chosen = self._grids[number], choice[number]
        effects = np.full((len(chosen), len(grid.choices), 1 + len(here.residuals)), np.nan)
        effects[np.arange(len(chosen)), chosen] = 0.0
        widths, stride = np.diff(grid.edges)[:, None], max(len(chosen) // _MEASURED, 1)
        for stay in np.split(
            np.arange(grid.has_past, len(chosen)),
            1 + np.flatnonzero(np.diff(chosen[grid.has_past :])),
        ):
            cells = np.union1d(stay[::stride], stay[-1])
            for level in {chosen[stay[0]] - 1, chosen[stay[0]] + 1} & set(range(len(grid.choices))):
                for cell in () if self._monitor.out_of_time else cells:
                    changed = np.where(np.arange(len(chosen)) == cell, level, chosen)
                    measured.append([*choice[:number], changed, *choice[number + 1 :]])
                    if trial := self.trial(measured[-1]):
                        effects[cell, level] = np.hstack(trial) - np.hstack(here)
                if len(cells) < len(stay):
                    line = make_interp_spline(
                        cells, effects[cells, level] / widths[cells], 1, check_finite=False
                    )
                    effects[stay, level] = line(stay) * widths[stay]
        return effects

    def _chosen(
        self, here: Trial, effects: Array, is_allowed: Array, rejected: list[Choice], most: float
    ) -> Choice | None:
        """None of the `rejected`, and at `most` so many cells from the first of them. `effects` has
        a row for the cost and for each residual."""
        costs, slopes = np.split(effects, [1])
        may_bind = here.residuals + most * slopes.max(axis=1) > NO_EXCESS
        limits = np.column_stack([slopes[may_bind], -np.ones(may_bind.sum())])
        marks = np.array([np.append(self._marks(each), 0) for each in rejected])
        cells = marks[0].sum()
        # In units of a typical change, for the solver's absolute tolerances.
        unit = np.abs(costs).max() + TINY
        return choose(
            self._rules,
            np.append(costs[0], PRICE) / unit,
            np.vstack([limits, marks, -marks[:1]]),
            np.hstack(
                [NO_EXCESS - here.residuals[may_bind], [cells - 1] * len(marks), most - cells]
            ),
            is_allowed,
            self._monitor,
        )

    def _marks(self, choice: Choice) -> Array:
        pairs = zip(self._grids, choice, strict=True)
        return np.concatenate([np.eye(len(grid.choices))[chosen].ravel() for grid, chosen in pairs])


def _key(choice: Choice) -> bytes:
    return np.hstack(choice).tobytes()


def _leaning(grid: Grid, lean: float) -> Grid:
    relaxed = grid.relaxed + lean * np.ptp(grid.choices) / (len(grid.choices) - 1)
    return grid._replace(relaxed=np.clip(relaxed, grid.choices[0], grid.choices[-1]))
