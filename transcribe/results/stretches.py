"""A record's curves as they are drawn, and the stretches of time on which a constraint binds."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.results.record import Limit, Record, Series

_POINTS = 1200
# A value is at its limit within this share of that limit.
_NEAR = 3e-3
# Plus this share of its own largest.
_FAINT = 3e-4
# Stretches nearer than this share of the horizon are one.
_CLOSE = 5e-3


def dense_curve(record: Record, series: Series) -> tuple[Array, Array]:
    """Times and values that draw the interpolant smoothly, with upright jumps."""
    edges = record.edges if series.edges is None else series.edges
    counts = np.maximum(_POINTS * np.diff(edges) / np.ptp(edges), min(_POINTS // len(edges), 8))
    counts = np.maximum(counts.astype(int), 2)
    interval = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
    fractions = within / (counts - 1)[interval]
    inner = edges[interval] * (1 - fractions) + edges[interval + 1] * fractions
    times = np.concatenate([edges[:1], inner, edges[-1:]])
    return times, series(edges, times, np.concatenate([[True], fractions == 1, [False]]))


def binding(record: Record, limit: Limit) -> Array:
    """Where some row is at its limit, as rows of starts and ends."""
    times, slack = _slack(record, limit)
    if _is_enforced(record, limit):
        return _stretches(times, np.any(slack < 1, axis=1))
    # Otherwise a brief one is only a crossing.
    found = _stretches(times, np.any(np.abs(slack) < 1, axis=1))
    return found[np.ptp(found, axis=1) > _CLOSE * np.ptp(times)]


def exceeded(record: Record, limit: Limit) -> Array:
    times, slack = _slack(record, limit)
    return _stretches(times, np.any(slack <= -1, axis=1) & (not _is_enforced(record, limit)))


def _is_enforced(record: Record, limit: Limit) -> bool:
    """Then what seems beyond the limit is only the roughness of the drawn curve."""
    return (record.keeps_constraints or record.status == "scenario") and not limit.is_soft


def _slack(record: Record, limit: Limit) -> tuple[Array, Array]:
    """In units of what counts as near."""
    (times, values), (_, limits) = (
        dense_curve(record, limit.value),
        dense_curve(record, limit.limit),
    )
    largest = np.maximum(np.abs(finite(values)), np.abs(finite(limits))).max(axis=0)
    # A limit of zero has no size, and a compartment that is merely small is not at it.
    near = _NEAR * np.abs(limits) + _FAINT * largest * np.where(
        finite(limits).any(axis=0), 1, _NEAR
    )
    return times, (limits - values) * (1 if limit.is_upper else -1) / near


def _stretches(times: Array, is_inside: Array) -> Array:
    inside = times[is_inside]
    breaks = np.flatnonzero(np.diff(inside) > _CLOSE * np.ptp(times))
    if not len(inside):
        return np.zeros((0, 2))
    return np.column_stack([inside[np.append(0, breaks + 1)], inside[np.append(breaks, -1)]])
