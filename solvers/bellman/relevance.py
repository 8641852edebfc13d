"""Which states the best policy depends on."""

from __future__ import annotations

import casadi as ca
import numpy as np

from transcribe.arrays import Array, depends, rows, stack, used
from transcribe.modelling.operations import are_rough


def prices_of(x: ca.SX, final_cost: ca.SX, varying: ca.SX) -> Array:
    """What each state adds to the final cost for each unit, or NaN if that is no constant."""
    slopes, prices = stack([ca.gradient(final_cost, x)]), np.full(x.numel(), np.nan)
    constant = np.flatnonzero(~depends(slopes, varying) & ~are_rough(x, final_cost))
    prices[constant] = ca.evalf(rows(slopes, constant)).full().ravel()
    return prices


def that_matter(
    x: ca.SX, needed: Array, prices: Array, rates: ca.SX, changes: list[ca.SX], noise: ca.SX
) -> Array:
    """Those that are `needed`, and all that move them or a state with a price: by the `rates`, or
    by the `changes` that impulses make. `noise` has no mean, so it adds nothing to a price."""
    matters = needed | np.isnan(prices)
    while True:
        moved = np.flatnonzero(matters | (prices != 0))
        more = matters | used(x, stack([rows(rates, moved), rows(noise, np.flatnonzero(matters))]))
        for change in (rows(each, moved) for each in changes):
            # In (x + c) - x, the x cancels only in the derivative.
            more[ca.sparsify(ca.jacobian(change, x)).sparsity().get_triplet()[1]] = True
            more |= are_rough(x, change)
        if np.array_equal(more, matters):
            return matters
        matters = more
