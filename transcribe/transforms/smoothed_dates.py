"""Smooth signals, and controls that may change at any time.

A free time would have to cross many fixed dates one by one. Without them it lands near its place.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from transcribe.arrays import Array, stack
from transcribe.modelling.case import Case
from transcribe.modelling.components import symbols_of
from transcribe.modelling.statement import Signal
from transcribe.transforms.transform import Transform

# A signal becomes this many soft steps.
_STEPS = 40
# Each is between the means of this many samples.
_SAMPLES = 50


class SmoothedDates(Transform):
    def apply(self) -> Case:
        statement = self.original.model.statement
        controls = tuple(dataclasses.replace(each, changes_at=None) for each in statement.controls)
        smooth = stack([_smoothed(each, statement.t) for each in statement.signals])
        bare = dataclasses.replace(statement, controls=controls, signals=())
        return self.rewritten(bare.substituted(symbols_of(statement.signals), smooth))


def _smoothed(signal: Signal, t: ca.SX) -> ca.SX:
    """A sum of soft steps between the signal's averages over equal stretches of time."""
    if len(signal.times) == 1:
        return ca.SX(ca.DM(signal.values[0]))
    edges = np.linspace(signal.times[0], signal.times[-1], _STEPS + 1)
    width = edges[1] - edges[0]
    times: Array = (edges[:-1, None] + width * (np.arange(_SAMPLES) + 0.5) / _SAMPLES).ravel()
    intercepts, slopes = signal.line(times)
    means = (intercepts + slopes * times[:, None]).reshape(_STEPS, _SAMPLES, -1).mean(axis=1)
    rises = np.diff(np.vstack([means, signal.values[-1]]), axis=0)
    return ca.DM(means[0]) + ca.DM(rises.T) @ (1 + ca.tanh((t - ca.DM(edges[1:])) / width)) / 2
