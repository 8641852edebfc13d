"""Round a relaxed control so that its integral, which is what the states feel, stays near.

This is Sager, Jung and Kirches's combinatorial integral approximation.
"""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array
from transcribe.solvers.rounding.grids import SAME, Grid

# The weight of missing the relaxed control in a cell, against missing its integral so far.
_IN_THE_CELL = 0.02
# Integrals within this share of a cell's largest miss count as the same.
_SAME_INTEGRAL = 1 / 16
# Of the sequences that have the same choices ahead, this many of the best are carried on.
_CARRIED = 24


def nearest(grid: Grid, is_allowed: Array, toll: float = 0.0) -> Array:
    """The number of a choice for each cell. A row of `is_allowed` marks those that it may have. A
    switch counts as much as missing the integral by `toll` cells."""
    widths = np.diff(grid.edges) / np.diff(grid.edges)[grid.has_past :].mean()
    misses = widths[:, None] * (grid.choices - grid.relaxed[:, None]) / np.ptp(grid.choices)
    # Summing up in order is within half a cell, which is hard to better without a dwell.
    if not toll and grid.admits(in_order := _summed_up(misses, is_allowed, grid.first)):
        return in_order
    if (found := _with_dwell(grid, misses, is_allowed, toll)) is not None:
        return found
    best = np.lexsort([np.abs(misses.sum(axis=0)), -is_allowed.sum(axis=0)])[0]
    return np.full(len(widths), best if grid.first is None else grid.first)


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


def _with_dwell(grid: Grid, misses: Array, is_allowed: Array, toll: float) -> Array | None:
    """By dynamic programming, in a time that is linear in the cells. None if no sequence will do.

    Each sequence so far has its `level`, the cell from which it is `free` to leave that, the
    `total` of its misses, the `worst` of those totals, and the sum of the misses' `sizes`
    and the tolls.
    """
    cells, count = misses.shape
    dwell = grid.dwell - SAME * np.ptp(grid.edges)
    ends_of_stays = np.searchsorted(grid.edges, grid.edges[:-1] + dwell)
    level, free, (total, worst, sizes) = np.array([-1]), np.array([0]), np.zeros((3, 1))
    trail = []
    for cell in range(cells):
        stays = np.arange(count) == level[:, None]
        may_change = (free[:, None] <= cell) & (ends_of_stays[cell] <= cells)
        if cell == 0 and grid.first is not None:
            may_change = may_change & (np.arange(count) == grid.first)
        parent, level = np.nonzero((stays | may_change) & is_allowed[cell])
        if not len(parent):
            return None
        free = np.where(stays[parent, level], free[parent], ends_of_stays[cell])
        total = total[parent] + misses[cell, level]
        worst = np.maximum(worst[parent], np.abs(total))
        sizes = (
            sizes[parent]
            + np.abs(misses[cell, level])
            + toll / _IN_THE_CELL * ~stays[parent, level]
        )
        ahead = np.maximum(free, cell + 1) * count + level
        kept = _promising(ahead, total, worst + _IN_THE_CELL * sizes)
        carried: list[Array] = [level, free, total, worst, sizes]
        level, free, total, worst, sizes = (each[kept] for each in carried)
        trail.append((parent[kept], level))
    chosen, sequence = np.zeros(cells, dtype=int), np.argmin(worst + _IN_THE_CELL * sizes)
    for cell, (parents, levels) in reversed(list(enumerate(trail))):
        chosen[cell], sequence = levels[sequence], parents[sequence]
    return chosen


def _promising(ahead: Array, total: Array, cost: Array) -> Array:
    """The sequences to carry on. Those with one number for `ahead` have the same choices left."""
    bins = np.round(total / _SAME_INTEGRAL)
    order = np.lexsort([cost, bins, ahead])
    is_first = np.append(True, (np.diff(ahead[order]) != 0) | (np.diff(bins[order]) != 0))
    distinct = order[is_first]
    ranked = distinct[np.lexsort([(cost + np.abs(total))[distinct], ahead[distinct]])]
    rank = np.arange(len(ranked)) - np.searchsorted(ahead[ranked], ahead[ranked])
    return ranked[rank < _CARRIED]
