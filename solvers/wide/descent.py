"""Improve many policies side by side, each by short steps that keep it in its own basin.

The method is limited-memory BFGS, projected onto the bounds. A library's would take one policy at a
time, and its line search would leap the ridge between two strategies.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from transcribe.arrays import TINY, Array
from transcribe.modelling.case import Bounds
from transcribe.solvers.wide.shooting import Merits

# No step moves a decision by more than this share of its size.
_LONGEST_STEP = 0.15
# Nor any state by more than this share, on average over time. A leap to another basin would.
_LONGEST_LEAP = 0.15
# The curvature is estimated from this many steps.
_MEMORY = 6
# A step that fails is tried this many times shorter.
_SHORTER = 4
# A policy has settled once this many tries in a row have gained little.
_PATIENCE = 8
# That is, less than this share of the cost's size in all.
_LITTLE = 1e-4
# A policy is dropped once its decisions are within this mean distance of a better one's.
SAME_DECISIONS = 0.03
# Or once its states are within this one.
_SAME_STATES = 0.005


class Ends(NamedTuple):
    """Where the `policies` have got to, with their `merits`. Each of those that `are_distinct` is
    the best of its like, and is still going down unless it `has_settled`."""

    policies: Array
    merits: Merits
    are_distinct: Array
    has_settled: Array


def descend(
    merit: Callable[[Array], Merits], policies: Array, bounds: Bounds, tries: float
) -> Ends:
    """`merit` is asked about at most `tries` policies in all."""
    z = bounds.clip(policies)
    here = merit(z)
    moves, changes = np.zeros((2, _MEMORY, *z.shape))
    lengths, history = np.ones(len(z)), [here.value.copy()]
    are_distinct, has_settled = np.isfinite(here.value), np.zeros(len(z), dtype=bool)
    while 0 < len(own := np.flatnonzero(are_distinct & ~has_settled)) <= tries:
        tries, slope = tries - len(own), here.slope[own]
        is_free = np.where(slope > 0, z[own] > bounds.lower, z[own] < bounds.upper)
        step = _direction(slope * is_free, moves[:, own] * is_free, changes[:, own] * is_free)
        shares = lengths[own] * np.minimum(1, _LONGEST_STEP / (np.abs(step).max(axis=1) + TINY))
        there = merit(trial := bounds.clip(z[own] + shares[:, None] * step))
        is_better = there.value < here.value[own]
        is_better &= _distance(here.states[own], there.states) < _LONGEST_LEAP
        lengths[own] = np.minimum(1, lengths[own] * np.where(is_better, _SHORTER, 1 / _SHORTER))
        moved = own[is_better]
        for kept, new in ((moves, trial - z[own]), (changes, there.slope - slope)):
            kept[:, moved] = np.concatenate([kept[1:, moved], new[None, is_better]])
        for kept, new in zip((z, *here), (trial, *there), strict=True):
            kept[moved] = new[is_better]

        history.append(here.value.copy())
        if len(history) > _PATIENCE:
            has_settled |= history[-1 - _PATIENCE] - here.value < _LITTLE
        is_near = np.abs(z[own, None] - z).mean(axis=2) < SAME_DECISIONS
        is_near |= _distance(here.states[own, None], here.states) < _SAME_STATES
        are_distinct[own] = ~np.any(is_near & (here.value < here.value[own, None]), axis=1)
    return Ends(z, here, are_distinct, has_settled)


def _distance(states: Array, others: Array) -> Array:
    """The mean over time for the state that differs most, over its size or its own peak."""
    sizes = np.maximum(np.abs(states).max(axis=-2), 1)
    return np.max(np.abs(others - states).mean(axis=-2) / sizes, axis=-1, initial=0.0)


def _direction(slope: Array, moves: Array, changes: Array) -> Array:
    """By the two-loop recursion. Steps along which the merit is not convex are left out, and with
    none left the step is as long as it may be."""
    products = np.sum(moves * changes, axis=2)
    inverse = np.where(products > 0, 1 / products, 0.0)
    step, shares = -slope, []
    for move, change, weight in zip(moves[::-1], changes[::-1], inverse[::-1], strict=True):
        shares.append(weight * (move * step).sum(axis=1))
        step = step - shares[-1][:, None] * change
    scale = products[-1] / np.sum(changes[-1] ** 2, axis=1)
    step *= np.where(scale > 0, scale, _LONGEST_STEP / (np.abs(step).max(axis=1) + TINY))[:, None]
    for move, change, weight, share in zip(moves, changes, inverse, shares[::-1], strict=True):
        step += (share - weight * (change * step).sum(axis=1))[:, None] * move
    return step
