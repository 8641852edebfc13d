"""The reduced form of a programme: its states eliminated, and only the decisions left.

For many coupled states the full form's linear algebra is out of reach, while this one's is dense
in the decisions alone. Values and first derivatives are exact. The Hessian is that of the
Lagrangian summed over the nodes only, which differs from the steps' own by the scheme's error.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from transcribe.arrays import Array, finite
from transcribe.collocation.assembly import Places, symmetric
from transcribe.collocation.marching import marching
from transcribe.collocation.node_curvature import NodeCurvature
from transcribe.collocation.recovery import Point
from transcribe.collocation.scaling import Scales
from transcribe.collocation.transcription import Transcription
from transcribe.modelling.case import Bounds

# The Hessian serves one more iteration for each time that its work holds this many products of
# states, decisions and nodes. That keeps it to about half of the time.
_QUICK_HESSIAN = 4e6
# It serves no more iterations than this.
_LONGEST_KEPT = 8


def candidate_rows(program: Transcription, unknowns: Bounds, rows: Bounds) -> tuple[Array, Bounds]:
    """The limits that remain once the states are eliminated, and the bounds of all there could be.
    They are numbered as the programme's rows and then its unknowns, whose bounds become rows."""
    steps = marching(program)
    bounds = Bounds(*map(np.concatenate, zip(rows, unknowns, strict=True)))
    is_kept = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
    is_kept[0] = is_kept[np.concatenate([move.rows for move in steps.moves])] = False
    is_kept[program.layout.rows :] &= steps.decided_by > 0
    return np.flatnonzero(is_kept), bounds


class Reduced:
    """Offers what a back end needs of an `Assembly`. Its unknowns are the programme's `decisions`,
    in the order that they are first felt; its rows are the objective and the `kept` limits, in the
    reverse of the order that they are last decided. `w` has the values of what is fixed. A Hessian
    is left unfinished once the solve `is_stopping`."""

    def __init__(
        self,
        program: Transcription,
        w: Array,
        is_free: Array,
        kept: Array,
        is_stopping: Callable[[], bool] = bool,
    ) -> None:
        self._program, self._marching, self._w = program, marching(program), w
        self._is_stopping = is_stopping
        self.cache: dict[Any, Any] = {}
        layout, steps = program.layout, self._marching
        free = np.flatnonzero(is_free & (steps.decided_by == 0))
        self.decisions = free[np.argsort(steps.first_felt[free], kind="stable")]
        self.size, self.rows = len(free), 1 + len(kept)

        pattern = program.assembly.jacobian_pattern
        last = np.append(np.zeros(layout.rows, int), steps.decided_by)
        np.maximum.at(last, pattern.rows, steps.decided_by[pattern.columns])
        last[0] = len(steps.moves)
        self.kept = np.append(0, kept[np.argsort(-last[kept], kind="stable")])
        moves, felt = np.arange(len(steps.moves) + 1), steps.first_felt[self.decisions]
        self._row_counts = np.searchsorted(-last[self.kept], -moves, side="right")
        self._decision_counts = np.searchsorted(felt, moves, side="right")

        direct = self._extended(np.ones(len(pattern.rows)))[self.kept][:, self.decisions]
        reaches = (felt <= last[self.kept, None]) & (last[self.kept, None] > 0)
        self.jacobian_pattern = Places(*np.nonzero((reaches | (direct.toarray() != 0)).T)[::-1])
        work = len(layout.node_interval) * program.case.model.nx * self.size
        self._hessian_life = min(1 + int(work / _QUICK_HESSIAN), _LONGEST_KEPT)
        self._hessian, self._hessian_calls = np.zeros(0), 0
        self._advanced = self._linearised = (b"", np.zeros(0))

    @property
    def assembly(self) -> Reduced:
        return self

    @cached_property
    def hessian_pattern(self) -> Places:
        return Places(*np.tril_indices(self.size)[::-1])

    def unknowns(self, decisions: Array) -> Array:
        """All of the programme's."""
        if self._advanced[0] != (key := decisions.tobytes()):
            w = self._w.copy()
            w[self.decisions] = decisions
            self._advanced = key, self._marching.advance(w)
        return self._advanced[1]

    def values(self, decisions: Array) -> Array:
        w = self.unknowns(decisions)
        return np.append(self._program.assembly.values(w), w)[self.kept]

    def jacobian(self, decisions: Array) -> Array:
        total = self._marching.backward(self._partials(decisions).T, self._row_counts)[0]
        return total[self.decisions[self.jacobian_pattern.columns], self.jacobian_pattern.rows]

    def hessian(self, decisions: Array, multipliers: Array) -> Array:
        if not self._hessian_calls % self._hessian_life:
            directions = self._as_unknowns(sparse.eye_array(self.size))
            matrix = self._curvature(decisions, multipliers, directions, self._decision_counts)
            self._hessian = matrix[self.hessian_pattern.rows, self.hessian_pattern.columns]
        self._hessian_calls += 1
        return self._hessian

    def curvature(self, decisions: Array, multipliers: Array, directions: Array) -> Array:
        """The Hessian among the columns of `directions`."""
        widths = np.full_like(self._decision_counts, directions.shape[1])
        return self._curvature(decisions, multipliers, self._as_unknowns(directions), widths)

    def scales(self, full: Scales) -> Scales:
        rows = np.append(full.rows, full.unknowns)[self.kept]
        return Scales(full.origin[self.decisions], full.unknowns[self.decisions], rows, full.cost)

    def point(self, full: Point) -> Point:
        """With the multipliers of the decisions' bounds that stationarity leaves over."""
        decisions, rows = full.w[self.decisions], np.append(full.rows, full.bounds)[self.kept]
        return Point(decisions, rows, -self._prices(decisions, rows)[0][self.decisions])

    def restored(self, point: Point) -> Point:
        """The programme's point, with the prices of the states as the moves' multipliers."""
        layout, prices = self._program.layout, self._prices(point.w, point.rows)[1]
        multipliers = np.zeros(layout.rows + layout.size)
        multipliers[self.kept] = point.rows
        multipliers[layout.rows + self.decisions] = point.bounds
        for move, price in zip(self._marching.moves, prices, strict=True):
            multipliers[move.rows] = price
        return Point(self.unknowns(point.w), *np.split(multipliers, [layout.rows]))

    def _as_unknowns(self, directions: Any) -> csr_array:
        places = (np.ones(self.size), (self.decisions, np.arange(self.size)))
        return csr_array(places, shape=(len(self._w), self.size)) @ csr_array(directions)

    def _extended(self, slopes: Array) -> csr_array:
        """The Jacobian of the programme's rows, and then of its unknowns themselves."""
        assembly, pattern = self._program.assembly, self._program.assembly.jacobian_pattern
        shape = (assembly.rows, assembly.size)
        jacobian = csr_array((slopes, (pattern.rows, pattern.columns)), shape=shape)
        return sparse.vstack([jacobian, sparse.eye_array(assembly.size)], format="csr")

    def _partials(self, decisions: Array) -> csr_array:
        """The rows' partial derivatives in all unknowns."""
        if self._linearised[0] != (key := decisions.tobytes()):
            w = self.unknowns(decisions)
            jacobian = self._extended(finite(self._program.assembly.jacobian(w)))
            self._marching.linearise(w, jacobian)
            self._linearised = key, jacobian[self.kept]
        return self._linearised[1]

    def _prices(self, decisions: Array, multipliers: Array) -> tuple[Array, list[Array]]:
        """The Lagrangian's total derivative in each unknown, and in the states after each move."""
        seeds = csr_array((multipliers @ self._partials(decisions))[:, None])
        total, prices = self._marching.backward(seeds, np.ones_like(self._row_counts))
        return total[:, 0], prices

    def _curvature(
        self, decisions: Array, multipliers: Array, directions: csr_array, widths: Array
    ) -> Array:
        program, steps = self._program, self._marching
        full = self.restored(Point(decisions, multipliers, 0 * decisions))
        nodes = NodeCurvature(program, full, multipliers @ self._partials(decisions), directions)
        pattern, size = program.assembly.hessian_pattern, program.layout.size
        entries = finite(program.assembly.hessian(full.w, full.rows))
        rest = symmetric(entries, pattern.rows, pattern.columns, size)
        # Of the states, the boundary terms' Hessian needs only those that it is not linear in.
        curved = np.flatnonzero((np.diff(rest.indptr) > 0) & (steps.decided_by > 0))
        of_curved = np.zeros((len(curved), directions.shape[1]))
        total = np.zeros((directions.shape[1], directions.shape[1]))
        for number, changes in enumerate(steps.forward(directions, widths)):
            if self._is_stopping():
                break
            nodes.add(total, steps.decided_by[nodes.states[:, 0]] == number, changes)
            if (here := steps.decided_by[curved] == number).any():
                components = np.searchsorted(steps.moves[number - 1].target, curved[here])
                of_curved[here, : changes.shape[1]] = changes[components]
        total += (directions.T @ rest @ directions).toarray()
        if len(curved):
            mixed = (directions.T @ rest[:, curved]) @ of_curved
            total += mixed + mixed.T + of_curved.T @ (rest[curved][:, curved] @ of_curved)
        return total
