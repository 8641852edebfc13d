"""Controls that swing across their range as fast as the mesh lets them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from transcribe.collocation.magnitudes import magnitudes
from transcribe.evidence.estimate import Estimate

# A swing covers this share of a control's size.
_SWING = 0.25
# Chatter is this many of them within a window.
_SWINGS = 8
# The window, in intervals.
_WINDOW = 32


class Chatter(NamedTuple):
    control: int
    start: float
    end: float


def chattering(estimate: Estimate) -> Chatter | None:
    trajectory = estimate.trajectory
    values = trajectory.controls.at_fractions((0.0, 1.0))
    times = trajectory.time(trajectory.mesh.edges)
    for control in np.flatnonzero(~trajectory.model.held).tolist():
        moves = np.diff(values[..., control].ravel())
        moving = np.flatnonzero(moves)
        turns = moving[np.flatnonzero(np.diff(np.sign(moves[moving]), prepend=0))]
        heights = np.abs(np.diff(values[..., control].ravel()[turns]))
        swings = turns[:-1][heights > _SWING * magnitudes(trajectory).controls[control]] // 2
        dense = np.flatnonzero(swings[_SWINGS:] - swings[:-_SWINGS] <= _WINDOW)
        if len(dense):
            return Chatter(control, times[swings[dense[0]]], times[swings[dense[-1] + _SWINGS] + 1])
    return None
