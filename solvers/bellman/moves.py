"""Where each node of a grid goes, and at what cost, under each of a lattice of decisions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from transcribe.arrays import Array, Batch
from transcribe.laws.grid import EXTINCT, Grid
from transcribe.solvers.bellman.lattice import KEPT, Advance, Lattice, Trials
from transcribe.solvers.bellman.system import CLEAR, Effect

# The violation of a move that is never made: it breaks a limit on the controls, or is undefined.
BARRED = 1e3
# A step is stable up to this many of a state's time constants. Runge-Kutta's limit is 2.78.
_STABLE = 2.0
# A step that is not is cut into this many parts.
_PARTS = 4
# And those again, this many times in all.
_MOST_SPLITS = 2
# The rates are read off a step that is this share as long.
_BRIEF = 1e-6
# This many rows are advanced at a time, which then fit in the processor's cache.
_CHUNK = 8192


class Moves(NamedTuple):
    """Each has a row for each node and a column for each decision. The `matrix` interpolates at
    where they end, or under noise takes the mean over that. `violations` is None if nothing limits
    them."""

    lattice: Lattice
    decisions: Array
    matrix: csr_array
    costs: Array
    violations: Array | None


def through(effect: Batch, moments: list[Array]) -> Advance:
    """One step after another, under the same decisions. A path that starts beyond a limit may come
    back at an even pace. Then the cost to go has no kink at the limit, along which paths run."""
    widths = np.array([each[1] for each in moments])
    left = 1 - np.cumsum(widths) / (widths.sum() or 1.0)

    def advance(points: Array, decisions: Array) -> Effect:
        total = Effect(points.copy(), *np.repeat([[0.0], [CLEAR], [CLEAR], [0.0]], len(points), 1))
        for first in range(0, len(points), _CHUNK):
            after, cost, mixed, violation, before = (x[first : first + _CHUNK] for x in total)
            for number, moment in enumerate(moments):
                one = _stable(effect, after, decisions[first : first + _CHUNK], moment)
                if not number:
                    np.maximum(one.before[:, 0], 0, out=before)
                after[:] = one.after
                cost += one.cost[:, 0]
                np.maximum(mixed, one.mixed[:, 0], out=mixed)
                np.maximum(violation, one.violation[:, 0] - left[number] * before, out=violation)
        return total

    return advance


def _stable(
    effect: Batch, points: Array, decisions: Array, moment: Array, depth: int = 0
) -> Effect:
    """One step, in parts for the rows where the model is stiff. Where even that fails it is NaN,
    since a huge wrong cost would spread through the grid."""
    *whole, stiffness = effect(points, decisions, moment)
    result, rows = Effect(*whole), np.flatnonzero(~(stiffness[:, 0] <= _STABLE))
    if not len(rows):
        return result
    if depth == _MOST_SPLITS:
        # A rate such as sqrt(x) is stiff near zero, but a step there does not blow up.
        brief = moment.copy()
        brief[1] *= _BRIEF
        euler = (effect(points[rows], decisions[rows], brief)[0] - points[rows]) / _BRIEF
        moves, expected = (
            np.abs(x).max(axis=1) for x in (result.after[rows] - points[rows], euler)
        )
        result.cost[rows[~(moves <= _STABLE * expected)]] = np.nan
        return result
    after, cost, part = points[rows], np.zeros((len(rows), 1)), moment.copy()
    part[1] /= _PARTS
    for number in range(_PARTS):
        part[0], live = moment[0] + number * part[1], np.flatnonzero(np.isfinite(cost[:, 0]))
        one = _stable(effect, after[live], decisions[rows[live]], part, depth + 1)
        after[live], cost[live] = one.after, cost[live] + one.cost
        result.mixed[rows[live]] = np.maximum(
            result.mixed[rows[live]] if number else CLEAR, one.mixed
        )
        result.violation[rows[live]] = one.violation
    result.after[rows], result.cost[rows] = np.where(np.isfinite(cost), after, np.nan), cost
    return result


def moves_on(
    grid: Grid,
    lattice: Lattice,
    advance: Advance,
    *,
    has_mixed: bool = False,
    has_limits: bool = False,
    flows: bool = False,
    branches: Sequence[Advance] = (),
) -> Moves:
    """A state that `flows` cannot reach zero on a logarithmic axis, whatever the integrator
    says. Under noise, a move is the mean of its `branches`."""
    shape = grid.size, lattice.size
    points = np.repeat(grid.points(), len(lattice.combinations), axis=0)
    trials = Trials(lattice, points, advance)
    decisions, effects = trials.fitted(has_mixed, has_limits)
    starts = np.repeat(points, len(lattice.shares), axis=0)
    rows = decisions.reshape(len(starts), len(lattice.is_discrete))
    outcomes = [each(starts, rows) for each in branches] or [effects]
    after, violations = np.array([each.after for each in outcomes]), effects.violation
    costs = np.mean([each.cost for each in outcomes], axis=0)
    is_barred = ~np.isfinite(after.sum(axis=(0, 2)) + costs) | ~(effects.mixed <= KEPT)
    if branches:
        # Such a decision would get its gain without its risk.
        is_cut = np.any([each.before for each in outcomes], axis=0).reshape(shape)
        is_barred |= (is_cut & ~is_cut.all(axis=1, keepdims=True)).ravel()
    usual = np.median(costs[~is_barred]) if is_barred.any() and not is_barred.all() else 0.0
    after[:, is_barred], costs[is_barred], violations[is_barred] = starts[is_barred], usual, BARRED
    for number, axis in enumerate(grid.axes):
        if axis.is_log and flows:
            is_present = starts[:, number] > EXTINCT
            np.maximum(after[..., number], axis.nodes[1] * is_present, out=after[..., number])
    violations[(violations > 0) & (violations <= KEPT)] = 0.0
    limited = violations.reshape(shape) if violations.max() > 0 else None
    decisions = decisions.reshape(*shape, len(lattice.is_discrete))
    matrix = grid.interpolation(after[0])
    if branches:
        matrix = sum(map(grid.interpolation, after[1:]), matrix) / len(after)
    return Moves(lattice, decisions, matrix, costs.reshape(shape), limited)
