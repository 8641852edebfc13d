"""Improve a choice of levels on its cells.

Simulations measure what each cell's neighbouring levels do to the cost and the constraints. An
integer programme then picks a few of those changes, and another simulation judges them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from transcribe.arrays import TINY, Array
from transcribe.modelling.case import Case
from transcribe.results.record import Record
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.rounding.grids import Grid
from transcribe.solvers.rounding.nearest import nearest
from transcribe.solvers.rounding.programmes import choose
from transcribe.solvers.rounding.trials import NO_EXCESS, PRICE, Choice, Simulator, Trial

# A gain under this share of the cost is the integrator's error.
_NO_GAIN = 1e-6
# The budget of simulations, and of proposals that may fail in a row.
_MOST_TRIALS, _MOST_FAILURES = 1200, 6
# At first a proposal changes at most this many cells, or those of two dwells.
_CHANGES = 6
# Searches start from the relaxed control moved by these many levels, until one ends within the
# second figure of the relaxed cost, or the third number of them agree.
_LEANS, CLOSE, _AGREEING = (0, 0.3, -0.3, 1, -1, 100, -100), 0.01, 3


class Exchange:
    def __init__(self, case: Case, relaxed: Record, grids: list[Grid], monitor: Monitor) -> None:
        self._grids, self._monitor = grids, monitor
        self._bound = case.model.statement.sense * relaxed.cost
        self._trials: dict[bytes, Trial | None] = {}
        self._simulate = Simulator(case, relaxed, grids)

    def rounded(self, lean: float = 0.0, has_dwell: bool = True) -> Choice:
        """Nearest to the relaxed controls, once those are moved by `lean` levels."""
        choice: Choice = []
        for grid in self._grids:
            grid = _leaning(grid, lean)._replace(dwell=grid.dwell * has_dwell)
            choice.append(nearest(grid, self._simulate.allowed(choice)))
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

    def trial(self, choice: Choice) -> Trial | None:
        if (key := _key(choice)) not in self._trials:
            self._trials[key] = self._simulate(choice)
        return self._trials[key]

    def _merit(self, choice: Choice) -> float:
        return trial.merit if (trial := self.trial(choice)) else np.inf

    def _good_enough(self) -> float:
        return self._bound / self._simulate.cost_size + CLOSE

    def _affords_a_round(self) -> bool:
        cells = sum(len(each.relaxed) for each in self._grids)
        return len(self._trials) + 2 * cells < _MOST_TRIALS and not self._monitor.out_of_time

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
        here, neighbours = self.trial(choice), list(self._neighbours(choice))
        assert here is not None
        trials = [
            None if self._monitor.out_of_time else each and self.trial(each) for each in neighbours
        ]
        is_allowed = np.array([each is not None for each in trials])
        effects = np.array([np.hstack(each or here) - np.hstack(here) for each in trials]).T
        dwell = max(each.dwell / np.diff(each.edges).mean() for each in self._grids)
        most, rejected = max(_CHANGES, 2 * dwell), [choice]
        while len(rejected) <= _MOST_FAILURES and not self._monitor.out_of_time:
            if (proposal := self._chosen(here, effects, is_allowed, rejected, most)) is None:
                break
            yield proposal
            rejected.append(proposal)
            most = max(int(np.sum(np.hstack(proposal) != np.hstack(choice))) - 1, 2)
        measured = (each for each, trial in zip(neighbours, trials, strict=True) if each and trial)
        admitted = (each for each in measured if all(map(Grid.admits, self._grids, each)))
        yield min(admitted, key=self._merit, default=choice)

    def _neighbours(self, choice: Choice) -> Iterator[Choice | None]:
        """With each level in each cell, in turn; None for one that is not next to the present."""
        for number, (grid, chosen) in enumerate(zip(self._grids, choice, strict=True)):
            for cell, level in itertools.product(range(len(chosen)), range(len(grid.choices))):
                changed = np.where(np.arange(len(chosen)) == cell, level, chosen)
                is_next = abs(level - chosen[cell]) <= 1
                yield [*choice[:number], changed, *choice[number + 1 :]] if is_next else None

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
            self._grids,
            np.append(costs[0], PRICE) / unit,
            [
                (sparse.csr_array(limits), NO_EXCESS - here.residuals[may_bind]),
                (sparse.csr_array(marks), np.full(len(marks), cells - 1)),
                (sparse.csr_array(-marks[:1]), np.array([most - cells])),
            ],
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
