"""The costs of many scenarios as sums of a few, which have the same values and gradients at a plan.

Scenarios differ in a few parameters, and smoothly, so their gradients lie near a space of few
dimensions. For the mean this is an empirical cubature, as in Hernández, Caicedo and Ferrer,
"Dimensional hyper-reduction of nonlinear finite element models via empirical cubature".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array

from transcribe.arrays import Array, finite
from transcribe.results.question import Outlook
from transcribe.solvers.planning.inspection import Inspection
from transcribe.transforms.risk import Blend

# The weights must add up to one, so that a cost which all scenarios share is exact. That condition
# counts this many times.
_SUM = 1e2
# A cost need not be matched, as an offset makes up the rest. But this share of it keeps the sum
# right far from the plan.
_VALUE = 0.3
# Weights of either sign cost this share of the allowed miss, so that they do not grow to cancel.
_RIDGE = 0.1
# This many scenarios on either side of a tail's threshold have a row each.
_SINGLES = 16
# Beyond them, each band of twice the width is cut in two this many times, by gradient.
_CUTS = 3


class Blended(NamedTuple):
    """Each row of the `blend` stands for one of the `groups`, which gives the scenarios' shares
    in it."""

    members: list[int]
    blend: Blend
    groups: csr_array


def blended(
    found: Inspection, outlook: Outlook, members: list[int], size: float, miss: float, most: int
) -> Blended:
    """With as many more members as it takes to match the gradient within `miss` of the cost's
    `size`, up to `most` in all."""
    uncharged = finite(found.costs - found.charges)
    weights = np.array(outlook.weights) * np.isfinite(found.costs)
    features = np.column_stack([found.slopes / size, _VALUE * uncharged / size])
    features -= weights @ features / weights.sum()
    features = np.column_stack([features, np.full(len(features), _SUM)])
    labels, importance = _grouped(found.costs, weights, outlook.risk, features)
    counted = np.flatnonzero(labels >= 0)
    totals = np.bincount(labels[counted], weights[counted])
    shares = weights[counted] / totals[labels[counted]]
    groups = csr_array((shares, (labels[counted], counted)), shape=(len(totals), len(weights)))
    wanted, members = groups @ features, list(members)
    while True:
        # The same members in the same order need no new programme.
        members.sort()
        sums = _fitted(features[members], wanted, miss)
        left = importance @ (wanted - sums @ features[members])
        if np.linalg.norm(left) <= miss or len(members) >= most:
            break
        promise = _promise(features, members, left) * np.isfinite(found.costs)
        promise[members] = 0.0
        if not promise.max() > 0:
            break
        members.append(int(promise.argmax()))
    offsets = groups @ uncharged - sums @ uncharged[members]
    blend = Blend(sums, groups[:, members].toarray(), offsets, totals / totals.sum())
    return Blended(members, blend, groups)


def _fitted(features: Array, wanted: Array, miss: float) -> Array:
    """A mean has weights that are not negative, which keeps a convex cost convex. No such weights
    could give a single scenario that lies beyond the members, as those of a tail do."""
    if len(wanted) == 1:
        return nnls(features.T, wanted[0], maxiter=100 * len(features))[0][None]
    ridge = _RIDGE * miss * np.eye(len(features))
    padded = np.vstack([wanted.T, np.zeros((len(features), len(wanted)))])
    return np.linalg.lstsq(np.vstack([features.T, ridge]), padded, rcond=None)[0].T


def _promise(features: Array, members: list[int], left: Array) -> Array:
    """How much of what is `left` each scenario might take away."""
    overlaps = features @ left.T
    if len(left) == 1:
        return np.maximum(overlaps[:, 0], 0)
    return np.linalg.norm(overlaps, axis=1)


def _grouped(costs: Array, weights: Array, risk: float, features: Array) -> tuple[Array, Array]:
    """Each scenario's group, or -1; and the sums of groups that must be matched, a row each.

    Only the scenarios near a tail's threshold can enter or leave it, so those further off are taken
    in ever larger groups. The tail of the groups' means is never above the true one, and equals it
    as long as no group spans the threshold.
    """
    if not risk:
        return np.where(weights > 0, 0, -1), np.ones((1, 1))
    order = np.flatnonzero(weights > 0)
    order = order[np.argsort(-costs[order], kind="stable")]
    passed = np.minimum(np.cumsum(weights[order]) / weights.sum() / (1 - risk), 1)
    counts = np.diff(passed, prepend=0)
    distances = np.arange(len(order)) - np.flatnonzero(counts)[-1]
    bands = np.ceil(np.log2(np.maximum(np.abs(distances) / _SINGLES, 1))) * np.sign(distances)
    groups = list(np.flatnonzero(bands == 0)[:, None])
    for band in np.unique(bands[bands != 0]):
        groups += _cut(np.flatnonzero(bands == band), features[order], _CUTS)
    labels = np.full(len(costs), -1)
    for label, ranks in enumerate(groups):
        labels[order[ranks]] = label
    in_the_tail = [counts[each].sum() for each in groups]
    may_cross = [
        weights[order[each]].sum() / (1 - risk) / 4 ** abs(bands[each[0]]) for each in groups
    ]
    return labels, np.vstack([in_the_tail, np.diag(may_cross)])


def _cut(rows: Array, features: Array, cuts: int) -> list[Array]:
    """In halves, across the direction in which they lie furthest apart."""
    if not cuts or len(rows) == 1:
        return [rows]
    own = features[rows] - features[rows].mean(axis=0)
    furthest = own[np.linalg.norm(own, axis=1).argmax()]
    halves = np.array_split(rows[np.argsort(own @ furthest, kind="stable")], 2)
    return [part for half in halves for part in _cut(half, features, cuts - 1)]
