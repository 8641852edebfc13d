"""Choose a level for each cell by integer programming, with HiGHS.

The first unknowns mark the choice in each cell, and as many more mark where a run of it starts.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from transcribe.arrays import Array
from transcribe.host import deferring
from transcribe.modelling.case import Bounds
from transcribe.solvers.monitor import Monitor
from transcribe.solvers.rounding.grids import SAME, Grid

# A limit on nodes, unlike one on time, gives the same answer on every machine. What is optimised
# is only a guide to the cost, so its last digits are worth nothing.
_OPTIONS = {"output_flag": False, "mip_max_nodes": 50, "mip_rel_gap": 0.05}


class Rules(NamedTuple):
    """The rows that make the unknowns a choice on the `grids`, and both bounds of each."""

    grids: Sequence[Grid]
    matrix: Any
    sides: Array

    @classmethod
    def of(cls, grids: Sequence[Grid]) -> Rules:
        choices, starts, sides = zip(*map(_rules, grids), strict=True)
        marks = sparse.block_diag(choices)
        parts = [marks, sparse.csr_array((marks.shape[0], 1)), sparse.block_diag(starts)]
        return cls(grids, sparse.hstack(parts, format="csr"), np.hstack(sides))


def choose(
    rules: Rules,
    costs: Array,
    limits: Array,
    upper: Array,
    is_allowed: Array,
    monitor: Monitor,
) -> list[Array] | None:
    """`costs` has an entry for each choice in each cell of each grid, and a last one for an unknown
    that is any positive number. So has each row of the `limits`, which have `upper` bounds."""
    count, grids = len(is_allowed), rules.grids
    rows = [rules.matrix, sparse.csr_array(np.pad(limits, [(0, 0), (0, count)]))]
    sides = [rules.sides, np.array([np.full(len(upper), -np.inf), upper])]
    found = _minimum(
        np.append(costs, np.zeros(count)),
        count,
        np.concatenate([is_allowed, [np.inf], np.ones(count)]),
        sparse.csc_array(sparse.vstack(rows)),
        Bounds(*np.hstack(sides)),
        monitor,
    )
    if found is None:
        return None
    sizes = np.cumsum([len(each.relaxed) * len(each.choices) for each in grids])
    return [
        marks.reshape(-1, len(grid.choices)).argmax(axis=1)
        for grid, marks in zip(grids, np.split(found, sizes), strict=False)
    ]


def _minimum(
    costs: Array, whole: int, upper: Array, matrix: Any, rows: Bounds, monitor: Monitor
) -> Array | None:
    """Over unknowns from zero to `upper`, of which the first `whole` are integers.

    HiGHS is called through its own package. SciPy's copy cannot be interrupted, and some versions
    of it print whatever their options say.
    """
    import highspy

    programme, kinds = highspy.HighsLp(), highspy.HighsVarType
    programme.num_row_, programme.num_col_ = matrix.shape
    programme.col_cost_, programme.col_lower_, programme.col_upper_ = costs, 0 * costs, upper
    programme.row_lower_, programme.row_upper_ = rows
    programme.integrality_ = [kinds.kInteger] * whole + [kinds.kContinuous] * (len(costs) - whole)
    entries = programme.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    highs.passModel(programme)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(monitor.is_stopping()))
    with deferring():
        highs.run()
    is_found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return np.array(highs.getSolution().col_value) if is_found else None


def _rules(grid: Grid) -> tuple[Any, Any, Array]:
    """The columns of the choices and of the starts, and both bounds of each row: one choice a cell,
    and a run that has started goes on for the dwell."""
    cells, count, edges = len(grid.relaxed), len(grid.choices), grid.edges[:-1]
    dwell, same = grid.dwell - SAME * np.ptp(grid.edges), sparse.eye_array(cells * count)

    def by_choice(matrix: Any) -> Any:
        return sparse.kron(sparse.csr_array(matrix, dtype=float), sparse.eye_array(count))

    since = edges[:, None] - edges
    is_late = np.repeat(grid.edges[-1] - edges < dwell, count)[None]
    is_wrong_start = np.zeros((1, cells * count))
    is_wrong_start[0, :count] = grid.first is not None and np.arange(count) != grid.first
    matrix = sparse.block_array(
        [
            [sparse.kron(sparse.eye_array(cells), np.ones((1, count))), None],
            [by_choice(np.eye(cells) - np.eye(cells, k=-1)), -same],
            [-same, by_choice((since >= 0) & (since < dwell))],
            [sparse.csr_array(is_wrong_start), sparse.csr_array(is_late, dtype=float)],
        ],
        format="csc",
    )
    bounds = np.where(np.arange(matrix.shape[0]) < cells, 1.0, [[-np.inf], [0.0]])
    return matrix[:, : cells * count], matrix[:, cells * count :], bounds
