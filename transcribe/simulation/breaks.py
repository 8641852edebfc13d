"""Find the times at which a policy jumps, so that the integrator can stop at them."""

from __future__ import annotations

import numpy as np

from transcribe.arrays import Array, finite
from transcribe.modelling.case import Case
from transcribe.modelling.timeline import Timeline
from transcribe.simulation.rollout import Policy
from transcribe.simulation.schedule import Schedule

_SAMPLES = 4000
# A jump within this share of a segment from a knot is the knot's own.
_AT_KNOT = 1e-11


def policy_jumps(case: Case, timeline: Timeline, policy: Policy) -> Array:
    """As progress. A pulse shorter than 1/4000 of the horizon may be missed."""
    if isinstance(policy.inputs, Schedule):
        times = policy.inputs.breaks
    elif callable(policy.inputs) or policy.flow.follows_time:
        found, known = _searched(case, timeline, policy), np.array(policy.breaks)
        gaps = np.abs(found[:, None] - known).min(axis=1, initial=np.inf)
        times = np.append(known, found[gaps > _AT_KNOT * np.ptp(timeline.times)])
    else:
        return np.zeros(0)
    places = np.interp(times, timeline.times, np.arange(timeline.segments + 1))
    return places[np.abs(places - np.round(places)) > _AT_KNOT]


def _searched(case: Case, timeline: Timeline, policy: Policy) -> Array:
    constants = np.concatenate([policy.variables, case.p])

    def controls(times: Array) -> Array:
        inputs = [
            policy.inputs(time) if callable(policy.inputs) else policy.inputs
            for time in times.tolist()
        ]
        signals = timeline.signals(
            np.searchsorted(timeline.times[1:-1], times, side="right"), times
        )
        states = np.tile(policy.initial, (len(times), 1))
        return finite(
            policy.flow.controls(states, np.array(inputs), times[:, None], signals, constants)
        )

    times = np.linspace(timeline.times[0], timeline.times[-1], _SAMPLES + 1)
    values = controls(times)
    changes = np.abs(np.diff(values, axis=0))
    beside = np.minimum(
        np.vstack([changes[1:2], changes[:-1]]), np.vstack([changes[1:], changes[-2:-1]])
    )
    suspects = np.flatnonzero(
        np.any(changes > 3 * beside + 1e-9 * np.abs(values).max(axis=0), axis=1)
    )
    if not len(suspects):
        return np.zeros(0)

    early, late = times[suspects], times[suspects + 1]
    before, after = values[suspects], values[suspects + 1]
    for _ in range(45):
        middle = (early + late) / 2
        between = controls(middle)
        is_later = np.abs(between - before).max(axis=1) < np.abs(after - between).max(axis=1)
        early, late = np.where(is_later, middle, early), np.where(is_later, late, middle)
        before, after = (
            np.where(is_later[:, None], between, before),
            np.where(is_later[:, None], after, between),
        )
    return late[np.abs(after - before).max(axis=1) > 1e-3 * changes[suspects].max(axis=1)]
