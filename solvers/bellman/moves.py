"""Where each node of a grid goes, and at what cost, under each of a lattice of decisions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from transcribe.arrays import Array, Batch
from transcribe.laws.grid import EXTINCT, Grid
from transcribe.modelling.case import Bounds
from transcribe.solvers.bellman.system import CLEAR, Effect, Inputs

# From rows of states and of decisions.
Advance = Callable[[Array, Array], Effect]

# The violation of a move that may never be made: it breaks a limit on the controls, or is undefined.
BARRED = 1e3
# A limit on the controls is kept to this share of its range.
_KEPT = 1e-6
# A decision is moved back to such a limit in this many rounds at most. A linear limit takes one.
_MOST_ROUNDS = 8
# A feasible decision is looked for on lattices that are halved up to this many times.
_MOST_ZOOMS = 8
# CasADi is called on this many rows at a time, so that one mapped function serves.
_CHUNK = 4096


class Lattice:
    """Every combination of the choices, with `count` even values of each other component within the
    `ranges`. The `strides` lead to the next value of each of those."""

    def __init__(self, inputs: Inputs, ranges: Bounds, count: int) -> None:
        self.inputs, self.ranges, self.count = inputs, ranges, count
        self.is_discrete = np.array([each is not None for each in inputs.choices], dtype=bool)
        choices = [each for each in inputs.choices if each is not None]
        free = int((~self.is_discrete).sum())
        self.shares = _combinations([np.linspace(0, 1, count)] * free)
        self.combinations = _combinations(choices)
        self.strides = [count**power for power in reversed(range(free))]
        self.size = len(self.combinations) * len(self.shares)

    @property
    def values(self) -> Array:
        """A row for each decision."""
        lower, upper = (np.tile(each, (len(self.combinations), 1)) for each in self.ranges)
        lower[:, self.is_discrete] = upper[:, self.is_discrete] = self.combinations
        return self.within(lower, upper).reshape(self.size, -1)

    def within(self, lower: Array, upper: Array) -> Array:
        """For each row of the ends, the lattice between them."""
        shares = np.zeros((len(self.shares), len(self.is_discrete)))
        shares[:, ~self.is_discrete] = self.shares
        lower, upper = lower[:, None], upper[:, None]
        return np.where(shares == 1, upper, lower + shares * (upper - lower))


def _combinations(values: list[Array]) -> Array:
    count = math.prod(map(len, values))
    return np.array(list(itertools.product(*values)), dtype=float).reshape(count, len(values))


class Moves(NamedTuple):
    """Each has a row for each node and a column for each decision. The `matrix` interpolates at
    where they end. `violations` is None if nothing limits them."""

    lattice: Lattice
    decisions: Array
    matrix: csr_array
    costs: Array
    violations: Array | None


def through(effect: Batch, moments: list[Array]) -> Advance:
    """One step after another, under the same decisions."""

    def advance(points: Array, decisions: Array) -> Effect:
        total = Effect(points.copy(), np.zeros(len(points)), *np.full((2, len(points)), CLEAR))
        for first in range(0, len(points), _CHUNK):
            after, cost, mixed, violation = (each[first : first + _CHUNK] for each in total)
            for moment in moments:
                one = effect(after, decisions[first : first + _CHUNK], moment)
                after[:] = one.after
                cost += one.cost[:, 0]
                np.maximum(mixed, one.mixed[:, 0], out=mixed)
                np.maximum(violation, one.violation[:, 0], out=violation)
        return total

    return advance


def moves_on(
    grid: Grid, lattice: Lattice, advance: Advance, has_mixed: bool, has_limits: bool, flows: bool
) -> Moves:
    """A state that `flows` cannot reach zero on a logarithmic axis, whatever the integrator says."""
    points, shape = grid.points(), (grid.size, lattice.size)
    decisions = np.broadcast_to(lattice.values, (*shape, len(lattice.is_discrete)))
    if has_mixed and lattice.strides:
        decisions = _fitted(lattice, points, advance).reshape(decisions.shape)
    starts = np.repeat(points, lattice.size, axis=0)
    after, costs, mixed, violations = advance(starts, decisions.reshape(len(starts), -1))
    is_barred = ~np.isfinite(after.sum(axis=1) + costs) | ~(mixed <= _KEPT)
    after[is_barred], costs[is_barred], violations[is_barred] = starts[is_barred], 0.0, BARRED
    for number, axis in enumerate(grid.axes):
        if axis.is_log and flows:
            is_present = starts[:, number] > EXTINCT
            np.maximum(after[:, number], axis.nodes[1] * is_present, out=after[:, number])
    limited = violations.reshape(shape) if has_limits or is_barred.any() else None
    return Moves(lattice, decisions, grid.interpolation(after), costs.reshape(shape), limited)


def _fitted(lattice: Lattice, points: Array, advance: Advance) -> Array:
    """For each node and combination of choices, a lattice on just what the mixed limits allow. So
    a decision can lie exactly on such a limit, however little of its range that leaves."""
    corners = Lattice(lattice.inputs, lattice.ranges, 3)
    points = np.repeat(points, len(lattice.combinations), axis=0)
    trials = np.tile(corners.values, (len(points) // len(lattice.combinations), 1))
    trials = trials.reshape(len(points), len(corners.shares), -1)

    def excess(rows: Array, decisions: Array) -> Array:
        return np.nan_to_num(advance(points[rows], decisions).mixed, nan=BARRED, posinf=BARRED)

    def each(rows: Array, trials: Array) -> Array:
        flat = trials.reshape(-1, trials.shape[2])
        return excess(np.repeat(rows, trials.shape[1]), flat).reshape(trials.shape[:2])

    everyone = np.arange(len(points))
    excesses = each(everyone, trials)
    anchors, least = trials[everyone, excesses.argmin(axis=1)], excesses.min(axis=1)
    reach = np.where(lattice.is_discrete, 0.0, np.ptp(lattice.ranges, axis=0) / 2)
    for _ in range(_MOST_ZOOMS):
        rows, reach = np.flatnonzero(least > 0), reach / 2
        if not len(rows):
            break
        near = corners.within(*(lattice.ranges.clip(anchors[rows] + x) for x in (-reach, reach)))
        found = each(rows, near)
        anchors[rows], least[rows] = near[np.arange(len(rows)), found.argmin(1)], found.min(1)

    allowed = _drawn_in(trials, excesses, anchors, least, excess)
    lower, upper = np.minimum(allowed.min(1), anchors), np.maximum(allowed.max(1), anchors)
    fitted = lattice.within(lower, upper)
    if len(lattice.strides) == 1:
        return fitted
    return _drawn_in(fitted, each(everyone, fitted), anchors, least, excess)


def _drawn_in(
    trials: Array,
    excesses: Array,
    anchors: Array,
    least: Array,
    excess: Callable[[Array, Array], Array],
) -> Array:
    """Each trial that breaks a limit goes towards its row's anchor until it keeps it, by the rule
    of false position."""
    trials = trials.copy()
    rows, columns = np.nonzero((excesses > _KEPT) & (least[:, None] <= _KEPT))
    inner, outer = anchors[rows], trials[rows, columns]
    below, above = np.minimum(least[rows], 0), excesses[rows, columns]
    for _ in range(_MOST_ROUNDS):
        between = inner + (below / (below - above))[:, None] * (outer - inner)
        found = excess(rows, between)
        is_kept = found <= _KEPT
        inner[is_kept], outer[~is_kept] = between[is_kept], between[~is_kept]
        # The Illinois rule halves the end that stays, or a curved limit is only crept towards.
        below, above = np.where(is_kept, found, below / 2), np.where(is_kept, above / 2, found)
        trials[rows, columns] = inner
        is_open = np.abs(found) > _KEPT
        rows, columns, inner, outer, below, above = (
            each[is_open] for each in (rows, columns, inner, outer, below, above)
        )
    return trials
