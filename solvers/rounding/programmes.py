"""Choose a level for each cell by integer programming, with SciPy's HiGHS.

The first unknowns mark the choice in each cell, and as many more mark where a run of it starts.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from transcribe.arrays import Array
from transcribe.solvers.rounding.grids import SAME, Grid

# A limit on nodes, unlike one on time, gives the same answer on every machine. What is optimised
# is only a guide to the cost, so its last digits are worth nothing.
_OPTIONS = {"node_limit": 50, "mip_rel_gap": 0.05}
# The weight of missing the relaxed control in a cell, against missing its integral so far.
_IN_THE_CELL = 0.02


def nearest(grid: Grid, is_allowed: Array) -> Array:
    """The choices whose integral stays nearest to that of the relaxed control, which is what the
    states feel (Sager, Jung and Kirches's combinatorial integral approximation). A row of
    `is_allowed` marks the choices that a cell may have."""
    widths = np.diff(grid.edges) / np.diff(grid.edges).mean()
    misses = widths[:, None] * (grid.choices - grid.relaxed[:, None]) / np.ptp(grid.choices)
    # Summing up in order is within half a cell, which is hard to better without a dwell.
    if grid.admits(in_order := _summed_up(misses, is_allowed, grid.first)):
        return in_order
    so_far = sparse.csr_array(np.tri(len(widths))) @ sparse.block_diag(list(misses[:, None]))
    rows = sparse.hstack([sparse.vstack([so_far, -so_far]), -np.ones((2 * len(widths), 1))])
    costs = np.append(_IN_THE_CELL * np.abs(misses).ravel(), 1.0)
    found = choose([grid], costs, [(rows, np.zeros(rows.shape[0]))], is_allowed.ravel())
    if found is None:
        best = np.lexsort([np.abs(misses.sum(axis=0)), -is_allowed.sum(axis=0)])[0]
        return np.full(len(widths), best if grid.first is None else grid.first)
    return found[0]


def choose(
    grids: Sequence[Grid], costs: Array, limits: Sequence[tuple[Any, Array]], is_allowed: Array
) -> list[Array] | None:
    """`costs` has an entry for each choice in each cell of each grid, and a last one for an unknown
    that is any positive number. So has each row of the `limits`, which come with upper bounds."""
    count, blocks = len(is_allowed), [_rules(each) for each in grids]
    choices, starts = (sparse.block_diag([each[part] for each in blocks]) for part in (0, 1))
    rules = sparse.hstack([choices, sparse.csr_array((choices.shape[0], 1)), starts])
    constraints = [LinearConstraint(rules, *np.hstack([each[2] for each in blocks]))]
    for rows, upper in limits:
        padding = sparse.csr_array((len(upper), count))
        constraints.append(LinearConstraint(sparse.hstack([rows, padding]), -np.inf, upper))
    result = milp(
        np.append(costs, np.zeros(count)),
        integrality=np.arange(2 * count + 1) < count,
        bounds=Bounds(0, np.concatenate([is_allowed, [np.inf], np.ones(count)])),
        constraints=constraints,
        options=dict(_OPTIONS),
    )
    if result.x is None:
        return None
    sizes = np.cumsum([len(each.relaxed) * len(each.choices) for each in grids])
    return [
        marks.reshape(-1, len(grid.choices)).argmax(axis=1)
        for grid, marks in zip(grids, np.split(result.x, sizes), strict=False)
    ]


def _summed_up(misses: Array, is_allowed: Array, first: int | None) -> Array:
    """Each cell takes one of the allowed choices next to its relaxed value."""
    chosen, total = np.zeros(len(misses), dtype=int), 0.0
    for cell, own in enumerate(misses):
        allowed = np.flatnonzero(is_allowed[cell])
        above = np.searchsorted(own[allowed], 0)
        pair = allowed[max(above - 1, 0) : above + 1]
        best = pair[np.abs(total + own[pair]).argmin()]
        chosen[cell] = best if cell or first is None else first
        total += own[chosen[cell]]
    return chosen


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
