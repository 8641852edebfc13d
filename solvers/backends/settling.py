"""When a run may end before its residuals are small.

In a flat valley the cost settles long before the largest residual does. What the verdict will see
is each residual times its multiplier, so that sum is what has to be small.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from transcribe.arrays import Array, finite

# The cost stands still if its range over the last steps is under this share of the allowance.
_STILL = 1.0
# The number of those steps.
_STEPS = 2
# The duality gap may be this many times the allowance.
_GAP = 1.5
# Dual infeasibility may be this many times the residual that was asked for.
_GRADIENT = 100
# But never more than this.
_LOOSEST = 1e-2


class Allowance(NamedTuple):
    """The error that may be left in the scaled `cost`, and in any one scaled `row`."""

    cost: float
    row: float


class Priced(NamedTuple):
    """The unknowns or the rows of a scaled programme, with their multipliers and bounds."""

    values: Array
    multipliers: Array
    lower: Array
    upper: Array

    @property
    def gap(self) -> float:
        distance = self.values - np.where(self.multipliers > 0, self.upper, self.lower)
        return float(np.abs(self.multipliers) @ np.abs(finite(distance)))

    @property
    def excess(self) -> float:
        return float(
            np.max(np.maximum(self.lower - self.values, self.values - self.upper), initial=0)
        )


def is_still(costs: Sequence[float], allowance: Allowance) -> bool:
    last = costs[-1 - _STEPS :]
    return len(last) > _STEPS and max(last) - min(last) < _STILL * allowance.cost


def is_near_optimal(
    unknowns: Priced, rows: Priced, gradient: Array, allowance: Allowance, residual: float
) -> bool:
    """`gradient` is the Lagrangian's, without the bounds' multipliers."""
    unbalanced = np.abs(gradient + unknowns.multipliers)[unknowns.lower < unknowns.upper]
    return (
        unknowns.gap + rows.gap < _GAP * allowance.cost
        and rows.excess < min(allowance.row, _LOOSEST)
        and np.max(unbalanced, initial=0.0) < min(_GRADIENT * residual, _LOOSEST)
    )
