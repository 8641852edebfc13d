"""A region for a problem that has none: wherever policies can take its initial state."""

from __future__ import annotations

import numpy as np

from transcribe.modelling.case import Bounds
from transcribe.solvers.bellman.paths import longest_step, reach
from transcribe.solvers.bellman.scouting import span_of
from transcribe.solvers.bellman.survey import Survey
from transcribe.solvers.bellman.system import System

# This many paths are sent out under each extreme of the controls.
_PATHS = 16
# The region goes at most this many widths beyond the known paths.
_BEYOND = 1.0
# A state that spans decades goes down to this share of its initial value, and no further.
_DEEPEST = 1e-4
# A state that the known paths hardly move is given this share of its size, to either side.
_LEAST_ROOM = 0.05


def region_from(system: System, seen: Bounds) -> Bounds:
    """`seen` has the least and the greatest states on the paths that are known."""
    start = system.case.initial[system.kept]
    lower, upper = np.minimum(seen.lower, start), np.maximum(seen.upper, start)
    size = np.maximum(np.abs(lower), np.abs(upper))
    room = _LEAST_ROOM * np.where(size > 0, size, 1.0) * (upper - lower <= _LEAST_ROOM * size)
    # What is negative only by a solver's rounding is still a compartment.
    lower = np.where((start >= 0) & (lower > -_DEEPEST * size), np.maximum(lower, 0), lower)
    survey = Survey(system, first := Bounds(lower - room, upper + room))
    span, starts = span_of(survey), np.tile(start, (_PATHS, 1))
    reached = reach(survey, starts, span, longest_step(survey, survey.probes, span))
    beyond = _BEYOND * np.ptp(first, axis=0)
    lower = np.clip(reached.lower, first.lower - beyond, first.lower)
    upper = np.clip(reached.upper, first.upper, first.upper + beyond)
    return Bounds(np.where(survey.is_log, np.maximum(lower, _DEEPEST * start), lower), upper)
