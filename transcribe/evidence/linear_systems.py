"""The symmetric systems of a projection: some unknowns, then the rows that they must keep."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from transcribe.arrays import Array

# Without pivoting, a solution must reach this residual.
_RESIDUAL = 1e-8
# Within this many solves.
_REFINEMENTS = 5
_UNPIVOTED: dict[str, Any] = {"relax": 1, "panel_size": 4, "options": {"SymmetricMode": True}}
# The factor by which a regularisation that proves too small is raised.
_RAISED = 100
# An unknown is shared if it is in this many times the usual number of rows.
_SHARED = 8
# Shared ones are set apart if the rest then falls into this many blocks.
_MANY_BLOCKS = 6
# Each with at least this many unknowns.
_BLOCK = 100
# This many columns are solved for at once, to save memory.
_AT_ONCE = 24


def solved(matrix: sparse.csc_array, right: Array, unknowns: int, pivots: bool = False) -> Array:
    """Pivoting spoils the ordering, which on a network takes five times as long. So unless it
    `pivots` at once, that is left to the systems that iterative refinement cannot solve without."""
    counts = np.diff(matrix.indptr)
    is_shared = (counts > _SHARED * np.median(counts)) & (np.arange(len(counts)) < unknowns)
    if is_shared.any():
        inner = matrix[~is_shared][:, ~is_shared]
        if np.sum(np.bincount(connected_components(inner)[1]) >= _BLOCK) >= _MANY_BLOCKS:
            return _by_blocks(matrix, right, is_shared, _pivoted(inner, unknowns - is_shared.sum()))
    if pivots:
        return _pivoted(matrix, unknowns).solve(right)
    with contextlib.suppress(RuntimeError):
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, **_UNPIVOTED)
        solution, residual = np.zeros_like(right), right
        for _ in range(_REFINEMENTS):
            solution += factors.solve(residual)
            residual = right - matrix @ solution
            if np.abs(residual).max() < _RESIDUAL:
                return solution
    return _pivoted(matrix, unknowns).solve(right)


def _pivoted(matrix: sparse.csc_array, unknowns: int) -> SuperLU:
    while True:
        try:
            # Supernodes cost more than they save on a band.
            return splu(matrix, relax=1, panel_size=1)
        except RuntimeError:
            # Rounding has swallowed the regularisation of two equal rows.
            diagonal = matrix.diagonal()
            diagonal[unknowns:] *= _RAISED
            if not np.isfinite(diagonal).all():
                raise
            matrix.setdiag(diagonal)


def _by_blocks(matrix: sparse.csc_array, right: Array, is_shared: Array, inner: SuperLU) -> Array:
    """By the Schur complement. Scenarios meet only in the decisions, and a pivot among those would
    tie them all together."""
    border, corner = matrix[~is_shared][:, is_shared], matrix[is_shared][:, is_shared].toarray()
    for first in range(0, len(corner), _AT_ONCE):
        some = slice(first, first + _AT_ONCE)
        corner[:, some] -= border.T @ inner.solve(border[:, some].toarray())
    solution, residual = np.zeros_like(right), right
    for _ in range(2):
        own = residual[~is_shared]
        step = np.linalg.solve(corner, residual[is_shared] - border.T @ inner.solve(own))
        solution[is_shared] += step
        solution[~is_shared] += inner.solve(own - border @ step)
        residual = right - matrix @ solution
    return solution
