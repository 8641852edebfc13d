"""The decisions that are tried at each node."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from transcribe.arrays import Array
from transcribe.modelling.case import Bounds
from transcribe.solvers.bellman.system import Effect, Inputs

# From rows of states and of decisions.
Advance = Callable[[Array, Array], Effect]
# How far the limits are passed, from an effect.
Excess = Callable[[Effect], Array]

# A limit is kept to this share of its range.
KEPT = 1e-6
# A decision is on a limit if it is within this share.
_NEAR = 1e-5
# A decision is moved back to a limit in this many rounds at most. A linear limit takes one.
_MOST_ROUNDS = 12
# A feasible decision is looked for on lattices that are halved up to this many times.
_MOST_ZOOMS = 8
# The excess of a move that is undefined.
_UNDEFINED = 1e3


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


class Trials:
    """A lattice for each of the `points`, which has each node once for each combination of choices.
    Tables of decisions are by point, place in the lattice, and component."""

    def __init__(self, lattice: Lattice, points: Array, advance: Advance) -> None:
        self._lattice, self._points, self._advance = lattice, points, advance

    def fitted(self, has_mixed: bool, has_limits: bool) -> tuple[Array, Effect]:
        """Each lattice spans just what the limits allow, so a decision can lie exactly on a limit,
        however little of its range that leaves. With the effects of them all, in rows."""
        lattice, rows = self._lattice, np.arange(len(self._points))
        if has_mixed and lattice.strides:
            coarse = Lattice(lattice.inputs, lattice.ranges, 3)
            corners = self._for_all(coarse)
            excesses = self._excesses(rows, corners, _mixed)
            decisions = self._narrowed(
                rows, corners, excesses, self._anchors(coarse, corners, excesses), _mixed
            )
        else:
            decisions = self._for_all(lattice)
        effects = self._effects(rows, decisions)
        if has_limits and lattice.strides:
            excesses = _either(effects).reshape(decisions.shape[:2])
            rows = np.flatnonzero((excesses.min(axis=1) <= 0) & (excesses.max(axis=1) > KEPT))
            own, excesses = decisions[rows], excesses[rows]
            decisions[rows] = own = self._narrowed(
                rows, own, excesses, _least(own, excesses), _either
            )
            places = (rows[:, None] * own.shape[1] + np.arange(own.shape[1])).ravel()
            for whole, part in zip(effects, self._effects(rows, own), strict=True):
                whole[places] = part
        return decisions, effects

    def _for_all(self, lattice: Lattice) -> Array:
        values = lattice.values.reshape(
            len(lattice.combinations), len(lattice.shares), len(lattice.is_discrete)
        )
        return np.tile(values, (len(self._points) // len(values), 1, 1))

    def _effects(self, rows: Array, decisions: Array) -> Effect:
        points = np.repeat(self._points[rows], decisions.shape[1], axis=0)
        return self._advance(points, decisions.reshape(len(points), decisions.shape[2]))

    def _excesses(self, rows: Array, decisions: Array, excess: Excess) -> Array:
        return excess(self._effects(rows, decisions)).reshape(decisions.shape[:2])

    def _anchors(self, lattice: Lattice, corners: Array, excesses: Array) -> tuple[Array, Array]:
        """A decision for each point that keeps the mixed limits if any does, and its excess."""
        anchors, least = _least(corners, excesses)
        reach = np.ptp(lattice.ranges, axis=0) / 2
        for _ in range(_MOST_ZOOMS):
            rows, reach = np.flatnonzero(least > KEPT), np.where(lattice.is_discrete, 0, reach / 2)
            if not len(rows):
                break
            near = lattice.within(
                *(lattice.ranges.clip(anchors[rows] + x) for x in (-reach, reach))
            )
            anchors[rows], least[rows] = _least(near, self._excesses(rows, near, _mixed))
        return anchors, least

    def _narrowed(
        self,
        rows: Array,
        trials: Array,
        excesses: Array,
        anchors: tuple[Array, Array],
        excess: Excess,
    ) -> Array:
        allowed = self._drawn_in(rows, trials, excesses, anchors, excess)
        allowed = np.concatenate([allowed, anchors[0][:, None]], axis=1)
        fitted = self._lattice.within(allowed.min(axis=1), allowed.max(axis=1))
        if len(self._lattice.strides) == 1:
            return fitted
        return self._drawn_in(rows, fitted, self._excesses(rows, fitted, excess), anchors, excess)

    def _drawn_in(
        self,
        rows: Array,
        trials: Array,
        excesses: Array,
        anchors: tuple[Array, Array],
        excess: Excess,
    ) -> Array:
        """Each trial that breaks a limit goes towards its anchor until it keeps it, by the rule of
        false position."""
        trials, (inner, least) = trials.copy(), anchors
        is_out = (excesses > KEPT) & (least[:, None] <= KEPT)
        if len(self._lattice.strides) == 1:
            is_out[:, 1:-1] = False
            trials[:, 1:-1] = inner[:, None]
        own, places = np.argwhere(is_out).T
        inner, outer = inner[own], trials[own, places]
        below, above = np.minimum(least[own], 0), excesses[own, places]
        was_kept: Array = np.full(len(own), -1)
        for _ in range(_MOST_ROUNDS):
            if not len(own):
                break
            between = inner + (below / (below - above))[:, None] * (outer - inner)
            found = excess(self._advance(self._points[rows[own]], between))
            is_kept = found <= KEPT
            inner[is_kept], outer[~is_kept] = between[is_kept], between[~is_kept]
            # The Illinois rule halves an end that stays twice, or a curve is only crept towards.
            stays = np.where(is_kept == was_kept, 0.5, 1.0)
            below, above = (
                np.where(is_kept, found, stays * below),
                np.where(is_kept, stays * above, found),
            )
            trials[own, places] = inner
            is_open = (found > KEPT) | (found < -_NEAR)
            own, places, was_kept = own[is_open], places[is_open], is_kept[is_open]
            inner, outer, below, above = (each[is_open] for each in (inner, outer, below, above))
        return trials


def _least(decisions: Array, excesses: Array) -> tuple[Array, Array]:
    return decisions[np.arange(len(decisions)), excesses.argmin(axis=1)], excesses.min(axis=1)


def _mixed(effect: Effect) -> Array:
    return np.fmin(effect.mixed, _UNDEFINED)


def _either(effect: Effect) -> Array:
    return np.fmin(np.maximum(effect.mixed, effect.violation), _UNDEFINED)
