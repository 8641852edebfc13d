"""Many cases under one plan, a block at a time. Only their figures are kept, and a record is made
by running its block again."""

from __future__ import annotations

import dataclasses
from typing import Any

import casadi as ca
import numpy as np

from transcribe.arrays import Array, finite, remembered, stack
from transcribe.ensemble.runs import Runs
from transcribe.ensemble.schedule import Schedule, resampled
from transcribe.modelling.case import Case
from transcribe.modelling.components import placed
from transcribe.modelling.model import Model
from transcribe.modelling.statement import Constraint
from transcribe.modelling.windows import within
from transcribe.results.describe import jumps_in
from transcribe.results.outputs import excess_over, sizes_beside_zero
from transcribe.results.record import Brief, Constant, Record

# NumPy is at its quickest on blocks of about this many copies.
_COPIES = 1000
# A block has at most this many states in all, which keeps its paths within some 300 MB.
_STATES = 6000
# With fewer copies than this, a block takes about as long as one copy does.
_FEWEST = 100


class Ensemble:
    """`values` has a row of parameters for each case. Whatever no parameter changes is taken from
    the record `like`, which is of any one of them."""

    def __init__(self, schedule: Schedule, values: Array, tolerance: float, like: Record) -> None:
        self.schedule, self.values, self.tolerance, self.like = schedule, values, tolerance, like
        self._size = int(np.clip(_STATES // schedule.case.model.nx, 1, _COPIES))
        self._latest: tuple[list[int], Runs] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    def blocks(self, workers: int = 1) -> list[Array]:
        """The numbers of the cases in each. There are enough to keep the `workers` busy."""
        count = len(self.values)
        blocks = max(-(-count // self._size), min(workers, count // _FEWEST))
        return np.array_split(np.arange(count), blocks)

    def runs(self, numbers: list[int]) -> Runs:
        """The latest are kept."""
        if self._latest is None or self._latest[0] != list(numbers):
            self._latest = None
            self._latest = list(numbers), Runs(self.schedule, self.values[numbers], self.tolerance)
        return self._latest[1]

    def run_of(self, number: int) -> tuple[Runs, int]:
        """Runs that include this case, and its place among them."""
        if self._latest is None or number not in self._latest[0]:
            first = number - number % self._size
            self.runs(list(range(len(self.values))[first : first + self._size]))
        assert self._latest is not None
        return self._latest[1], self._latest[0].index(number)

    def prepare(self, numbers: list[int]) -> None:
        """Run the cases whose records are about to be asked for."""
        if self._latest is None or not set(numbers) <= set(self._latest[0]):
            self.runs(numbers)

    def record(self, number: int) -> Record:
        """With no outputs or constraints yet."""
        (runs, copy), like = self.run_of(number), self.like
        case, path = Case(self.schedule.case.model, self.values[number]), runs.paths.curve(copy)
        series = {
            name: dataclasses.replace(
                each,
                coefficients=resampled(each.curve(like.edges), path.edges).coefficients,
                edges=None,
            )
            for name, each in like.series.items()
            if each.kind not in ("state", "output")
        }
        for state, part in placed(case.model.states):
            series[state.name] = dataclasses.replace(
                like.series[state.name],
                coefficients=path.coefficients[..., part],
                ends=runs.states[copy, :2, part],
                bounds=np.array(case.declared["states"])[:, part],
                edges=None,
            )
        constants = dict(like.constants)
        for parameter, part in placed(case.model.statement.parameters):
            value = case.p[part].reshape(parameter.value.shape, order="F")
            constants[parameter.name] = dataclasses.replace(constants[parameter.name], value=value)
        impulses = [time for time in like.impulses.values() if time is not None]
        jumps = jumps_in(series, path.edges, np.isin(path.edges, self.schedule.edges))
        return dataclasses.replace(
            like,
            cost=case.model.statement.sense * float(runs.costs[copy]) + 0.0,
            edges=path.edges,
            jumps=jumps | np.isin(path.edges, impulses),
            series={name: series[name] for name in like.series if name in series},
            constants=constants,
        )


def briefs_of(runs: Runs, like: Record) -> list[Brief]:
    """What a finished record of each run would show, with the status and error of `like`."""
    model = runs.schedule.case.model
    numbers = {
        each: runs.numbers(each.symbol)
        for each in model.statement.outputs
        if not model.scope.is_running(each.symbol)
    }
    kept = {name: each for name, each in like.constants.items() if each.kind == "variable"}
    excesses = {}
    for constraint, column in _sides(model).items():
        is_running = constraint in model.path_constraints
        values = runs.peaks(column)[:, 0] if is_running else runs.numbers(column)
        worst, size = np.hsplit(values, 2)
        if (least := sizes_beside_zero(model).get(constraint)) is not None:
            size = np.maximum(size, finite(runs.peaks(least)[:, 0]))
        excesses[constraint.name] = excess_over(worst, size)
    costs = model.statement.sense * runs.costs + 0.0
    return [
        Brief(
            like.status,
            float(costs[copy]),
            like.error,
            kept
            | {x.name: Constant("output", list(x.labels), own[copy]) for x, own in numbers.items()},
            {name: float(own[copy]) for name, own in excesses.items() if not np.isnan(own[copy])},
        )
        for copy in range(runs.count)
    ]


@remembered
def _sides(model: Model) -> dict[Constraint, ca.SX]:
    """For each constraint: by how much its rows are passed, and then their sizes."""
    columns = {}
    for each in model.statement.constraints:
        if each.sides is not None:
            low, high = each.sides
            excess = ca.if_else(ca.DM(1.0 * each.equal), ca.fabs(low - high), low - high)
            excess = ca.if_else(within(model.t, each.during), excess, -np.inf)
            size = ca.fmax(ca.fabs(low), ca.fabs(high))
            columns[each] = stack([excess, ca.if_else(size < np.inf, size, 0)])
    return columns
